#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""How queues and associations end (NVMe-oF 1.1a §1.5.2, §1.5.9, §3.4, §4.5, §7.1.2)."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import time

from lib.initiator import command
from lib.initiator.codes import CATTR_QUEUE_DELETION, Feature, Status
from lib.initiator.counts import stats
from lib.initiator.fixture import TRANSPORT, main, noise, tcp_case, transport_case, waits
from lib.initiator.queue import Rejected
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal

READ = command.read(0, 512)
FC_UNKNOWN_ASSOCIATION = b"\x40\0"
# On Fibre Channel an association ends at once with any of its connections; fc_link.py has that.
queue_case = transport_case("tcp", "rdma")


def takes_no_queue(association):
    try:
        refusal = association.host.open().execute(association.connect_command(9))
    except Rejected as rejected:
        equal((TRANSPORT, rejected.args[0]), ("fc", FC_UNKNOWN_ASSOCIATION))
    else:
        refusal.expect(Status.CONNECT_INVALID_PARAMETERS)


def is_gone(association):
    association.admin.wait_ended()
    takes_no_queue(association)


def lose(t, queue):
    """On RDMA a reset would be a fatal error, so the queue goes with a Write held by a limit."""
    if TRANSPORT != "rdma":
        return queue.reset()
    t.namespace.set(device_bps_limit=1)
    write = command.write(0, noise(512))
    queue.ok(write)
    queue.submit(write, in_capsule=True)
    queue.ok(command.flush())
    queue.close()


def lose_a_queue(t, association):
    lost, other = association.io_queue(1), association.io_queue(2)
    lose(t, lost)
    other.wait_closed()


def set_timeout(association, milliseconds):
    association.admin.ok(command.set_feature(Feature.KEEP_ALIVE_TIMER, milliseconds))


def let_expire(host, milliseconds):
    """Returns once a timer of this length, started now, has been seen to expire."""
    host.associate(enable=False, kato=milliseconds).admin.wait_closed()


@case
def admin_connection_lost(t):
    bystander = t.host.associate().io_queue()
    association = t.host.associate(cattr=CATTR_QUEUE_DELETION)
    queues = [association.io_queue(qid) for qid in (1, 2)]
    association.admin.close()
    for queue in queues:
        queue.wait_closed()
    takes_no_queue(association)
    bystander.ok(READ)


@waits
@case
def io_connection_lost_ends_the_association(t):
    association = t.host.associate()
    lost, other = association.io_queue(1), association.io_queue(2, cattr=CATTR_QUEUE_DELETION)
    lost.reset()
    other.wait_closed()
    is_gone(association)


@queue_case
def shutdown_after_closing_io_queues(t):
    """The order in which the Linux host leaves, with idle queues and with busy ones."""
    association = t.host.associate()
    for queue in association.io_queue(1), association.io_queue(2):
        queue.close()
    association.shut_down()
    association = t.host.associate()
    lose_a_queue(t, association)
    association.shut_down()


@waits
@queue_case
def a_slow_host_has_its_keep_alive_timeout_to_shut_down(t):
    association = t.host.associate(kato=60_000)
    lose_a_queue(t, association)
    let_expire(t.host, 6000)
    association.shut_down()


@queue_case
def io_connection_lost_ends_only_its_queue(t):
    association = t.host.associate(cattr=CATTR_QUEUE_DELETION)
    lost, other = association.io_queue(1), association.io_queue(2)
    lose(t, lost)
    again = association.io_queue(1)
    t.namespace.set(device_bps_limit=0)
    again.ok(READ)
    other.ok(READ)
    assert not association.has_failed()


@tcp_case
def unfinished_write_dies_with_its_connection(t):
    before = t.disk.read(0, 8192)
    association = t.host.associate()
    queue, other = association.io_queue(1), association.io_queue(2)
    request = queue.submit(command.write(0, noise(8192)), in_capsule=False, hold=True)
    queue.connection.send(bytes(queue.data_pdus(queue.next_r2t(request))[0])[:-4])
    queue.close()
    other.wait_closed()
    equal(t.disk.read(0, 8192), before)


@queue_case
def disconnect_deletes_one_queue(t):
    association = t.host.associate(cattr=CATTR_QUEUE_DELETION)
    equal(association.identify().ofcs & 1, 1)
    other = association.io_queue(2)
    for _ in range(3):
        queue = association.io_queue(1)
        queue.ok(READ)
        response = queue.ok(command.disconnect())
        equal((response.result, response.sqhd), (0, 3))
    # The old connection's end must not take the new queue of the same ID with it.
    replacement = association.io_queue(1)
    queue.close()
    assert not replacement.has_input(0.5)
    replacement.ok(READ)
    other.ok(READ)
    assert not association.has_failed()


@waits
@queue_case
def disconnect_completes_last(t):
    t.new_disk(2, irqmode=2, completion_nsec=200_000_000)
    queue = t.host.associate(cattr=CATTR_QUEUE_DELETION).io_queue()
    withheld = [queue.withhold(command.write(0, noise(4096)))[0]] if TRANSPORT == "tcp" else []
    reads = [command.read(lba, 512, nsid=2) for lba in range(4)]
    *earlier, disconnect = queue.submit_all([*reads, command.disconnect()])
    queue.wait(disconnect).expect(Status.SUCCESS)
    for request in earlier:
        assert request.completion
        request.completion.expect(Status.SUCCESS, Status.ABORTED_SQ_DELETION)
    for request in withheld:
        if request.completion:
            request.completion.expect(Status.ABORTED_SQ_DELETION)
    if queue.has_input(0.6):
        queue.wait_closed()


@queue_case
def nothing_runs_after_disconnect(t):
    before = t.disk.read(0, 4096)
    queue = t.host.associate(cattr=CATTR_QUEUE_DELETION).io_queue()
    disconnect, _ = queue.submit_all([command.disconnect(), command.write(0, noise(4096))])
    queue.wait(disconnect).expect(Status.SUCCESS)
    if queue.has_input(0.5):
        queue.wait_closed()
    equal(t.disk.read(0, 4096), before)


@case
def disconnect_refused(t):
    association = t.host.associate(cattr=CATTR_QUEUE_DELETION)
    association.admin.fails(command.disconnect(), Status.INVALID_QUEUE_TYPE)
    queue = association.io_queue()
    queue.fails(command.disconnect(recfmt=1), Status.INCOMPATIBLE_FORMAT)
    queue.ok(READ)


@waits
@case
def disconnect_without_host_support(t):
    association = t.host.associate()
    queue, other = association.io_queue(1), association.io_queue(2)
    queue.ok(command.disconnect())
    other.wait_closed()
    is_gone(association)


@case
def keep_alive_timer_runs_from_connect(t):
    start = time.monotonic()
    let_expire(t.host, 1000)
    assert time.monotonic() - start > 0.99


@waits
@case
def keep_alive_expiry_ends_the_association(t):
    association = t.host.associate(cattr=CATTR_QUEUE_DELETION, kato=600_000)
    queue = association.io_queue()
    set_timeout(association, 1000)
    queue.wait_closed()
    is_gone(association)
    equal(stats(t.port)["keep_alive_expiries"], 1)
    t.host.associate().io_queue().ok(READ)


@waits
@case
def keep_alive_restarts_the_timer(t):
    association = t.host.associate(kato=600_000)
    set_timeout(association, 4000)
    silent = t.host.associate(enable=False, kato=5000).admin

    def silent_host_is_dropped():
        association.admin.ok(command.keep_alive())
        return silent.has_input(0.2)

    wait_until(silent_host_is_dropped, "the other timer to expire")
    assert not association.has_failed()


@case
def keep_alive_timeout_feature(t):
    association = t.host.associate(kato=600_000)
    granularity = association.identify().kas * 100
    assert granularity
    equal(association.feature(Feature.KEEP_ALIVE_TIMER), 600_000)
    set_timeout(association, 100_001)
    assert 100_001 <= association.feature(Feature.KEEP_ALIVE_TIMER) <= 100_000 + granularity
    set_timeout(association, 0xFFFFFFFF)
    assert association.feature(Feature.KEEP_ALIVE_TIMER) > 0xFFFFFFFF - granularity


@waits
@queue_case
def keep_alive_timer_stops(t):
    """When it is set to 0, at shutdown and at reset."""
    cleared, shut_down, reset = (t.host.associate(kato=600_000) for _ in range(3))
    for association, stop in (
        (cleared, lambda: set_timeout(cleared, 0)),
        (shut_down, shut_down.shut_down),
        (reset, reset.reset),
    ):
        set_timeout(association, 3000)
        stop()
    let_expire(t.host, 4000)
    equal([each.has_failed() for each in (cleared, shut_down, reset)], [False] * 3)


@waits
@queue_case
def keep_alive_timer_resumes_after_reset(t):
    association = t.host.associate(kato=3000)
    association.reset()
    association.enable()
    is_gone(association)


@waits
@queue_case
def a_disabled_controller_lasts_two_minutes(t):
    never_enabled, reset = t.host.associate(enable=False), t.host.associate(kato=600_000)
    start = time.monotonic()
    reset.reset()
    assert not reset.admin.has_input(121 - (time.monotonic() - start))
    for association in never_enabled, reset:
        association.admin.wait_closed()


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""What a peer can make the target hold, and for how long. limits_*.py have RDMA and FC."""

import errno
import select
import socket
import time
from contextlib import ExitStack, closing, suppress

from lib.initiator import command, dhchap, pdu
from lib.initiator.agent import Agent
from lib.initiator.codes import DISCOVERY_NQN, Feature, Log, Status
from lib.initiator.counts import await_stats, objects, stats
from lib.initiator.dhchap import Secret
from lib.initiator.fixture import alone, main, noise, waits
from lib.initiator.member import Member
from lib.initiator.queue import Closed
from lib.initiator.system import PATIENCE, wait_until
from lib.initiator.tap import case, equal, trying

COMMAND_INTERRUPTED = 0x21
KIB = 1024
FAR_OFF = 3600
DEFAULTS = {
    "param_max_pending": "4096",
    "param_max_discovery": "4096",
    "param_connect_timeout": "30",
    "param_auth_timeout": "120",
}


def dial_from(target, stack, source, count):
    """Connections that stay silent."""
    address = target.address()
    streams = (socket.create_connection(address, PATIENCE, (source, 0)) for _ in range(count))
    return [stack.enter_context(stream) for stream in streams]


def count_closed(sockets):
    return len(select.select(sockets, [], [], 0)[0])


def round_trip(queue):
    data = noise(4096)
    queue.ok(command.write(0, data))
    equal(queue.ok(command.read(0, 4096)).data, data)


@case
def the_limits_have_defaults_and_refuse_nonsense(target):
    for name, default in DEFAULTS.items():
        for value in 0, -1, "x", 1 << 32:
            with trying(f"{name}={value}"):
                try:
                    target.port.set(**{name: value})
                except OSError as refusal:
                    equal(refusal.errno, errno.EINVAL)
                else:
                    raise AssertionError("it was taken")
                equal(target.port.get(name), default)
        target.port.set(**{name: 0xFFFFFFFF})
        equal(target.port.get(name), str(0xFFFFFFFF))
    round_trip(target.host.associate().io_queue())
    equal(set(stats(target.port).values()), {0})


@case
def many_addresses_get_no_more_than_the_limit(target):
    target.port.set(param_max_pending=8, param_connect_timeout=FAR_OFF)
    queue = target.host.associate().io_queue()
    with ExitStack() as stack:
        for number in range(2, 14):
            dial_from(target, stack, f"127.0.0.{number}", 1)
        await_stats(target.port, pending=8, pending_refusals=4)
        target.host.dial().wait_closed()
        round_trip(queue)
        target.port.set(param_max_pending=9)
        target.host.associate()


@case
def a_connection_is_pending_until_it_has_authenticated(target):
    member = Member(target, two_way=True)
    association, transaction = member.connect()
    for next_qid in (1, 2):
        for step in range(5):
            equal(stats(target.port)["pending"], 1)
            transaction.run(step, step + 1)
        equal(stats(target.port)["pending"], 0)
        association.enable()
        transaction = member.connect_io(association, next_qid)


@waits
@case
def a_connection_without_connect_times_out_at_every_stage(target):
    target.port.set(param_connect_timeout=FAR_OFF)
    patient = target.host.open()
    target.port.set(param_connect_timeout=1)
    capsule = bytes(pdu.capsule_cmd(target.host.connect_command().sqe(1, True), bytes(1024), 0))
    opening = bytes(pdu.ic_req()) + capsule
    with ExitStack() as stack:
        streams = dial_from(target, stack, target.address()[0], 5)
        for stream, length in zip(streams, (0, 5, 128, 150, 600), strict=True):
            with suppress(ConnectionError):
                stream.sendall(opening[:length])
        for stream in streams:
            # The default would be too late.
            stream.settimeout(25)
            with suppress(ConnectionResetError):
                while stream.recv(4096):
                    pass
        await_stats(target.port, pending=1)
    patient.ok(target.host.connect_command())


@waits
@case
def failed_commands_buy_no_time(target):
    target.port.set(param_connect_timeout=2)
    deadline = time.monotonic() + 25
    with suppress(Closed):
        queue = target.host.open()
        while time.monotonic() < deadline:
            queue.execute(command.connect("unknown", target.host.nqn, target.host.hostid))
            time.sleep(0.3)
        raise AssertionError("the connection is still open")


@waits
@case
def a_tls_handshake_is_pending_too(target):
    target.export.remove()
    target.port.set(addr_tsas="tls1.3", param_max_pending=1, param_connect_timeout=FAR_OFF)
    target.port.link("subsystems", target.subsystem)
    with closing(Agent()) as agent:
        target.host.dial().send(b"\x16")
        agent.await_request()
        target.host.dial().wait_closed()
        equal(stats(target.port)["pending_refusals"], 1)
        await_stats(target.port, pending=0)


@waits
@case
def authentication_has_a_time_limit_as_a_whole(target):
    member = Member(target)
    association = member.associate()
    proven = member.io_queue(association)
    target.port.set(param_auth_timeout=1)
    # Without a keep alive timeout, each message would have two minutes.
    for transaction in member.connect()[1], member.connect_io(association, 2):
        with suppress(Closed):
            transaction.run(0, 2)
        transaction.queue.wait_closed()
    await_stats(target.port, pending=0)
    round_trip(proven)


@waits
@case
def a_stranger_cannot_keep_a_silent_association_alive(target):
    member = Member(target)
    association = member.associate()
    association.admin.ok(command.set_feature(Feature.KEEP_ALIVE_TIMER, 1000))
    deadline = time.monotonic() + PATIENCE
    while not association.admin.has_input(0.1):
        equal(time.monotonic() < deadline, True)
        queue = member.host.open()
        with closing(queue), suppress(Closed):
            if queue.execute(association.connect_command()).status == Status.SUCCESS:
                queue.execute(dhchap.send(member.transaction(queue).negotiate()))
    association.admin.wait_closed()


@case
def a_stranger_cannot_fill_a_large_queue(target):
    member = Member(target)
    association = member.associate()
    queue = member.connect_io(association, sqsize=1023).queue
    # Each would hold a page for its four bytes.
    queue.submit_all([dhchap.send(bytes(4))] * 33, in_capsule=False, hold=True)
    queue.wait_ended()
    round_trip(member.io_queue(association))


@case
def a_stranger_cannot_fill_its_socket_with_responses(target):
    target.port.set(param_auth_timeout=FAR_OFF)
    queue = Member(target).connect()[1].queue
    with suppress(Closed):
        queue.execute_all([command.keep_alive()] * 4200, 30)
    equal(4050 < len(queue.completed) <= 4096, True)


@case
def discovery_controllers_are_capped(target):
    target.port.set(param_max_discovery=8)
    held = [target.host.discover() for _ in range(4)]
    refused = target.host.open()
    connect = command.connect(DISCOVERY_NQN, target.host.nqn, target.host.hostid)
    equal(refused.fails(connect, Status.CONTROLLER_BUSY).do_not_retry, False)
    await_stats(target.port, discovery=4, discovery_refusals=1)
    round_trip(target.host.associate().io_queue())
    held[0].admin.close()
    await_stats(target.port, discovery=3)
    refused.ok(connect)
    await_stats(target.port, discovery=4, pending=0)


@case
def a_large_admin_queue_gives_a_stranger_no_more(target):
    queue = Member(target).connect(sqsize=255)[1].queue
    queue.submit_all([dhchap.send(bytes(4))] * 33, in_capsule=False, hold=True)
    queue.wait_ended()
    equal(len(queue.completed) < 33, True)


@case
def deep_queues_of_discovery_controllers_take_more_places(target):
    target.port.set(param_max_discovery=8)
    admin = target.host.discover(sqsize=255).admin
    padded = command.set_feature(Feature.KEEP_ALIVE_TIMER, 0, data=bytes(4))
    equal(stats(target.port)["discovery"], 1)
    for request in admin.submit_all([padded] * 100, in_capsule=False, hold=True):
        admin.next_r2t(request)
    equal(stats(target.port)["discovery"], 4)
    admin.submit_all([padded] * 155, in_capsule=False, hold=True)
    admin.wait_ended()
    await_stats(target.port, discovery=0, discovery_refusals=1)


@case
def deleted_queues_that_stay_connected_are_capped(target):
    association = target.host.associate()
    # With the admin queue, these are 512.
    for count in 128, 128, 128, 127:
        for qid in range(1, count + 1):
            last = association.io_queue(qid)
        association.reset()
        association.enable()
    refused = target.host.open()
    refused.fails(association.connect_command(), Status.CONTROLLER_BUSY)
    last.close()

    def connects():
        response = refused.execute(association.connect_command())
        return response.expect(Status.SUCCESS, Status.CONTROLLER_BUSY).status == Status.SUCCESS

    wait_until(connects, "the queue's place to be free")


@waits
@case
def what_hosts_cause_is_logged_at_a_limited_rate(target):
    member = Member(target)
    host = member.host

    def connect(subnqn, hostnqn):
        queue = host.open()
        queue.execute(command.connect(subnqn, hostnqn, host.hostid))
        queue.close()

    def send_garbage():
        connection = host.dial()
        connection.send(b"\xff" * 128)
        connection.has_input(PATIENCE)
        connection.close()

    def use_a_wrong_key():
        transaction = member.connect()[1]
        transaction.secret = Secret(noise(32))
        transaction.run(0, 3).queue.close()

    def exceed_the_limit():
        host.dial().wait_closed()

    def assert_limited(cause, text):
        log, started = target.kernel_log(), time.monotonic()
        # Lines of earlier cases may have used up the first period.
        lines = caused = 0
        while caused < 40 or not lines:
            cause()
            caused += 1
            lines += sum(text in line for line in log.from_target())
            equal(time.monotonic() < started + PATIENCE, True)
        with trying(text):
            equal(lines <= 10 * (2 + (time.monotonic() - started) // 5), True)

    assert_limited(lambda: connect("unknown", host.nqn), "has no subsystem")
    assert_limited(lambda: connect(target.subsystem.name, "stranger"), "is not allowed")
    assert_limited(lambda: connect(DISCOVERY_NQN, host.nqn), "created")
    assert_limited(send_garbage, "connection from")
    assert_limited(use_a_wrong_key, "failed authentication")
    await_stats(target.port, pending=0)
    target.port.set(param_max_pending=1, param_connect_timeout=FAR_OFF)
    host.open()
    assert_limited(exceed_the_limit, "param_max_pending")


@alone
@case
def a_flood_is_refused_while_other_hosts_work_and_connect(target):
    target.port.set(param_max_pending=32, param_connect_timeout=FAR_OFF)
    queue = target.host.associate().io_queue()
    with ExitStack() as stack:
        first = dial_from(target, stack, "127.0.0.2", 40)
        await_stats(target.port, pending=16, pending_refusals=24)
        second = dial_from(target, stack, "127.0.0.3", 40)
        await_stats(target.port, pending=24, pending_refusals=56)
        wait_until(lambda: (count_closed(first), count_closed(second)) == (24, 32), "the refusals")
        equal(objects()["queues"], 2 + 24)
        round_trip(queue)
        round_trip(target.new_host().associate().io_queue())
    await_stats(target.port, pending=0)


@alone
@case
def long_transfers_of_discovery_controllers_take_more_places(target):
    target.port.set(param_max_discovery=16)
    association = target.host.discover()
    admin = association.admin
    admin.execute_all([command.get_log(Log.DISCOVERY, 4 * KIB)] * 30, 30)
    equal(stats(target.port)["discovery"], 1)
    association.log(Log.DISCOVERY, 512 * KIB)
    equal(stats(target.port)["discovery"], 4)
    padded = command.set_feature(Feature.KEEP_ALIVE_TIMER, 0, data=bytes(4096 * KIB))
    for greedy in command.get_log(Log.DISCOVERY, 4096 * KIB), padded:
        equal(admin.fails(greedy, COMMAND_INTERRUPTED).do_not_retry, False)
    admin.fails(command.get_log(Log.DISCOVERY, 4100 * KIB), Status.INVALID_FIELD)
    equal(objects()["pages"] < 2 * 512 // 4, True)
    equal(len(association.discovery_log().entries()), 1)
    admin.close()
    await_stats(target.port, discovery=0)


@alone
@case
def a_queue_has_a_budget_for_buffers(target):
    queue = target.host.associate().io_queue(sqsize=127)
    write = command.write(0, bytes(1024 * KIB))
    held = [queue.submit(write, hold=True) for _ in range(127)]
    r2t = [queue.next_r2t(request) for request in held[:32]][0]
    equal(queue.has_input(0.5), False)
    equal(32 * 256 <= objects()["pages"] < 33 * 256, True)
    queue.connection.send(*queue.data_pdus(r2t))
    queue.next_r2t(held[32])


@alone
@case
def commands_that_never_start_use_up_no_rate_limit(target):
    target.namespace.set(device_iops_limit=1)
    bystander = target.new_host().associate().io_queue()

    def abort_each(association, queue):
        aborts = [command.abort(1, cid) for cid in list(queue.outstanding)]
        association.admin.execute_all(aborts)

    def close(_association, queue):
        count = objects()["queues"]
        queue.close()
        wait_until(lambda: objects()["queues"] < count, "the queue to go")

    def reset(association, _queue):
        association.reset()

    for give_up in abort_each, reset, close:
        association = target.host.associate()
        queue = association.io_queue(sqsize=255)
        queue.submit_all([command.read(0, 512)] * 250)
        # It fails at once, so the others have been booked when it does.
        queue.fails(command.read(0, 512, nsid=9), Status.INVALID_NAMESPACE)
        give_up(association, queue)
        with trying(give_up.__name__):
            bystander.ok(command.read(0, 512))


main()

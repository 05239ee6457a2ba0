#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Copy, masking, eviction and rate limits, as far as they need exact control of the wire."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import time

from lib.initiator import command
from lib.initiator.codes import Cns, Feature, Log, Status
from lib.initiator.counts import stats
from lib.initiator.fixture import DISK_BLOCKS, main, noise, waits
from lib.initiator.structures import AnaLog, dwords, namespace_list
from lib.initiator.system import SLOWNESS, Background, wait_until
from lib.initiator.tap import case, equal, trying

NAMESPACE_NOTICES = 1 << 8
SIZE_LIMIT_EXCEEDED = 0x183
# Unused time of up to 50 ms is made up for, and the clock's millisecond is rounded.
BURST = 0.052


@case
def copy_takes_256_ranges_and_ranges_that_overlap(t):
    queue, data = t.host.associate().io_queue(), noise(600 << 10)
    t.disk.write(0, data)
    queue.ok(command.copy(2000, *((lba, 1) for lba in range(255, -1, -1))))
    blocks = [data[512 * lba :][:512] for lba in range(255, -1, -1)]
    equal(t.disk.read(2000 * 512, 256 * 512), b"".join(blocks))
    for source, destination in (0, 8), (8, 0):
        queue.ok(command.copy(destination, (source, 1200)))
        equal(t.disk.read(destination * 512, len(data)), data)


@case
def a_bad_copy_copies_nothing(t):
    queue, data = t.host.associate().io_queue(), noise(2048)
    t.disk.write(0, data)
    good = command.copy(0, (2, 2))
    for sent, status in (
        (command.copy(0, (2, 2), (DISK_BLOCKS, 1)), Status.LBA_OUT_OF_RANGE),
        (command.copy((1 << 64) - 1, (2, 2)), Status.LBA_OUT_OF_RANGE),
        (command.copy(0, *[(2, 65535)] * 5), SIZE_LIMIT_EXCEEDED),
        (good._replace(dwords=(0, 0, 1 << 8)), Status.INVALID_FIELD),
        (good._replace(dwords=(0, 0, 1)), Status.DATA_SGL_LENGTH_INVALID),
    ):
        with trying(sent.dwords):
            queue.fails(sent, status)
            equal(t.disk.read(0, 2048), data)


@case
def a_hidden_namespace_shows_nowhere(t):
    owner, stranger = t.host.associate(), t.new_host().associate()
    t.new_disk(2, memory_backed=1, blocksize=512)
    hidden = t.subsystem.child("namespaces/2")
    queue = stranger.io_queue()
    queue.ok(command.write(0, noise(512), nsid=2))
    stranger.log(Log.CHANGED_NAMESPACES, 4096)
    owner.log(Log.CHANGED_NAMESPACES, 4096)
    stranger.admin.ok(command.set_feature(Feature.ASYNC_EVENTS, NAMESPACE_NOTICES))
    notice = stranger.admin.submit(command.async_event_request())

    hidden.set(device_hosts=t.host.nqn)
    stranger.admin.wait(notice).expect(Status.SUCCESS)
    equal(namespace_list(stranger.log(Log.CHANGED_NAMESPACES, 4096)), [2])
    equal(namespace_list(owner.log(Log.CHANGED_NAMESPACES, 4096)), [])
    for association, seen in (owner, [1, 2]), (stranger, [1]):
        listed = association.admin.ok(command.identify(Cns.ACTIVE_NAMESPACES)).data
        equal(namespace_list(listed), seen)
        equal(AnaLog(association.log(Log.ANA, 4096)).groups()[1][1], seen)
        host_writes = dwords(association.log(Log.SMART, 512))[20]
        equal(host_writes, len(seen) - 1)
    equal(stranger.admin.ok(command.identify(Cns.NAMESPACE, 2)).data, bytes(4096))
    gone = Status.INVALID_NAMESPACE
    stranger.admin.fails(command.identify(Cns.NAMESPACE_DESCRIPTORS, 2), gone)
    stranger.admin.fails(command.set_feature(Feature.WRITE_PROTECTION, 1, nsid=2), gone)
    for sent in command.read(0, 512, nsid=2), command.write_zeroes(0, 1, nsid=2), command.flush(2):
        queue.fails(sent, gone)

    hidden.set(enable=0)
    queue.fails(command.flush(2), gone)
    hidden.set(enable=1)
    equal(namespace_list(stranger.log(Log.CHANGED_NAMESPACES, 4096)), [])
    hidden.set(device_hosts="*")
    queue.ok(command.flush(2))


@waits
@case
def eviction_returns_when_nothing_is_in_flight(t):
    t.new_delayed_disk(2, 1000)
    slow = t.subsystem.child("namespaces/2")
    evicted = [t.host.associate().io_queue() for _ in range(2)]
    bystander = t.new_host().associate().io_queue()
    for queue in evicted:
        queue.submit(command.write(0, noise(512), nsid=2))
        queue.ok(command.read(0, 512))

    def evict():
        t.subsystem.set(evict_host=t.host.nqn)
        counted = stats(slow)
        equal((counted["in_flight"], counted["write_commands"]), (0, 2))

    # Meanwhile a Fibre Channel host has to let go of its exchanges.
    eviction = Background(evict)
    for queue in evicted:
        queue.wait_ended()
    eviction.finish()
    bystander.ok(command.flush())


def takes_at_least(seconds, queues, commands):
    """The first command is free, since each waits only for those before it."""
    start = time.monotonic()
    sent = [(queue, queue.submit(each)) for each in commands for queue in queues]
    for queue, request in sent:
        queue.wait(request).expect(Status.SUCCESS)
    elapsed = time.monotonic() - start
    assert elapsed >= seconds * (len(sent) - 1) / len(sent) - BURST, elapsed


@waits
@case
def limits_delay_and_never_fail(t):
    t.new_disk(2, memory_backed=1, blocksize=512)
    one, other = t.host.associate(), t.new_host().associate()
    own = [one.io_queue(1), t.host.associate().io_queue()]
    both = [own[0], other.io_queue()]
    t.namespace.set(device_iops_limit=10)
    takes_at_least(2, both, [command.read(0, 512)] * 10)
    t.namespace.set(device_iops_limit=0, device_bps_limit=10240)
    takes_at_least(2, both, [command.write(0, noise(1024))] * 10)
    t.namespace.set(device_bps_limit=0)
    spread = [command.read(0, 512, nsid=1), command.read(0, 512, nsid=2)] * 5
    for rates in "10/0", "0/5120":
        t.subsystem.set(attr_host_limits=f"{t.host.nqn}={rates}")
        takes_at_least(2, own, spread)


@case
def a_limit_holds_up_nothing_else_and_can_be_lifted(t):
    association = t.host.associate()
    queue, other = association.io_queue(), t.new_host().associate().io_queue()
    t.subsystem.set(attr_host_limits=f"{t.host.nqn}=0/1")
    queue.ok(command.read(0, 4096))
    delayed = queue.submit(command.read(0, 4096))
    association.admin.ok(command.keep_alive())
    other.ok(command.read(0, 4096))
    assert queue.stays_pending(delayed)
    t.subsystem.set(attr_host_limits="-")
    queue.wait(delayed).expect(Status.SUCCESS)


@case
def the_time_that_a_limit_holds_a_command_is_counted(t):
    t.namespace.set(device_iops_limit=1)
    queue = t.host.associate().io_queue()
    queue.ok(command.read(0, 512))
    reads = [queue.submit(command.read(0, 512)) for _ in range(30)]
    wait_until(lambda: stats(t.namespace)["throttled"] > 10, "the reads to be held")
    time.sleep(0.3)
    t.namespace.set(device_iops_limit=0)
    for read in reads:
        queue.wait(read).expect(Status.SUCCESS)
    counted = stats(t.namespace)
    equal(counted["throttled"], 0)
    equal(sum(n for name, n in counted.items() if name.startswith("response_us_")), 31)
    assert counted["throttled_commands"] > 10
    assert counted["throttled_sum_us"] > 10 * 300_000
    assert counted["response_sum_us"] >= counted["throttled_sum_us"] + counted["latency_sum_us"]


def delay_reads(t, count):
    """Returns a queue and its reads of a block each, once the target has seen them."""
    queue = t.host.associate().io_queue()
    reads = queue.submit_all([command.read(0, 512)] * count)
    queue.wait(reads[0])
    return queue, reads


def keep_their_turns(t, node, attribute, value):
    """At 30 commands a second, the reads take one. Each new booking would add about as much."""
    with trying((attribute, value)):
        start = time.monotonic()
        queue, reads = delay_reads(t, 31)
        for number in range(1, 61):
            node.set(**{attribute: value.format(number)})
            # The queue gets to see each change.
            time.sleep(0.002)
        for read in reads:
            assert not queue.stays_pending(read, 8 * SLOWNESS), "the reads lost their turns"
            read.completion.expect(Status.SUCCESS)
        elapsed = time.monotonic() - start
        assert elapsed >= 1 - BURST, f"the reads escaped their limit, in {elapsed} s"


@case
def a_namespace_limit_is_not_upset_by_other_limits(t):
    t.namespace.set(device_iops_limit=30)
    keep_their_turns(t, t.subsystem.make("namespaces/2"), "device_iops_limit", "{}")
    t.new_disk(3)
    keep_their_turns(t, t.subsystem.child("namespaces/3"), "device_bps_limit", "{}")
    keep_their_turns(t, t.subsystem, "attr_host_limits", t.new_host().nqn + "={}/0")


@case
def a_host_limit_is_not_upset_by_other_limits(t):
    own = f"{t.host.nqn}=30/0"
    t.subsystem.set(attr_host_limits=own)
    keep_their_turns(t, t.subsystem, "attr_host_limits", f"{t.new_host().nqn}={{}}/0 {own}")
    keep_their_turns(t, t.subsystem.make("namespaces/2"), "device_iops_limit", "{}")


@case
def a_limit_is_not_upset_by_its_own_value(t):
    for node, attribute, value, none in (
        (t.namespace, "device_iops_limit", "30", 0),
        (t.subsystem, "attr_host_limits", f"{t.host.nqn}=30/0", "-"),
    ):
        node.set(**{attribute: value})
        keep_their_turns(t, node, attribute, value)
        node.set(**{attribute: none})


@waits
@case
def a_new_limit_applies_to_commands_that_wait(t):
    for limit in (
        lambda rate: t.namespace.set(device_bps_limit=rate),
        lambda rate: t.subsystem.set(attr_host_limits=f"{t.host.nqn}=0/{rate}"),
    ):
        limit(20 * 512)
        start = time.monotonic()
        queue, reads = delay_reads(t, 21)
        limit(1)
        # The first is free under each limit, and one may slip in before the queue has heard.
        allowed = 20 * (time.monotonic() - start + BURST) + 3
        queue.stays_pending(reads[-1], 1.5)
        done = sum(read.completion is not None for read in reads)
        assert done <= allowed, f"{done} reads passed the lower limit"
        limit(1 << 20)
        for read in reads:
            queue.wait(read).expect(Status.SUCCESS)


@waits
@case
def counters_show_what_is_in_flight(t):
    t.new_delayed_disk(2, 3000)
    slow, queue = t.subsystem.child("namespaces/2"), t.host.associate().io_queue()
    request = queue.submit(command.read(0, 512, nsid=2))
    wait_until(lambda: stats(slow)["in_flight"] == 1, "a read in flight")
    queue.wait(request)
    counted = stats(slow)
    equal(counted["in_flight"], 0)
    equal(sum(n for name, n in counted.items() if name.startswith("latency_us_")), 1)
    equal(sum(counted[f"latency_us_{1 << power}"] for power in range(21)), 0)


if __name__ == "__main__":
    main()

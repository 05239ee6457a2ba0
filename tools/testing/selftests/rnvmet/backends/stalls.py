#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""A stuck disk or host holds up nothing else. stalled_disk.sh has the Linux host."""

import os
import time

from lib.initiator import command
from lib.initiator.codes import Cns, Feature, Log, Status
from lib.initiator.counts import await_stats, objects, stats
from lib.initiator.fixture import DISK_BLOCKS, main, noise
from lib.initiator.system import SLOWNESS, Background, wait_until
from lib.initiator.tap import case, equal

KIB = 1024
STUCK = 2
KATO_SECONDS = 3 if SLOWNESS == 1 else 5
# The stuck namespace is the second half of the disk, and the cases use the first of namespace 1.
STUCK_START = DISK_BLOCKS // 2


def stuck_namespace(target):
    """Returns a namespace, and the device to suspend under it."""
    device = target.mapped_disk(STUCK_START)
    return target.tree.namespace(target.subsystem, STUCK, device.path), device


def round_trip(queue, nsid=1):
    data = noise(4 * KIB)
    queue.ok(command.write(0, data, nsid=nsid))
    equal(queue.ok(command.read(0, len(data), nsid=nsid)).data, data)


def change_everything_else(target):
    tree, subsystem = target.tree, target.subsystem
    for directory in subsystem.path, f"{subsystem.path}/namespaces", f"{tree.path}/subsystems":
        os.listdir(directory)
    subsystem.set(attr_vendor_id=7, attr_host_limits="-", evict_host="nobody")
    target.namespace.set(enable=0)
    target.namespace.set(enable=1, revalidate_size=1, device_hosts="*", device_iops_limit=0)
    sibling = tree.namespace(subsystem, 3, target.disk.path)
    host = tree.make("hosts/other")
    other = tree.subsystem("other", attr_allow_any_host=0)
    port = tree.make("ports/9", **target.transport.port_attributes(target.address(9)))
    made = [sibling, host, other, port, other.link("allowed_hosts", host)]
    made += [tree.namespace(other, 1, target.disk.path), target.port.link("subsystems", other)]
    made += [port.link("subsystems", subsystem), target.port.make("referrals/other", enable=1)]
    made.append(target.port.make("ana_groups/2", ana_state="optimized"))
    for node in reversed(made):
        node.remove()


@case
def keep_alive_is_answered_while_every_queue_is_full(target):
    namespace, device = stuck_namespace(target)
    with device.suspended():
        association = target.host.associate()
        queues = [association.io_queue(qid, sqsize=31) for qid in (1, 2, 3, 4)]
        data = noise(4 * KIB)
        kinds = [
            command.write(0, data, nsid=STUCK),
            command.read(8, 4 * KIB, nsid=STUCK),
            command.write(16, data, nsid=STUCK, fua=True),
            command.write_zeroes(24, 8, nsid=STUCK),
        ]
        held = [
            (queue, queue.submit(kinds[number % len(kinds)]))
            for queue in queues
            for number in range(31)
        ]
        await_stats(namespace, in_flight=len(held))
        bystander = target.new_host().associate().io_queue()

        association.admin.ok(command.set_feature(Feature.KEEP_ALIVE_TIMER, KATO_SECONDS * 1000))
        end = time.monotonic() + 3 * KATO_SECONDS
        while time.monotonic() < end:
            association.admin.ok(command.keep_alive())
            time.sleep(0.25)
        association.admin.ok(command.set_feature(Feature.KEEP_ALIVE_TIMER, 0))

        association.admin.ok(command.identify(Cns.NAMESPACE, STUCK))
        association.log(Log.SMART, 512)
        round_trip(bystander)
        equal([queue.has_input(0.01) for queue in queues], [False] * len(queues))
        equal((association.has_failed(), objects()["controllers"]), (False, 2))
    for queue, request in held:
        queue.wait(request).expect(Status.SUCCESS)
    equal(target.disk.read(STUCK_START * 512, len(data)), data)


def assert_only_it_waits(target, withdraw):
    namespace, device = stuck_namespace(target)
    with device.suspended():
        association = target.host.associate()
        queue, data = association.io_queue(), noise(4 * KIB)
        write = queue.submit(command.write(0, data, nsid=STUCK))
        await_stats(namespace, in_flight=1)

        def is_listed():
            listed = association.admin.ok(command.identify(Cns.ACTIVE_NAMESPACES)).data
            return listed[4] == STUCK

        equal(is_listed(), True)
        withdrawing = Background(lambda: withdraw(namespace))
        wait_until(lambda: not is_listed(), "the namespace to be withdrawn")
        Background(lambda: change_everything_else(target)).finish()
        round_trip(queue)
        round_trip(target.new_host().associate().io_queue())
        equal(len(target.host.discover().discovery_log().entries()), 1)

        equal(withdrawing.is_alive(), True)
    withdrawing.finish()
    equal(objects()["backends"], 1)
    queue.wait(write).expect(Status.SUCCESS)
    equal(target.disk.read(STUCK_START * 512, len(data)), data)


@case
def disabling_a_stuck_namespace_blocks_nothing_else(target):
    assert_only_it_waits(target, lambda namespace: namespace.set(enable=0))


@case
def removing_a_stuck_namespace_blocks_nothing_else(target):
    assert_only_it_waits(target, lambda namespace: namespace.remove())


@case
def a_port_stops_and_starts_while_its_host_is_stuck(target):
    namespace, device = stuck_namespace(target)
    with device.suspended():
        association = target.host.associate()
        association.io_queue().submit(command.read(0, 512, nsid=STUCK))
        await_stats(namespace, in_flight=1)

        def restart():
            target.export.remove()
            target.port.link("subsystems", target.subsystem)

        Background(restart).finish()
        association.admin.wait_ended()
        round_trip(target.host.associate().io_queue())
        equal(stats(namespace)["in_flight"], 1)


@case
def a_host_that_does_not_read_holds_up_no_other(target):
    # The jobs of both hosts then run on this CPU, which handles their packets.
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cpus)})
    try:
        association = target.host.associate()
        deaf = association.io_queue(sqsize=127)
        reads = [deaf.submit(command.read(0, 512 * KIB)) for _ in range(127)]
        wait_until(lambda: stats(target.namespace)["read_commands"] >= 64, "the budget to be used")

        other = target.new_host().associate().io_queue()
        for _ in range(50):
            round_trip(other)
        round_trip(association.io_queue(2))
        association.admin.ok(command.keep_alive())
        equal(stats(target.namespace)["read_commands"] < len(reads) + 51, True)
        # Its responses do not keep the namespace either.
        Background(lambda: change_everything_else(target)).finish()
        round_trip(other)
        equal(objects()["pages"] * 4 * KIB < 48 * KIB * KIB, True)
        deaf.wait(reads[0]).expect(Status.SUCCESS)
    finally:
        os.sched_setaffinity(0, cpus)


main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""No command of a queue that has closed is started, wherever it was waiting.

write_barrier.py has the writes that a device holds already.
"""

import os
import re
import socket
import subprocess
from contextlib import contextmanager

from lib import stores
from lib.gate import GATED, OPEN, gated_namespace
from lib.initiator import command
from lib.initiator.codes import CATTR_QUEUE_DELETION, Status
from lib.initiator.counts import await_stats, objects, stats
from lib.initiator.fixture import main, noise
from lib.initiator.system import SLOWNESS, wait_until
from lib.initiator.tap import case, equal

KIB = 1024
SLOW = {"memory_backed": 1, "irqmode": 2}


@contextmanager
def one_cpu():
    """The queues then share their workers, since this CPU handles their packets."""
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cpus)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cpus)


def blocked_workers():
    listed = subprocess.run(["ps", "-eo", "state=,comm:64="], capture_output=True, check=True)
    return len(re.findall(rb"^D kworker/.*\+rnvmet_", listed.stdout, re.MULTILINE))


def settle(queue):
    """Returns once the target has dealt with all that `queue` has sent."""
    queue.ok(command.flush())


def close_and_see_it_go(host):
    controllers = objects()["controllers"]
    host.close()
    wait_until(lambda: objects()["controllers"] < controllers, "the controller to go")


def lose(association):
    """Closes the association's admin queue, which ends the rest, and returns once it has."""
    queues = objects()["queues"]
    association.admin.close()
    wait_until(lambda: objects()["queues"] < queues, "the admin queue to go")


def drain(t, nsid):
    """Waits for all that the namespace's backend has been given."""
    t.subsystem.child(f"namespaces/{nsid}").set(enable=0)


@case
def a_write_behind_long_commands_does_not_land_after_a_newer_one(t):
    disk = t.new_disk(2, size=32, completion_nsec=50_000_000, max_sectors=256, **SLOW)
    first, second = t.host.associate().io_queue(sqsize=63), t.new_host().associate().io_queue()
    first.submit_all([command.verify(0, 65535, nsid=2)] * 48)
    old = first.submit(command.write(0, noise(256 * KIB), nsid=2), hold=True)
    first.connection.send(*first.data_pdus(first.next_r2t(old)))
    settle(first)
    t.host.close()
    new = noise(4 * KIB)
    second.ok(command.write(0, new, nsid=2))
    drain(t, 2)
    equal(disk.read(0, len(new)), new)


@case
def writes_that_wait_for_a_tag(t):
    nanoseconds = 500_000_000 * SLOWNESS
    disk = t.new_disk(2, completion_nsec=nanoseconds, hw_queue_depth=1, no_sched=1, **SLOW)
    queue = t.host.associate().io_queue()
    queue.submit_all([command.write(16 * n, noise(4 * KIB), nsid=2) for n in range(24)])
    settle(queue)
    close_and_see_it_go(t.host)
    drain(t, 2)
    equal(disk.read(64 * KIB, 128 * KIB), bytes(128 * KIB))


@case
def commands_that_wait_for_a_worker(t):
    where = {"nsid": stores.NSID, "block": stores.BLOCK}
    kinds = [
        lambda lba: command.write(lba, noise(stores.BLOCK), **where),
        lambda lba: command.write_zeroes(lba, 1, nsid=stores.NSID),
        lambda lba: command.deallocate((lba, 1), nsid=stores.NSID),
        lambda lba: command.copy(lba, (99, 1), nsid=stores.NSID),
    ]
    old = noise(len(kinds) * stores.BLOCK)
    with stores.new_store(t, stores.BUFFERED_FILE) as store, one_cpu():
        holder = t.new_host().associate().io_queue(sqsize=127)
        queue = t.host.associate().io_queue()
        queue.ok(command.write(0, old, **where))
        with store.device.suspended():
            held = holder.submit_all([make(50 + n) for make in kinds for n in range(17)])
            # Those for writes, for deallocating and zeroing, and for copies.
            wait_until(lambda: blocked_workers() == 16 + 3 + 8, "all workers to be blocked")
            queue.submit_all([make(lba) for lba, make in enumerate(kinds)])
            await_stats(store.namespace, in_flight=len(held) + len(kinds))
            close_and_see_it_go(t.host)
        for request in held:
            holder.wait(request).expect(Status.SUCCESS)
        equal(holder.ok(command.read(0, len(old), **where)).data, old)


@case
def writes_that_wait_for_a_file_system_to_thaw(t):
    old, where = noise(4 * stores.BLOCK), {"nsid": stores.NSID, "block": stores.BLOCK}
    writes = [
        command.write(0, noise(stores.BLOCK), **where),
        command.write_zeroes(1, 1, nsid=stores.NSID),
        command.deallocate((2, 1), nsid=stores.NSID),
        command.copy(3, (0, 1), nsid=stores.NSID),
    ]
    with stores.new_store(t, stores.DIRECT_FILE) as store:
        association = t.host.associate()
        queue = association.io_queue()
        queue.ok(command.write(0, old, **where))
        with store.device.suspended():
            queue.submit_all(writes)
            wait_until(lambda: blocked_workers() == len(writes), "each to have a worker")
            lose(association)
        store.namespace.set(enable=0)
        equal(store.read(0, len(old)), old)


@case
def a_write_that_waits_for_the_blocks_of_a_fused_operation(t):
    old, new = noise(4 * KIB), noise(4 * KIB)
    t.disk.write(0, old)
    with gated_namespace(t) as gate:
        holder, queue = t.new_host().associate().io_queue(), t.host.associate().io_queue()
        with gate.half.suspended():
            pair = holder.submit_all(command.compare_and_write(0, old, new, nsid=GATED))
            wait_until(gate.whole.held, "the comparison to reach the device")
            queue.submit(command.write(0, noise(512), nsid=GATED))
            settle(queue)
            close_and_see_it_go(t.host)
        holder.wait(pair[1]).expect(Status.SUCCESS)
    equal(t.disk.read(0, len(new)), new)


@case
def a_fused_operation_that_waits_for_earlier_writes(t):
    old = noise(4 * KIB)
    t.disk.write(OPEN * 512, old)
    with gated_namespace(t) as gate:
        holder, queue = t.new_host().associate().io_queue(), t.host.associate().io_queue()
        with gate.half.suspended():
            holder.submit(command.write(0, old, nsid=GATED))
            wait_until(gate.whole.held, "the write to reach the device")
            queue.submit_all(command.compare_and_write(OPEN, old, noise(len(old)), nsid=GATED))
            settle(queue)
            close_and_see_it_go(t.host)
    equal(t.disk.read(OPEN * 512, len(old)), old)


@case
def a_write_that_waits_for_a_rate_limit(t):
    old = noise(4 * KIB)
    disk = t.new_disk(2, memory_backed=1)
    disk.write(0, old)
    t.subsystem.child("namespaces/2").set(device_iops_limit=1)
    queue = t.host.associate().io_queue()
    queue.submit_all([command.flush(2)] * 20 + [command.write(0, noise(len(old)), nsid=2)])
    settle(queue)
    close_and_see_it_go(t.host)
    equal(disk.read(0, len(old)), old)


@case
def a_write_that_waits_for_memory(t):
    old = noise(4 * KIB)
    t.disk.write(OPEN * 512, old)
    with gated_namespace(t) as gate:
        association = t.host.associate()
        queue = association.io_queue(sqsize=63)
        with gate.half.suspended():
            queue.submit_all([command.read(0, KIB * KIB, nsid=GATED)] * 32)
            write = queue.submit(command.write(OPEN, noise(len(old))), in_capsule=False)
            await_stats(gate.namespace, in_flight=32)
            equal(queue.stays_pending(write), True)
            lose(association)
    equal(t.disk.read(OPEN * 512, len(old)), old)


@case
def a_write_that_waits_for_those_of_a_lost_connection_while_another_host_does_not(t):
    old, others = noise(4 * KIB), noise(4 * KIB)
    t.disk.write(OPEN * 512, old)
    with gated_namespace(t) as gate:
        first, second = t.host.associate(), t.host.associate()
        lost, queue = first.io_queue(), second.io_queue()
        with gate.half.suspended():
            lost.submit(command.write(0, old, nsid=GATED))
            wait_until(gate.whole.held, "the write to reach the device")
            lose(first)
            writes = [
                command.write(OPEN, noise(len(old)), nsid=GATED),
                command.deallocate((OPEN, 8), nsid=GATED),
                command.copy(OPEN, (OPEN + 8, 8), nsid=GATED),
                *command.compare_and_write(OPEN, old, noise(len(old)), nsid=GATED),
            ]
            equal([queue.stays_pending(r, 0.1) for r in queue.submit_all(writes)], [True] * 5)
            t.new_host().associate().io_queue().ok(command.write(OPEN + 8, others, nsid=GATED))
            close_and_see_it_go(t.host)
    equal(t.disk.read(OPEN * 512, 8 * KIB), old + others)


@case
def the_loss_of_one_queue_holds_back_the_writes_of_its_own_controller(t):
    with gated_namespace(t) as gate:
        association = t.host.associate(cattr=CATTR_QUEUE_DELETION)
        lost, queue = (association.io_queue(qid, cattr=CATTR_QUEUE_DELETION) for qid in (1, 2))
        with gate.half.suspended():
            lost.submit(command.write(0, noise(512), nsid=GATED))
            wait_until(gate.whole.held, "the write to reach the device")
            lost.connection.socket.shutdown(socket.SHUT_WR)
            lost.wait_ended()
            write = queue.submit(command.write(OPEN, noise(512), nsid=GATED))
            equal(queue.stays_pending(write), True)
        queue.wait(write).expect(Status.SUCCESS)


@case
def a_long_command_ends_with_its_queue(t):
    disk = t.new_disk(2, size=32, completion_nsec=200_000_000, **SLOW)
    queue = t.host.associate().io_queue()
    queue.submit_all([command.verify(0, 65535, nsid=2), command.copy(0, (8, 65000), nsid=2)])
    settle(queue)
    close_and_see_it_go(t.host)
    sectors_read = disk.stat()[2]
    assert sectors_read < 65535, "one of the two commands went on to its end"


@case
def abort_finds_a_write_that_waits_for_a_fused_operation(t):
    old, new = noise(4 * KIB), noise(4 * KIB)
    t.disk.write(0, old)
    with gated_namespace(t) as gate:
        association = t.host.associate()
        queue = association.io_queue()
        with gate.half.suspended():
            pair = queue.submit_all(command.compare_and_write(0, old, new, nsid=GATED))
            wait_until(gate.whole.held, "the comparison to reach the device")
            write = queue.submit(command.write(0, noise(512), nsid=GATED))
            settle(queue)
            equal(association.admin.ok(command.abort(1, write.cid)).result & 1, 0)
            queue.wait(write).expect(Status.ABORT_REQUESTED)
        queue.wait(pair[1]).expect(Status.SUCCESS)
        equal(stats(gate.namespace)["in_flight"], 0)
    equal(t.disk.read(0, len(new)), new)


main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Commands that wait for a backend are served in order, and wait for no other kind."""

import os
from collections import deque
from contextlib import closing, contextmanager

from lib import stores
from lib.gate import GATED, OPEN, gated_namespace
from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.counts import await_stats, stats
from lib.initiator.fixture import main, noise, waits
from lib.initiator.system import SLOWNESS, NullDisk, wait_until
from lib.initiator.tap import case, equal, trying
from lib.stores import BLOCK, NSID

KIB = 1024
MILLISECOND = 1_000_000
ONE_TAG = {"irqmode": 2, "hw_queue_depth": 1, "no_sched": 1}
IN_STORE = {"nsid": NSID, "block": BLOCK}


def round_trip(queue, lba, **where):
    data = noise(4 * KIB)
    queue.ok(command.write(lba, data, **where))
    equal(queue.ok(command.read(lba, len(data), **where)).data, data)


def finish(queue, requests):
    for request in requests:
        queue.wait(request).expect(Status.SUCCESS)


def cached_disk(t):
    """A disk without a write cache would never see a flush."""
    return t.new_disk(3, memory_backed=1, discard=1, cache_size=1)


@contextmanager
def remapped(store, disk):
    """Puts `disk` under the store."""
    store.remap(f"linear {disk.path} 0")
    try:
        yield
    finally:
        store.remap("linear {} 0")


def drop_cache(path):
    with open(path, "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@case
def reads_and_writes_pass_long_commands(t):
    kinds = [
        command.verify(0, 8, nsid=GATED),
        command.compare(0, bytes(512), nsid=GATED),
        command.copy(16, (0, 8), nsid=GATED),
        command.deallocate((32, 8), nsid=GATED),
        command.write_zeroes(48, 8, nsid=GATED),
        command.flush(GATED),
    ]
    with gated_namespace(t, cached_disk(t)) as gate:
        queue = t.host.associate().io_queue(sqsize=127)
        with gate.half.suspended():
            held = queue.submit_all(kinds * 20)
            await_stats(gate.namespace, in_flight=len(held))
            round_trip(queue, OPEN, nsid=GATED)
        finish(queue, held)


@case
def a_device_is_given_all_flushes_deallocations_and_zeroings_at_once(t):
    ranges = [(16 * n, 8) for n in range(4)]
    with gated_namespace(t, cached_disk(t)) as gate:
        queue = t.host.associate().io_queue(sqsize=127)
        for request, bios in (
            (command.flush(GATED), 1),
            (command.write_zeroes(0, 8, nsid=GATED), 1),
            (command.deallocate(*ranges, nsid=GATED), len(ranges)),
        ):
            with trying(request.opcode):
                with gate.half.suspended():
                    held = queue.submit_all([request] * 40)
                    expected = len(held) * bios
                    wait_until(lambda n=expected: gate.whole.held() == n, f"{expected} bios")
                finish(queue, held)


@case
def reads_pass_the_writes_that_a_frozen_file_system_blocks(t):
    for kind in stores.DIRECT_FILE, stores.BUFFERED_FILE:
        with trying(kind), stores.new_store(t, kind) as store:
            queue, data = t.new_host().associate().io_queue(sqsize=63), noise(BLOCK)
            queue.ok(command.write(0, data, **IN_STORE))
            drop_cache(store.path)
            with stores.frozen(store.path):
                held = queue.submit_all([command.write(n, data, **IN_STORE) for n in range(1, 41)])
                await_stats(store.namespace, in_flight=len(held))
                equal(queue.ok(command.read(0, BLOCK, **IN_STORE)).data, data)
            finish(queue, held)


@waits
@case
def hosts_take_turns_at_long_commands(t):
    disk = t.new_disk(2, size=32, memory_backed=1, irqmode=2, completion_nsec=100 * MILLISECOND)
    data = noise(KIB * KIB)
    disk.write(0, data)
    greedy, other = t.host.associate().io_queue(sqsize=63), t.new_host().associate().io_queue()
    long = greedy.submit_all([command.verify(0, 65535, nsid=2)] * 48)
    greedy.ok(command.compare(0, data[:512], nsid=2))
    other.ok(command.verify(0, 2048, nsid=2))
    # It gives way between its pieces too, and has to go on from the right end.
    other.ok(command.copy(8, (0, 2048), nsid=2))
    other.ok(command.copy(4096, (8, 1000), (1008, 1048), nsid=2))
    equal([greedy.stays_pending(request, 0) for request in long], [True] * len(long))
    equal((disk.read(4 * KIB, len(data)), disk.read(4096 * 512, len(data))), (data, data))


@case
def no_newcomer_overtakes_on_a_saturated_disk(t):
    # A driver that stores data may sleep, and is given no bio from the queue's own job.
    for nsid, stores_data in (2, 0), (3, 1):
        t.new_disk(nsid, memory_backed=stores_data, completion_nsec=3 * MILLISECOND, **ONE_TAG)
        queue, waiting = t.new_host().associate().io_queue(), deque()
        for number in range(300):
            waiting.append(queue.submit(command.read(number * 16, 512, nsid=nsid)))
            if len(waiting) == 24:
                queue.wait(waiting.popleft()).expect(Status.SUCCESS)
                equal([request.cid for request in waiting if request.completion], [])


@case
def writes_that_a_worker_submits_are_merged(t):
    disk = t.new_disk(2, memory_backed=1, no_sched=1)
    blocks = [noise(512) for _ in range(24)]
    queue = t.host.associate().io_queue()
    finish(queue, queue.submit_all([command.write(*each, nsid=2) for each in enumerate(blocks)]))
    requests = disk.stat()[4]
    assert requests <= len(blocks) // 4, f"the disk got {requests} requests"
    equal(disk.read(0, 512 * len(blocks)), b"".join(blocks))


def check_file_out_of_tags(t, kind):
    delay = 600 * MILLISECOND * SLOWNESS
    settings = {"size": stores.DISK_MIB, "blocksize": BLOCK, "completion_nsec": delay, **ONE_TAG}
    blocks = range(100, 500, 100)
    slow = NullDisk(f"slow{t.suffix}", **settings)
    with closing(slow), stores.new_store(t, kind) as store:
        queue = t.host.associate().io_queue()
        for block in blocks:
            queue.ok(command.write(block, noise(BLOCK), **IN_STORE))
        drop_cache(store.path)
        # The file system knows where the blocks are, and what they hold does not matter.
        with remapped(store, slow):
            reads = queue.submit_all([command.read(n, BLOCK, **IN_STORE) for n in blocks])
            round_trip(queue, 0)
            done = stats(store.namespace)["read_commands"]
            finish(queue, reads)
        assert done < 2, f"another namespace had to wait for {done} reads"


@waits
@case
def a_queue_goes_on_while_the_disk_of_a_direct_file_is_out_of_tags(t):
    check_file_out_of_tags(t, stores.DIRECT_FILE)


@waits
@case
def a_queue_goes_on_while_the_disk_of_a_buffered_file_is_out_of_tags(t):
    check_file_out_of_tags(t, stores.BUFFERED_FILE)


@case
def a_change_of_the_rules_reaches_the_writes_that_wait_for_a_worker(t):
    with stores.new_store(t, stores.BUFFERED_FILE) as store:
        queue = t.host.associate().io_queue(sqsize=63)
        with store.device.suspended():
            writes = queue.submit_all([command.write(n, noise(BLOCK), **IN_STORE) for n in range(24)])
            await_stats(store.namespace, in_flight=len(writes))
            store.namespace.set(device_hosts="-")
            queue.wait(writes[-1]).expect(Status.INVALID_NAMESPACE)
        finish(queue, writes[:1])
        await_stats(store.namespace, in_flight=0)
        equal(store.read(23 * BLOCK, BLOCK), bytes(BLOCK))


main()

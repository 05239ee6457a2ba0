#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""A normal shutdown flushes what the controller wrote, and so does disabling a namespace."""

import time
from contextlib import closing, contextmanager

from lib import stores
from lib.initiator import command
from lib.initiator.codes import (
    CC_ENABLE,
    CC_SHUTDOWN_ABRUPT,
    CC_SHUTDOWN_NORMAL,
    CSTS_FATAL,
    CSTS_SHUTDOWN_COMPLETE,
    CSTS_SHUTDOWN_MASK,
    Property,
    Status,
)
from lib.initiator.fixture import main, noise, waits
from lib.initiator.system import NullDisk, wait_until
from lib.initiator.tap import case, equal, trying
from lib.stores import BLOCK, DISK_MIB, NSID, new_disk, new_store
from lib.write_log import read_after_power_cut, states_at_marks

SHUTDOWN_OCCURRING = 1 << 2
CACHED = {"memory_backed": 1, "blocksize": BLOCK, "cache_size": 4}


def write(lba, data, nsid=NSID):
    return command.write(lba, data, nsid=nsid, block=BLOCK)


def after(t, *commands):
    """A new association that has executed `commands`."""
    association = t.host.associate()
    for completion in association.io_queue().execute_all(list(commands)):
        completion.expect(Status.SUCCESS)
    return association


def progress(association):
    return association.get(Property.CSTS) & CSTS_SHUTDOWN_MASK


def shutting_down(association, _queue, _store):
    association.shut_down()


def closing_the_queues_first(association, queue, _store):
    """The order in which the Linux host leaves."""
    queue.close()
    # This waits until the target has deleted the first.
    association.io_queue().close()
    association.shut_down()


def losing_a_queue_first(association, queue, _store):
    other = association.io_queue(2)
    queue.reset()
    other.wait_closed()
    association.shut_down()


def doing_nothing(_association, _queue, _store):
    """This must lose the write, or the power cuts would show nothing."""


def disabling(_association, _queue, store):
    store.namespace.set(enable=0)


def check_power_cuts(t, kind):
    written = {}
    with new_disk("log") as log:
        with new_store(t, kind, f"log-writes {{}} {log.path}") as store:
            orderly = shutting_down, closing_the_queues_first, losing_a_queue_first
            for lba, end in enumerate((*orderly, doing_nothing, disabling)):
                association, data = t.new_host().associate(), noise(BLOCK)
                queue = association.io_queue()
                queue.ok(write(lba, data))
                end(association, queue, store)
                store.device.message(f"mark {end.__name__}")
                written[end.__name__] = lba * BLOCK, data
        states = states_at_marks(log)
    lost = [
        name
        for name, (offset, data) in written.items()
        if read_after_power_cut(kind, states[name], [offset], BLOCK) != [data]
    ]
    equal(lost, ["doing_nothing"])


@case
def writes_to_a_block_device_outlast_a_power_cut(t):
    check_power_cuts(t, stores.BLOCK_DEVICE)


@case
def writes_to_a_buffered_device_outlast_a_power_cut(t):
    check_power_cuts(t, stores.BUFFERED_DEVICE)


@case
def writes_to_a_direct_file_outlast_a_power_cut(t):
    check_power_cuts(t, stores.DIRECT_FILE)


@case
def writes_to_a_buffered_file_outlast_a_power_cut(t):
    check_power_cuts(t, stores.BUFFERED_FILE)


def flushes(disk):
    return disk.stat()[15]


@case
def every_way_to_write_has_each_namespace_flushed(t):
    disks = {nsid: t.new_disk(nsid, discard=1, **CACHED) for nsid in (2, 3)}
    zeroes = bytes(BLOCK)
    for name, way in {
        "write": lambda nsid: [write(0, noise(BLOCK), nsid)],
        "zeroing": lambda nsid: [command.write_zeroes(0, 1, nsid=nsid)],
        "deallocation": lambda nsid: [command.deallocate((0, 1), nsid=nsid)],
        "copy": lambda nsid: [command.copy(1, (0, 1), nsid=nsid)],
        "fused": lambda nsid: command.compare_and_write(2, zeroes, zeroes, nsid=nsid, block=BLOCK),
    }.items():
        with trying(name):
            association = after(t, *way(2), *way(3))
            before = {nsid: flushes(disk) for nsid, disk in disks.items()}
            association.shut_down()
            equal([nsid for nsid, disk in disks.items() if flushes(disk) > before[nsid]], [2, 3])


@case
def removing_a_namespace_flushes_it(t):
    disk = t.new_disk(NSID, **CACHED)
    after(t, write(0, noise(BLOCK)))
    before = flushes(disk)
    t.subsystem.child(f"namespaces/{NSID}").remove()
    assert flushes(disk) > before


@case
def a_namespace_that_has_been_hidden_from_the_host_is_flushed_too(t):
    disk = t.new_disk(NSID, **CACHED)
    association = after(t, write(0, noise(BLOCK)))
    t.subsystem.child(f"namespaces/{NSID}").set(device_hosts="-")
    before = flushes(disk)
    association.shut_down()
    assert flushes(disk) > before


@contextmanager
def cached_store(t, kind):
    """The block layer sends no flush to a disk without a write cache."""
    with (
        closing(NullDisk(f"cached{t.suffix}", size=DISK_MIB, **CACHED)) as disk,
        new_store(t, kind, f"linear {disk.path} 0") as store,
    ):
        yield store, disk


@waits
@case
def a_shutdown_is_occurring_until_its_flush_is_done(t):
    for kind in stores.BLOCK_DEVICE, stores.BUFFERED_FILE:
        with trying(kind), cached_store(t, kind) as (store, _):
            association = after(t, write(0, noise(BLOCK)))
            with store.device.suspended():
                association.configure(CC_ENABLE | CC_SHUTDOWN_NORMAL)
                for _ in range(5):
                    time.sleep(0.1)
                    equal(progress(association), SHUTDOWN_OCCURRING)
            wait_until(lambda a=association: progress(a) == CSTS_SHUTDOWN_COMPLETE, "the shutdown")


@waits
@case
def a_host_that_has_closed_its_io_queues_can_wait_for_a_slow_flush(t):
    with cached_store(t, stores.BLOCK_DEVICE) as (store, _):
        association = t.host.associate(kato=5000)
        queue = association.io_queue()
        queue.ok(write(0, noise(BLOCK)))
        with store.device.suspended():
            queue.close()
            association.configure(CC_ENABLE | CC_SHUTDOWN_NORMAL)
            # Longer than an admin queue otherwise outlives the others.
            for _ in range(12):
                time.sleep(0.5)
                equal(progress(association), SHUTDOWN_OCCURRING)
        wait_until(lambda: progress(association) == CSTS_SHUTDOWN_COMPLETE, "the shutdown")


@case
def a_reader_and_an_abrupt_shutdown_wait_for_no_flush(t):
    with cached_store(t, stores.BLOCK_DEVICE) as (store, _):
        writer = after(t, write(0, noise(BLOCK)))
        read = command.read(0, BLOCK, nsid=NSID, block=BLOCK)
        reader = after(t, read, command.write(0, noise(512), nsid=1))
        with store.device.suspended():
            reader.shut_down()
            writer.shut_down(CC_SHUTDOWN_ABRUPT)


def check_failed_flush(t, kind):
    with cached_store(t, kind) as (store, disk):
        association, log, lines = after(t, write(0, noise(BLOCK))), t.kernel_log(), []
        store.remap(f"flakey {disk.path} 0 0 1 1 error_writes")

        def is_fatal():
            status = association.get(Property.CSTS)
            assert status & CSTS_SHUTDOWN_MASK != CSTS_SHUTDOWN_COMPLETE, "it is said to be complete"
            return status & CSTS_FATAL

        association.configure(CC_ENABLE | CC_SHUTDOWN_NORMAL)
        wait_until(is_fatal, "a fatal status")
        cause = "failed: the flush for its shutdown failed"
        wait_until(lambda: lines.extend(log.from_target()) or cause in "".join(lines), cause)
        association.reset()
        assert not association.get(Property.CSTS) & CSTS_FATAL


@case
def a_failed_flush_of_a_disk_is_fatal(t):
    check_failed_flush(t, stores.BLOCK_DEVICE)


@case
def a_failed_flush_of_the_page_cache_is_fatal(t):
    check_failed_flush(t, stores.BUFFERED_DEVICE)


if __name__ == "__main__":
    main()

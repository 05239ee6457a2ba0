#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""When the backend has lost data, no later command makes it look as if it had not."""

import os
import tempfile

from lib import stores
from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.fixture import main, noise
from lib.initiator.tap import case, equal, trying
from lib.stores import BLOCK, NSID, new_store

FAILING_WRITES = "flakey {} 0 0 1 1 error_writes"


def write(lba, data, fua=False):
    return command.write(lba, data, nsid=NSID, block=BLOCK, fua=fua)


def read(lba):
    return command.read(lba, BLOCK, nsid=NSID, block=BLOCK)


@case
def no_flush_succeeds_after_the_page_cache_lost_a_write(t):
    """Linux reports a failed writeback to an open file once, and then counts the page as clean."""
    writer, other = (t.new_host().associate().io_queue() for _ in range(2))
    with new_store(t, stores.BUFFERED_DEVICE) as store:
        for first_to_hear in command.flush(NSID), write(0, noise(BLOCK), fua=True):
            with trying(first_to_hear.opcode):
                store.remap(FAILING_WRITES)
                writer.ok(write(0, noise(BLOCK)))
                other.fails(first_to_hear, Status.INTERNAL_ERROR)
                store.remap("linear {} 0")
                equal(store.read(0, BLOCK), bytes(BLOCK))
                for queue in writer, other:
                    queue.fails(command.flush(NSID), Status.INTERNAL_ERROR)

                store.namespace.set(enable=0)
                store.namespace.set(enable=1)
                writer.ok(command.flush(NSID))


@case
def of_many_fua_writes_that_fail_together_none_succeeds(t):
    queue = t.host.associate().io_queue()
    with new_store(t, stores.BUFFERED_DEVICE) as store:
        store.remap(FAILING_WRITES)
        for _ in range(8):
            writes = [write(lba * 16, noise(BLOCK), fua=True) for lba in range(16)]
            for completion in queue.execute_all(writes):
                completion.expect(Status.INTERNAL_ERROR)
            store.namespace.set(enable=0)
            store.namespace.set(enable=1)


@case
def no_write_grows_a_file_that_was_cut_short(t):
    """What was cut off would then read as zeroes, and no longer fail."""
    queue = t.host.associate().io_queue()
    for buffered in 0, 1:
        with tempfile.NamedTemporaryFile() as file:
            file.truncate(64 * BLOCK)
            namespace = t.tree.namespace(t.subsystem, NSID, file.name, buffered_io=buffered)
            queue.ok(write(8, noise(BLOCK)))
            file.truncate(4 * BLOCK)
            for beyond in (
                write(32, noise(BLOCK)),
                write(32, noise(BLOCK), fua=True),
                write(3, noise(2 * BLOCK)),
                command.write_zeroes(32, 1, nsid=NSID),
                command.copy(32, (0, 1), nsid=NSID),
                read(8),
            ):
                with trying((buffered, beyond.opcode, beyond.dwords)):
                    queue.fails(beyond, Status.LBA_OUT_OF_RANGE)
                    equal(os.path.getsize(file.name), 4 * BLOCK)
            last = noise(BLOCK)
            queue.ok(write(3, last))
            equal(queue.ok(read(3)).data, last)
            namespace.remove()


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""What was acknowledged with FUA, or before a Flush, outlasts a power cut.

A flush saves all that came before it, so each way to write gets a power cut of its own. Just before
the cut, the same is done elsewhere with neither FUA nor Flush. That must be lost, or the cut would
show nothing.
"""

# selftest-timeout: 1500

import itertools
import os

from lib import stores
from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.fixture import main, noise
from lib.initiator.system import write_file
from lib.initiator.tap import case, equal
from lib.stores import BLOCK, NSID, new_disk, new_store
from lib.write_log import read_after_power_cut, states_at_marks

FUA, DEALLOCATE = 1 << 30, 1 << 25
# A region starts as old data followed by a hole, for which a file needs new metadata.
REGION_BLOCKS = 8
LENGTH = REGION_BLOCKS * BLOCK
OLD = noise(LENGTH // 2).ljust(LENGTH, b"\0")
# Region 0 is the source of copies.
SOURCE = noise(LENGTH)


def write(lba, data):
    return command.write(lba, data, nsid=NSID, block=BLOCK)


def with_bits(plain, bits):
    first, second, third = plain.dwords
    return plain._replace(dwords=(first, second, third | bits))


# Each way to write returns its commands, and what they leave in the region at `lba`.
def by_write(lba):
    data = noise(LENGTH)
    return [write(lba, data)], data


def by_overwrite(lba):
    data = noise(BLOCK)
    return [write(lba, data)], data + OLD[BLOCK:]


def by_zeroing(lba):
    return [command.write_zeroes(lba, REGION_BLOCKS, nsid=NSID)], bytes(LENGTH)


def by_deallocating(lba):
    [zeroing], zeroes = by_zeroing(lba)
    return [with_bits(zeroing, DEALLOCATE)], zeroes


def by_copy(lba):
    return [command.copy(lba, (0, 3), (3, REGION_BLOCKS - 3), nsid=NSID)], SOURCE


def by_fused_write(lba):
    data = noise(LENGTH)
    return [*command.compare_and_write(lba, OLD, data, nsid=NSID, block=BLOCK)], data


WAYS = by_write, by_overwrite, by_zeroing, by_deallocating, by_copy, by_fused_write


class Hosts:
    def __init__(self, target, store):
        self.writer, self.other = (target.new_host().associate().io_queue() for _ in range(2))
        self.regions = [REGION_BLOCKS * number for number in range(1, 1 + 4 * len(WAYS))]
        self.writer.ok(write(0, SOURCE))
        self.execute([write(lba, OLD[: LENGTH // 2]) for lba in self.regions])
        # Not with Flush, which is what is in question.
        descriptor = os.open(store.path, os.O_RDONLY)
        os.fsync(descriptor)
        os.close(descriptor)

    def execute(self, commands):
        for completion in self.writer.execute_all(commands):
            completion.expect(Status.SUCCESS)

    def read(self, lba):
        return self.writer.ok(command.read(lba, LENGTH, nsid=NSID, block=BLOCK)).data

    def with_fua(self, commands):
        self.execute([*commands[:-1], with_bits(commands[-1], FUA)])

    def with_flush(self, commands):
        """A Flush covers the writes of every host."""
        self.execute(commands)
        self.other.ok(command.flush(NSID))

    def write_twice(self, way, save):
        """Returns the offsets of a region that is saved and of one that is not, and their data."""
        saved, unsaved = self.regions.pop(), self.regions.pop()
        commands, durable = way(saved)
        save(self, commands)
        commands, volatile = way(unsaved)
        self.execute(commands)
        equal(self.read(unsaved), volatile)
        return (saved * BLOCK, unsaved * BLOCK), durable, volatile


def losses(target, kind, ways=WAYS, *, drop_flushes=False):
    """Names the ways after which a power cut loses what was acknowledged as durable."""
    cuts, lost = {}, []
    with new_disk("log") as log:
        with new_store(target, kind, f"log-writes {{}} {log.path}") as store:
            hosts = Hosts(target, store)
            if drop_flushes:
                # The block layer then drops flushes and FUA, although the cache is still there.
                write_file(f"{store.device.sysfs}/queue/write_cache", "write through")
            for way, save in itertools.product(ways, (Hosts.with_fua, Hosts.with_flush)):
                name = f"{way.__name__}_{save.__name__}"
                cuts[name] = hosts.write_twice(way, save)
                store.device.message(f"mark {name}")
        states = states_at_marks(log)
    for name, (offsets, durable, volatile) in cuts.items():
        saved, unsaved = read_after_power_cut(kind, states[name], offsets, LENGTH)
        assert unsaved != volatile, f"the power cut after {name} lost nothing"
        if saved != durable:
            lost.append(name)
    return lost


@case
def on_a_block_device(t):
    equal(losses(t, stores.BLOCK_DEVICE), [])


@case
def on_a_block_device_through_the_page_cache(t):
    equal(losses(t, stores.BUFFERED_DEVICE), [])


@case
def on_a_file_with_direct_io(t):
    equal(losses(t, stores.DIRECT_FILE), [])


@case
def on_a_file_with_buffered_io(t):
    equal(losses(t, stores.BUFFERED_FILE), [])


@case
def the_check_fails_when_the_flush_is_taken_out(t):
    for kind in stores.BLOCK_DEVICE, stores.DIRECT_FILE:
        lost = losses(t, kind, [by_write], drop_flushes=True)
        equal(lost, ["by_write_with_fua", "by_write_with_flush"])


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Protection information, on scsi_debug and on the drive of QEMU, with types 1 and 3."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs
# selftest-machine: drives

from contextlib import closing
from functools import cache, wraps

from lib.initiator import command
from lib.initiator.codes import Nvm, Status
from lib.initiator.command import PSDT_SGL
from lib.initiator.drives import ScsiDisk, drive_namespace
from lib.initiator.fixture import main, noise
from lib.initiator.mapper import MappedDisk
from lib.initiator.protection import (
    APPLICATION,
    APPLICATION_ERROR,
    GUARD,
    GUARD_ERROR,
    INSERT,
    INVALID_PROTECTION,
    REFERENCE,
    REFERENCE_ERROR,
    Block,
    crc,
    extended,
    plain,
    protected,
)
from lib.initiator.tap import case, equal, trying

TAG = 0x1234


@cache
def samples(size):
    """A few blocks with their guards, which take long to compute under emulation."""
    return [(data, crc(data)) for data in (noise(size) for _ in range(5))]


class Volume:
    """A protected namespace, and a queue that sees its protection information."""

    turn = 0

    def __init__(self, t, nsid, disk, kind, size):
        self.nsid, self.disk, self.kind, self.size = nsid, disk, kind, size
        self.node = t.tree.namespace(t.subsystem, nsid, disk.path)
        self.checks = GUARD | APPLICATION | (REFERENCE if kind == 1 else 0)
        self.association = t.new_host(address=t.address(1)).associate()
        self.queue = self.association.io_queue()

    def blocks(self, lba, count):
        Volume.turn += 1
        chosen = (samples(self.size)[(Volume.turn + number) % 5] for number in range(count))
        references = range(lba, lba + count) if self.kind == 1 else [lba] * count
        return [Block(*sample, TAG, tag) for sample, tag in zip(chosen, references)]

    def command(self, opcode, lba, count, prinfo=None, **fields):
        prinfo = self.checks if prinfo is None else prinfo
        return protected(opcode, self.nsid, lba, count, prinfo, **{"application": TAG} | fields)

    def write(self, lba, blocks, prinfo=None, opcode=Nvm.WRITE, **fields):
        return self.command(opcode, lba, len(blocks), prinfo, data=extended(blocks), **fields)

    def read(self, lba, count, prinfo=None, **fields):
        each = self.size + (0 if (prinfo or 0) & INSERT else 8)
        return self.command(Nvm.READ, lba, count, prinfo, length=count * each, **fields)

    def holds(self, lba, blocks):
        equal(self.queue.ok(self.read(lba, len(blocks), 0)).data, extended(blocks))

    def damaged(self, blocks):
        """Each way to spoil the last block: the blocks, the check that finds it, and its status."""
        *good, last = blocks
        yield [*good, last._replace(data=bytes(self.size))], GUARD, GUARD_ERROR
        yield [*good, last._replace(application=TAG ^ 1)], APPLICATION, APPLICATION_ERROR
        if self.kind == 1:
            yield [*good, last._replace(reference=last.reference + 1)], REFERENCE, REFERENCE_ERROR


def offer(t):
    t.subsystem.set(attr_pi_enable=1)
    t.new_port(t.address(1), param_pi_enable=1)


def drive_case(test):
    @wraps(test)
    def run(t):
        offer(t)
        for nsid, kind in (4, 1), (5, 3):
            with trying(f"type {kind}"):
                test(t, Volume(t, nsid, drive_namespace(nsid), kind, 4096))

    return case(run)


@drive_case
def identify_shows_extended_blocks(t, v):
    own = v.association.namespace(v.nsid)
    equal((own.ms, own.lbads, own.flbas, own.mc), (8, 12, 0x10, 1))
    equal((own.dps, own.dpc), (v.kind, 0x10 | 1 << v.kind - 1))
    equal(own.raw[74:81], bytes(7))
    v.queue.fails(command.copy(0, (8, 1), nsid=v.nsid), Status.INVALID_OPCODE)
    equal((v.association.identify().mdts, v.association.namespace(1).ms), (6, 0))
    assert f"protection_type {v.kind}" in v.node.get("backend")


@drive_case
def tags_go_to_the_device_and_back(t, v):
    for lba, count in (3, 1), (10, 5), (100, 64):
        blocks = v.blocks(lba, count)
        v.queue.ok(v.write(lba, blocks))
        equal(v.queue.ok(v.read(lba, count)).data, extended(blocks))
        # The block layer checks what it reads.
        equal(v.disk.read(lba * v.size, count * v.size), plain(blocks))
    v.queue.fails(v.read(0, 65), Status.INVALID_FIELD)
    v.queue.fails(v.read(0, 2)._replace(length=2 * v.size), Status.DATA_SGL_LENGTH_INVALID)
    v.queue.fails(v.read(1 << 20, 1), Status.LBA_OUT_OF_RANGE)


@drive_case
def the_controller_inserts_and_strips(t, v):
    blocks = v.blocks(20, 3)
    v.queue.ok(v.command(Nvm.WRITE, 20, 3, INSERT, data=plain(blocks)))
    v.holds(20, blocks)
    equal(v.queue.ok(v.read(20, 3, INSERT | v.checks)).data, plain(blocks))
    v.queue.fails(v.read(20, 3, INSERT | APPLICATION, application=1), APPLICATION_ERROR)
    v.queue.ok(v.read(20, 3, APPLICATION, application=TAG ^ 0xFF, mask=0xFF00))


@drive_case
def a_block_that_fails_its_check_never_reaches_the_disk(t, v):
    old = v.blocks(30, 3)
    v.queue.ok(v.write(30, old))
    writes = v.disk.stat()[4]
    for blocks, _, status in v.damaged(v.blocks(30, 3)):
        with trying(hex(status)):
            assert v.queue.fails(v.write(30, blocks), status).do_not_retry
    wrong = v.write(30, old, REFERENCE, reference=31 if v.kind == 1 else 30)
    v.queue.fails(wrong, INVALID_PROTECTION)
    equal(v.disk.stat()[4], writes)
    v.holds(30, old)


@drive_case
def each_check_is_made_only_if_it_is_asked_for(t, v):
    good = v.blocks(40, 2)
    for blocks, check, status in v.damaged(good):
        with trying(hex(status)):
            others = v.checks & ~check
            v.queue.ok(v.write(40, blocks, others))
            equal(v.queue.ok(v.read(40, 2, others)).data, extended(blocks))
            equal(v.queue.fails(v.read(40, 2, check), status).data, b"")
            v.queue.fails(v.read(40, 2, INSERT | check), status)
            v.queue.ok(v.command(Nvm.VERIFY, 40, 2, others))
            v.queue.fails(v.command(Nvm.VERIFY, 40, 2, check), status)
            v.queue.fails(v.write(40, good, check, Nvm.COMPARE), status)

    escaped = [good[0]._replace(guard=0, application=0xFFFF, reference=0xFFFFFFFF)]
    v.queue.ok(v.write(40, escaped))
    equal(v.queue.ok(v.read(40, 1)).data, extended(escaped))
    half = v.queue.execute(v.write(40, [escaped[0]._replace(reference=5)]))
    half.expect(Status.SUCCESS if v.kind == 1 else GUARD_ERROR)


@drive_case
def compare_and_write(t, v):
    old, new = v.blocks(50, 3), v.blocks(50, 3)
    v.queue.ok(v.write(50, old))
    v.queue.ok(v.write(50, old, opcode=Nvm.COMPARE))
    v.queue.fails(v.write(50, new, opcode=Nvm.COMPARE), Status.COMPARE_FAILURE)
    v.queue.fails(v.command(Nvm.VERIFY, 50, 1, INSERT), Status.INVALID_FIELD)

    def fused(expected, blocks):
        first = v.write(50, expected, opcode=Nvm.COMPARE)._replace(flags=PSDT_SGL | 1)
        second = v.write(50, blocks)._replace(flags=PSDT_SGL | 2)
        return [v.queue.wait(request).status for request in v.queue.submit_all([first, second])]

    equal(fused(old, next(v.damaged(new))[0]), [0, GUARD_ERROR])
    v.holds(50, old)
    equal(fused(old, new), [0, 0])
    v.holds(50, new)


@drive_case
def write_zeroes_stores_tags(t, v):
    v.queue.ok(v.command(Nvm.WRITE_ZEROES, 200, 130, INSERT))
    v.queue.ok(v.command(Nvm.VERIFY, 200, 130))
    last = 329 if v.kind == 1 else 200
    v.holds(329, [Block(bytes(v.size), 0, TAG, last)])
    v.queue.ok(v.command(Nvm.WRITE_ZEROES, 200, 1, 0))
    v.holds(200, [Block(bytes(v.size), 0, 0, 0)])
    v.queue.fails(v.command(Nvm.WRITE_ZEROES, 200, 1, GUARD), Status.INVALID_FIELD)


@drive_case
def a_port_without_it_has_plain_blocks(t, v):
    association = t.new_host().associate()
    equal((association.namespace(v.nsid).ms, association.namespace(v.nsid).dps), (0, 0))
    queue, blocks = association.io_queue(), v.blocks(60, 2)
    v.queue.ok(v.write(60, blocks))
    equal(queue.ok(command.read(60, 2 * v.size, nsid=v.nsid, block=v.size)).data, plain(blocks))
    queue.ok(command.write(62, plain(blocks), nsid=v.nsid, block=v.size))
    equal(v.queue.ok(v.read(62, 2, INSERT | v.checks & ~APPLICATION)).data, plain(blocks))


@case
def a_subsystem_without_it_has_plain_blocks(t):
    t.tree.namespace(t.subsystem, 4, drive_namespace(4).path)
    equal(t.host_of_new_port(1, param_pi_enable=1).associate().namespace(4).ms, 0)


@case
def scsi_disks_and_a_part_of_one(t):
    offer(t)
    for kind in 1, 3:
        with trying(f"type {kind}"), closing(ScsiDisk(dif=kind, dix=1, ato=1)) as disk:
            with closing(MappedDisk("part", f"0 8192 linear {disk.path} 1000")) as part:
                v = Volume(t, 2, part, kind, 512)
                try:
                    check_scsi_disk(v, disk)
                finally:
                    v.node.remove()


def check_scsi_disk(v, disk):
    equal(v.association.namespace(2).dps, v.kind)
    blocks = v.blocks(7, 512)
    v.queue.ok(v.write(7, blocks))
    equal(v.queue.ok(v.read(7, 512)).data, extended(blocks))
    equal(disk.read(1007 * 512, 512 * 512), plain(blocks))
    for damaged, _, status in v.damaged(blocks[:9]):
        v.queue.fails(v.write(7, damaged), status)
    v.queue.ok(v.command(Nvm.VERIFY, 7, 512))
    v.queue.ok(v.command(Nvm.WRITE_ZEROES, 8, 600, INSERT))
    equal(v.queue.ok(v.read(7, 2, INSERT | v.checks)).data, blocks[0].data + bytes(512))


main()

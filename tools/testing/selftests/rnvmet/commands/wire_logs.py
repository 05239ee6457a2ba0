#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""The log pages of an I/O controller."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import struct

from lib.initiator import command
from lib.initiator.codes import FABRICS_OPCODE, Admin, Cns, Feature, Log, Nvm, Status
from lib.initiator.command import Command
from lib.initiator.fixture import DISK_BLOCKS, main, noise
from lib.initiator.structures import AnaLog, ErrorEntry, SmartLog, dwords, namespace_list
from lib.initiator.tap import case, equal, trying

UNKNOWN_LOG = Status.INVALID_LOG_PAGE, Status.INVALID_FIELD
FIXED_SIZES = {
    Log.SUPPORTED: 1024,
    Log.SMART: 512,
    Log.FIRMWARE: 512,
    Log.CHANGED_NAMESPACES: 4096,
    Log.EFFECTS: 4096,
    Log.FEATURES: 1024,
}


def listed(raw):
    return {index for index, entry in enumerate(dwords(raw)) if entry & 1}


def answered(queue, commands, *refusals):
    """The keys of those `commands` that get another status than one of `refusals`."""
    completions = queue.execute_all(list(commands.values()), depth=30)
    return {key for key, c in zip(commands, completions, strict=True) if c.status not in refusals}


def pieces_match(association, lid, size):
    whole = association.log(lid, size, retain_event=True)
    step = size // 28 * 4 + 4
    spans = [(at, min(step, size - at)) for at in range(0, size, step)]
    spans += [(0, 4), (4, 4), (12, size - 12), (size - 4, 4), (size - 8, 64), (0, size + 4096)]
    reads = [command.get_log(lid, length, at, retain_event=True) for at, length in spans]
    for (at, length), completion in zip(spans, association.admin.execute_all(reads), strict=True):
        with trying(f"log {lid:#x}, {length} bytes at {at}"):
            completion.expect(Status.SUCCESS)
            equal(completion.data, whole[at : at + length].ljust(length, b"\0"))
    return whole


def smart(association, nsid=0xFFFFFFFF):
    return SmartLog(association.admin.ok(command.get_log(Log.SMART, 512, nsid=nsid)).data)


@case
def supported_logs(t):
    t.new_disk(2, rotational=1)
    association = t.host.associate()
    advertised = listed(association.log(Log.SUPPORTED, 1024))
    assert advertised >= {*FIXED_SIZES, Log.ERROR, Log.ANA}
    assert Log.DISCOVERY not in advertised
    per_group = Log.ENDURANCE_GROUP, Log.ROTATIONAL_MEDIA
    reads = {lid: command.get_log(lid, 4, lsi=2 * (lid in per_group)) for lid in range(256)}
    equal(answered(association.admin, reads, *UNKNOWN_LOG), advertised)


@case
def supported_features(t):
    t.namespace.set(enable=0, resv_enable=1)
    t.namespace.set(enable=1)
    association = t.host.associate()
    advertised = listed(association.log(Log.FEATURES, 1024))
    assert advertised >= set(Feature) - {Feature.VOLATILE_WRITE_CACHE}
    gets = {fid: command.get_feature(fid, nsid=1) for fid in range(256)}
    gets[Feature.HOST_IDENTIFIER] = command.get_feature(Feature.HOST_IDENTIFIER, 1, length=16)
    equal(answered(association.admin, gets, Status.INVALID_FIELD), advertised)


@case
def command_effects(t):
    t.namespace.set(enable=0, resv_enable=1)
    t.namespace.set(enable=1)
    association = t.host.associate()
    log = association.log(Log.EFFECTS, 4096)
    opcodes = set(range(256)) - {FABRICS_OPCODE}
    admin = {opcode: Command(opcode) for opcode in opcodes - {Admin.ASYNC_EVENT_REQUEST}}
    known = answered(association.admin, admin, Status.INVALID_OPCODE)
    equal(known | {Admin.ASYNC_EVENT_REQUEST}, listed(log[:1024]))
    nvm = {opcode: Command(opcode, 1) for opcode in opcodes}
    known = answered(association.io_queue(), nvm, Status.INVALID_OPCODE)
    equal(known, listed(log[1024:2048]))
    assert known >= set(Nvm)
    changes_blocks = [
        dwords(log)[256 + op] >> 1 & 1 for op in (Nvm.READ, Nvm.WRITE, Nvm.WRITE_ZEROES)
    ]
    equal(changes_blocks, [0, 1, 1])


@case
def error_log(t):
    association, other = t.host.associate(), t.host.associate()
    queue = association.io_queue(3)
    first = association.admin.fails(command.identify(0xFF), Status.INVALID_FIELD)
    second = queue.fails(command.read(DISK_BLOCKS, 512), Status.LBA_OUT_OF_RANGE)
    raw = association.log(Log.ERROR, 192)
    for at, count, sqid, completion in (0, 2, 3, second), (64, 1, 0, first):
        entry = ErrorEntry(raw[at:])
        equal((entry.count, entry.sqid, entry.cid), (count, sqid, completion.cid))
        equal(entry.status_field >> 1 & 0x7FF, completion.status)
    equal((ErrorEntry(raw).nsid, ErrorEntry(raw).lba), (1, DISK_BLOCKS))
    equal(raw[128:], bytes(64))
    equal(smart(association).error_entries, 2)
    equal(other.log(Log.ERROR, 64), bytes(64))


@case
def error_log_keeps_the_newest(t):
    association = t.host.associate()
    entries = association.identify().elpe + 1
    association.admin.execute_all([command.identify(0xFF)] * (entries + 5))
    raw = pieces_match(association, Log.ERROR, 64 * entries)
    counts = [ErrorEntry(raw[at : at + 64]).count for at in range(0, len(raw), 64)]
    equal(counts, list(range(entries + 5, 5, -1)))


@case
def smart_log(t):
    t.new_disk(2, memory_backed=1)
    association = t.host.associate()
    queue, before = association.io_queue(), smart(association, 2)
    equal((before.critical_warning, before.host_writes, before.data_units_written), (0, 0, 0))
    for _ in range(3):
        queue.ok(command.write(0, bytes(512 * 1000), nsid=2))
    queue.ok(command.read(0, 512, nsid=2))
    # A device may count a command once for each piece into which it splits it.
    for after in smart(association, 2), smart(association):
        assert after.host_writes >= 3 and after.data_units_written >= 3
        assert after.host_reads > before.host_reads and after.data_units_read >= 1
    equal(smart(association, 2).data_units_written, 3)
    inactive = command.get_log(Log.SMART, 512, nsid=3)
    association.admin.fails(inactive, Status.INVALID_NAMESPACE, Status.INVALID_FIELD)


@case
def endurance_groups(t):
    t.new_disk(2, rotational=1)
    association = t.host.associate()
    admin, group = association.admin, association.namespace(2).endgid
    groups = struct.unpack_from("<4H", admin.ok(command.identify(Cns.ENDURANCE_GROUPS)).data)
    equal(groups, (2, association.namespace(1).endgid, group, 0))
    association.io_queue().ok(command.write(0, bytes(512), nsid=2))
    log = admin.ok(command.get_log(Log.ENDURANCE_GROUP, 512, lsi=group)).data
    equal(dwords(log)[28], 1)  # host write commands
    log = admin.ok(command.get_log(Log.ROTATIONAL_MEDIA, 512, lsi=group)).data
    equal(struct.unpack_from("<2H", log), (group, 1))
    admin.fails(command.get_log(Log.ROTATIONAL_MEDIA, 512, lsi=groups[1]), Status.INVALID_FIELD)
    admin.fails(command.get_log(Log.ENDURANCE_GROUP, 512, lsi=9), Status.INVALID_FIELD)


@case
def firmware_log(t):
    t.subsystem.set(attr_firmware="fw2")
    equal(t.host.associate().log(Log.FIRMWARE, 512), b"\1" + bytes(7) + b"fw2     " + bytes(496))


@case
def ana_log(t):
    t.port.make("ana_groups/7", ana_state="non-optimized")
    for nsid in 6, 4:
        t.tree.namespace(t.subsystem, nsid, t.disk.path, ana_grpid=7)
    association = t.host.associate()
    equal(AnaLog(association.log(Log.ANA, 4096)).groups(), {1: (1, [1]), 7: (2, [4, 6])})
    equal(association.namespace(4).anagrpid, 7)
    groups_only = association.admin.ok(command.get_log(Log.ANA, 4096, lsp=1)).data
    equal(AnaLog(groups_only).groups(), {1: (1, []), 7: (2, [])})
    pieces_match(association, Log.ANA, 16 + 2 * 32 + 3 * 4)


@case
def logs_in_pieces(t):
    association = t.host.associate()
    t.tree.namespace(t.subsystem, 2, t.disk.path)
    association.io_queue().ok(command.write(0, noise(512)))
    for lid, size in FIXED_SIZES.items():
        assert any(pieces_match(association, lid, size))


@case
def log_offset(t):
    association = t.host.associate()
    sizes = {**FIXED_SIZES, Log.ERROR: 64 * (association.identify().elpe + 1), Log.ANA: 1 << 20}
    for lid, size in sizes.items():
        offsets = 1, 2, size + 4, 1 << 32, (1 << 64) - 4
        reads = [command.get_log(lid, 8, offset) for offset in offsets]
        for offset, completion in zip(offsets, association.admin.execute_all(reads), strict=True):
            with trying(f"log {lid:#x} at {offset}"):
                completion.expect(Status.INVALID_FIELD)


@case
def log_length(t):
    association = t.host.associate()
    admin, mdts = association.admin, 4096 << association.identify().mdts
    equal(association.log(Log.SMART, mdts)[512:], bytes(mdts - 512))
    admin.fails(command.get_log(Log.SMART, mdts + 4), Status.INVALID_FIELD)
    admin.fails(
        command.get_log(Log.SMART, 512)._replace(length=256), Status.DATA_SGL_LENGTH_INVALID
    )
    # 2^32 dwords: a length computed in 32 bits would match the empty buffer.
    wrapped = command.get_log(Log.SMART, 1 << 34)._replace(length=0)
    admin.fails(wrapped, Status.DATA_SGL_LENGTH_INVALID, Status.INVALID_FIELD)


@case
def logs_with_1024_namespaces(t):
    association, everything = t.host.associate(), list(range(1, 1025))
    t.namespace.set(enable=0)
    t.namespace.set(enable=1)
    for nsid in everything[1:]:
        t.tree.namespace(t.subsystem, nsid, t.disk.path)
    ana = pieces_match(association, Log.ANA, 16 + 32 + 4 * 1024)
    equal(AnaLog(ana).groups(), {1: (1, everything)})
    equal(namespace_list(pieces_match(association, Log.CHANGED_NAMESPACES, 4096)), everything)
    active = association.admin.ok(command.identify(Cns.ACTIVE_NAMESPACES)).data
    equal(namespace_list(active), everything)
    association.io_queue().ok(command.read(0, 512, nsid=1024))


if __name__ == "__main__":
    main()

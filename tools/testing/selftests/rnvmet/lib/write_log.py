# SPDX-License-Identifier: GPL-2.0
"""Power cuts, by replaying the log of dm-log-writes.

That target logs a write only once FUA or a flush has made it stable. So the log up to a mark is the
least that a disk may hold after a power cut at that moment.
"""

import struct

from .stores import BLOCK, DISK_MIB, mounted, new_disk, read_direct

MAGIC = 0x6A736677736872
DISCARD, MARK = 1 << 2, 1 << 3
SUPERBLOCK, ENTRY = struct.Struct("<QQQI"), struct.Struct("<QQQQ")


def states_at_marks(log):
    """Maps the name of each mark to the blocks that are stable there. The device must be gone."""
    magic, _, entries, unit = SUPERBLOCK.unpack_from(log.read(0, BLOCK))
    assert (magic, unit) == (MAGIC, BLOCK), "this is no log of dm-log-writes"
    content = log.read(0, DISK_MIB << 20)
    blocks, states, at = {}, {}, BLOCK
    for _ in range(entries):
        first, count, flags, name_length = ENTRY.unpack_from(content, at)
        assert not flags & DISCARD, "the contents of discarded blocks are unknown"
        if flags & MARK:
            states[content[at + ENTRY.size : at + ENTRY.size + name_length].decode()] = dict(blocks)
        at += BLOCK
        for block in range(first, first + count):
            blocks[block] = content[at : at + BLOCK]
            at += BLOCK
    return states


def read_after_power_cut(kind, blocks, offsets, length):
    """Reads the store on a disk with those `blocks`. A file system first replays its journal."""
    if not kind.is_file:
        spans = (range(offset // BLOCK, (offset + length) // BLOCK) for offset in offsets)
        return [b"".join(blocks.get(block, bytes(BLOCK)) for block in span) for span in spans]
    with new_disk("replay") as disk:
        for block, data in blocks.items():
            disk.write(block * BLOCK, data)
        with mounted(disk.path) as path:
            return [read_direct(path, offset, length) for offset in offsets]

# SPDX-License-Identifier: GPL-2.0
"""Power cuts, by replaying the log of dm-log-writes.

That target logs a write only once FUA or a flush has made it stable. So the log up to a mark is the
least that a disk may hold after a power cut at that moment.
"""

import os
import struct

from .stores import BLOCK, FILE, mounted, new_disk, read_direct

MAGIC = 0x6A736677736872
DISCARD, MARK = 1 << 2, 1 << 3
SUPERBLOCK, ENTRY = struct.Struct("<QQQI"), struct.Struct("<QQQQ")


def states_at_marks(log):
    """Maps the name of each mark to the blocks that are stable there. The device must be gone."""
    magic, _, entries, unit = SUPERBLOCK.unpack_from(log.read(0, BLOCK))
    assert (magic, unit) == (MAGIC, BLOCK), "this is no log of dm-log-writes"
    blocks, states, at = {}, {}, BLOCK
    for _ in range(entries):
        entry = log.read(at, BLOCK)
        first, count, flags, name_length = ENTRY.unpack_from(entry)
        assert not flags & DISCARD, "the contents of discarded blocks are unknown"
        if flags & MARK:
            states[entry[ENTRY.size :][:name_length].decode()] = dict(blocks)
        data = log.read(at + BLOCK, count * BLOCK) if count else b""
        blocks |= {first + n: data[n * BLOCK : (n + 1) * BLOCK] for n in range(count)}
        at += BLOCK + len(data)
    return states


def read_after_power_cut(kind, blocks, offsets, length):
    """Reads the store on a disk with those `blocks`. A file system first replays its journal."""
    if not kind.is_file:
        spans = (range(offset // BLOCK, (offset + length) // BLOCK) for offset in offsets)
        return [b"".join(blocks.get(block, bytes(BLOCK)) for block in span) for span in spans]
    with new_disk("replay") as disk:
        with open(disk.path, "r+b", buffering=0) as device:
            for block, data in blocks.items():
                os.pwrite(device.fileno(), data, block * BLOCK)
            os.fsync(device.fileno())
        with mounted(disk.path) as root:
            return [read_direct(f"{root}/{FILE}", offset, length) for offset in offsets]

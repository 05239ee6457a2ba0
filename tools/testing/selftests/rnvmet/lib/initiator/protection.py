# SPDX-License-Identifier: GPL-2.0
"""Blocks with protection information, and the fields that commands have for it."""

import struct
from typing import NamedTuple

from .command import Command

REFERENCE, APPLICATION, GUARD, INSERT = 1, 2, 4, 8
GUARD_ERROR, APPLICATION_ERROR, REFERENCE_ERROR = 0x282, 0x283, 0x284
INVALID_PROTECTION = 0x181


def _table_entry(byte: int) -> int:
    crc = byte << 8
    for _ in range(8):
        crc = (crc << 1 ^ (0x8BB7 if crc & 0x8000 else 0)) & 0xFFFF
    return crc


_TABLE = [_table_entry(byte) for byte in range(256)]


def crc(data: bytes) -> int:
    value = 0
    for byte in data:
        value = (value << 8 & 0xFFFF) ^ _TABLE[value >> 8 ^ byte]
    return value


class Block(NamedTuple):
    data: bytes
    guard: int
    application: int
    reference: int


def extended(blocks: list[Block]) -> bytes:
    return b"".join(block.data + struct.pack(">HHI", *block[1:]) for block in blocks)


def plain(blocks: list[Block]) -> bytes:
    return b"".join(block.data for block in blocks)


def protected(
    opcode: int,
    nsid: int,
    lba: int,
    count: int,
    prinfo: int,
    *,
    data: bytes = b"",
    length: int = 0,
    reference: int | None = None,
    application: int = 0,
    mask: int = 0xFFFF,
) -> Command:
    """`prinfo` has the bits above. The first reference tag is `lba` by default."""
    cdw14 = lba if reference is None else reference
    dwords = (lba, 0, count - 1 | prinfo << 26, 0, cdw14, mask << 16 | application)
    return Command(opcode, nsid, dwords, data, length)

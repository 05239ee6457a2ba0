# SPDX-License-Identifier: GPL-2.0
"""The commands and structures of the zoned command set."""

import struct
from enum import IntEnum
from typing import NamedTuple

from . import command
from .command import Command

CSI = 2
SEND, RECEIVE, APPEND = 0x79, 0x7A, 0x7D


class State(IntEnum):
    EMPTY = 0x1
    IMPLICITLY_OPENED = 0x2
    EXPLICITLY_OPENED = 0x3
    CLOSED = 0x4
    READ_ONLY = 0xD
    FULL = 0xE
    OFFLINE = 0xF


class Filter(IntEnum):
    ALL, EMPTY, IMPLICITLY_OPENED, EXPLICITLY_OPENED, CLOSED, FULL, READ_ONLY, OFFLINE = range(8)


class Action(IntEnum):
    CLOSE, FINISH, OPEN, RESET, OFFLINE = range(1, 6)


class ZoneStatus(IntEnum):
    BOUNDARY, FULL, READ_ONLY, OFFLINE, INVALID_WRITE = range(0x1B8, 0x1BD)
    TOO_MANY_ACTIVE, TOO_MANY_OPEN, INVALID_TRANSITION = range(0x1BD, 0x1C0)


class Zone(NamedTuple):
    kind: int
    state: int
    capacity: int
    start: int
    pointer: int


def append(lba: int, data: bytes, *, nsid: int, block: int = 512) -> Command:
    return command.write(lba, data, nsid=nsid, block=block)._replace(opcode=APPEND)


def manage(action: int, lba: int | None, *, nsid: int) -> Command:
    """Without a block, it selects all zones."""
    return Command(SEND, nsid, (lba or 0, 0, 0, action | (lba is None) << 8))


def report(
    lba: int = 0, *, nsid: int, room: int = 32, only: int = 0, partial: bool = False
) -> Command:
    length = 64 * (room + 1)
    return Command(
        RECEIVE, nsid, (lba, 0, length // 4 - 1, only << 8 | partial << 16), length=length
    )


def parse_report(data: bytes) -> tuple[int, list[Zone]]:
    """The count in the header, and the zones that follow it."""
    entries = struct.iter_unpack("<BB6xQQQ32x", data[64:])
    zones = [Zone(kind, state >> 4, *rest) for kind, state, *rest in entries if kind]
    return int.from_bytes(data[:8], "little"), zones

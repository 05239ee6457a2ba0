# SPDX-License-Identifier: GPL-2.0
"""The commands and structures of reservations."""

import struct
from enum import IntEnum
from typing import NamedTuple

from .codes import Nvm
from .command import Command

IGNORE_KEY = 1 << 3
FORGET = 2 << 30
PERSIST = 3 << 30


class Type(IntEnum):
    WRITE_EXCLUSIVE = 1
    EXCLUSIVE_ACCESS = 2
    WRITE_EXCLUSIVE_REGISTRANTS_ONLY = 3
    EXCLUSIVE_ACCESS_REGISTRANTS_ONLY = 4
    WRITE_EXCLUSIVE_ALL_REGISTRANTS = 5
    EXCLUSIVE_ACCESS_ALL_REGISTRANTS = 6


class Notice(IntEnum):
    REGISTRATION_PREEMPTED = 1
    RESERVATION_RELEASED = 2
    RESERVATION_PREEMPTED = 3


def _command(opcode: int, nsid: int, cdw10: int, *keys: int) -> Command:
    return Command(opcode, nsid, (cdw10,), struct.pack(f"<{len(keys)}Q", *keys))


def register(key: int, flags: int = 0, *, nsid: int = 1) -> Command:
    return _command(Nvm.RESERVATION_REGISTER, nsid, flags, 0, key)


def unregister(key: int, flags: int = 0, *, nsid: int = 1) -> Command:
    return _command(Nvm.RESERVATION_REGISTER, nsid, 1 | flags, key, 0)


def replace(key: int, new_key: int, flags: int = 0, *, nsid: int = 1) -> Command:
    return _command(Nvm.RESERVATION_REGISTER, nsid, 2 | flags, key, new_key)


def acquire(key: int, rtype: int, flags: int = 0, *, nsid: int = 1) -> Command:
    return _command(Nvm.RESERVATION_ACQUIRE, nsid, rtype << 8 | flags, key, 0)


def preempt(key: int, victim: int, rtype: int, *, abort: bool = False, nsid: int = 1) -> Command:
    return _command(Nvm.RESERVATION_ACQUIRE, nsid, rtype << 8 | 1 + abort, key, victim)


def release(key: int, rtype: int, flags: int = 0, *, nsid: int = 1) -> Command:
    return _command(Nvm.RESERVATION_RELEASE, nsid, rtype << 8 | flags, key)


def clear(key: int, *, nsid: int = 1) -> Command:
    return _command(Nvm.RESERVATION_RELEASE, nsid, 1, key)


def report(length: int = 512, *, extended: bool = True, nsid: int = 1) -> Command:
    return Command(Nvm.RESERVATION_REPORT, nsid, (length // 4 - 1, int(extended)), length=length)


class Report(NamedTuple):
    generation: int
    rtype: int
    persistent: bool
    registrants: list[tuple[bytes, int, bool]]  # host identifier, key, whether it is a holder

    @classmethod
    def parse(cls, data: bytes) -> "Report":
        generation, rtype, count, ptpls = struct.unpack_from("<IBH2xB", data)
        entries = struct.iter_unpack("<2xB5xQ16s32x", data[64 : 64 + 64 * count])
        registrants = [(hostid, key, bool(status)) for status, key, hostid in entries]
        return cls(generation, rtype, bool(ptpls), registrants)


class LogPage(NamedTuple):
    number: int
    notice: int
    available: int
    nsid: int

    @classmethod
    def parse(cls, data: bytes) -> "LogPage":
        return cls(*struct.unpack_from("<QBB2xI", data))

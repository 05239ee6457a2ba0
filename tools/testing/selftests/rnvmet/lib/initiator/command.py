# SPDX-License-Identifier: GPL-2.0
"""Submission queue entries."""

import struct
from typing import NamedTuple

from .codes import (
    ALL_NAMESPACES,
    ANY_DYNAMIC_CONTROLLER,
    FABRICS_OPCODE,
    SGL_IN_CAPSULE,
    SGL_TRANSPORT,
    Admin,
    Fabrics,
    Nvm,
    Property,
)

PSDT_SGL = 1 << 6

_CONNECT_DATA = struct.Struct("<16sH238x256s256s256x")


class Sgl(NamedTuple):
    identifier: int
    length: int
    address: int = 0


class Command(NamedTuple):
    """A command with the `data` that it sends or the `length` that it receives.

    `dwords` are CDW10 onwards. A Fabrics command has its type in `nsid`. The SGL
    follows from how the data travels, unless `sgl` is set.
    """

    opcode: int
    nsid: int = 0
    dwords: tuple[int, ...] = ()
    data: bytes = b""
    length: int = 0
    flags: int = PSDT_SGL
    sgl: Sgl | None = None
    cdw2_to_5: bytes = b""

    def sqe(self, cid: int, in_capsule: bool) -> bytes:
        identifier = SGL_IN_CAPSULE if in_capsule else SGL_TRANSPORT
        sgl = self.sgl or Sgl(identifier, len(self.data) or self.length)
        head = struct.pack("<BBHI16s", self.opcode, self.flags, cid, self.nsid, self.cdw2_to_5)
        pointer = struct.pack("<QI3xB", sgl.address, sgl.length, sgl.identifier)
        tail = struct.pack(f"<{len(self.dwords)}I", *self.dwords)
        return head + pointer + tail.ljust(24, b"\0")


def _halves(value: int) -> tuple[int, int]:
    return value & 0xFFFFFFFF, value >> 32


def fabrics(fctype: int, *dwords: int, data: bytes = b"", length: int = 0) -> Command:
    return Command(FABRICS_OPCODE, fctype, dwords, data, length)


def connect(
    subnqn: str,
    hostnqn: str,
    hostid: bytes,
    *,
    qid: int = 0,
    cntlid: int = ANY_DYNAMIC_CONTROLLER,
    sqsize: int = 31,
    cattr: int = 0,
    kato: int = 0,
    recfmt: int = 0,
) -> Command:
    data = _CONNECT_DATA.pack(hostid, cntlid, subnqn.encode(), hostnqn.encode())
    return fabrics(Fabrics.CONNECT, recfmt | qid << 16, sqsize | cattr << 16, kato, data=data)


class ConnectFields(NamedTuple):
    """Those that RDMA and Fibre Channel also announce when they make the connection."""

    subnqn: str
    hostnqn: str
    hostid: bytes
    cntlid: int
    qid: int
    sqsize: int


def connect_fields(command: Command) -> ConnectFields | None:
    """None for any other command."""
    if (command.opcode, command.nsid & 0xFF) != (FABRICS_OPCODE, Fabrics.CONNECT):
        return None
    hostid, cntlid, *names = _CONNECT_DATA.unpack_from(command.data.ljust(1024, b"\0"))
    subnqn, hostnqn = (name.rstrip(b"\0").decode() for name in names)
    qid, sqsize = command.dwords[0] >> 16, command.dwords[1] & 0xFFFF
    return ConnectFields(subnqn, hostnqn, hostid, cntlid, qid, sqsize)


def disconnect(recfmt: int = 0) -> Command:
    return fabrics(Fabrics.DISCONNECT, recfmt)


def property_get(offset: int, attrib: int | None = None) -> Command:
    """`attrib` is 0 for 4 bytes and 1 for 8; by default, the property's own size."""
    if attrib is None:
        attrib = int(offset == Property.CAP)
    return fabrics(Fabrics.PROPERTY_GET, attrib, offset)


def property_set(offset: int, value: int, attrib: int = 0) -> Command:
    return fabrics(Fabrics.PROPERTY_SET, attrib, offset, *_halves(value))


def identify(cns: int, nsid: int = 0, csi: int = 0) -> Command:
    return Command(Admin.IDENTIFY, nsid, (cns, csi << 24), length=4096)


def get_log(
    lid: int,
    length: int,
    offset: int = 0,
    *,
    nsid: int = ALL_NAMESPACES,
    lsp: int = 0,
    lsi: int = 0,
    retain_event: bool = False,
) -> Command:
    numd = length // 4 - 1
    cdw10 = lid | lsp << 8 | retain_event << 15 | (numd & 0xFFFF) << 16
    dwords = (cdw10, numd >> 16 | lsi << 16, *_halves(offset))
    return Command(Admin.GET_LOG_PAGE, nsid, dwords, length=length)


def get_feature(fid: int, cdw11: int = 0, *, nsid: int = 0, length: int = 0) -> Command:
    return Command(Admin.GET_FEATURES, nsid, (fid, cdw11), length=length)


def set_feature(fid: int, cdw11: int, *, nsid: int = 0, data: bytes = b"") -> Command:
    return Command(Admin.SET_FEATURES, nsid, (fid, cdw11), data)


def keep_alive() -> Command:
    return Command(Admin.KEEP_ALIVE)


def async_event_request() -> Command:
    return Command(Admin.ASYNC_EVENT_REQUEST)


def flush(nsid: int = 1) -> Command:
    return Command(Nvm.FLUSH, nsid)


def read(lba: int, length: int, *, nsid: int = 1, block: int = 512) -> Command:
    return Command(Nvm.READ, nsid, (*_halves(lba), length // block - 1), length=length)


def write(lba: int, data: bytes, *, nsid: int = 1, block: int = 512, fua: bool = False) -> Command:
    return Command(Nvm.WRITE, nsid, (*_halves(lba), len(data) // block - 1 | fua << 30), data)


def compare_and_write(
    lba: int, expected: bytes, data: bytes, *, nsid: int = 1, block: int = 512
) -> tuple[Command, Command]:
    """The two halves of the fused operation."""
    first = compare(lba, expected, nsid=nsid, block=block)
    second = write(lba, data, nsid=nsid, block=block)
    return first._replace(flags=PSDT_SGL | 1), second._replace(flags=PSDT_SGL | 2)


def copy(lba: int, *ranges: tuple[int, int], nsid: int = 1) -> Command:
    """Each range is a first block and a number of blocks."""
    data = b"".join(struct.pack("<8xQH14x", first, count - 1) for first, count in ranges)
    return Command(Nvm.COPY, nsid, (*_halves(lba), len(ranges) - 1), data)


def abort(qid: int, cid: int) -> Command:
    return Command(Admin.ABORT, dwords=(cid << 16 | qid,))


def write_zeroes(lba: int, blocks: int, *, nsid: int = 1) -> Command:
    return Command(Nvm.WRITE_ZEROES, nsid, (*_halves(lba), blocks - 1))


def verify(lba: int, blocks: int, *, nsid: int = 1) -> Command:
    return Command(Nvm.VERIFY, nsid, (*_halves(lba), blocks - 1))


def compare(lba: int, expected: bytes, *, nsid: int = 1, block: int = 512) -> Command:
    return write(lba, expected, nsid=nsid, block=block)._replace(opcode=Nvm.COMPARE)


def deallocate(*ranges: tuple[int, int], nsid: int = 1) -> Command:
    """Dataset Management for ranges of (first LBA, number of blocks)."""
    data = b"".join(struct.pack("<4xIQ", blocks, lba) for lba, blocks in ranges)
    return Command(Nvm.DATASET_MANAGEMENT, nsid, (len(ranges) - 1, 1 << 2), data)

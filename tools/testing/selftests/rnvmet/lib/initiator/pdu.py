# SPDX-License-Identifier: GPL-2.0
"""Host-to-controller PDUs as bytes (NVMe/TCP 1.1 §3.6.2), valid or not."""

import struct
from typing import NamedTuple

from .codes import PduType

COMMON_HEADER = struct.Struct("<BBBBI")

HDGSTF = 1 << 0
DDGSTF = 1 << 1
LAST_PDU = 1 << 2
SUCCESS = 1 << 3
KDCONN = 1 << 7

# The DGST field of ICReq and ICResp.
HEADER_DIGEST = 1 << 0
DATA_DIGEST = 1 << 1
BOTH_DIGESTS = HEADER_DIGEST | DATA_DIGEST


def _crc32c_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc


_CRC32C_TABLE = [_crc32c_of_byte(byte) for byte in range(256)]


def crc32c(data: bytes) -> int:
    crc, table = 0xFFFFFFFF, _CRC32C_TABLE
    for byte in data:
        crc = table[crc & 0xFF ^ byte] ^ crc >> 8
    return crc ^ 0xFFFFFFFF


def digest(data: bytes, corrupt: bool = False) -> bytes:
    return (crc32c(data) ^ corrupt).to_bytes(4, "little")


class Pdu(NamedTuple):
    """A PDU to send. `_replace()` any field to make an odd or a malformed one.

    `hlen`, `pdo` and `plen` are computed when they are None. Setting one changes
    that field alone: the bytes that follow the header stay as they are.
    """

    type: int
    specific: bytes
    data: bytes = b""
    digests: int = 0
    flags: int = 0
    pad: bytes = b""
    hlen: int | None = None
    pdo: int | None = None
    plen: int | None = None
    bad_header_digest: bool = False
    bad_data_digest: bool = False

    def _digest_flags(self) -> int:
        return self.digests & (HDGSTF | DDGSTF if self.data else HDGSTF)

    def header(self) -> bytes:
        """The header without its digest, as a C2HTermReq echoes it."""
        present = self._digest_flags()
        hlen = COMMON_HEADER.size + len(self.specific)
        start = hlen + (4 if present & HDGSTF else 0) + len(self.pad)
        plen = start + len(self.data) + (4 if present & DDGSTF else 0)
        pdo = start if self.data else 0
        common = COMMON_HEADER.pack(
            self.type,
            self.flags | present,
            hlen if self.hlen is None else self.hlen,
            pdo if self.pdo is None else self.pdo,
            plen if self.plen is None else self.plen,
        )
        return common + self.specific

    def __bytes__(self) -> bytes:
        present = self._digest_flags()
        wire = self.header()
        if present & HDGSTF:
            wire += digest(wire, self.bad_header_digest)
        wire += self.pad + self.data
        if present & DDGSTF:
            wire += digest(self.data, self.bad_data_digest)
        return wire


def ic_req(*, pfv: int = 0, hpda: int = 0, dgst: int = 0, maxr2t: int = 0) -> Pdu:
    return Pdu(PduType.IC_REQ, struct.pack("<HBBI112x", pfv, hpda, dgst, maxr2t))


def h2c_term_req(fes: int, fei: int = 0, echoed: bytes = b"") -> Pdu:
    return Pdu(PduType.H2C_TERM_REQ, struct.pack("<HI10x", fes, fei), echoed, pdo=0)


def capsule_cmd(sqe: bytes, data: bytes = b"", digests: int = 0) -> Pdu:
    return Pdu(PduType.CAPSULE_CMD, sqe, data, digests)


def h2c_data(
    cid: int,
    ttag: int,
    offset: int,
    data: bytes,
    *,
    last: bool = True,
    digests: int = 0,
    datal: int | None = None,
) -> Pdu:
    length = len(data) if datal is None else datal
    specific = struct.pack("<HHII4x", cid, ttag, offset, length)
    return Pdu(PduType.H2C_DATA, specific, data, digests, LAST_PDU if last else 0)

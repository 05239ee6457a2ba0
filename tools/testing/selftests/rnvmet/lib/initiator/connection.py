# SPDX-License-Identifier: GPL-2.0
"""One NVMe/TCP connection.

Every PDU that arrives is held to NVMe/TCP 1.1 §3.3 and §3.6.2, so each test
checks the target's framing whatever else it is about.
"""

import errno
import socket
import struct
from typing import NamedTuple

from . import pdu
from .codes import PduType
from .queue import Closed, ProtocolError, require
from .system import PATIENCE


class Terminated(Closed):
    """The target sent a C2HTermReq."""

    def __init__(self, fes: int, fei: int, echoed: bytes) -> None:
        super().__init__(f"C2HTermReq FES {fes} FEI {fei:#x} for {echoed[:24].hex(' ')}")
        self.fes, self.fei, self.echoed = fes, fei, echoed


class Received(NamedTuple):
    type: int
    flags: int
    pdo: int
    specific: bytes
    data: bytes


# For each type that a controller may send: its HLEN and its defined flags.
_LAYOUTS: dict[int, tuple[int, int]] = {
    PduType.IC_RESP: (128, 0),
    PduType.C2H_TERM_REQ: (24, 0),
    PduType.CAPSULE_RESP: (24, pdu.HDGSTF),
    PduType.C2H_DATA: (24, pdu.HDGSTF | pdu.DDGSTF | pdu.LAST_PDU | pdu.SUCCESS),
    PduType.R2T: (24, pdu.HDGSTF),
}


class Connection:
    """`socket` may be replaced, by a TLS one for instance, before `initialize()`."""

    def __init__(
        self,
        address: tuple[str, int],
        options: dict[tuple[int, int], int] | None = None,
        source: str | None = None,
    ) -> None:
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self.socket = socket.socket(family, socket.SOCK_STREAM)
        self.socket.settimeout(PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for (level, option), value in (options or {}).items():
            self.socket.setsockopt(level, option, value)
        if source:
            self.socket.bind((source, 0))
        self.socket.connect(address)
        self.digests = 0
        self.hpda = 0
        self.cpda = 0
        self.maxr2t = 0
        self.maxh2cdata = 0
        self._input = bytearray()

    def close(self) -> None:
        self.socket.close()

    def reset(self) -> None:
        """Closes with a TCP RST, as a crashed host's peer would see it."""
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.socket.close()

    def send(self, *parts: pdu.Pdu | bytes) -> None:
        """Sends all of `parts` with one system call."""
        try:
            self.socket.sendall(b"".join(map(bytes, parts)))
        except (BrokenPipeError, ConnectionResetError) as error:
            raise Closed("connection reset") from error

    def initialize(self, *, digests: int = 0, hpda: int = 0, maxr2t: int = 0) -> None:
        self.send(pdu.ic_req(dgst=digests, hpda=hpda, maxr2t=maxr2t))
        self.receive_ic_resp(digests=digests, hpda=hpda, maxr2t=maxr2t)

    def receive_ic_resp(self, *, digests: int = 0, hpda: int = 0, maxr2t: int = 0) -> None:
        """Takes the answer to an ICReq that carried these parameters."""
        response = self.receive()
        require(response.type == PduType.IC_RESP, "ICReq is answered by ICResp")
        pfv, self.cpda, granted, self.maxh2cdata = struct.unpack_from("<HBBI", response.specific)
        require(pfv == 0, "ICResp PFV is 0")
        require(self.cpda <= 31, "CPDA is at most 31")
        require(not granted & ~(digests & pdu.BOTH_DIGESTS), "only requested digests are enabled")
        require(self.maxh2cdata % 4 == 0, "MAXH2CDATA is a multiple of 4")
        require(self.maxh2cdata >= 4096, "MAXH2CDATA is at least 4,096")
        require(not any(response.specific[8:]), "reserved bytes of ICResp are 0")
        self.digests, self.hpda, self.maxr2t = granted, hpda, maxr2t

    def receive(self) -> Received:
        """The next PDU. Raises `Terminated` if that is a C2HTermReq."""
        common = self._read(pdu.COMMON_HEADER.size)
        kind, flags, hlen, pdo, plen = pdu.COMMON_HEADER.unpack(common)
        require(kind in _LAYOUTS, f"PDU type {kind:#x} is not a controller's")
        fixed_hlen, defined_flags = _LAYOUTS[kind]
        require(hlen == fixed_hlen, f"HLEN of PDU type {kind} is {fixed_hlen}, not {hlen}")
        require(not flags & ~defined_flags, f"reserved flags are set in {flags:#x}")
        digests = self.digests & defined_flags
        require(flags & pdu.BOTH_DIGESTS == digests, "digest flags are as negotiated")

        specific = self._read(hlen - len(common))
        consumed = hlen
        if digests & pdu.HDGSTF:
            require(self._read(4) == pdu.digest(common + specific), "HDGST is right")
            consumed += 4
        if kind == PduType.C2H_DATA:
            return Received(kind, flags, pdo, specific, self._read_data(consumed, pdo, plen))

        require(pdo == 0, f"PDO of PDU type {kind} is reserved")
        if kind == PduType.C2H_TERM_REQ:
            require(hlen <= plen <= 152, "PLEN of C2HTermReq is 24 to 152")
            require(not any(specific[6:]), "reserved bytes of C2HTermReq are 0")
            fes, fei = struct.unpack_from("<HI", specific)
            raise Terminated(fes, fei, self._read(plen - hlen))
        require(plen == consumed, f"PDU type {kind} has no data")
        return Received(kind, flags, pdo, specific, b"")

    def has_input(self, within: float) -> bool:
        """Whether a byte, or the end of the stream, arrives within so many seconds."""
        self.socket.settimeout(within)
        try:
            self._fill(1)
        except (TimeoutError, BlockingIOError):
            return False
        except Closed:
            pass
        finally:
            self.socket.settimeout(PATIENCE)
        return True

    def wait_closed(self) -> None:
        """Waits for the end of the stream, before which nothing may arrive."""
        try:
            self._fill(1)
        except Closed:
            return
        raise ProtocolError(f"expected the connection to end, got {self._input[:32].hex(' ')}")

    def _read_data(self, consumed: int, pdo: int, plen: int) -> bytes:
        pad = -consumed % ((self.hpda + 1) * 4)
        require(pdo == consumed + pad, f"PDO {pdo} does not fit HPDA {self.hpda}")
        require(not any(self._read(pad)), "padding is 0")
        trailer = 4 if self.digests & pdu.DATA_DIGEST else 0
        require(plen > pdo + trailer, "C2HData has data")
        data = self._read(plen - pdo - trailer)
        if trailer:
            require(self._read(trailer) == pdu.digest(data), "DDGST is right")
        return data

    def _fill(self, count: int) -> None:
        while len(self._input) < count:
            try:
                chunk = self.socket.recv(65536)
            except (BrokenPipeError, ConnectionResetError):
                # Kernel TLS may report a reset ahead of a record that came first. The end follows.
                continue
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
                raise Closed("a TLS alert") from error
            if not chunk:
                raise Closed("connection closed")
            self._input += chunk

    def _read(self, count: int) -> bytes:
        self._fill(count)
        data = bytes(self._input[:count])
        del self._input[:count]
        return data

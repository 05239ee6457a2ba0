# SPDX-License-Identifier: GPL-2.0
"""A discovery service with any log, for a central discovery controller to pull."""

import socket
import struct
import threading
from contextlib import suppress

from . import pdu
from .codes import FABRICS_OPCODE, NOTICE_DISCOVERY, Admin, Fabrics, Log, PduType
from .host import Address

LOG_CHANGED = Log.DISCOVERY << 16 | 0xF0 << 8 | 2
_ENTRY = struct.Struct("<BBBBHHH22x32s192x256s256s256x")


def entry(
    nqn: str | bytes, traddr: str = "192.0.2.1", *, subtype: int = 2, trtype: int = 3
) -> bytes:
    name, family = nqn if isinstance(nqn, bytes) else nqn.encode(), 2 if ":" in traddr else 1
    texts = b"4420".ljust(32), name, traddr.encode().ljust(256)
    return _ENTRY.pack(trtype, family, subtype, 0, 1, 0xFFFF, 32, *texts)


class MockTarget:
    """It declines digests. While `flowing` is clear, it answers nothing."""

    def __init__(self, entries: list[bytes], address: Address = ("127.0.0.1", 0)) -> None:
        self.entries = entries
        self.generation = 1
        self.sends_notices = True
        self.claimed_records: int | None = None
        self.flowing = threading.Event()
        self.flowing.set()
        self.connections: list[socket.socket] = []
        self._requests: list[tuple[socket.socket, int]] = []
        self._is_pending = False
        self._lock = threading.Lock()
        self._listener = socket.create_server(address)
        self.address: Address = self._listener.getsockname()
        self.text = f"{self.address[0]}:{self.address[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        for each in self._listener, *self.connections:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
        self.flowing.set()

    def change(self, entries: list[bytes]) -> None:
        with self._lock:
            self.entries, self._is_pending = entries, self.sends_notices
            self.generation += 1
            self._notify()

    def _notify(self) -> None:
        while self._is_pending and self._requests:
            connection, cid = self._requests.pop()
            with suppress(OSError):
                connection.sendall(_response(cid, LOG_CHANGED))
                self._is_pending = False

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.connections.append(connection)
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        with suppress(OSError, struct.error), connection.makefile("rb") as stream:
            stream.read(128)
            connection.sendall(bytes(pdu.Pdu(PduType.IC_RESP, struct.pack("<4xI112x", 4096))))
            while True:
                *_, plen = pdu.COMMON_HEADER.unpack(stream.read(8))
                sqe = stream.read(plen - 8)
                self.flowing.wait()
                with self._lock:
                    connection.sendall(self._answer(connection, sqe))
                    self._notify()

    def _answer(self, connection: socket.socket, sqe: bytes) -> bytes:
        opcode, cid, fctype, length, offset = struct.unpack_from("<BxHB27xI12xQ", sqe)
        if opcode == Admin.ASYNC_EVENT_REQUEST:
            self._requests.append((connection, cid))
            return b""
        if opcode == Admin.IDENTIFY:
            data = bytes(92) + struct.pack("<I", NOTICE_DISCOVERY * self.sends_notices)
        elif opcode == Admin.GET_LOG_PAGE and offset == 0:
            data = struct.pack("<QQ", self.generation, self.claimed_records or len(self.entries))
        elif opcode == Admin.GET_LOG_PAGE:
            data = b"".join(self.entries[offset // 1024 - 1 :][: length // 1024])
        else:
            # That says "ready" for CSTS.
            return _response(cid, (opcode, fctype) == (FABRICS_OPCODE, Fabrics.PROPERTY_GET))
        header = struct.pack("<HxxIIxxxx", cid, 0, length)
        data_pdu = pdu.Pdu(PduType.C2H_DATA, header, data.ljust(length, b"\0"), flags=pdu.LAST_PDU)
        return bytes(data_pdu) + _response(cid, 0)


def _response(cid: int, result: int) -> bytes:
    return bytes(pdu.Pdu(PduType.CAPSULE_RESP, struct.pack("<Q4xHH", result, cid, 0)))

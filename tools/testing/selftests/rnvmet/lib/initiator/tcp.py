# SPDX-License-Identifier: GPL-2.0
"""NVMe/TCP: commands and their data on one connection (NVMe/TCP 1.1 §3.3.2), and its host."""

import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

from . import pdu
from .codes import ADMIN_IN_CAPSULE_LIMIT, FABRICS_OPCODE, Fabrics, PduType, Status, describe
from .command import Command
from .connection import Connection, Received
from .host import Address, Host
from .queue import Completion, ProtocolError, Queue, Request, require
from .transport import Transport


class R2t(NamedTuple):
    cid: int
    ttag: int
    offset: int
    length: int


class TcpRequest(Request):
    """With `hold`, its R2Ts collect in `r2ts` unanswered."""

    def __init__(self, cid: int, command: Command, capsule: pdu.Pdu, hold: bool) -> None:
        super().__init__(cid, command)
        self.capsule = capsule
        self.hold = hold
        self.r2ts: list[R2t] = []
        self.received = bytearray()
        self.saw_last_pdu = False


class TcpQueue(Queue):
    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self.connection = connection
        self.in_capsule_limit = ADMIN_IN_CAPSULE_LIMIT
        self.flow_control = True
        self.outstanding: dict[int, TcpRequest] = {}
        self._last_cid = 0x100

    def close(self) -> None:
        self.connection.close()

    def reset(self) -> None:
        self.connection.reset()

    def has_input(self, within: float) -> bool:
        return self.connection.has_input(within)

    def wait_closed(self) -> None:
        self.connection.wait_closed()

    def prepare(
        self,
        command: Command,
        *,
        in_capsule: bool | None = None,
        hold: bool = False,
        cid: int | None = None,
    ) -> TcpRequest:
        """Registers a command and leaves it to the caller to send its `capsule`."""
        if in_capsule is None:
            in_capsule = 0 < len(command.data) <= self.in_capsule_limit
        if cid is None:
            cid = self._last_cid = (self._last_cid + 1) % 0xFFFF
        data = command.data if in_capsule else b""
        capsule = pdu.capsule_cmd(command.sqe(cid, in_capsule), data, self.connection.digests)
        self.outstanding[cid] = TcpRequest(cid, command, capsule, hold)
        return self.outstanding[cid]

    def submit(
        self, command: Command, *, in_capsule: bool | None = None, hold: bool = False
    ) -> TcpRequest:
        request = self.prepare(command, in_capsule=in_capsule, hold=hold)
        self.connection.send(request.capsule)
        return request

    def submit_all(
        self, commands: Sequence[Command], *, in_capsule: bool | None = None, hold: bool = False
    ) -> list[TcpRequest]:
        """Sends them in one TCP segment, as far as they fit."""
        requests = [self.prepare(command, in_capsule=in_capsule, hold=hold) for command in commands]
        self.connection.send(*(request.capsule for request in requests))
        return requests

    def withhold(self, command: Command) -> tuple[TcpRequest, Callable[[], None]]:
        request = self.submit(command, in_capsule=False, hold=True)
        pdus = self.data_pdus(self.next_r2t(request))
        return request, lambda: self.connection.send(*pdus)

    def next_r2t(self, request: TcpRequest) -> R2t:
        """Waits for the next R2T of a held request."""
        while not request.r2ts:
            if request.completion:
                raise AssertionError(f"no R2T, but {describe(request.completion.status)}")
            self.step()
        return request.r2ts.pop(0)

    def data_pdus(self, r2t: R2t, sizes: list[int] | None = None) -> list[pdu.Pdu]:
        """The H2CData PDUs that answer `r2t`, cycling through `sizes`."""
        sizes = sizes or [self.connection.maxh2cdata]
        data = self.outstanding[r2t.cid].command.data
        pdus: list[pdu.Pdu] = []
        offset, end = r2t.offset, r2t.offset + r2t.length
        while offset < end:
            stop = min(offset + sizes[len(pdus) % len(sizes)], end)
            pdus.append(
                pdu.h2c_data(
                    r2t.cid,
                    r2t.ttag,
                    offset,
                    data[offset:stop],
                    last=stop == end,
                    digests=self.connection.digests,
                )
            )
            offset = stop
        return pdus

    def step(self) -> None:
        """Receives and handles one PDU."""
        received = self.connection.receive()
        if received.type == PduType.CAPSULE_RESP:
            self._on_response(received)
        elif received.type == PduType.C2H_DATA:
            self._on_data(received)
        elif received.type == PduType.R2T:
            self._on_r2t(received)
        else:
            raise ProtocolError("a second ICResp")

    def _request(self, cid: int) -> TcpRequest:
        require(cid in self.outstanding, f"CID {cid:#x} is not outstanding")
        return self.outstanding[cid]

    def _on_response(self, received: Received) -> None:
        result, sqhd, sqid, cid, status_field = struct.unpack("<QHHHH", received.specific)
        request = self._request(cid)
        completion = Completion(result, sqhd, sqid, cid, status_field, bytes(request.received))
        require(self.flow_control or sqhd == 0, "SQHD is 0 without flow control")
        command = request.command
        if completion.status == Status.SUCCESS:
            require(len(request.received) == command.length, "all data precedes success")
            if (command.opcode, command.nsid & 0xFF) == (FABRICS_OPCODE, Fabrics.CONNECT):
                self.flow_control = sqhd != 0xFFFF
        self._complete(request, completion)

    def _on_data(self, received: Received) -> None:
        cid, reserved, offset, length, tail = struct.unpack("<HHIII", received.specific)
        request = self._request(cid)
        require(not reserved and not tail, "reserved bytes of C2HData are 0")
        require(not request.saw_last_pdu, "no C2HData follows LAST_PDU")
        require(offset == len(request.received), "C2HData is contiguous")
        require(length == len(received.data) and length % 4 == 0, "DATAL is right")
        require(offset + length <= request.command.length, "C2HData stays in the buffer")
        request.received += received.data
        request.saw_last_pdu = bool(received.flags & pdu.LAST_PDU)
        at_end = offset + length == request.command.length
        require(request.saw_last_pdu == at_end, "LAST_PDU marks the end of the data")
        if received.flags & pdu.SUCCESS:
            require(at_end, "SUCCESS comes only with LAST_PDU")
            require(not self.flow_control, "SUCCESS comes only without flow control")
            self._complete(request, Completion(0, None, 0, cid, 0, bytes(request.received)))

    def _on_r2t(self, received: Received) -> None:
        cid, ttag, offset, length, reserved = struct.unpack("<HHIII", received.specific)
        request = self._request(cid)
        require(not reserved, "reserved bytes of R2T are 0")
        require(not request.capsule.data, "no R2T for data that was in the capsule")
        require(offset == request.solicited, "R2Ts are contiguous")
        require(length and length % 4 == 0, "R2TL is a number of dwords")
        require(offset + length <= len(request.command.data), "R2T stays in the buffer")
        require(len(request.r2ts) <= self.connection.maxr2t, "MAXR2T is kept")
        request.solicited += length
        r2t = R2t(cid, ttag, offset, length)
        if request.hold:
            request.r2ts.append(r2t)
        else:
            self.connection.send(*self.data_pdus(r2t))

    def _complete(self, request: TcpRequest, completion: Completion) -> None:
        del self.outstanding[request.cid]
        request.completion = completion
        self.completed.append(completion)


class TcpHost(Host):
    source: str | None = None

    def dial(self) -> Connection:
        """A TCP connection on which nothing has been sent."""
        connection = Connection(self.address, source=self.source)
        self._closers.append(connection.close)
        return connection

    def open(self, entries: int = 32, **options: int) -> TcpQueue:
        """`options` are those of `Connection.initialize()`."""
        connection = self.dial()
        connection.initialize(**options)
        return TcpQueue(connection)


class Tcp(Transport):
    name = "tcp"
    traddr = "127.0.0.1"

    def host(self, nqn: str, hostid: bytes, subnqn: str, address: Address) -> TcpHost:
        return TcpHost(nqn, hostid, subnqn, address)

# SPDX-License-Identifier: GPL-2.0
"""The link of a port of fc_adapter.ko: payloads go in, and what the target does comes out."""

import errno
import fcntl
import os
import select
import struct
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import NamedTuple

from .system import PATIENCE

NODE_NAME = 0x1000
# A port tells so many hosts apart.
HOSTS = 4
_EXCHANGES = 512
_EVENT = struct.Struct("<7I64s")


class _Ioctl(IntEnum):
    REGISTER = 0xFC00
    UNREGISTER = 0xFC01
    LINK_SERVICE = 0xFC02
    COMMAND = 0xFC03
    COMPLETE = 0xFC04
    ABORT = 0xFC05
    INVALIDATE = 0xFC06
    ANSWER = 0xFC07
    DIE = 0xFC08
    RESET = 0xFC09
    CROWD = 0xFC0A
    UNCROWD = 0xFC0B


class Event(IntEnum):
    LINK_RESPONSE = 0
    LINK_REQUEST = 1
    OPERATION = 2
    ABORTED = 3
    RELEASED = 4
    UNDEFERRED = 5
    HOST_RELEASED = 6
    DISCOVERY = 7
    DELETED = 8
    LINK_ABORTED = 9


class Op(IntEnum):
    READ = 1
    WRITE = 2
    READ_AND_RESPOND = 3
    RESPOND = 4


class Operation(NamedTuple):
    op: Op
    hwqid: int
    offset: int
    length: int
    response: bytes


def port_address(name: int) -> str:
    return f"nn-0x{NODE_NAME:016x}:pn-0x{name:016x}"


class Exchange:
    """One command. Its operations complete by themselves, but for the kinds in `hold`."""

    def __init__(self, port: "Port", number: int, data: bytes, hold: Collection[Op]) -> None:
        self.port = port
        self.number = number
        self.sent = data
        self.hold = hold
        self.received = b""
        self.response = b""
        self.operations: list[Operation] = []
        self.pending: Operation | None = None
        self.deferred = self.aborted = self.released = False
        self.on_release: Callable[[], None] = lambda: None

    def complete(self, error: int = 0, missing: int = 0) -> None:
        """Ends the pending operation, `missing` bytes short."""
        operation, self.pending = self.pending, None
        assert operation
        length = 0 if error else operation.length - missing
        if operation.op == Op.WRITE:
            data = self.sent[operation.offset :][:length]
            assert len(data) == length, "the target asks for more than the command has"
            self.port.call(_Ioctl.COMPLETE, self.number, error, data)
        else:
            assert operation.op == Op.RESPOND or operation.offset == len(self.received)
            self.received += self.port.call(_Ioctl.COMPLETE, self.number, error, bytes(length))
            self.response = b"" if error else operation.response

    def abort(self) -> None:
        """The host's ABTS."""
        self.port.call(_Ioctl.ABORT, self.number)

    def wait_for_operation(self) -> "Exchange":
        self.port.wait(lambda: self.pending, "an operation")
        return self

    def wait(self) -> "Exchange":
        self.port.wait(lambda: self.released, "the release of an exchange")
        return self


class Port:
    """`log` has every event in its order, with the exchange, link service or host concerned.

    The target's link services are accepted when their event is handled, unless `accepts` is false.
    They are numbered from 1, in the order of `link_requests`.
    """

    def __init__(self, name: int) -> None:
        self._descriptor = os.open("/dev/fc_adapter", os.O_RDWR)
        self._exchanges: dict[int, Exchange] = {}
        self._link_services = 0
        self._next_exchange = 0
        self.name = name
        self.address = port_address(name)
        self.is_registered = False
        self.accepts = True
        self.link_responses: dict[int, bytes] = {}
        self.link_requests: list[tuple[int, bytes]] = []
        self.log: list[tuple[Event, int]] = []

    def close(self) -> None:
        os.close(self._descriptor)

    def call(self, ioctl: int, number: int, value: int = 0, payload: bytes = b"") -> bytes:
        buffer = bytearray(struct.pack("<3I", number, value, len(payload)) + payload)
        fcntl.ioctl(self._descriptor, ioctl, buffer)
        return bytes(buffer[12:])

    def register(self, *, join: bool = False, defer: bool = False, segments: int = 256) -> None:
        request = struct.pack("<3I", self.name, join | defer << 1, segments)
        fcntl.ioctl(self._descriptor, _Ioctl.REGISTER, request)
        self.is_registered = True

    def unregister(self) -> None:
        """Operations that are under way fail."""
        self.call(_Ioctl.UNREGISTER, 0)
        self.is_registered = False
        for exchange in self._exchanges.values():
            exchange.hold = list(Op)
        self.wait(lambda: self.log[-1:] == [(Event.DELETED, 0)], "the deletion of the port")

    def die(self) -> None:
        """Responses to link services and operations stay open, beyond `unregister`."""
        self.call(_Ioctl.DIE, 0)

    def reset(self) -> None:
        """Fails what a dead port has kept open, once that is unregistered."""
        self.call(_Ioctl.RESET, 0)
        self._exchanges.clear()

    @contextmanager
    def crowded(self, spare_pages: int) -> Iterator[None]:
        """No device can map more than that meanwhile. It takes `swiotlb=force`."""
        self.call(_Ioctl.CROWD, 0, spare_pages)
        try:
            yield
        finally:
            self.call(_Ioctl.UNCROWD, 0)

    def answer(self, number: int, payload: bytes = b"", error: int = 0) -> None:
        """Ends a link service of the target."""
        self.call(_Ioctl.ANSWER, number, error, payload)

    def lose_host(self, host: int) -> None:
        self.call(_Ioctl.INVALIDATE, 0, host)

    def send_link_service(self, payload: bytes, host: int = 0) -> int:
        self._link_services += 1
        self.call(_Ioctl.LINK_SERVICE, self._link_services, host, payload)
        return self._link_services

    def link_response(self, number: int) -> bytes:
        self.wait(lambda: number in self.link_responses, "the response to a link service")
        return self.link_responses[number]

    def link_service(self, payload: bytes, host: int = 0) -> bytes:
        return self.link_response(self.send_link_service(payload, host))

    def send_command(
        self, unit: bytes, data: bytes = b"", hold: Collection[Op] = (), refuse: Collection[Op] = ()
    ) -> Exchange:
        """The adapter will not even start the operations in `refuse`."""
        while self._next_exchange in self._exchanges:
            self._next_exchange = (self._next_exchange + 1) % _EXCHANGES
        exchange = Exchange(self, self._next_exchange, data, hold)
        self._exchanges[exchange.number] = exchange
        self._next_exchange = (self._next_exchange + 1) % _EXCHANGES
        try:
            self.call(_Ioctl.COMMAND, exchange.number, sum(1 << op for op in refuse), unit)
        except OSError as error:
            if error.errno != errno.EOVERFLOW:
                raise
            exchange.deferred = True
        return exchange

    def wait(self, condition: Callable[[], object], what: str) -> None:
        if not self.comes_within(condition, PATIENCE):
            raise TimeoutError(f"waited in vain for {what}")

    def comes_within(self, condition: Callable[[], object], seconds: float) -> bool:
        """Handles events until `condition` holds."""
        deadline = time.monotonic() + seconds
        while not condition():
            remaining = max(deadline - time.monotonic(), 0)
            if not select.select([self._descriptor], [], [], remaining)[0]:
                return False
            self._handle(os.read(self._descriptor, _EVENT.size))
        return True

    def _handle(self, raw: bytes) -> None:
        kind, number, op, hwqid, offset, length, payload_length, payload = _EVENT.unpack(raw)
        payload = payload[:payload_length]
        self.log.append((Event(kind), number))
        match kind:
            case Event.LINK_RESPONSE:
                assert number not in self.link_responses
                self.link_responses[number] = payload
            case Event.LINK_REQUEST:
                self.link_requests.append((number, payload))
                if self.accepts and self.is_registered:
                    # It is gone if the target has aborted it, or the port has been away.
                    with suppress(FileNotFoundError):
                        self.answer(op, struct.pack(">B3xIII4s4x", 2, 16, 1, 8, payload[:4]))
            case Event.OPERATION:
                exchange = self._exchanges[number]
                exchange.pending = Operation(Op(op), hwqid, offset, length, payload)
                exchange.operations.append(exchange.pending)
                if op not in exchange.hold:
                    exchange.complete()
            case Event.ABORTED:
                exchange = self._exchanges[number]
                exchange.aborted = True
            case Event.UNDEFERRED:
                assert self._exchanges[number].deferred
                self._exchanges[number].deferred = False
            case Event.RELEASED:
                exchange = self._exchanges.pop(number)
                assert not exchange.deferred, "the adapter never got its receive buffer back"
                exchange.released = True
                exchange.on_release()

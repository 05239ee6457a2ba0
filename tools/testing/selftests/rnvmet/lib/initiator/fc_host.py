# SPDX-License-Identifier: GPL-2.0
"""The Fibre Channel transport of the fixture, with a host whose link services follow its Connect.

The test adapter moves data only while a queue of its port waits for something.
"""

import errno
import itertools
import struct
import sys
from collections import deque
from collections.abc import Callable, Collection
from functools import cache
from typing import Any

from . import fc
from .codes import Status
from .command import Command, ConnectFields, connect_fields
from .fc_adapter import HOSTS, Event, Exchange, Op, Port, port_address
from .host import Address, Host
from .queue import Closed, Completion, Queue, Rejected, Request, require
from .system import run, test_module
from .transport import Transport

INSUFFICIENT_RESOURCES = b"\x43\0"


class _Association:
    def __init__(self, port: Port, handle: int, identifier: int) -> None:
        self.port = port
        self.handle = handle
        self.id = identifier
        self._disconnect = fc.disconnect(identifier)
        self.is_given_up = False

    def is_ended(self) -> bool:
        return self.is_given_up or (self.handle, self._disconnect) in self.port.link_requests

    def disconnect(self) -> None:
        """Returns once the target has aborted its exchanges."""
        if not self.is_ended():
            number = self.port.send_link_service(self._disconnect, self.handle)
            self.port.wait(lambda: self.is_ended() or number in self.port.link_responses, "the end")
            self.is_given_up = True


class FcQueue(Queue):
    """The link service that makes its connection is sent with its first command."""

    def __init__(self, host: "FcHost") -> None:
        super().__init__()
        self._host = host
        self._port = host.port
        self._association: _Association | None = None
        self._link: fc.Link | None = None
        self._released: deque[tuple[Request, Exchange]] = deque()
        self._withheld: list[Exchange] = []

    def close(self) -> None:
        """An association ends with any of its connections."""
        self.fail_withheld()
        if self._association:
            self._association.disconnect()

    def fail_withheld(self) -> None:
        for exchange in self._withheld:
            if exchange.pending:
                exchange.complete(error=1)

    def submit(self, command: Command, *, in_capsule: bool | None = None) -> Request:
        return self._send(command)[0]

    def withhold(self, command: Command) -> tuple[Request, Callable[[], None]]:
        request, exchange = self._send(command, [Op.WRITE])
        self._withheld.append(exchange.wait_for_operation())
        return request, exchange.complete

    def has_input(self, within: float) -> bool:
        return self._port.comes_within(self._has_news, within)

    def step(self) -> None:
        self._port.wait(self._has_news, "a response")
        if not self._released or self._released[0][1].aborted:
            raise Closed("the association has ended")
        request, exchange = self._released.popleft()
        request.solicited = sum(step.length for step in exchange.operations if step.op == Op.WRITE)
        completion = Completion(0, None, 0, request.cid, 0, exchange.received)
        if response := fc.extended(exchange):
            require(not response.ersp_result, f"the ERSP result {response.ersp_result} is 0")
            require(response.cid == request.cid, "the response has its command's identifier")
            fields = struct.unpack("<QHHHH", exchange.response[16:])
            completion = Completion._make((*fields, exchange.received))
            if response.status == fc.DATA_TRANSFER_ERROR:
                # The cases of all transports expect the others' status for too short a buffer.
                require(not response.transferred, "a command that is too long moves no data")
                field = fields[-1] & ~0xFFE | Status.DATA_SGL_LENGTH_INVALID << 1
                completion = Completion._make((*fields[:-1], field, exchange.received))
        if completion.status == Status.SUCCESS:
            require(len(completion.data) == request.command.length, "all data precedes success")
            if (connect := connect_fields(request.command)) and self._association:
                cntlid = completion.result & 0xFFFF
                self._host.controllers[connect.subnqn, cntlid] = self._association
        request.completion = completion
        self.completed.append(completion)

    def _has_news(self) -> bool:
        return bool(self._released or self._association and self._association.is_ended())

    def _send(self, command: Command, hold: Collection[Op] = ()) -> tuple[Request, Exchange]:
        if not self._link:
            connect = connect_fields(command) or connect_fields(self._host.connect_command())
            assert connect
            self._association, identifier = self._host.create_connection(connect)
            self._link = fc.Link(self._port, identifier)
        request = Request(self._link.csn & 0xFFFF, command)
        exchange = self._link.send(command, hold)
        exchange.on_release = lambda: self._released.append((request, exchange))
        return request, exchange


class FcHost(Host):
    def __init__(self, nqn: str, hostid: bytes, subnqn: str, address: Address, transport: "Fc"):
        super().__init__(nqn, hostid, subnqn, address)
        self._transport = transport
        self._handle = next(transport.handles)
        self._queues: list[FcQueue] = []
        self._associations: list[_Association] = []
        self.controllers: dict[tuple[str, int], _Association] = {}

    @property
    def port(self) -> Port:
        port = self._transport.adapter_port(self.address)
        if not port.is_registered:
            port.register()
        return port

    def open(self, entries: int = 32, **options: int) -> FcQueue:
        assert not options, f"Fibre Channel has no {options}"
        self._queues.append(FcQueue(self))
        return self._queues[-1]

    def close(self) -> None:
        """Logs out, and with it any host that shares its handle: a port has only HOSTS."""
        while self._queues:
            self._queues.pop().fail_withheld()
        if not self._associations:
            return
        while self._associations:
            self._associations.pop().is_given_up = True
        port = self.port
        port.log.clear()
        port.lose_host(self._handle)
        # Until then the target refuses the handle.
        port.wait(lambda: (Event.HOST_RELEASED, self._handle) in port.log, "the host's release")

    def create_connection(self, connect: ConnectFields) -> tuple[_Association, int]:
        """Sends the link service that `connect` calls for. The number names the connection."""
        # So that responses of both forms occur.
        ratio = connect.sqsize // 4
        if connect.qid:
            association = self.controllers[connect.subnqn, connect.cntlid]
            request = fc.create_connection(association.id, connect.qid, connect.sqsize, ratio)
            return association, int.from_bytes(self._link_service(request)[32:40])
        fields = connect._asdict()
        del fields["qid"]
        response = self._link_service(fc.create_association(**fields, ratio=ratio))
        association = _Association(self.port, self._handle, int.from_bytes(response[32:40]))
        self._associations.append(association)
        return association, int.from_bytes(response[48:56])

    def _link_service(self, request: bytes) -> bytes:
        try:
            response = self.port.link_service(request, self._handle)
        except OSError as error:
            if error.errno == errno.ENOMEM:
                raise Rejected(INSUFFICIENT_RESOURCES) from error
            raise
        if response[0] == fc.REJECT:
            reason = response[33:35]
            require(response == fc.reject(request, *reason), "the reject is well formed")
            raise Rejected(reason)
        return response


@cache
def _has_bounce_buffers() -> bool:
    with open("/proc/cmdline", "rb") as arguments:
        return b"swiotlb=force" in arguments.read()


class Fc(Transport):
    """Each address has a port of the adapter, which a host registers unless the case has."""

    name = "fc"

    def __init__(self, slot: int) -> None:
        super().__init__(slot)
        self._ports: dict[Address, Port] = {}
        self.handles = itertools.cycle(range(HOSTS))

    @classmethod
    def set_up(cls) -> None:
        run("insmod", test_module("fc_adapter"))

    @classmethod
    def exit(cls, status: int) -> None:
        run("rmmod", "fc_adapter")
        sys.exit(status)

    @classmethod
    def held(cls) -> list[int]:
        """DMA mappings can be counted only in a guest where each takes some bounce buffers."""
        if not _has_bounce_buffers():
            return []
        with open("/sys/kernel/debug/swiotlb/io_tlb_used", "rb") as count:
            return [int(count.read())]

    def close(self) -> None:
        while self._ports:
            self._ports.popitem()[1].close()

    def address(self, number: int) -> Address:
        return port_address(self._service(number)), self._service(number)

    def port_attributes(self, address: Address) -> dict[str, object]:
        return {"addr_trtype": "fc", "addr_adrfam": "fc", "addr_traddr": address[0]}

    def host(self, nqn: str, hostid: bytes, subnqn: str, address: Address) -> FcHost:
        return FcHost(nqn, hostid, subnqn, address, self)

    def attach(self, **features: Any) -> Port:
        """Registers the first address's port, with `features` of `Port.register()`."""
        self.adapter.register(**features)
        return self.adapter

    def associate(self, subnqn: str, **features: Any) -> fc.Association:
        """Attaches, and returns an association on which a case can send any information unit."""
        return fc.Association(self.attach(**features), subnqn).start()

    @property
    def adapter(self) -> Port:
        return self.adapter_port(self.address(0))

    def adapter_port(self, address: Address) -> Port:
        if address not in self._ports:
            self._ports[address] = Port(int(address[0][-16:], 16))
        return self._ports[address]

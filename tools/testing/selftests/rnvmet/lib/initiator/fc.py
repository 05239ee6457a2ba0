# SPDX-License-Identifier: GPL-2.0
"""FC-NVMe-2 from the host's side: link services, associations and information units."""

import struct
from collections.abc import Collection
from typing import Any, NamedTuple

from . import command as commands
from .codes import CC_ENABLE, CC_ENTRY_SIZES, CSTS_READY, Property
from .command import Command
from .fc_adapter import Exchange, Op, Port
from .system import wait_until
from .tap import equal

HOSTNQN = "nqn.2026-01.org.example:fc-host"
HOSTID = bytes(range(1, 17))

REJECT = 1

WRITE_FLAG = 1
READ_FLAG = 2

# The status of a command that needs more than its Data Length.
DATA_TRANSFER_ERROR = 0x004


def payload(code: int, *descriptors: tuple[int, bytes]) -> bytes:
    items = b"".join(struct.pack(">II", tag, len(body)) + body for tag, body in descriptors)
    return struct.pack(">B3xI", code, len(items)) + items


def create_association(
    subnqn: str,
    *,
    hostnqn: str = HOSTNQN,
    hostid: bytes = HOSTID,
    cntlid: int = 0xFFFF,
    sqsize: int = 31,
    ratio: int = 8,
) -> bytes:
    names = hostnqn.encode(), subnqn.encode()
    body = struct.pack(">H38xHH4x16s256s256s432x", ratio, cntlid, sqsize, hostid, *names)
    return payload(3, (3, body))


def create_connection(association: int, qid: int = 1, sqsize: int = 31, ratio: int = 8) -> bytes:
    queue = struct.pack(">H38xHH4x", ratio, qid, sqsize)
    return payload(4, (7, association.to_bytes(8)), (4, queue))


def disconnect(association: int) -> bytes:
    return payload(5, (7, association.to_bytes(8)), (5, bytes(16)))


def accept(request: bytes, *descriptors: tuple[int, bytes]) -> bytes:
    return payload(2, (1, request[:4] + bytes(4)), *descriptors)


def reject(request: bytes, reason: int, explanation: int = 0) -> bytes:
    codes = struct.pack("xBB5x", reason, explanation)
    return payload(REJECT, (1, request[:4].ljust(8, b"\0")), (2, codes))


class Extended(NamedTuple):
    """An NVMe_ERSP."""

    ersp_result: int
    rsn: int
    transferred: int
    result: int
    sqhd: int
    cid: int
    status: int


def extended(exchange: Exchange) -> Extended | None:
    """The exchange's response, or None for an NVMe_RSP."""
    assert not exchange.wait().aborted, "the target aborted the exchange"
    if exchange.response == bytes(12):
        return None
    ersp_result, words, rsn, transferred = struct.unpack(">BxHII4x", exchange.response[:16])
    result, sqhd, cid, status = struct.unpack("<QH2xHH", exchange.response[16:])
    equal(words, 8)
    return Extended(ersp_result, rsn, transferred, result, sqhd, cid, status >> 1 & 0x7FF)


def status(exchange: Exchange) -> int:
    response = extended(exchange)
    assert not (response and response.ersp_result), response
    return response.status if response else 0


class Link:
    """Numbers and frames the commands of one connection."""

    def __init__(self, port: Port, identifier: int) -> None:
        self.port = port
        self.id = identifier
        self.csn = 0

    def unit(
        self,
        command: Command,
        *,
        csn: int | None = None,
        flags: int | None = None,
        category: int = 0,
        length: int | None = None,
    ) -> bytes:
        """An NVMe_CMND. Its command identifier is the low half of its sequence number."""
        csn = self.csn if csn is None else csn
        self.csn = (csn + 1) % 2**32
        if flags is None:
            flags = WRITE_FLAG if command.data else READ_FLAG if command.length else 0
        if length is None:
            length = len(command.data) or command.length
        header = struct.pack(">BBH2xBBQII", 0xFD, 0x28, 24, category, flags, self.id, csn, length)
        return header + command.sqe(csn & 0xFFFF, in_capsule=False) + bytes(8)

    def send(
        self, command: Command, hold: Collection[Op] = (), refuse: Collection[Op] = (), **fields: int
    ) -> Exchange:
        return self.port.send_command(self.unit(command, **fields), command.data, hold, refuse)


class Connection(Link):
    def __init__(self, association: "Association", identifier: int, qid: int, sqsize: int) -> None:
        super().__init__(association.port, identifier)
        self.association = association
        self.qid = qid
        self.sqsize = sqsize

    def run(self, command: Command) -> Exchange:
        """The command must succeed."""
        exchange = self.send(command)
        equal(status(exchange), 0)
        return exchange

    def result(self, command: Command) -> int:
        response = extended(self.run(command))
        return response.result if response else 0

    def connect_command(self, **changes: object) -> Command:
        fields: dict[str, Any] = {"qid": self.qid, "sqsize": self.sqsize}
        return commands.connect(**{**self.association.identity, **fields, **changes})


class Association:
    """Only the link service has been sent when this returns; `start` does the rest."""

    def __init__(
        self,
        port: Port,
        subnqn: str,
        host: int = 0,
        cntlid: int = 0xFFFF,
        sqsize: int = 31,
        hostid: bytes = HOSTID,
    ) -> None:
        self.port = port
        self.host = host
        self.identity = {"subnqn": subnqn, "hostnqn": HOSTNQN, "hostid": hostid, "cntlid": cntlid}
        request = create_association(subnqn, cntlid=cntlid, sqsize=sqsize, hostid=hostid)
        response = port.link_service(request, host)
        equal(response, accept(request, (7, response[32:40]), (6, response[48:56])))
        self.id = int.from_bytes(response[32:40])
        self.admin = Connection(self, int.from_bytes(response[48:56]), 0, sqsize)

    def connect(self, **changes: object) -> "Association":
        self.identity["cntlid"] = self.admin.result(self.admin.connect_command(**changes)) & 0xFFFF
        return self

    def enable(self) -> "Association":
        self.admin.run(commands.property_set(Property.CC, CC_ENABLE | CC_ENTRY_SIZES))
        read_status = commands.property_get(Property.CSTS)
        wait_until(lambda: self.admin.result(read_status) & CSTS_READY, "the controller")
        return self

    def start(self) -> "Association":
        return self.connect().enable()

    def create_connection(self, qid: int = 1, sqsize: int = 31, ratio: int = 8) -> Connection:
        request = create_connection(self.id, qid, sqsize, ratio)
        response = self.port.link_service(request, self.host)
        equal(response, accept(request, (6, response[32:40])))
        return Connection(self, int.from_bytes(response[32:40]), qid, sqsize)

    def queue(self, qid: int = 1, sqsize: int = 31, ratio: int = 8, cattr: int = 0) -> Connection:
        connection = self.create_connection(qid, sqsize, ratio)
        connection.run(connection.connect_command(cattr=cattr))
        return connection

    def is_disconnected(self) -> bool:
        """Whether the target's Disconnect has been seen."""
        return (self.host, disconnect(self.id)) in self.port.link_requests

    def expect_termination(self) -> None:
        """The target sends one Disconnect, and knows the connections no more."""
        self.port.wait(self.is_disconnected, "the target's Disconnect")
        self.expect_unknown()
        equal(self.port.link_requests.count((self.host, disconnect(self.id))), 1)

    def expect_unknown(self) -> None:
        late = self.admin.send(commands.keep_alive()).wait()
        equal((late.aborted, late.operations), (True, []))
        request = create_connection(self.id, 9)
        equal(self.port.link_service(request, self.host), reject(request, 0x40))

    def expect_alive(self) -> None:
        self.admin.run(commands.keep_alive())
        assert not self.is_disconnected()

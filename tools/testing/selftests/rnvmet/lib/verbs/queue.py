# SPDX-License-Identifier: GPL-2.0
"""Private data, capsules and descriptors on one connection (NVMe-oF 1.1a §7.3)."""

import struct
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from ..initiator.codes import Status
from ..initiator.command import Command, connect_fields
from ..initiator.queue import Closed, Completion, Queue, Rejected, Request, require
from ..initiator.system import PATIENCE
from ..initiator.tap import equal
from .endpoint import IWARP, Access, Endpoint, Event, Opcode, Region

IN_CAPSULE = 0x01
LAST_SEGMENT = 0x31
KEYED = 0x40
KEYED_INVALIDATE = 0x4F

_RESPONSE_SLOT = 64
_SEND_RING = 256 * 1024
# What the capsule of an I/O queue holds, unless its port is set otherwise.
_IN_CAPSULE_LIMIT = 4096
_OVERSIZED = 17 * 1024
_LAST_CONTROLLER = 0xFFEF
_MAX_ADMIN_SQSIZE = 255
# Fills a buffer for the target, to show what it has left alone.
_UNWRITTEN = b"\xee"


def private_data(qid=0, hsqsize=31, *, hrqsize=None, cntlid=0, recfmt=0) -> bytes:
    hrqsize = (hsqsize + 1) & 0xFFFF if hrqsize is None else hrqsize
    return struct.pack("<5H22x", recfmt, qid, hrqsize, hsqsize, cntlid)


def descriptor(identifier: int, address: int, length: int) -> bytes:
    return struct.pack("<QI3xB", address, length, identifier)


def keyed(address: int, length: int, key: int, identifier: int = KEYED) -> bytes:
    return struct.pack("<Q3sIB", address, length.to_bytes(3, "little"), key, identifier)


class Pointer(NamedTuple):
    """The descriptor in a command, and what follows the command in its capsule."""

    sgl: bytes
    tail: bytes = b""


def inline(data: bytes, offset: int = 0) -> Pointer:
    return Pointer(descriptor(IN_CAPSULE, offset, len(data)), b"\xee" * offset + data)


def whole(region: Region) -> Pointer:
    return Pointer(keyed(region.address, len(region.bytes), region.key))


def listed(*descriptors: bytes) -> Pointer:
    tail = b"".join(descriptors)
    return Pointer(descriptor(LAST_SEGMENT, 0, len(tail)), tail)


class RdmaQueue(Queue):
    """Unless `establish` has been called, its first command connects it, with `options`.

    `invalidated` maps the CID of each response to the key that it invalidated, or None.
    """

    def __init__(
        self, address: tuple[str, int], depth: int, tos: int, options: dict[str, int]
    ) -> None:
        super().__init__()
        self.endpoint = Endpoint(address, 2 * depth + 64, tos)
        self.invalidated: dict[int, int | None] = {}
        self._capsules = self.endpoint.register(bytes(_SEND_RING), Access.LOCAL_WRITE)
        self._responses = self.endpoint.register(bytes(depth * _RESPONSE_SLOT), Access.LOCAL_WRITE)
        self._depth = depth
        self._options = options
        self._outstanding: dict[int, tuple[Request, Region | None]] = {}
        self._arrived: deque[Completion] = deque()
        self._is_established = self._is_ended = self._is_io_queue = False
        self._next_capsule = 0
        self._last_cid = 0x100
        self._reposts = True
        self._spent = list(range(depth))

    def close(self) -> None:
        """Disconnects in order."""
        self._is_ended = True
        self.endpoint.close()

    def reset(self) -> None:
        """Puts the target's queue pair into its error state, by a Send that fits no buffer."""
        if self._is_established and not self._is_ended:
            # siw refuses the request if the connection has ended meanwhile.
            with suppress(OSError):
                self.send(bytes(_OVERSIZED))
            while self.endpoint.wait().kind != Event.CONNECTION:
                pass
        self.close()

    def establish(self, data: bytes, *, ird: int = 16, ord: int = 0, rnr_retries: int = 7) -> Event:
        event = self.endpoint.connect(data, ird, ord, rnr_retries)
        if event.code == Event.REJECTED:
            raise Rejected(event.private_data)
        equal(event.code, Event.ESTABLISHED)
        self._is_established, self._is_io_queue = True, any(data[2:4])
        self.post_receives()
        return event

    def withhold_receives(self) -> None:
        """From now on, each response uses up a receive."""
        self._reposts = False

    def post_receives(self) -> None:
        self._reposts = True
        while self._spent:
            slot = self._spent.pop()
            offset = slot * _RESPONSE_SLOT
            self.endpoint.post_receive(self._responses, offset, _RESPONSE_SLOT, slot + 1)

    def send(self, capsule: bytes) -> None:
        if self._next_capsule + len(capsule) > _SEND_RING:
            self._next_capsule = 0
        start = self._next_capsule
        self._next_capsule += len(capsule)
        self._capsules.bytes[start : self._next_capsule] = capsule
        self.endpoint.post(Opcode.SEND, self._capsules, start, len(capsule))

    def submit(self, command: Command, *, in_capsule: bool | None = None) -> Request:
        """By default, the data of the command travels through one keyed buffer."""
        assert not command.sgl, "a descriptor of one's own goes to submit_with()"
        if not self._is_established:
            self.establish(self._announcement(command), **self._options)
        if not (command.data or command.length):
            return self.submit_with(command, Pointer(keyed(0, 0, 0)))
        if in_capsule and self._is_io_queue and 0 < len(command.data) <= _IN_CAPSULE_LIMIT:
            return self.submit_with(command, inline(command.data))
        region = self.endpoint.register(command.data or _UNWRITTEN * command.length)
        return self.submit_with(command, whole(region), region if command.length else None)

    def submit_with(
        self, command: Command, pointer: Pointer, sink: Region | None = None
    ) -> Request:
        """The completion's data is taken from `sink`."""
        self._last_cid += 1
        request = Request(self._last_cid, command)
        self._outstanding[request.cid] = request, sink
        sqe = command.sqe(request.cid, in_capsule=False)
        self.send(sqe[:24] + pointer.sgl + sqe[40:] + pointer.tail)
        return request

    def execute_with(self, command: Command, pointer: Pointer) -> Completion:
        return self.wait(self.submit_with(command, pointer))

    def ok_with(self, command: Command, pointer: Pointer) -> Completion:
        return self.execute_with(command, pointer).expect(Status.SUCCESS)

    def has_input(self, within: float) -> bool:
        deadline = time.monotonic() + within
        while not (self._arrived or self._is_ended):
            try:
                event = self._next_event(max(deadline - time.monotonic(), 0))
            except TimeoutError:
                return False
            if event.kind == Event.CONNECTION:
                equal(event.code, Event.DISCONNECTED)
                self._is_ended = True
            # After a failed request, what matters is that the target notices.
            elif event.code == 0 and event.tag:
                self._on_response(event)
        return True

    def step(self) -> None:
        if not self.has_input(PATIENCE):
            raise TimeoutError("the target does not answer")
        if not self._arrived:
            raise Closed("the target has disconnected")
        completion = self._arrived.popleft()
        require(completion.cid in self._outstanding, f"CID {completion.cid:#x} is outstanding")
        request, sink = self._outstanding.pop(completion.cid)
        if sink and (completion.status == Status.SUCCESS or sink.bytes[:].strip(_UNWRITTEN)):
            completion = completion._replace(data=sink.bytes[:])
        request.completion = completion
        self.completed.append(completion)

    def _announcement(self, first: Command) -> bytes:
        """Private data that the target takes, so that it is Connect that meets a wrong field."""
        connect = connect_fields(first)
        if not connect:
            return private_data()
        if not connect.qid:
            return private_data(0, min(max(connect.sqsize, 31), _MAX_ADMIN_SQSIZE))
        cntlid = connect.cntlid if connect.cntlid <= _LAST_CONTROLLER else 0
        return private_data(connect.qid, self._depth - 1, cntlid=cntlid)

    def _next_event(self, seconds: float) -> Event:
        """siw starts to watch a socket only after it has sent its acceptance, and overlooks a first
        capsule that comes in between. An empty RDMA Write makes it look again."""
        if IWARP and self._next_capsule and not self.invalidated and seconds > 2:
            try:
                return self.endpoint.wait(2)
            except TimeoutError:
                print("# siw has overlooked the first capsule")
                self.endpoint.post(Opcode.WRITE, self._capsules, 0, 0)
        return self.endpoint.wait(seconds)

    def _on_response(self, event: Event) -> None:
        slot = event.tag - 1
        equal(event.length, 16)
        fields = struct.unpack_from("<QHHHH", self._responses.bytes, slot * _RESPONSE_SLOT)
        completion = Completion(*fields, data=b"")
        if completion.cid in self.invalidated:
            raise AssertionError(f"a second response for CID {completion.cid:#x}")
        self._arrived.append(completion)
        self.invalidated[completion.cid] = event.invalidated if event.has_invalidated else None
        self._spent.append(slot)
        if self._reposts:
            self.post_receives()

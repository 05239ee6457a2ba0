# SPDX-License-Identifier: GPL-2.0
"""Private data, capsules and descriptors on one connection (NVMe-oF 1.1a §7.3)."""

import struct
from typing import NamedTuple

from ..initiator.codes import Status
from ..initiator.command import Command
from ..initiator.queue import Completion
from ..initiator.tap import equal
from .endpoint import IWARP, Access, Endpoint, Event, Opcode, Region

IN_CAPSULE = 0x01
LAST_SEGMENT = 0x31
KEYED = 0x40
KEYED_INVALIDATE = 0x4F

_RESPONSE_SLOT = 64
_SEND_RING = 256 * 1024


class Rejected(Exception):
    """`args[0]` is the private data of the rejection."""


class Ended(Exception):
    """The target has disconnected."""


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


def in_capsule(data: bytes, offset: int = 0) -> Pointer:
    return Pointer(descriptor(IN_CAPSULE, offset, len(data)), b"\xee" * offset + data)


def whole(region: Region) -> Pointer:
    return Pointer(keyed(region.address, len(region.bytes), region.key))


def listed(*descriptors: bytes) -> Pointer:
    tail = b"".join(descriptors)
    return Pointer(descriptor(LAST_SEGMENT, 0, len(tail)), tail)


class Queue:
    """`invalidated` maps the CID of each response to the key that it invalidated, or None."""

    def __init__(self, address: tuple[str, int], depth: int) -> None:
        self.endpoint = Endpoint(address, 2 * depth + 64)
        self.invalidated: dict[int, int | None] = {}
        self._capsules = self.endpoint.register(bytes(_SEND_RING), Access.LOCAL_WRITE)
        self._responses = self.endpoint.register(bytes(depth * _RESPONSE_SLOT), Access.LOCAL_WRITE)
        self._completions: dict[int, Completion] = {}
        self._next_capsule = 0
        self._last_cid = 0x100
        self._reposts = True
        self._spent = list(range(depth))

    def close(self) -> None:
        self.endpoint.close()

    def establish(self, data: bytes, *, ird: int = 16, ord: int = 0, rnr_retries: int = 7) -> Event:
        event = self.endpoint.connect(data, ird, ord, rnr_retries)
        if event.code == Event.REJECTED:
            raise Rejected(event.private_data)
        equal(event.code, Event.ESTABLISHED)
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

    def submit(self, command: Command, pointer: Pointer | None = None) -> int:
        """Returns the CID. Without a pointer, the command has an empty Keyed Data Block."""
        sgl, tail = pointer or Pointer(keyed(0, 0, 0))
        self._last_cid += 1
        sqe = command.sqe(self._last_cid, in_capsule=False)
        self.send(sqe[:24] + sgl + sqe[40:] + tail)
        return self._last_cid

    def wait(self, cid: int) -> Completion:
        while cid not in self._completions:
            self._step()
        return self._completions.pop(cid)

    def execute(self, command: Command, pointer: Pointer | None = None) -> Completion:
        """Without a pointer, the data of the command travels through one keyed buffer."""
        if pointer or not (command.data or command.length):
            return self.wait(self.submit(command, pointer))
        region = self.endpoint.register(command.data or bytes(command.length))
        completion = self.wait(self.submit(command, whole(region)))
        return completion._replace(data=region.bytes[: command.length])

    def ok(self, command: Command, pointer: Pointer | None = None) -> Completion:
        return self.execute(command, pointer).expect(Status.SUCCESS)

    def wait_ended(self) -> list[Completion]:
        """Waits until the target disconnects, and returns the responses that nobody waited for."""
        try:
            while True:
                self._step()
        except Ended:
            return list(self._completions.values())

    def _next_event(self) -> Event:
        """siw starts to watch a socket only after it has sent its acceptance, and overlooks a first
        capsule that comes in between. An empty RDMA Write makes it look again."""
        if IWARP and self._next_capsule and not self.invalidated:
            try:
                return self.endpoint.wait(seconds=2)
            except TimeoutError:
                print("# siw has overlooked the first capsule")
                self.endpoint.post(Opcode.WRITE, self._capsules, 0, 0)
        return self.endpoint.wait()

    def _step(self) -> None:
        event = self._next_event()
        if event.kind == Event.CONNECTION:
            equal(event.code, Event.DISCONNECTED)
            raise Ended
        # After a failed request, what matters is that the target notices.
        if event.code == 0 and event.tag:
            self._on_response(event)

    def _on_response(self, event: Event) -> None:
        slot = event.tag - 1
        equal(event.length, 16)
        fields = struct.unpack_from("<QHHHH", self._responses.bytes, slot * _RESPONSE_SLOT)
        completion = Completion(*fields, data=b"")
        if completion.cid in self.invalidated:
            raise AssertionError(f"a second response for CID {completion.cid:#x}")
        self._completions[completion.cid] = completion
        self.invalidated[completion.cid] = event.invalidated if event.has_invalidated else None
        self._spent.append(slot)
        if self._reposts:
            self.post_receives()

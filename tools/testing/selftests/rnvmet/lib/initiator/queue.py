# SPDX-License-Identifier: GPL-2.0
"""A queue on any transport: commands go in, and completions come out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .codes import Status, describe
from .command import Command


class ProtocolError(Exception):
    """The target sent something that the specifications forbid."""


class Closed(Exception):
    """The target ended the connection."""


class Rejected(Closed):
    """The transport turned a connection away before Connect. `args[0]` has its bytes of reason."""


def require(condition: object, rule: str) -> None:
    if not condition:
        raise ProtocolError(rule)


class Completion(NamedTuple):
    result: int  # dwords 0 and 1
    sqhd: int | None  # None when the transport's short form of success stood in for the response
    sqid: int
    cid: int
    status_field: int
    data: bytes

    @property
    def status(self) -> int:
        return self.status_field >> 1 & 0x7FF

    @property
    def do_not_retry(self) -> bool:
        return bool(self.status_field >> 15)

    def expect(self, *statuses: int) -> "Completion":
        if self.status not in statuses:
            wanted = " or ".join(map(describe, statuses))
            raise WrongStatus(f"got {describe(self.status)}, expected {wanted}", self)
        return self


class WrongStatus(AssertionError):
    def __init__(self, message: str, completion: Completion) -> None:
        super().__init__(message)
        self.completion = completion


class Request:
    """A submitted command."""

    def __init__(self, cid: int, command: Command) -> None:
        self.cid = cid
        self.command = command
        # How many bytes the target has asked for. An RDMA host cannot tell.
        self.solicited = 0
        self.completion: Completion | None = None


class Queue(ABC):
    """`in_capsule` says how a command's data travels, where the transport leaves a choice."""

    def __init__(self) -> None:
        self.completed: list[Completion] = []

    @abstractmethod
    def submit(self, command: Command, *, in_capsule: bool | None = None) -> Request: ...

    @abstractmethod
    def step(self) -> None:
        """Waits for the next thing that the target sends, and handles it. May raise `Closed`."""

    @abstractmethod
    def has_input(self, within: float) -> bool:
        """Whether something for `step`, or the connection's end, comes within so many seconds."""

    @abstractmethod
    def close(self) -> None: ...

    def reset(self) -> None:
        """Closes as abruptly as the transport can."""
        self.close()

    def withhold(self, command: Command) -> tuple[Request, Callable[[], None]]:
        """Returns once the target has asked for the data, with a function that sends it."""
        raise NotImplementedError("this transport's host cannot keep data back")

    def submit_all(
        self, commands: Sequence[Command], *, in_capsule: bool | None = None
    ) -> Sequence[Request]:
        return [self.submit(command, in_capsule=in_capsule) for command in commands]

    def wait(self, request: Request) -> Completion:
        while request.completion is None:
            self.step()
        return request.completion

    def execute(self, command: Command, *, in_capsule: bool | None = None) -> Completion:
        return self.wait(self.submit(command, in_capsule=in_capsule))

    def execute_all(self, commands: Sequence[Command], depth: int = 16) -> list[Completion]:
        """Runs independent commands, `depth` of them at a time."""
        completions = []
        for first in range(0, len(commands), depth):
            requests = self.submit_all(commands[first : first + depth])
            completions += [self.wait(request) for request in requests]
        return completions

    def ok(self, command: Command, *, in_capsule: bool | None = None) -> Completion:
        return self.execute(command, in_capsule=in_capsule).expect(Status.SUCCESS)

    def fails(self, command: Command, *statuses: int, in_capsule: bool | None = None) -> Completion:
        return self.execute(command, in_capsule=in_capsule).expect(*statuses)

    def stays_pending(self, request: Request, seconds: float = 0.3) -> bool:
        while request.completion is None and self.has_input(seconds):
            self.step()
        return request.completion is None

    def wait_ended(self) -> None:
        """Handles what still arrives until the target ends the connection."""
        try:
            while True:
                self.step()
        except Closed:
            return

    def wait_closed(self) -> None:
        """Waits for the end of the connection, before which nothing may arrive."""
        try:
            self.step()
        except Closed:
            return
        raise ProtocolError(f"expected the connection to end, got {self.completed[-1][:5]}")

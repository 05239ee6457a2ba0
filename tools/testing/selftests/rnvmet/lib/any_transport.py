# SPDX-License-Identifier: GPL-2.0
"""One interface to the test hosts of all three transports. `Session` is that of this run's."""

import errno
import os
import struct
from collections.abc import Callable

from .initiator import command, fc, fc_fixture, fixture
from .initiator.codes import CC_ENABLE, CC_ENTRY_SIZES, Property, Status
from .initiator.connection import Closed
from .initiator.fc_adapter import HOSTS, Event, Exchange
from .initiator.fixture import SUBNQN
from .initiator.queue import Completion

TRANSPORT = os.environ.get("RNVMET_TRANSPORT", "tcp")
# Small queues have few buffers.
SQSIZE = 3


class Refused(Exception):
    """The target has turned a connection away or ended it, and the host may try again."""


def accepted(completion: Completion) -> Completion:
    if completion.status != Status.SUCCESS and not completion.do_not_retry:
        raise Refused(completion)
    return completion.expect(Status.SUCCESS)


class _Session:
    """An association. `open(qid)` makes a connection, and `execute(qid, command)` uses it."""

    def __init__(self, target) -> None:
        self.target = target
        self.cntlid = 0xFFFF
        self.queues = {}

    def connect(self, qid: int) -> None:
        self.open(qid)
        sqsize = SQSIZE if qid else 31
        request = command.connect(
            SUBNQN, fc.HOSTNQN, fc.HOSTID, qid=qid, sqsize=sqsize, cntlid=self.cntlid
        )
        self.cntlid = accepted(self.execute(qid, request)).result & 0xFFFF
        if qid == 0:
            self.ok(0, command.property_set(Property.CC, CC_ENABLE | CC_ENTRY_SIZES))

    def start(self):
        self.connect(0)
        self.connect(1)
        return self

    def ok(self, qid: int, request: command.Command) -> Completion:
        return self.execute(qid, request).expect(Status.SUCCESS)

    def submit(self, qid: int, request: command.Command) -> Callable[[], object]:
        """Sends a command that has no data, and returns a function that waits for its success."""
        queue = self.queues[qid]
        handle = queue.submit(request)
        return lambda: queue.wait(handle).expect(Status.SUCCESS)

    def close(self) -> None:
        while self.queues:
            self.queues.popitem()[1].close()


class _Tcp(_Session):
    def open(self, qid: int) -> None:
        try:
            self.queues[qid] = self.target.host.open()
        except Closed as error:
            raise Refused from error

    def execute(self, qid: int, request: command.Command) -> Completion:
        try:
            return self.queues[qid].execute(request)
        except Closed as error:
            raise Refused from error


class _Rdma(_Session):
    def open(self, qid: int) -> None:
        sqsize = SQSIZE if qid else 31
        self.queues[qid] = self.target.host.open(sqsize + 1)
        try:
            self.queues[qid].establish(
                verbs.private_data(qid, sqsize, cntlid=self.cntlid if qid else 0)
            )
        except verbs.Rejected as error:
            raise Refused from error

    def execute(self, qid: int, request: command.Command) -> Completion:
        try:
            return self.queues[qid].execute(request)
        except verbs.Ended as error:
            raise Refused from error


class _Fc(_Session):
    _REJECT, _INSUFFICIENT_RESOURCES = 1, 0x43

    def __init__(self, target) -> None:
        super().__init__(target)
        if not hasattr(target, "attached"):
            target.attached = target.attach()
            target.free_hosts = list(range(HOSTS))
        self.port = target.port
        self.id = None
        self.host = target.free_hosts.pop()

    def open(self, qid: int) -> None:
        if qid:
            response = self._link_service(fc.create_connection(self.id, qid, SQSIZE, 1))
            self.queues[qid] = fc.Connection(self, int.from_bytes(response[32:40]), qid, SQSIZE)
        else:
            response = self._link_service(fc.create_association(SUBNQN))
            self.id = int.from_bytes(response[32:40])
            self.queues[0] = fc.Connection(self, int.from_bytes(response[48:56]), 0, 31)

    def _link_service(self, request: bytes) -> bytes:
        try:
            response = self.port.link_service(request, self.host)
        except OSError as error:
            if error.errno == errno.ENOMEM:
                raise Refused from error
            raise
        if response[0] == self._REJECT:
            assert response == fc.reject(request, self._INSUFFICIENT_RESOURCES), response.hex()
            raise Refused
        return response

    def execute(self, qid: int, request: command.Command) -> Completion:
        return self._completion(self.queues[qid].send(request))

    def submit(self, qid: int, request: command.Command) -> Callable[[], object]:
        exchange = self.queues[qid].send(request)
        return lambda: self._completion(exchange).expect(Status.SUCCESS)

    @staticmethod
    def _completion(exchange: Exchange) -> Completion:
        exchange.wait()
        if exchange.aborted:
            raise Refused
        entry = exchange.response[16:] or bytes(16)
        return Completion(*struct.unpack("<QHHHH", entry), exchange.received)

    def close(self) -> None:
        self.port.log.clear()
        self.port.lose_host(self.host)
        # Until then the target refuses the handle.
        self.port.wait(lambda: (Event.HOST_RELEASED, self.host) in self.port.log, "the host's release")
        self.target.free_hosts.append(self.host)


if TRANSPORT == "rdma":
    # It loads a library that only this transport needs.
    from .verbs import fixture as verbs_fixture
    from .verbs import queue as verbs

    Session, main = _Rdma, verbs_fixture.main
elif TRANSPORT == "fc":
    Session, main = _Fc, fc_fixture.main
else:
    Session, main = _Tcp, fixture.main

# SPDX-License-Identifier: GPL-2.0
"""A host and its associations (NVMe-oF 1.1a §4.4)."""

from . import command
from .codes import (
    CC_ENABLE,
    CC_ENTRY_SIZES,
    CC_SHUTDOWN_NORMAL,
    CSTS_FATAL,
    CSTS_READY,
    CSTS_SHUTDOWN_COMPLETE,
    CSTS_SHUTDOWN_MASK,
    DISCOVERY_NQN,
    Cns,
    Log,
    Property,
)
from .command import Command
from .connection import Closed, Connection
from .queue import Queue
from .structures import Controller, DiscoveryLog, Namespace
from .system import wait_until

Address = tuple[str, int]


class Host:
    """An identity, with the subsystem and address that it uses by default."""

    def __init__(self, nqn: str, hostid: bytes, subnqn: str, address: Address) -> None:
        self.nqn = nqn
        self.hostid = hostid
        self.subnqn = subnqn
        self.address = address
        self._connections: list[Connection] = []

    def close(self) -> None:
        for connection in self._connections:
            connection.close()

    def dial(self) -> Connection:
        """A TCP connection on which nothing has been sent."""
        self._connections.append(Connection(self.address))
        return self._connections[-1]

    def open(self, *, digests: int = 0, hpda: int = 0, maxr2t: int = 0) -> Queue:
        """A connection that is ready for Connect."""
        connection = self.dial()
        connection.initialize(digests=digests, hpda=hpda, maxr2t=maxr2t)
        return Queue(connection)

    def connect_command(self, **fields: int) -> Command:
        return command.connect(self.subnqn, self.nqn, self.hostid, **fields)

    def associate(self, *, enable: bool = True, digests: int = 0, **fields: int) -> "Association":
        """Connects an admin queue. `fields` are those of `command.connect()`."""
        return self._associate(self.subnqn, enable, digests, fields)

    def discover(self, *, enable: bool = True, digests: int = 0, **fields: int) -> "Association":
        return self._associate(DISCOVERY_NQN, enable, digests, fields)

    def _associate(
        self, subnqn: str, enable: bool, digests: int, fields: dict[str, int]
    ) -> "Association":
        admin = self.open(digests=digests)
        response = admin.ok(command.connect(subnqn, self.nqn, self.hostid, **fields))
        association = Association(self, subnqn, admin, response.result & 0xFFFF)
        if enable:
            association.enable()
        return association


class Association:
    def __init__(self, host: Host, subnqn: str, admin: Queue, cntlid: int) -> None:
        self.host = host
        self.subnqn = subnqn
        self.admin = admin
        self.cntlid = cntlid
        self._cc = 0 if subnqn == DISCOVERY_NQN else CC_ENTRY_SIZES

    def get(self, offset: int) -> int:
        return self.admin.ok(command.property_get(offset)).result

    def configure(self, bits: int) -> None:
        """Writes CC with `bits` and the right queue entry sizes."""
        self.admin.ok(command.property_set(Property.CC, self._cc | bits))

    def enable(self) -> None:
        self.configure(CC_ENABLE)
        self._await_status(CSTS_READY, CSTS_READY)

    def reset(self) -> None:
        self.configure(0)
        self._await_status(CSTS_READY, 0)

    def shut_down(self, how: int = CC_SHUTDOWN_NORMAL) -> None:
        self.configure(CC_ENABLE | how)
        self._await_status(CSTS_SHUTDOWN_MASK, CSTS_SHUTDOWN_COMPLETE)

    def has_failed(self) -> bool:
        """Whether CSTS.CFS is set or the admin connection has ended."""
        try:
            return bool(self.get(Property.CSTS) & CSTS_FATAL)
        except Closed:
            return True

    def connect_command(self, qid: int = 1, **fields: int) -> Command:
        fields = {"qid": qid, "cntlid": self.cntlid, **fields}
        return command.connect(self.subnqn, self.host.nqn, self.host.hostid, **fields)

    def io_queue(
        self, qid: int = 1, *, digests: int = 0, hpda: int = 0, maxr2t: int = 0, **fields: int
    ) -> Queue:
        queue = self.host.open(digests=digests, hpda=hpda, maxr2t=maxr2t)
        queue.ok(self.connect_command(qid, **fields))
        return queue

    def identify(self) -> Controller:
        return Controller(self.admin.ok(command.identify(Cns.CONTROLLER)).data)

    def namespace(self, nsid: int = 1) -> Namespace:
        return Namespace(self.admin.ok(command.identify(Cns.NAMESPACE, nsid)).data)

    def feature(self, fid: int, nsid: int = 0) -> int:
        return self.admin.ok(command.get_feature(fid, nsid=nsid)).result

    def log(self, lid: int, length: int, offset: int = 0, *, retain_event: bool = False) -> bytes:
        return self.admin.ok(command.get_log(lid, length, offset, retain_event=retain_event)).data

    def discovery_log(self) -> DiscoveryLog:
        records = DiscoveryLog(self.log(Log.DISCOVERY, 1024, retain_event=True)).numrec
        return DiscoveryLog(self.log(Log.DISCOVERY, 1024 * (records + 1)))

    def _await_status(self, mask: int, value: int) -> None:
        wait_until(lambda: self.get(Property.CSTS) & mask == value, f"CSTS {value:#x}")

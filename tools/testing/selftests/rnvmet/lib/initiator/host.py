# SPDX-License-Identifier: GPL-2.0
"""A host and its associations (NVMe-oF 1.1a §4.4)."""

from abc import ABC, abstractmethod
from collections.abc import Callable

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
from .queue import Closed, Queue
from .structures import Controller, DiscoveryLog, Namespace
from .system import wait_until

# A transport address, and a number that tells the ports at it apart.
Address = tuple[str, int]

_CONNECT_FIELDS = {"qid", "cntlid", "sqsize", "cattr", "kato", "recfmt"}


class Host(ABC):
    """An identity, with the subsystem and address that it uses by default."""

    def __init__(self, nqn: str, hostid: bytes, subnqn: str, address: Address) -> None:
        self.nqn = nqn
        self.hostid = hostid
        self.subnqn = subnqn
        self.address = address
        self._closers: list[Callable[[], None]] = []

    def close(self) -> None:
        """Drops all its connections. It can then make new ones."""
        while self._closers:
            self._closers.pop(0)()

    @abstractmethod
    def open(self, entries: int = 32, **options: int) -> Queue:
        """A queue that is ready for Connect. `options` are the transport's own."""

    def connect_command(self, **fields: int) -> Command:
        return command.connect(self.subnqn, self.nqn, self.hostid, **fields)

    def connect(self, subnqn: str, **settings: int) -> Queue:
        """`settings` are fields of `command.connect()`, and options of `open()`."""
        fields = {name: settings.pop(name) for name in _CONNECT_FIELDS & settings.keys()}
        queue = self.open(fields.get("sqsize", 31) + 1, **settings)
        queue.ok(command.connect(subnqn, self.nqn, self.hostid, **fields))
        return queue

    def associate(self, *, enable: bool = True, **settings: int) -> "Association":
        """Connects an admin queue."""
        return self._associate(self.subnqn, enable, settings)

    def discover(self, *, enable: bool = True, **settings: int) -> "Association":
        return self._associate(DISCOVERY_NQN, enable, settings)

    def _associate(self, subnqn: str, enable: bool, settings: dict[str, int]) -> "Association":
        admin = self.connect(subnqn, **settings)
        association = Association(self, subnqn, admin, admin.completed[0].result & 0xFFFF)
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

    def io_queue(self, qid: int = 1, **settings: int) -> Queue:
        return self.host.connect(self.subnqn, qid=qid, cntlid=self.cntlid, **settings)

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

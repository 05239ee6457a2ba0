# SPDX-License-Identifier: GPL-2.0
"""A fresh target for each case, on any transport: one port, one subsystem, one namespace."""

import os
import random
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from importlib import import_module

from . import tap
from .configfs import Node, Tree
from .host import Address, Host
from .mapper import MappedDisk
from .system import SLOWNESS, Background, KernelLog, NullDisk, wait_until
from .transport import Transport

TRANSPORT = os.environ.get("RNVMET_TRANSPORT", "tcp")
SUBNQN = "nqn.2026-01.org.example:wire"
PORTID = 700
DISK_MIB = 8
DISK_BLOCKS = DISK_MIB * 2048

# Each is imported only when it is used: RDMA's loads a library that has to be built.
_TRANSPORTS = {"tcp": (".tcp", "Tcp"), "rdma": ("..verbs.rdma", "Rdma"), "fc": (".fc_host", "Fc")}

_generator = random.Random(0)
_waiting: set[tap.Case] = set()
_alone: set[tap.Case] = set()


def noise(length: int) -> bytes:
    """Bytes that no earlier call returned, so that old disk contents cannot pass for them."""
    return _generator.randbytes(length)


def transport_case(*transports: str) -> Callable[[tap.Case], tap.Case]:
    """Registers a case on those transports. On the others it does not exist."""
    return tap.case if TRANSPORT in transports else lambda function: function


tcp_case = transport_case("tcp")


def waits(case: tap.Case) -> tap.Case:
    """Marks a case that mostly waits for the clock. Such cases run while the others do.

    Each has a target with names and addresses of its own. So it must take those from the target,
    and rely on nothing that the whole module shares, such as its object counts.
    """
    _waiting.add(case)
    return case


def alone(case: tap.Case) -> tap.Case:
    """Marks a case that relies on what the module shares. It starts when no other is running."""
    _alone.add(case)
    return case


class Target:
    """What a case works with. All that it makes through here is removed after it.

    `disk` backs namespace 1, has 512-byte blocks and keeps its contents between cases.
    Targets that exist at the same time differ in the `suffix` of their names.
    """

    def __init__(self, transport: Transport, disk: NullDisk) -> None:
        slot = transport.slot
        self.suffix = f"_{slot}" if slot else ""
        self._hosts = 0
        self.transport = transport
        self.disk = disk
        with ExitStack() as stack:
            self._disks = stack.enter_context(ExitStack())
            self.tree = stack.enter_context(closing(Tree()))
            stack.callback(transport.close)
            self.subsystem = self.tree.subsystem(SUBNQN + self.suffix)
            self.namespace = self.tree.namespace(self.subsystem, 1, disk.path)
            self.port = self._make_port(PORTID + slot, self.address())
            self.export = self.port.link("subsystems", self.subsystem)
            self._stack = stack.pop_all()
        self.host = self.new_host()

    def close(self) -> None:
        self._stack.close()

    def address(self, number: int = 0) -> Address:
        """That of `port`, or with a number from 1 to 9 one for `new_port`."""
        return self.transport.address(number)

    def new_host(self, subnqn: str | None = None, address: Address | None = None) -> Host:
        """A host with a name and an identifier of its own."""
        self._hosts += 1
        nqn = f"nqn.2026-01.org.example:host{self.suffix}-{self._hosts}"
        subnqn, address = subnqn or self.subsystem.name, address or self.address()
        host = self.transport.host(nqn, noise(16), subnqn, address)
        return self._stack.enter_context(closing(host))

    def same_host(self) -> Host:
        """`host` once more, with connections that can be closed apart from its others."""
        host = self.new_host()
        host.nqn, host.hostid = self.host.nqn, self.host.hostid
        return host

    def new_port(self, address: Address, **attributes: object) -> Node:
        """Another port that exports the subsystem. Its ID is the number in its address."""
        port = self._make_port(address[1], address, **attributes)
        port.link("subsystems", self.subsystem)
        return port

    def host_of_new_port(self, number: int, **attributes: object) -> Host:
        self.new_port(self.address(number), **attributes)
        return self.new_host(address=self.address(number))

    def new_disk(self, nsid: int, **settings: int) -> NullDisk:
        """Another null_blk device, exported as namespace `nsid`."""
        disk = self._make_disk(nsid, **settings)
        self.tree.namespace(self.subsystem, nsid, disk.path)
        return disk

    def new_delayed_disk(self, nsid: int, milliseconds: int) -> NullDisk:
        """The same behind dm-delay. A slow null_blk would first be searched for partitions."""
        disk = self._make_disk(nsid, blocksize=512, memory_backed=1)
        table = f"0 {DISK_BLOCKS} delay {disk.path} 0 {milliseconds}"
        device = self._disks.enter_context(closing(MappedDisk(disk.name, table)))
        self.tree.namespace(self.subsystem, nsid, device.path)
        return disk

    def mapped_disk(self, first: int = 0) -> MappedDisk:
        """`disk` from block `first` on, through a device that can be suspended."""
        table = f"0 {DISK_BLOCKS - first} linear {self.disk.path} {first}"
        return self._disks.enter_context(closing(MappedDisk(f"wire{self.suffix}", table)))

    def kernel_log(self) -> KernelLog:
        return self._stack.enter_context(closing(KernelLog()))

    def _make_disk(self, nsid: int, **settings: int) -> NullDisk:
        disk = NullDisk(f"wire{nsid}{self.suffix}", **{"size": DISK_MIB, **settings})
        return self._disks.enter_context(closing(disk))

    def _make_port(self, portid: int, address: Address, **attributes: object) -> Node:
        attributes = self.transport.port_attributes(address) | attributes
        return self.tree.make(f"ports/{portid}", **attributes)


class _Runner:
    """Calls a case on a new target. Those in `early` start at once, and a call awaits their end."""

    def __init__(self, transport: type[Transport], disks: ExitStack, early: list[tap.Case]):
        self._transport = transport
        self._disks = disks
        self._disk = self._new_disk(0)
        self._idle = transport.held()
        # All targets come first, so that no case's timers run while another's is made.
        targets = {case: Target(transport(n), self._new_disk(n)) for n, case in enumerate(early, 1)}
        self._started = {case: Background(partial(_run, case, t)) for case, t in targets.items()}

    def __call__(self, case: tap.Case) -> None:
        if case in _alone:
            for started in self._started.values():
                started.join()
        if case in self._started:
            self._started[case].finish(None)
        else:
            _run(case, Target(self._transport(0), self._disk))
        if not any(started.is_alive() for started in self._started.values()):
            wait_until(self._is_released, "the adapter's objects to be released")

    def _new_disk(self, slot: int) -> NullDisk:
        disk = NullDisk(f"first{slot}", size=DISK_MIB, blocksize=512, memory_backed=1, discard=1)
        return self._disks.enter_context(closing(disk))

    def _is_released(self) -> bool:
        return all(map(int.__le__, self._transport.held(), self._idle))


def _run(case: tap.Case, target: Target) -> None:
    with closing(target):
        case(target)


def main(transport_name: str = TRANSPORT) -> None:
    """Runs the calling program's cases, or those named on the command line."""
    cases = sorted(tap.select(sys.argv[1:]), key=_waiting.__contains__)
    # On a slow kernel they would keep each other from meeting their deadlines.
    early = [case for case in cases if case in _waiting and SLOWNESS == 1]
    module, name = _TRANSPORTS[transport_name]
    transport = getattr(import_module(module, __package__), name)
    transport.set_up()
    with ExitStack() as disks:
        passed = tap.run(cases, _Runner(transport, disks, early))
    transport.exit(0 if passed else 1)

# SPDX-License-Identifier: GPL-2.0
"""A fresh target for each case: one port, one subsystem, one namespace."""

import random
import sys
from contextlib import ExitStack, closing

from . import tap
from .configfs import Node, Tree
from .host import Address, Host
from .system import KernelLog, NullDisk

SUBNQN = "nqn.2026-01.org.example:wire"
PORTID = 700
ADDRESS = ("127.0.0.1", 4470)
DISK_MIB = 8
DISK_BLOCKS = DISK_MIB * 2048

_generator = random.Random(0)


def noise(length: int) -> bytes:
    """Bytes that no earlier call returned, so that old disk contents cannot pass for them."""
    return _generator.randbytes(length)


class Target:
    """What a case works with. All that it makes through here is removed after it.

    `disk` backs namespace 1, has 512-byte blocks and keeps its contents between cases.
    """

    def __init__(self, stack: ExitStack, disk: NullDisk) -> None:
        self._stack = stack
        self._disks = stack.enter_context(ExitStack())
        self._hosts = 0
        self.disk = disk
        self.tree = stack.enter_context(closing(Tree()))
        self.subsystem = self.tree.subsystem(SUBNQN)
        self.namespace = self.tree.namespace(self.subsystem, 1, disk.path)
        self.port = self.tree.tcp_port(PORTID, ADDRESS)
        self.export = self.port.link("subsystems", self.subsystem)
        self.host = self.new_host()

    def new_host(self, subnqn: str = SUBNQN, address: Address = ADDRESS) -> Host:
        """A host with a name and an identifier of its own."""
        self._hosts += 1
        nqn = f"nqn.2026-01.org.example:host{self._hosts}"
        host = Host(nqn, noise(16), subnqn, address)
        return self._stack.enter_context(closing(host))

    def new_port(self, address: Address, **attributes: object) -> Node:
        """Another port that exports the subsystem. Its ID is its TCP port number."""
        port = self.tree.tcp_port(address[1], address, **attributes)
        port.link("subsystems", self.subsystem)
        return port

    def new_disk(self, nsid: int, **settings: int) -> NullDisk:
        """Another null_blk device, exported as namespace `nsid`."""
        disk = NullDisk(f"wire{nsid}", **{"size": DISK_MIB, **settings})
        self._disks.enter_context(closing(disk))
        self.tree.namespace(self.subsystem, nsid, disk.path)
        return disk

    def kernel_log(self) -> KernelLog:
        return self._stack.enter_context(closing(KernelLog()))


def main() -> None:
    """Runs the calling program's cases, or those named on the command line."""
    cases = tap.select(sys.argv[1:])
    disk = NullDisk("wire1", size=DISK_MIB, blocksize=512, memory_backed=1, discard=1)

    def run(case: tap.Case) -> None:
        with ExitStack() as stack:
            case(Target(stack, disk))

    with closing(disk):
        passed = tap.run(cases, run)
    sys.exit(0 if passed else 1)

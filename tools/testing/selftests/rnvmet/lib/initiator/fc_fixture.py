# SPDX-License-Identifier: GPL-2.0
"""A fresh target for each case, behind a port of the test adapter."""

import os
import sys
from contextlib import ExitStack, closing
from typing import Any

from . import tap
from .configfs import Node, Tree
from .fc import Association
from .fc_adapter import Port
from .fixture import DISK_BLOCKS, DISK_MIB, SUBNQN
from .system import NullDisk, test_module, wait_until

_MODULE = test_module("fc_adapter")


def _shell(command: str) -> None:
    if os.system(command):
        raise OSError(f"{command} failed")


def _mapped_slots() -> int:
    """With swiotlb=force, every DMA mapping takes some."""
    with open("/sys/kernel/debug/swiotlb/io_tlb_used", "rb") as count:
        return int(count.read())


class Target:
    """`disk` backs namespace 1. `port` is the adapter's, and is registered by `attach`."""

    def __init__(self, stack: ExitStack, disk: NullDisk) -> None:
        self._stack = stack
        self._disks = stack.enter_context(ExitStack())
        self.disk = disk
        self.tree = stack.enter_context(closing(Tree()))
        self.subsystem = self.tree.subsystem(SUBNQN)
        self.tree.namespace(self.subsystem, 1, disk.path)
        self.port = self.new_port(0x2001)
        self.export = self.configure(1, self.port.address).link("subsystems", self.subsystem)

    def new_port(self, name: int) -> Port:
        return self._stack.enter_context(closing(Port(name)))

    def configure(self, portid: int, address: str, family: str = "fc") -> Node:
        attributes = {"addr_trtype": "fc", "addr_adrfam": family, "addr_traddr": address}
        return self.tree.make(f"ports/{portid}", **attributes)

    def attach(self, **features: Any) -> Port:
        self.port.register(**features)
        return self.port

    def associate(self, **features: int) -> Association:
        """Registers the port, and returns an association with an enabled controller."""
        return Association(self.attach(**features), SUBNQN).start()

    def stall_namespace(self, nsid: int) -> None:
        """Exports `disk` once more, through a device that holds all I/O until `resume`."""
        _shell(f"dmsetup create stalled --table '0 {DISK_BLOCKS} linear {self.disk.path} 0'")
        self._disks.callback(_shell, "dmsetup remove --retry stalled")
        self.tree.namespace(self.subsystem, nsid, "/dev/mapper/stalled")
        _shell("dmsetup suspend stalled")
        self._stack.callback(self.resume)

    def resume(self) -> None:
        _shell("dmsetup resume stalled")


def main() -> None:
    """Runs the calling program's cases. None may leave a DMA mapping behind."""
    cases = tap.select(sys.argv[1:])
    _shell(f"insmod {_MODULE}")
    disk = NullDisk("fc1", size=DISK_MIB, blocksize=512, memory_backed=1)
    idle = _mapped_slots()

    def run(case: tap.Case) -> None:
        with ExitStack() as stack:
            case(Target(stack, disk))
        wait_until(lambda: _mapped_slots() <= idle, "the DMA mappings to go")

    with closing(disk):
        passed = tap.run(cases, run)
    _shell("rmmod fc_adapter")
    sys.exit(0 if passed else 1)

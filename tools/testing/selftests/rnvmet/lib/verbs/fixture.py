# SPDX-License-Identifier: GPL-2.0
"""A fresh target for each case, behind the adapter of transport_rdma.sh."""

import os
import re
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, closing

from ..initiator import command, tap
from ..initiator.codes import DISCOVERY_NQN
from ..initiator.configfs import Node, Tree
from ..initiator.fixture import DISK_MIB, SUBNQN, noise
from ..initiator.host import Address, Association, Host
from ..initiator.system import NullDisk, wait_until
from .queue import Queue, private_data

ADDRESS = ("192.0.2.1", 4470)
IPV6_ADDRESS = "2001:db8::1"


def shell(commands: str) -> list[str]:
    """The command that runs `commands` with the functions of the shell library."""
    library = os.path.join(os.path.dirname(__file__), "../lib.sh")
    return ["env", "RNVMET_TRANSPORT=rdma", "bash", "-ec", f". {library}; {commands}"]


def resources() -> Counter:
    """How many objects of each kind the adapters have, whoever owns them."""
    counts = Counter()
    for kind, count in re.findall(r"(\w+) (\d+)", subprocess.getoutput("rdma resource show")):
        counts[kind] += int(count)
    return counts


class RdmaHost(Host):
    def open(self, depth: int = 32) -> Queue:
        """A queue pair that is not connected."""
        self._connections.append(Queue(self.address, depth))
        return self._connections[-1]

    def associate(self, subnqn: str = SUBNQN, **fields: int) -> Association:
        admin = self.open()
        admin.establish(private_data())
        response = admin.ok(command.connect(subnqn, self.nqn, self.hostid, **fields))
        association = Association(self, subnqn, admin, response.result & 0xFFFF)
        association.enable()
        return association

    def discover(self) -> Association:
        return self.associate(DISCOVERY_NQN)

    def io_queue(self, association=None, qid: int = 1, sqsize: int = 31, **options: int) -> Queue:
        """An I/O queue, by default of a new association. `options` go to `Queue.establish()`."""
        association = association or self.associate()
        queue = self.open(sqsize + 1)
        queue.establish(private_data(qid, sqsize, cntlid=association.cntlid), **options)
        queue.ok(association.connect_command(qid, sqsize=sqsize))
        return queue


class Target:
    """What a case works with. `disk` backs namespace 1 and has 512-byte blocks."""

    def __init__(self, stack: ExitStack, disk: NullDisk) -> None:
        self._stack = stack
        self._hosts = 0
        self.disk = disk
        self.tree = stack.enter_context(closing(Tree()))
        self.subsystem = self.tree.subsystem(SUBNQN)
        self.tree.namespace(self.subsystem, 1, disk.path)
        self.port = self.new_port(ADDRESS)
        self.host = self.new_host()

    def new_host(self, address: Address = ADDRESS) -> RdmaHost:
        self._hosts += 1
        host = RdmaHost(f"nqn.2026-01.org.example:host{self._hosts}", noise(16), SUBNQN, address)
        return self._stack.enter_context(closing(host))

    def new_port(self, address: Address, **attributes: object) -> Node:
        """A port that exports the subsystem."""
        port = self.tree.make(
            f"ports/{address[1]}",
            addr_trtype="rdma",
            addr_adrfam="ipv6" if ":" in address[0] else "ipv4",
            addr_traddr=address[0],
            addr_trsvcid=address[1],
            **attributes,
        )
        port.link("subsystems", self.subsystem)
        return port

    def host_of_new_port(self, number: int, **attributes: object) -> RdmaHost:
        address = (ADDRESS[0], ADDRESS[1] + number)
        self.new_port(address, **attributes)
        return self.new_host(address)


def _held() -> list[int]:
    """Completion queues stay in the adapter's pool, and libibverbs keeps its context."""
    counts = resources()
    return [counts[kind] for kind in ("qp", "cm_id", "mr", "srq")]


def main() -> None:
    """Runs the calling program's cases. None may leave anything behind on the adapter."""
    cases = tap.select(sys.argv[1:])
    subprocess.run(shell(f"transport_setup; add_address 0 {IPV6_ADDRESS}/64 nodad"), check=True)
    disk = NullDisk("wire1", size=DISK_MIB, blocksize=512, memory_backed=1, discard=1)
    before = _held()

    def run(case: tap.Case) -> None:
        with ExitStack() as stack:
            case(Target(stack, disk))
        wait_until(lambda: _held() == before, "the adapter's objects to be released")

    with closing(disk):
        passed = tap.run(cases, run)
    sys.stdout.flush()
    # Linux 7.2 removes an adapter only once this process has closed its context, as exec does.
    os.execvp("env", shell(f"transport_cleanup; exit {int(not passed)}"))

# SPDX-License-Identifier: GPL-2.0
"""The RDMA transport of the fixture, on the adapter of transport_rdma.sh."""

import os
import re
import subprocess
import sys
import time
from collections import Counter

from ..initiator.fixture import Target
from ..initiator.host import Address, Host
from ..initiator.system import KernelLog
from ..initiator.tap import Case, case
from ..initiator.transport import Transport
from .endpoint import IWARP
from .queue import RdmaQueue

IPV6_ADDRESS = "2001:db8::1"


def _shell(commands: str) -> list[str]:
    """The command that runs `commands` with the functions of the shell library."""
    library = os.path.join(os.path.dirname(__file__), "../lib.sh")
    return ["env", "RNVMET_TRANSPORT=rdma", "bash", "-ec", f". {library}; {commands}"]


def resources() -> Counter:
    """How many objects of each kind the adapters have, whoever owns them."""
    counts = Counter()
    listing = subprocess.check_output(["rdma", "resource", "show"], text=True)
    for kind, count in re.findall(r"(\w+) (\d+)", listing):
        counts[kind] += int(count)
    return counts


def roce_case(function: Case) -> Case:
    """iWARP has no RNR retries, and siw no memory windows."""
    return function if IWARP else case(function)


def log_with_room(target: Target) -> KernelLog:
    """The log, once the rate limit of ten lines in five seconds has forgotten earlier refusals."""
    time.sleep(5)
    return target.kernel_log()


class RdmaHost(Host):
    def open(self, entries: int = 32, *, tos: int = 0, **options: int) -> RdmaQueue:
        """`options` are those of `RdmaQueue.establish()`."""
        queue = RdmaQueue(self.address, entries, tos, options)
        self._closers.append(queue.close)
        return queue


class Rdma(Transport):
    name = "rdma"
    traddr = "192.0.2.1"

    @classmethod
    def set_up(cls) -> None:
        commands = f"transport_setup; add_address 0 {IPV6_ADDRESS}/64 nodad"
        subprocess.run(_shell(commands), check=True)

    @classmethod
    def exit(cls, status: int) -> None:
        sys.stdout.flush()
        # Linux 7.2 removes an adapter only once this process has closed its context, as exec does.
        os.execvp("env", _shell(f"transport_cleanup; exit {status}"))

    @classmethod
    def held(cls) -> list[int]:
        """Completion queues stay in the adapter's pool, and libibverbs keeps its context."""
        counts = resources()
        return [counts[kind] for kind in ("qp", "cm_id", "mr", "srq")]

    def host(self, nqn: str, hostid: bytes, subnqn: str, address: Address) -> RdmaHost:
        return RdmaHost(nqn, hostid, subnqn, address)

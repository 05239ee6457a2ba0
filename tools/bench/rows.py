# SPDX-License-Identifier: GPL-2.0
"""The workloads of the benchmark."""

from dataclasses import dataclass
from typing import Any, Literal

KIB = 1024


@dataclass(frozen=True)
class Row:
    """One workload. By default, our initiator drives it over TCP from outside the guest."""

    name: str
    operation: Literal["read", "write", "mix"]
    size: int = 4 * KIB
    depth: int = 32
    # Whether to send all at once and wait for all, in place of one command for each completion.
    bursts: bool = False
    mtu: int = 9000
    digests: bool = False
    tls: bool = False
    # Names a backend_* function of guest/agent.
    backend: str = "null"
    # Names a lib/transport_*.sh of the selftests. If set, fio drives the Linux host in the
    # guest, and the count includes both of them and the fabric.
    fio_over: str | None = None

    @property
    def is_wire_only(self) -> bool:
        """Whether it asks nothing of the machine on which the target runs."""
        return self.backend == "null" and not self.fio_over and not self.tls


def pair(name: str, **settings: Any) -> list[Row]:
    return [Row(f"read-{name}", "read", **settings), Row(f"write-{name}", "write", **settings)]


LONG: dict[str, Any] = {"size": 128 * KIB, "depth": 8}

ROWS = [
    *pair("4k-drive", backend="drive"),
    *pair("128k-drive", backend="drive", **LONG),
    Row("mix-4k-drive", "mix", backend="drive"),
    *pair("4k-drive-mtu1500", backend="drive", mtu=1500),
    *pair("4k-drive-burst1", backend="drive", depth=1, bursts=True),
    *pair("4k-drive-burst8", backend="drive", depth=8, bursts=True),
    *pair("4k-drive-burst32", backend="drive", bursts=True),
    *pair("4k-thin", backend="thin"),
    Row("write-128k-thin", "write", backend="thin", **LONG),
    Row("read-4k-thin-depth1", "read", depth=1, backend="thin"),
    *pair("4k-raid1", backend="raid1"),
    Row("read-4k-raid1-depth1", "read", depth=1, backend="raid1"),
    Row("read-4k", "read"),
    Row("write-4k", "write"),
    Row("read-4k-depth1", "read", depth=1),
    Row("read-128k", "read", size=128 * KIB, depth=8),
    Row("write-128k", "write", size=128 * KIB, depth=8),
    Row("read-4k-digests", "read", digests=True),
    Row("write-4k-digests", "write", digests=True),
    Row("read-4k-timer", "read", backend="timer"),
    *pair("4k-cluster", backend="cluster"),
    Row("read-4k-passthru", "read", backend="passthru"),
    Row("write-4k-passthru", "write", backend="passthru"),
    Row("read-4k-file", "read", backend="file"),
    Row("write-4k-file", "write", backend="file"),
    Row("read-4k-file-depth1", "read", depth=1, backend="file"),
    Row("read-4k-tls", "read", tls=True),
    Row("write-4k-tls", "write", tls=True),
    Row("fio-tcp-read", "read", fio_over="tcp"),
    Row("fio-tcp-write", "write", fio_over="tcp"),
    Row("fio-fc-read", "read", fio_over="fc"),
    Row("fio-fc-write", "write", fio_over="fc"),
    Row("fio-rdma-read", "read", fio_over="rdma"),
    Row("fio-rdma-write", "write", fio_over="rdma"),
    Row("fio-loop-read", "read", fio_over="loop"),
    Row("fio-loop-write", "write", fio_over="loop"),
]

# SPDX-License-Identifier: GPL-2.0
"""Measures the central discovery controller on loopback: its memory, and how soon hosts hear of a
change. Mock targets and hosts of the selftests surround it."""

import resource
import select
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import report

CHECKOUT = Path(__file__).resolve().parents[2]
sys.path.append(str(CHECKOUT / "tools/testing/selftests/rnvmet"))

from lib.initiator import command  # noqa: E402
from lib.initiator.central import Central  # noqa: E402
from lib.initiator.host import Association  # noqa: E402
from lib.initiator.mock_target import MockTarget, entry  # noqa: E402
from lib.initiator.system import wait_until  # noqa: E402
from lib.initiator.tcp import TcpQueue  # noqa: E402

PROGRAM = CHECKOUT / "target/release/rnvmetctl"
PREFIX = "nqn.2026-12.org.example"
ENTRIES_PER_HOST = 10
ENTRIES_PER_TARGET = 100
CHANGES = 9


def milliseconds_to_last_notice(hosts: list[Association], target: MockTarget) -> float:
    """Adds a subsystem that every host sees."""
    requests = []
    with select.epoll() as waiting:
        for host in hosts:
            assert isinstance(host.admin, TcpQueue)
            host.log(0x70, 1024)
            requests.append(host.admin.submit(command.async_event_request()))
            waiting.register(host.admin.connection.socket, select.EPOLLIN | select.EPOLLONESHOT)
        # The controller saves the last change meanwhile.
        time.sleep(1)
        start, left = time.monotonic(), len(hosts)
        target.change([*target.entries, entry(f"{PREFIX}:shared-{target.generation}")])
        while left:
            ready = waiting.poll(60)
            assert ready, "a notice is missing"
            left -= len(ready)
        elapsed = time.monotonic() - start
    for host, request in zip(hosts, requests, strict=True):
        assert host.admin.wait(request).result >> 16 == 0x70
    return 1000 * elapsed


def peak_mebibytes(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM:")) / 1024


def measure(count: int, is_zoned: bool) -> dict[str, float]:
    names = [f"{PREFIX}:host-{number:04}" for number in range(count)]
    entries = [entry(f"{name}-{disk}") for name in names for disk in range(ENTRIES_PER_HOST)]
    zones = [{"hosts": name, "subsystems": [f"{name}-*", f"{PREFIX}:shared-*"]} for name in names]
    with ExitStack() as stack:
        targets = [
            stack.enter_context(closing(MockTarget(entries[at : at + ENTRIES_PER_TARGET])))
            for at in range(0, len(entries), ENTRIES_PER_TARGET)
        ]
        config = {"targets": [each.text for each in targets], "zones": zones if is_zoned else []}
        directory = stack.enter_context(TemporaryDirectory())
        central = stack.enter_context(closing(Central(str(PROGRAM), directory, config)))
        wait_until(lambda: central.status()["entries"] == len(entries), "all entries")
        hosts = [central.associate(name) for name in names]
        for host in hosts:
            expected = ENTRIES_PER_HOST if is_zoned else len(entries)
            assert len(host.log(0x70, 1024 * (2 + expected))) == 1024 * (2 + expected)
            host.admin.completed.clear()
        times = [milliseconds_to_last_notice(hosts, targets[0]) for _ in range(CHANGES)]
        return {
            "Peak memory, MiB": peak_mebibytes(central.process.pid),
            "Last notice, ms": median(times),
            "Last notice at worst, ms": max(times),
        }


def main() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    for title, is_zoned in ("A zone for each host", True), ("No zones", False):
        results = {f"{count:,} hosts": measure(count, is_zoned) for count in (100, 1000)}
        print(report.side_by_side(title, results), end="\n\n", flush=True)


if __name__ == "__main__":
    main()

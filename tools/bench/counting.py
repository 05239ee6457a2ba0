# SPDX-License-Identifier: GPL-2.0
"""Counts the instructions that the guest spends on a row."""

import secrets
import time
from collections.abc import Callable

import initiator
from machine import GUEST_ADDRESS, HOST_ADDRESS, Machine
from rows import Row
from sample import BenchError, Sample

NQN = "nqn.2014-08.org.nvmexpress:uuid:62656e63-682d-4461-b267-657400000000"
# The initiator's own name.
HOST_NQN = "nqn.2014-08.org.nvmexpress:uuid:62656e63-682d-496e-a974-6961746f7200"
TLS_IDENTITY = f"NVMe0R01 {HOST_NQN} {NQN}"
PORT = 4420
YARDSTICK = "yardstick"
YARDSTICK_PORT = 4419
# The target that --start starts.
OTHER = "other"
# fio's clock is the guest's, so it gets a number of I/Os in place of a time.
FIO_IOS_PER_SECOND = 2000


def endpoint(port: int) -> list[str]:
    return ["--address", f"{GUEST_ADDRESS}:{port}", "--nqn", NQN]


def load(machine: Machine, target: str, rows: list[Row], start: str = "") -> list[Row]:
    """Gets a target ready, and returns the rows that it can serve."""
    machine.call("stop_other")
    if target == OTHER:
        machine.call("start_other", NQN, PORT, start)
        return [row for row in rows if row.is_wire_only]
    if target != YARDSTICK:
        machine.call("use-target", target)
        return [row for row in rows if target == "rnvmet" or row.backend != "cluster"]
    machine.call("start_yardstick", YARDSTICK_PORT)
    return [row for row in rows if row.is_wire_only and not row.digests]


def measure(
    machine: Machine,
    target: str,
    row: Row,
    seconds: float,
    on_mark: Callable[[], None] = lambda: None,
) -> Sample:
    """Runs row on a target that is ready. on_mark is called at both ends of the measurement."""
    marks: list[tuple[int, float]] = []

    def mark() -> None:
        on_mark()
        marks.append((machine.instructions(), time.monotonic()))

    def drive(port: int, *more: str) -> Sample:
        return initiator.drive(row, seconds, [*endpoint(port), *more], mark)

    machine.call("ip", "link", "set", "eth0", "mtu", row.mtu)
    if target in (YARDSTICK, OTHER):
        sample = drive(YARDSTICK_PORT if target == YARDSTICK else PORT)
    elif row.fio_over:
        machine.call("export_backend", NQN, row.backend)
        ios = max(row.depth, round(seconds * FIO_IOS_PER_SECOND))
        workload = (row.operation, row.size, row.depth, ios)
        machine.call("run_fio", NQN, row.fio_over, *workload, mark=mark)
        if len(marks) != 2:
            raise BenchError(f"{row.name}: fio did not mark its start and end")
        sample = Sample(ios, marks[1][1] - marks[0][1])
    elif row.tls:
        key = secrets.token_hex(16)
        machine.call("export_backend", NQN, row.backend)
        machine.call("listen_with_tls", NQN, PORT, HOST_ADDRESS, TLS_IDENTITY, key)
        sample = drive(PORT, "--tls-identity", TLS_IDENTITY, "--tls-key", key)
    else:
        machine.call("export_backend", NQN, row.backend)
        machine.call("listen", NQN, PORT)
        sample = drive(PORT)
    machine.call("unexport")
    sample.instructions = marks[1][0] - marks[0][0]
    return sample

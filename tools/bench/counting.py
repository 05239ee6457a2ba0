# SPDX-License-Identifier: GPL-2.0
"""Counts the instructions that the guest spends on a row."""

import time
from collections.abc import Callable

import initiator
from machine import GUEST_ADDRESS, Machine
from rows import Row
from sample import BenchError, Sample

NQN = "nqn.2014-08.org.nvmexpress:uuid:62656e63-682d-4461-b267-657400000000"
PORT = 4420
# fio's clock is the guest's, so it gets a number of I/Os in place of a time.
FIO_IOS_PER_SECOND = 2000


def measure(
    machine: Machine, row: Row, seconds: float, on_mark: Callable[[], None] = lambda: None
) -> Sample:
    """Runs row on the loaded target. on_mark is called at both ends of the measurement."""
    marks: list[tuple[int, float]] = []

    def mark() -> None:
        on_mark()
        marks.append((machine.instructions(), time.monotonic()))

    machine.call("export_backend", NQN, row.backend)
    if row.fio_over:
        ios = max(row.depth, round(seconds * FIO_IOS_PER_SECOND))
        workload = (row.operation, row.size, row.depth, ios)
        machine.call("run_fio", NQN, row.fio_over, *workload, mark=mark)
        if len(marks) != 2:
            raise BenchError(f"{row.name}: fio did not mark its start and end")
        sample = Sample(ios, marks[1][1] - marks[0][1])
    else:
        machine.call("listen", NQN, PORT)
        options = ["--address", f"{GUEST_ADDRESS}:{PORT}", "--nqn", NQN]
        sample = initiator.drive(row, seconds, options, mark)
    machine.call("unexport")
    sample.instructions = marks[1][0] - marks[0][0]
    return sample

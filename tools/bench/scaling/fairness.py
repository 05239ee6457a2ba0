# SPDX-License-Identifier: GPL-2.0
"""A reader's latency while another host streams large writes to the same CPU."""

from concurrent.futures import ThreadPoolExecutor
from statistics import median
from threading import Barrier

import initiator
from machine import Machine
from rows import KIB, Row
from sample import Effort, Sample

from .common import ENDPOINT, exported

READER = Row("reader", "read", depth=1)
WRITER = Row("writer", "write", size=1024 * KIB, depth=4)
# Ends the wait for an initiator that has failed.
PATIENCE_SECONDS = 120


def _together(seconds: float) -> list[Sample]:
    barrier = Barrier(2, timeout=PATIENCE_SECONDS)

    def meet() -> None:
        barrier.wait()

    with ThreadPoolExecutor() as pool:
        rows = (READER, WRITER)
        return list(pool.map(lambda row: initiator.drive(row, seconds, ENDPOINT, meet), rows))


def _latency(samples: list[Sample], label: str) -> dict[str, float]:
    return {
        f"Median µs, {label}": median(sample.median_us or 0 for sample in samples),
        f"99th µs, {label}": median(sample.p99_us or 0 for sample in samples),
    }


def reader_beside_writer(guest: Machine, _target: str, effort: Effort) -> dict[str, float]:
    with exported(guest):
        alone = [initiator.drive(READER, effort.seconds, ENDPOINT) for _ in range(effort.repeats)]
        pairs = [_together(2 * effort.seconds) for _ in range(effort.repeats)]
    return {
        **_latency(alone, "alone"),
        **_latency([reader for reader, _ in pairs], "beside the writer"),
        "The writer's MB/s": median(writer.rate for _, writer in pairs) * WRITER.size / 1e6,
    }

# SPDX-License-Identifier: GPL-2.0
"""Runs a row, or a step without I/O, with the initiator of initiator/."""

import json
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from rows import Row
from sample import BenchError, Sample

PROGRAM = Path(__file__).resolve().parents[2] / "target/release/bench-initiator"


def drive(
    row: Row, seconds: float, options: list[str], mark: Callable[[], None] = lambda: None
) -> Sample:
    """Calls mark just before and just after the measurement, with no I/O in flight."""
    command = [str(PROGRAM), *options, "--pause", "--seconds", str(seconds)]
    command += ["--size", str(row.size), "--depth", str(row.depth)]
    command += ["--writes", str({"read": 0, "mix": 30, "write": 100}[row.operation])]
    if row.bursts:
        command += ["--bursts"]
    if row.digests:
        command += ["--header-digest", "--data-digest"]

    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        assert process.stdin and process.stdout
        for _ in ("ready", "result"):
            if not (line := process.stdout.readline()):
                break
            mark()
            print(file=process.stdin, flush=True)
    if process.returncode != 0:
        raise BenchError(f"{row.name}: the initiator failed")
    return Sample(**json.loads(line))


@contextmanager
def step(name: str, address: str, *arguments: str) -> Iterator[None]:
    """Enters once the step is done. Its connections stay until the block is left."""
    command = [str(PROGRAM), name, "--address", address, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout
        if not process.stdout.readline():
            raise BenchError(f"{name}: the initiator failed")
        yield

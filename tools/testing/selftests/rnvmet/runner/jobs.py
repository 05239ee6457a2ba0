# SPDX-License-Identifier: GPL-2.0
"""Finds the test programs, and makes a job of each, or one for each of its transports."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

SUITE = Path(__file__).resolve().parent.parent
CHECKOUT = SUITE.parents[3]
DIRECTIVES = {
    "transports",
    "kernel-args",
    "qemu-args",
    "timeout",
    "prepare",
    "module",
    "guest",
    "kernel",
}


class Boot(NamedTuple):
    """Jobs can share a guest if they agree in this."""

    kernel_args: str
    qemu_args: tuple[str, ...]


@dataclass(frozen=True)
class Job:
    name: str
    program: Path
    transport: str
    boot: Boot
    timeout: int
    prepare: str
    module: str
    in_guest: bool
    kernels: tuple[str, ...]
    rdma_driver: str = "rxe"


def directives(path: Path) -> dict[str, str]:
    """Reads the "# selftest-KEY: VALUE" lines of a file. A repeated key continues its value."""
    found: dict[str, str] = {}
    for key, value in re.findall(r"^# selftest-([\w-]+): *(.*)$", path.read_text(), re.MULTILINE):
        found[key] = f"{found[key]} {value}" if key in found else value
    if unknown := found.keys() - DIRECTIVES:
        raise SystemExit(f"{path}: unknown directive selftest-{unknown.pop()}")
    return found


def programs() -> list[Path]:
    """A folder of programs is one with a link to the library."""
    folders = [link.parent for link in SUITE.glob("*/lib")]
    return sorted(path for folder in folders for path in [*folder.glob("*.sh"), *folder.glob("*.py")])


def transports() -> dict[str, dict[str, str]]:
    files = sorted(SUITE.glob("lib/transport_*.sh"))
    return {path.stem.removeprefix("transport_"): directives(path) for path in files}


def default_timeout() -> int:
    settings = dict(line.split("=") for line in (SUITE / "settings").read_text().split())
    return int(settings["timeout"])


def jobs_of(program: Path) -> list[Job]:
    own = directives(program)
    known = transports()
    wanted = own.get("transports", "").split()
    if wanted == ["all"]:
        wanted = list(known)
    if unknown := set(wanted) - known.keys():
        raise SystemExit(f"{program}: there is no lib/transport_{unknown.pop()}.sh")

    in_guest = own.get("guest") != "no"
    kernels = tuple(own.get("kernel", "stock debug" if in_guest else "stock").split())
    if unknown := set(kernels) - {"stock", "debug"}:
        raise SystemExit(f"{program}: there is no kernel {unknown.pop()}")

    def job(name: str, transport: str, inherited: dict[str, str]) -> Job:
        kernel_args = f"{inherited.get('kernel-args', '')} {own.get('kernel-args', '')}"
        return Job(
            name=name,
            program=program,
            transport=transport,
            boot=Boot(kernel_args.strip(), tuple(own.get("qemu-args", "").split())),
            timeout=int(own.get("timeout", default_timeout())),
            prepare=own.get("prepare", ""),
            module=own.get("module", ""),
            in_guest=in_guest,
            kernels=kernels,
        )

    if not wanted:
        return [job(program.stem, "tcp", {})]
    return [job(f"{program.stem}:{name}", name, known[name]) for name in wanted]


def with_iwarp(jobs: list[Job]) -> Iterator[Job]:
    """Repeats the jobs of the RDMA transport over siw, which only the debug kernel has."""
    for job in jobs:
        yield job
        if job.transport == "rdma":
            yield replace(job, name=f"{job.program.stem}:siw", rdma_driver="siw")


def matches(job: Job, pattern: str) -> bool:
    return any(fnmatch(name, pattern) for name in (job.name, job.program.stem, job.program.name))


def is_long(job: Job) -> bool:
    lines = (SUITE / "long").read_text().splitlines()
    # A repeat over siw goes with the job that it repeats.
    job = replace(job, name=job.name.replace(":siw", ":rdma"))
    return any(matches(job, line) for line in lines if not line.startswith("#"))


def select(patterns: list[str], long: bool, kernel: str) -> list[Job]:
    """The jobs that match a pattern. Without any, the long ones or the others."""
    jobs = [job for program in programs() for job in jobs_of(program) if kernel in job.kernels]
    if kernel == "debug":
        jobs = list(with_iwarp(jobs))
    if len({job.name for job in jobs}) != len(jobs):
        raise SystemExit("two test programs differ only in their folder or suffix")
    for pattern in patterns:
        if not any(matches(job, pattern) for job in jobs):
            raise SystemExit(f"no test matches {pattern}; try --list")
    if not patterns:
        return [job for job in jobs if is_long(job) == long]
    return [job for job in jobs if any(matches(job, pattern) for pattern in patterns)]

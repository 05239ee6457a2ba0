# SPDX-License-Identifier: GPL-2.0
"""Finds the test programs, and makes a job of each, or one for each of its transports."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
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
    "machine",
}
# Every program gets these, unless it asks for a machine of its own.
SHARED_KERNEL_ARGS = [
    # Several programs ask for them, and would otherwise need guests of their own.
    "init_on_alloc=0",
    "swiotlb=force",
    # They make processes, disks and controllers quicker to come and go under emulation.
    "norandmaps",
    "rcupdate.rcu_expedited=1",
    "lsm=capability",
    "audit=0",
]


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
    # Regular expressions: a case runs if it matches the first, and not the second.
    cases: str = ""
    excluded: str = ""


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
    if "machine" in own:
        own |= directives(SUITE / f"lib/machine_{own['machine']}.sh")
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
        qemu_args = tuple(own.get("qemu-args", "").split())
        kernel_args = [] if qemu_args else SHARED_KERNEL_ARGS.copy()
        kernel_args += f"{inherited.get('kernel-args', '')} {own.get('kernel-args', '')}".split()
        return Job(
            name=name,
            program=program,
            transport=transport,
            boot=Boot(" ".join(dict.fromkeys(kernel_args)), qemu_args),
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


@cache
def all_jobs(kernel: str) -> list[Job]:
    jobs = [job for program in programs() for job in jobs_of(program) if kernel in job.kernels]
    if kernel == "debug":
        jobs = list(with_iwarp(jobs))
    if len({job.name for job in jobs}) != len(jobs):
        raise SystemExit("two test programs differ only in their folder or suffix")
    return jobs

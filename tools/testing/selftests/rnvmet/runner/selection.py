# SPDX-License-Identifier: GPL-2.0
"""Chooses the jobs of a run: by name, or by the lists "long" and "debug-quick"."""

import re
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatch
from typing import NamedTuple

from jobs import SUITE, Job, all_jobs


class Line(NamedTuple):
    """A line of a list: some jobs, and those of their cases that are meant. None means all."""

    pattern: str
    cases: list[str]


def matches(job: Job, pattern: str) -> bool:
    return any(fnmatch(name, pattern) for name in (job.name, job.program.stem, job.program.name))


def read_list(name: str) -> list[Line]:
    """Refuses a line that names what does not exist, since a renamed test would go unnoticed."""
    rows = [text.partition("#")[0].split() for text in (SUITE / name).read_text().splitlines()]
    lines = [Line(row[0], row[1:]) for row in rows if row]
    jobs = all_jobs("stock") + all_jobs("debug")
    for pattern, cases in lines:
        programs = {job.program for job in jobs if matches(job, pattern)}
        if not programs:
            raise SystemExit(f"{name}: no test matches {pattern}")
        for program in programs:
            for case in cases:
                if not re.search(rf"\b(test_)?{re.escape(case)}\(", program.read_text()):
                    raise SystemExit(f"{name}: {program.name} has no case {case}")
    return lines


def listed_cases(job: Job, lines: list[Line]) -> str | None:
    """A regular expression for the job's listed cases: empty for all, and None for none."""
    own = [line.cases for line in lines if matches(job, line.pattern)]
    if not own:
        return None
    if not all(own):
        return ""
    return f"^(test_)?({'|'.join(case for cases in own for case in cases)})$"


def split_by_long(kernel: str, long: bool) -> Iterator[Job]:
    lines = read_list("long")
    for job in all_jobs(kernel):
        # A repeat over siw goes with the job that it repeats.
        cases = listed_cases(replace(job, name=job.name.replace(":siw", ":rdma")), lines)
        if long and cases is not None:
            yield replace(job, cases=cases)
        elif not long and cases != "":
            yield replace(job, excluded=cases or "")


def debug_quick() -> Iterator[Job]:
    lines = read_list("debug-quick")
    for job in all_jobs("debug"):
        if job.rdma_driver != "siw" and (cases := listed_cases(job, lines)) is not None:
            yield replace(job, cases=cases)


def named(jobs: list[Job], patterns: list[str]) -> list[Job]:
    for pattern in patterns:
        if not any(matches(job, pattern) for job in jobs):
            raise SystemExit(f"no test matches {pattern}; try --list")
    return [job for job in jobs if any(matches(job, pattern) for pattern in patterns)]


def select(patterns: list[str], kernel: str, long: bool, quick: bool) -> list[Job]:
    """A job that is named runs whole, whatever "long" says of it."""
    if quick:
        return named(list(debug_quick()), patterns or ["*"])
    if patterns:
        return named(all_jobs(kernel), patterns)
    return list(split_by_long(kernel, long))

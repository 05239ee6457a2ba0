# SPDX-License-Identifier: GPL-2.0
"""The cost of an I/O among many namespaces or busy queues, and that of many subsystems."""

import resource
from statistics import median

import control_plane
import initiator
from counting import NQN
from machine import Machine
from rows import Row
from sample import Effort

from .common import ENDPOINT, exported

NAMESPACES = 1024
QUEUES = 128
ROW = Row("read-4k", "read")


def _cost(guest: Machine, effort: Effort, *options: str) -> float:
    def once() -> float:
        marks: list[int] = []
        sample = initiator.drive(
            ROW, effort.seconds, [*ENDPOINT, *options], lambda: marks.append(guest.instructions())
        )
        return (marks[1] - marks[0]) / sample.ios

    return median(once() for _ in range(effort.repeats))


def _compare(kind: str, count: int, one: float, many: float) -> dict[str, float]:
    return {
        f"Instructions per I/O, 1 {kind}": one,
        f"{count:,} {kind}s": many,
        "Change in %": 100 * (many / one - 1),
    }


def namespaces(guest: Machine, _target: str, effort: Effort) -> dict[str, float]:
    with exported(guest):
        one = _cost(guest, effort)
        guest.call("add_namespaces", NQN, 2, NAMESPACES)
        many = _cost(guest, effort, "--namespaces", str(NAMESPACES))
        guest.call("remove_namespaces", NQN)
    return _compare("namespace", NAMESPACES, one, many)


def queues(guest: Machine, _target: str, effort: Effort) -> dict[str, float]:
    with exported(guest):
        one, many = (_cost(guest, effort, "--queues", str(count)) for count in (1, QUEUES))
    return _compare("queue", QUEUES, one, many)


def subsystems(guest: Machine, _target: str, _effort: Effort) -> dict[str, float]:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # The first round pays for what happens only once.
    control_plane.count_steps(guest, 10)
    few, many = (control_plane.count_steps(guest, count) for count in (100, 1000))
    return {f"Cost of 1,000 over 100, {step}": many[step] / few[step] for step in few}

# SPDX-License-Identifier: GPL-2.0
"""The cost of an I/O among many namespaces or busy queues."""

from statistics import median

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

# SPDX-License-Identifier: GPL-2.0
"""What connected hosts cost while they do nothing."""

import time
from collections import Counter
from statistics import median

import initiator
from counting import NQN
from machine import Machine
from rows import KIB, Row
from sample import Effort

from .common import ENDPOINT, exported, kernel_kib

QUEUES = 128
# It fills a queue of 128 entries.
BURST = Row("burst", "read", size=8 * KIB, depth=127)
# By the guest's clock. Longer than it takes rnvmet to free its pools, and TCP its timers.
REST_SECONDS = 6
ASSOCIATIONS = 8


def queue_memory(guest: Machine) -> list[Counter[int]]:
    """KiB by node that all the queues take: when new, just after a burst, and after a rest."""
    stages: list[Counter[int]] = []

    def mark() -> None:
        if stages:
            stages.append(kernel_kib(guest))
        guest.call("pause", REST_SECONDS)
        stages.append(kernel_kib(guest))

    with exported(guest):
        # The first connection makes allocations that are made only once.
        initiator.drive(BURST, 0, [*ENDPOINT, "--warm-up", "0"])
        guest.call("pause", REST_SECONDS)
        before = kernel_kib(guest)
        initiator.drive(BURST, 0, [*ENDPOINT, "--warm-up", "0", "--queues", str(QUEUES)], mark)
    for stage in stages:
        stage.subtract(before)
    return stages


def footprint(guest: Machine, _target: str, _effort: Effort) -> dict[str, float]:
    labels = ["KiB for an idle TCP queue", "just after a burst", f"{REST_SECONDS} s later"]
    stages = queue_memory(guest)
    return {label: kib.total() / QUEUES for label, kib in zip(labels, stages, strict=True)}


def associations(guest: Machine, _target: str, _effort: Effort) -> dict[str, float]:
    """The initiator speaks only TCP, so these include the Linux host's own memory."""
    figures = {}
    for transport in ("rdma", "fc"):
        guest.call("offer_subsystems", NQN, transport, ASSOCIATIONS)
        stages = []
        for first, last in ((0, 0), (1, ASSOCIATIONS)):
            guest.call("connect_subsystems", NQN, first, last)
            guest.call("pause", REST_SECONDS)
            stages.append(kernel_kib(guest).total())
        guest.call("disconnect_all")
        guest.call("unexport")
        figures[f"KiB with the host's, {transport}"] = (stages[1] - stages[0]) / ASSOCIATIONS
    return figures


def idle_cost(guest: Machine, target: str, effort: Effort) -> dict[str, float]:
    """While the guest sleeps, its clock follows the wall clock."""
    rates = []

    def rate() -> float:
        start, instructions = time.monotonic(), guest.instructions()
        time.sleep(2 * effort.seconds)
        return (guest.instructions() - instructions) / (time.monotonic() - start)

    def watch() -> None:
        guest.call("pause", REST_SECONDS)
        rates.append(median(rate() for _ in range(effort.repeats)))

    guest.call("use-target", "none")
    watch()
    guest.call("use-target", target)
    with exported(guest):
        marks = iter([lambda: None, watch])
        row = Row("idle", "read", depth=1)
        initiator.drive(row, 0, [*ENDPOINT, "--queues", str(QUEUES)], lambda: next(marks)())
    labels = ["Instructions per s, no target", f"with {QUEUES} idle queues"]
    return dict(zip(labels, rates, strict=True))

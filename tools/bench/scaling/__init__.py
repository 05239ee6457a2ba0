# SPDX-License-Identifier: GPL-2.0
"""Measures how the targets scale; see Documentation/scaling.rst."""

import sys
from collections.abc import Callable, Iterator

import machine
import report
from machine import Machine
from sample import Effort

from . import control_plane, cores, fairness, growth, memory

# Measures the loaded target, leaves it without a configuration, and returns figures by label.
Part = Callable[[Machine, str, Effort], dict[str, float]]

# Each with the processors of its guest.
PARTS: dict[str, tuple[Part, tuple[str, ...]]] = {
    "memory": (memory.footprint, machine.COUNTED),
    "associations": (memory.associations, machine.COUNTED),
    "connections": (control_plane.connections, machine.COUNTED),
    "idle": (memory.idle_cost, machine.COUNTED),
    "namespaces": (growth.namespaces, machine.COUNTED),
    "queues": (growth.queues, machine.COUNTED),
    "subsystems": (control_plane.subsystems, machine.COUNTED),
    "fairness": (fairness.reader_beside_writer, machine.COUNTED),
    "cores": (cores.speed_up, cores.TWO_NODES),
    "numa": (cores.placement, cores.TWO_NODES),
    "cache": (cores.line_transfers, cores.TWO_NODES),
}


def run(names: list[str], targets: list[str], effort: Effort, build: bool) -> Iterator[str]:
    """Yields a table for each part."""
    for processors in dict.fromkeys(PARTS[name][1] for name in names):
        figures: dict[str, dict[str, dict[str, float]]] = {
            name: {} for name in names if PARTS[name][1] == processors
        }
        with machine.boot(build, processors) as guest:
            for target in targets:
                guest.call("use-target", target)
                for name, by_target in figures.items():
                    by_target[target] = PARTS[name][0](guest, target, effort)
                    values = "; ".join(f"{value:,.1f}" for value in by_target[target].values())
                    print(f"bench: {target}, {name}: {values}", file=sys.stderr)
        for name, by_target in figures.items():
            yield report.side_by_side(name, by_target)

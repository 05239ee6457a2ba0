# SPDX-License-Identifier: GPL-2.0
"""The target's files of counters."""

from .configfs import Node
from .system import wait_until


def _parse(text: str) -> dict[str, int]:
    return {name: int(count) for name, count in map(str.split, text.splitlines())}


def objects() -> dict[str, int]:
    with open("/sys/kernel/debug/rnvmet/objects") as file:
        return _parse(file.read())


def buffers() -> dict[str, int]:
    with open("/sys/kernel/debug/rnvmet/buffers") as file:
        return _parse(file.read())


def census() -> tuple[int, int]:
    """The counts that one association more or less changes."""
    counts = objects()
    return counts["controllers"], counts["queues"]


def stats(node: Node) -> dict[str, int]:
    """Those of a port or a namespace."""
    return _parse(node.get("stats"))


def await_stats(node: Node, **expected: int) -> None:
    wait_until(lambda: expected.items() <= stats(node).items(), f"the counts {expected}")

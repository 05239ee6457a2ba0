# SPDX-License-Identifier: GPL-2.0
"""Turns samples into tables, which are valid reStructuredText."""

from collections.abc import Callable
from statistics import median

from rows import KIB, Row
from sample import Sample

# The samples of each row, by target.
Results = dict[Row, dict[str, list[Sample]]]


def table(lines: list[list[str]]) -> str:
    """The first line is the heading. All columns but the first are aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    rule = "  ".join("=" * width for width in widths)
    heading, *body = (
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in lines
    )
    return "\n".join([rule, heading, rule, *body, rule])


def _median(samples: list[Sample], figure: Callable[[Sample], float | None]) -> float | None:
    values = [value for value in map(figure, samples) if value is not None]
    return median(values) if values else None


def _number(value: float | None) -> str:
    return "n/a" if value is None else f"{value:,.0f}"


def workloads(rows: list[Row]) -> str:
    lines = [["Row", "KiB", "Depth", "Backend", "Driven by"]]
    for row in rows:
        driver = f"fio over {row.fio_over}" if row.fio_over else "initiator"
        lines.append([row.name, str(row.size // KIB), str(row.depth), row.backend, driver])
    return table(lines)


def costs(results: Results, targets: list[str]) -> str:
    """Spread is the widest range of one target's repeats, as a share of their median."""
    compared = {"nvmet", "rnvmet"} <= set(targets)
    lines = [["Instructions per I/O", *targets, *(["Ratio"] if compared else []), "Spread"]]
    for row, samples in results.items():
        repeats = {name: [sample.cost or 0 for sample in samples[name]] for name in targets}
        cost = {name: median(values) for name, values in repeats.items()}
        spread = max((max(repeats[name]) - min(repeats[name])) / cost[name] for name in targets)
        ratio = [f"{cost['nvmet'] / cost['rnvmet']:.2f}"] if compared else []
        lines.append([row.name, *map(_number, cost.values()), *ratio, f"{spread:.0%}"])
    return table(lines)


def wall_clock(results: Results) -> str:
    lines = [["Wall clock", "Target", "I/O per s", "MB/s", "Median µs", "99th µs"]]
    for row, by_target in results.items():
        for target, samples in by_target.items():
            rate = median(sample.rate for sample in samples)
            figures = [
                rate,
                rate * row.size / 1e6,
                _median(samples, lambda sample: sample.median_us),
                _median(samples, lambda sample: sample.p99_us),
            ]
            lines.append([row.name, target, *map(_number, figures)])
    return table(lines)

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


def _number(value: float | None, decimals: int = 0) -> str:
    return "n/a" if value is None else f"{value:,.{decimals}f}"


def workloads(rows: list[Row]) -> str:
    lines = [["Row", "KiB", "Depth", "Backend", "Driven by"]]
    for row in rows:
        driver = f"fio over {row.fio_over}" if row.fio_over else "initiator"
        lines.append([row.name, str(row.size // KIB), str(row.depth), row.backend, driver])
    return table(lines)


def _cost(samples: list[Sample]) -> float | None:
    return _median(samples, lambda sample: sample.cost)


def _spread(samples: list[Sample]) -> float:
    values = [sample.cost for sample in samples if sample.cost]
    return (max(values) - min(values)) / median(values)


def ratio(samples: dict[str, list[Sample]]) -> float | None:
    """rnvmet's I/Os per instruction over nvmet's."""
    theirs, ours = (_cost(samples.get(target, [])) for target in ("nvmet", "rnvmet"))
    return theirs / ours if theirs and ours else None


def costs(results: Results, targets: list[str]) -> str:
    """Spread is the widest range of one target's repeats, as a share of their median."""
    lines = [["Instructions per I/O", *targets, "Ratio", "Spread"]]
    for row, samples in results.items():
        figures = [_number(_cost(samples.get(target, []))) for target in targets]
        spread = max(map(_spread, samples.values()))
        lines.append([row.name, *figures, _number(ratio(samples), 2), f"{spread:.0%}"])
    return table(lines)


def side_by_side(title: str, by_target: dict[str, dict[str, float]]) -> str:
    """Shows each target's figures, which have the same labels, with about three digits."""
    lines = [[title, *by_target]]
    for label in next(iter(by_target.values())):
        values = [figures[label] for figures in by_target.values()]
        decimals = [0 if isinstance(v, int) else (abs(v) < 100) + (abs(v) < 10) for v in values]
        lines.append([label, *map(_number, values, decimals)])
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

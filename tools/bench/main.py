# SPDX-License-Identifier: GPL-2.0
"""Counts the guest instructions that nvmet and rnvmet spend on an I/O, or, with --address,
measures a running NVMe/TCP target by the wall clock."""

import argparse
import shutil
import sys
from fnmatch import fnmatch
from pathlib import Path

import chart
import counting
import initiator
import latency
import machine
import report
import scaling
from profiling import Profiler
from rows import ROWS, Row
from sample import BenchError, Effort, Sample

TARGETS = ["nvmet", "rnvmet", counting.YARDSTICK]


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


def parse_arguments() -> tuple[argparse.Namespace, list[Row]]:
    parser = argparse.ArgumentParser(
        prog="tools/bench/run", description=__doc__, allow_abbrev=False
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help="a row's name or a shell pattern (all rows)")
    add("--list", action="store_true", help="list the rows")
    add("--repeats", type=positive, default=3, help="runs of which the median is taken (3)")
    add("--seconds", type=float, default=1.5, help="length of one run (1.5)")
    add("--central", action="store_true", help="alone: measure the central discovery controller")
    add = parser.add_argument_group("in QEMU").add_argument
    add("--target", action="append", choices=TARGETS, help="may be repeated (all)")
    add("--profile", action="store_true", help="add a profile by function for each row")
    add("--chart", type=Path, metavar="SVG", help="draw the ratios; relative to the checkout")
    add(
        "--scaling",
        nargs="*",
        choices=scaling.PARTS,
        metavar="PART",
        help=f"in place of the rows, measure: {', '.join(scaling.PARTS)} (all)",
    )
    add("--latency", action="store_true", help="in place of the rows, count a read's latency")
    add("--start", metavar="COMMAND", help="also measure the target that this starts in the guest")
    add("--files", type=Path, metavar="DIR", help="that command's directory; must be under /tmp")
    add("--no-build", action="store_true", help="take rnvmet.ko as it is")
    add = parser.add_argument_group("on real hardware").add_argument
    add("--address", metavar="HOST:PORT", help="where the target listens")
    add("--nqn", help="its subsystem")
    add("--nsid", type=positive, default=1, help="its namespace (1)")
    add("--queues", type=positive, default=1, help="I/O queues (1)")
    add("--overwrite", action="store_true", help="run the rows that destroy the namespace's data")
    options = parser.parse_args()

    rows = ROWS
    if options.central:
        parser.error("--central goes with no other option")
    if (options.address is None) != (options.nqn is None):
        parser.error("--address and --nqn go together")
    if options.files and not (options.start and options.files.is_dir()):
        parser.error("--files needs --start, and a directory that the build root can see")
    if options.scaling is not None and options.latency:
        parser.error("--scaling does not go with --latency")
    if options.scaling is not None or options.latency:
        mode = "--latency" if options.latency else "--scaling"
        if options.rows or options.list or options.address or options.chart or options.start:
            parser.error(f"rows, --list, --address, --chart and --start do not go with {mode}")
        if counting.YARDSTICK in (options.target or []):
            parser.error(f"the yardstick does not go with {mode}")
    if options.address is not None:
        if options.target or options.profile or options.chart or options.start:
            parser.error("--target, --profile, --chart and --start do not go with --address")
        rows = [row for row in rows if row.is_wire_only]
        rows = [row for row in rows if row.operation == "read" or options.overwrite]
    if options.chart and not {"nvmet", "rnvmet"} <= set(options.target or TARGETS):
        parser.error("--chart needs both nvmet and rnvmet")
    patterns = options.rows or ["*"]
    for pattern in patterns:
        if not any(fnmatch(row.name, pattern) for row in rows):
            parser.error(f"{pattern} is none of the rows here: {', '.join(r.name for r in rows)}")
    return options, [row for row in rows if any(fnmatch(row.name, p) for p in patterns)]


def say(text: str) -> None:
    print(f"bench: {text}", file=sys.stderr)


def record(results: report.Results, row: Row, target: str, sample: Sample) -> None:
    results.setdefault(row, {}).setdefault(target, []).append(sample)
    cost = f", {sample.cost:,.0f} instructions each" if sample.cost else ""
    say(f"{target}, {row.name}: {sample.ios:,} I/Os in {sample.seconds:.1f} s{cost}")


def run_on_hardware(options: argparse.Namespace, rows: list[Row]) -> None:
    results: report.Results = {}
    endpoint = ["--address", options.address, "--nqn", options.nqn]
    endpoint += ["--nsid", str(options.nsid), "--queues", str(options.queues)]
    for _ in range(options.repeats):
        for row in rows:
            record(results, row, options.address, initiator.drive(row, options.seconds, endpoint))
    print(report.wall_clock(results))


def run_in_guest(options: argparse.Namespace, rows: list[Row]) -> None:
    targets = [target for target in TARGETS if target in (options.target or TARGETS)]
    targets += [counting.OTHER] if options.start else []
    results: report.Results = {}
    profiles = []
    say("booting the guest")
    with machine.boot(build="rnvmet" in targets and not options.no_build) as guest:
        if options.files:
            shutil.copytree(options.files, guest.share / "other")
        # The targets take turns, so that a change in this machine's load meets them both.
        for repeat in range(1, options.repeats + 1):
            for target in targets:
                served = counting.load(guest, target, rows, options.start)
                for row in served:
                    sample = counting.measure(guest, target, row, options.seconds)
                    record(results, row, target, sample)
                if options.profile and repeat == options.repeats:
                    say(f"profiling {target}")
                    profiler = Profiler(guest)
                    for row in served:
                        profile = profiler.profile(target, row, 3 * options.seconds)
                        profiles.append(f"{target}, {row.name}:\n\n{profile}")
    print(*profiles, report.wall_clock(results), report.costs(results, targets), sep="\n\n")
    if options.chart:
        ratios = {row.name: report.ratio(samples) for row, samples in results.items()}
        options.chart.write_text(chart.draw({name: n for name, n in ratios.items() if n}))


def run_without_rows(options: argparse.Namespace) -> None:
    targets = [target for target in ("nvmet", "rnvmet") if target in (options.target or TARGETS)]
    effort = Effort(options.seconds, options.repeats, options.profile)
    build = "rnvmet" in targets and not options.no_build
    if options.latency:
        return print(latency.run(targets, effort, build))
    for table in scaling.run(options.scaling or list(scaling.PARTS), targets, effort, build):
        print(table, end="\n\n", flush=True)


def main() -> None:
    options, rows = parse_arguments()
    try:
        if options.list:
            print(report.workloads(rows))
        elif options.scaling is not None or options.latency:
            run_without_rows(options)
        elif options.address is not None:
            run_on_hardware(options, rows)
        else:
            run_in_guest(options, rows)
    except (BenchError, OSError) as error:
        sys.exit(f"bench: {error}")


if __name__ == "__main__":
    main()

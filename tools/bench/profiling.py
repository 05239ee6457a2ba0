# SPDX-License-Identifier: GPL-2.0
"""Shows in which kernel functions the guest spends a row's instructions."""

import re
import subprocess
from bisect import bisect_right
from collections import Counter

import counting
import report
from machine import Machine
from rows import Row

# Instructions between samples. A prime, so as not to keep step with a loop.
PERIOD = 50021
SHOWN = 50
IDLE = {"pv_native_safe_halt", "native_safe_halt"}


def _demangle(names: list[str]) -> list[str]:
    text = subprocess.check_output(["c++filt"], input="\n".join(names), text=True)
    return re.sub(r"\[[0-9a-f]{8,16}\]", "", text).splitlines()


class Profiler:
    """Knows the symbols of the modules that are loaded when it is made."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        machine.call("prepare_profile")
        self._symbols = [(0, "(user space)")]
        for line in (machine.share / "kallsyms").read_text().splitlines():
            address, kind, *name = line.split()
            if kind in "tTwW" and not name[0].startswith("__pfx_"):
                self._symbols.append((int(address, 16), " ".join(name)))
        self._symbols.sort()

    def _function(self, address: str) -> str:
        index = bisect_right(self._symbols, int(address), key=lambda symbol: symbol[0])
        return self._symbols[index - 1][1]

    def profile(self, target: str, row: Row, seconds: float) -> str:
        answers = []

        def toggle_sampler() -> None:
            print(PERIOD, file=self._machine.sampler, flush=True)
            answers.append(self._machine.sampler.readline())

        ios = counting.measure(self._machine, target, row, seconds, toggle_sampler).ios
        functions = map(self._function, answers[-1].split())
        hits = Counter(name for name in functions if name not in IDLE)
        top = dict(hits.most_common(SHOWN))
        top["(all others)"] = hits.total() - sum(top.values())
        lines = [["Function", "Per I/O", "Share"]]
        for name, count in zip(_demangle(list(top)), top.values(), strict=True):
            lines.append(
                [name[:110], f"{count * PERIOD / ios:,.0f}", f"{count / hits.total():.1%}"]
            )
        return report.table(lines)

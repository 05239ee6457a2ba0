# SPDX-License-Identifier: GPL-2.0
"""Shows in which kernel functions the guest spends a row's instructions."""

from collections import Counter
from collections.abc import Iterable

import counting
import report
from machine import Machine
from rows import Row
from symbols import Symbols, demangle

# Instructions between samples. A prime, so as not to keep step with a loop.
PERIOD = 50021
SHOWN = 50
IDLE = {"pv_native_safe_halt", "native_safe_halt"}


class Profiler:
    """Knows the symbols of the modules that are loaded when it is made."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        machine.call("start_sampler")
        self._symbols = Symbols(machine)

    def profile(self, target: str, row: Row, seconds: float) -> str:
        answers = []

        def toggle_sampler() -> None:
            print(PERIOD, file=self._machine.sampler, flush=True)
            answers.append(self._machine.sampler.readline())

        ios = counting.measure(self._machine, target, row, seconds, toggle_sampler).ios
        return table(self._symbols, target, map(int, answers[-1].split()), PERIOD / ios)


def table(symbols: Symbols, target: str, addresses: Iterable[int], weight: float) -> str:
    """Each address stands for `weight` instructions of one I/O."""
    hits = Counter(name for name in map(symbols.function, addresses) if name not in IDLE)
    top = dict(hits.most_common(SHOWN))
    top["(all others)"] = hits.total() - sum(top.values())
    # The kernel's symbols name a module's functions with the module's name in brackets.
    own = sum(count for name, count in hits.items() if name.endswith(f"[{target}]"))
    top[f"(all of the module {target})"] = own
    lines = [["Function", "Per I/O", "Share"]]
    for name, count in zip(demangle(list(top)), top.values(), strict=True):
        lines.append([name[:110], f"{count * weight:,.0f}", f"{count / hits.total():.1%}"])
    return report.table(lines)

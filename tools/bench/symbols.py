# SPDX-License-Identifier: GPL-2.0
"""Names the functions of the guest's kernel."""

import re
import subprocess
from bisect import bisect_right

from machine import Machine


def demangle(names: list[str]) -> list[str]:
    text = subprocess.check_output(["c++filt"], input="\n".join(names), text=True)
    return re.sub(r"\[[0-9a-f]{8,16}\]", "", text).splitlines()


class Symbols:
    """Knows the modules that are loaded when it is made."""

    def __init__(self, machine: Machine) -> None:
        machine.call("save_symbols")
        self._symbols = [(0, "(user space)")]
        for line in (machine.share / "kallsyms").read_text().splitlines():
            address, kind, *name = line.split()
            if kind in "tTwW" and not name[0].startswith("__pfx_"):
                self._symbols.append((int(address, 16), " ".join(name)))
        self._symbols.sort()

    def function(self, address: int) -> str:
        """The name of a module's function ends with the module's, in brackets."""
        index = bisect_right(self._symbols, address, key=lambda symbol: symbol[0])
        return self._symbols[index - 1][1]

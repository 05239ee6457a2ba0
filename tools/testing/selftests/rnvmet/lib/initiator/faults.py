# SPDX-License-Identifier: GPL-2.0
"""Makes the allocations under rnvmet's code fail, one at a time. Needs the debug kernel."""

import itertools
import os
import subprocess
from collections.abc import Iterator
from contextlib import suppress

from .configfs import ROOT
from .system import write_file

_SLAB = "/sys/kernel/debug/failslab"
_PAGES = "/sys/kernel/debug/fail_page_alloc"
_IS_SAMPLE = bool(os.environ.get("RNVMET_SAMPLE"))


def aim(depth: int = 32) -> None:
    """From here on, faults hit the allocations that have rnvmet among their last `depth` callers."""
    subprocess.run([os.path.join(os.path.dirname(__file__), "../aim-faults"), str(depth)], check=True)
    if _read(f"{_SLAB}/interval") == 1:
        # An interval of 1 is not counted.
        with Fault(_SLAB, 1):
            pass


def _read(path: str) -> int:
    with open(path, "rb") as file:
        return int(file.read())


class Fault:
    """Within `with`, the `nth` allocation fails. `struck` then tells whether there was one."""

    def __init__(self, injector: str, nth: int) -> None:
        self._injector = injector
        self._nth = nth
        self.struck = False

    def __str__(self) -> str:
        return f"allocation {self._nth} of {os.path.basename(self._injector)}"

    def __enter__(self) -> None:
        if self._injector == _PAGES:
            write_file(f"{_PAGES}/space", self._nth)
        else:
            # failslab's space is in bytes. Its count of allocations cannot be read or reset, but
            # equals the interval after each failure.
            write_file(f"{_SLAB}/interval", _read(f"{_SLAB}/interval") + self._nth)
        write_file(f"{self._injector}/times", 1)
        write_file(f"{self._injector}/probability", 100)

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self.struck = not self._is_pending()
        while self._injector == _SLAB and self._is_pending():
            with suppress(OSError):
                os.mkdir(f"{ROOT}/hosts/spends-a-fault")
                os.rmdir(f"{ROOT}/hosts/spends-a-fault")
        write_file(f"{self._injector}/probability", 0)
        if error:
            error.add_note(f"{self} {'failed' if self.struck else 'was not reached'}")

    def _is_pending(self) -> bool:
        return _read(f"{self._injector}/times") > 0


def each_allocation(what: str, step: int = 1) -> Iterator[Fault]:
    """Yields one fault after another, until the caller's operation gets by without meeting it.

    With RNVMET_SAMPLE set, only the allocations 1, 3, 9, 27 and so on fail.
    """
    counts = []
    for injector in _SLAB, _PAGES:
        numbers = (3**n for n in itertools.count()) if _IS_SAMPLE else itertools.count(1, step)
        for struck, nth in enumerate(numbers):
            fault = Fault(injector, nth)
            yield fault
            if not fault.struck:
                counts.append(struck)
                break
    print(f"# {what}: {counts[0]} slab and {counts[1]} page allocations failed", flush=True)
    assert any(counts), f"no fault struck {what}"

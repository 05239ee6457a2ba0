# SPDX-License-Identifier: GPL-2.0
"""Finds where an object can panic.

rustc hands a panic function the address of a `core::panic::Location`. That names the check
exactly, which debug information does not once the optimiser has merged several calls into one.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from elf import Object, Place

# Matches mangled names.
_PANIC_FUNCTION = re.compile(
    r"^_(R|ZN).*(4core.*(panic|_fail)|capacity_overflow|handle_alloc_error)"
    r"|rust_begin_unwind|rust_build_error|rust_helper_BUG$|^panic$"
)


class Site(NamedTuple):
    function: str
    file: str  # empty if the call has no Location
    line: int
    column: int


def _location(module: Object, place: Place) -> tuple[str, int, int] | None:
    """Reads a pointer to a file's name, its length, a line and a column, if that is there."""
    name = module.references.get(place)
    if not name or not name.target.section or module.is_code(place):
        return None
    length, line, column = struct.unpack("<8xQII", module.read(place, 24).ljust(24, b"\0"))
    file = module.read(name.target, min(length, 4096))
    return (file.decode(), line, column) if file.endswith(b".rs") and line else None


def find(module: Object) -> Iterator[Site]:
    """Yields each use of a Location, and each use of a panic function that comes without one."""
    located_in = None
    for place, reference in sorted(module.references.items()):
        if location := _location(module, reference.target):
            located_in = module.function_at(place)
            yield Site(located_in, *location)
        elif _PANIC_FUNCTION.search(reference.symbol):
            function = module.function_at(place)
            # One panic function passes its caller's Location on to the next.
            if function != located_in and not _PANIC_FUNCTION.search(function):
                yield Site(function, "", 0, 0)
            located_in = None

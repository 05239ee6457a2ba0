# SPDX-License-Identifier: GPL-2.0
"""Test cases, their checks, and a report in TAP."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Case = Callable[..., None]

_cases: dict[str, Case] = {}


def case(function: Case) -> Case:
    """Registers a test case under its function's name."""
    _cases[function.__name__] = function
    return function


def equal(actual: object, expected: object) -> None:
    if actual == expected:
        return
    if isinstance(actual, bytes) and isinstance(expected, bytes):
        at = len(os.path.commonprefix([actual, expected]))
        got, wanted = actual[at : at + 16].hex(" "), expected[at : at + 16].hex(" ")
        raise AssertionError(f"at byte {at} of {len(actual)}: got [{got}], expected [{wanted}]")
    raise AssertionError(f"got {actual!r:.300}, expected {expected!r:.300}")


def one_of(actual: object, *allowed: object) -> None:
    if actual not in allowed:
        raise AssertionError(f"got {actual!r}, expected one of {allowed!r}")


@contextmanager
def trying(what: object) -> Iterator[None]:
    """Names the turn of a loop in the report of a failure."""
    try:
        yield
    except Exception as error:
        error.add_note(f"while trying {what!s:.200}")
        raise


def select(names: list[str]) -> list[Case]:
    """The named cases, or else those that match $RNVMET_CASES. `--list` prints all and exits."""
    if names == ["--list"]:
        print("\n".join(_cases))
        sys.exit(0)
    for name in names:
        if name not in _cases:
            sys.exit(f"no case named {name}; --list shows them")
    pattern = os.environ.get("RNVMET_CASES", "")
    excluded = os.environ.get("RNVMET_EXCLUDED") or "^$"
    names = names or [n for n in _cases if re.search(pattern, n) and not re.search(excluded, n)]
    return [_cases[name] for name in names]


def run(cases: list[Case], call: Callable[[Case], None]) -> bool:
    """Runs each case through `call`, and tells whether all passed."""
    print(f"TAP version 13\n1..{len(cases)}", flush=True)
    passed = True
    for number, function in enumerate(cases, 1):
        start, verdict = time.monotonic(), "ok"
        try:
            call(function)
        except Exception as error:
            passed, verdict = False, "not ok"
            _explain(error)
        elapsed = time.monotonic() - start
        if elapsed > 5:
            print(f"# {function.__name__} took {elapsed:.0f} s")
        print(f"{verdict} {number} {function.__name__}", flush=True)
    return passed


def _explain(error: Exception) -> None:
    # Imported late: under emulation it costs a passing run a noticeable time.
    import traceback

    # A clean-up that fails must not hide what went wrong first.
    if isinstance(error.__context__, Exception):
        _explain(error.__context__)
    for frame in traceback.extract_tb(error.__traceback__):
        if os.path.dirname(frame.filename) != os.path.dirname(__file__):
            print(f"# {os.path.basename(frame.filename)}:{frame.lineno}: {frame.line}")
    for line in "".join(traceback.format_exception_only(error)).splitlines():
        print(f"#   {line}")

# SPDX-License-Identifier: GPL-2.0
"""Prints cases as TAP."""

SHOWN = 25


def report(count, cases):
    """Takes the name and the complaints of each case, and returns whether any had some."""
    print(f"TAP version 13\n1..{count}", flush=True)
    failed = False
    for number, (name, found) in enumerate(cases, 1):
        complaints = list(found)
        for complaint in complaints[:SHOWN]:
            print(f"# {complaint}")
        print(f"{'not ok' if complaints else 'ok'} {number} {name}", flush=True)
        failed |= bool(complaints)
    return failed

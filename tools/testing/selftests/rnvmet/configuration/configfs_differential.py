#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Drives configfs operations at rnvmet, and compares what comes of them with a record of nvmet.

After each operation it compares the errno and the text read back, and after each sequence the
whole tree with its modes. RNVMET_CASES selects sequences by a regular expression.

The record is nvmet.transcript, so that a change in the guest's nvmet cannot fail this program.
configfs_differential_live.py compares with that nvmet, and makes the record.
"""

import os
import re
import sys

from lib.differential import intended, transcript
from lib.differential.play import NVMET_ATTRIBUTES, backing_stores, play, shared_part, use_target
from lib.differential.report import report
from lib.differential.sequences import NEW, SEEDS, sequences
from lib.differential.tree import Op, Tree, read

RECORD = os.path.join(os.path.dirname(__file__), "nvmet.transcript")
# nvmetcli saves and restores the writable attributes that have such a name.
SAVED = r"(attr|device|param|addr|ana|resv|dhchap|discovery)_.*"


def check_additions(tree):
    """What rnvmet adds must survive a save and restore by tools that have never heard of it."""
    for op in NEW:
        tree.apply(op)
    for path, entry in tree.listing().items():
        name = os.path.basename(path)
        if entry[0] in ("100644", "100600") and name not in NVMET_ATTRIBUTES:
            if not re.fullmatch(SAVED, name):
                yield f"nvmetcli would not save {path}"
            if (result := tree.apply(Op("write", path, read(path)))) != "ok":
                yield f"{path} refuses its own text with {result}"
    tree.clear()


def check_corrections(tree):
    for op in NEW:
        tree.apply(op)
    for path, value, expected in intended.CORRECTED:
        result = tree.apply(Op("write", path, value))
        if result != expected or (result == "ok" and read(path) != f"{value}\n"):
            yield f"writing {value} to {path} gives {result} and {read(path)!r}"
    tree.clear()


def cases(chosen):
    tree = Tree()
    if not os.path.isdir("/sys/module/rnvmet"):
        use_target("rnvmet")
    yield "added attributes can be saved and restored", check_additions(tree)
    yield "nvmet's slips are corrected", check_corrections(tree)
    outcomes = {name: play(tree, ops) for name, ops in chosen.items()}
    ours = transcript.of({name: shared_part(outcome) for name, outcome in outcomes.items()})
    with open(RECORD) as record:
        theirs = transcript.from_text(record.read())
    for name, outcome in outcomes.items():
        complaints = list(intended.check_refusals(outcome.steps))
        if name in theirs:
            complaints += transcript.differences(ours[name], theirs[name])
        else:
            complaints.append("nvmet.transcript lacks this sequence, and says how to record it")
        yield name, complaints
    print(f"# {sum(map(len, chosen.values()))} operations")


def main():
    chosen = sequences(SEEDS, os.environ.get("RNVMET_CASES", ""))
    with backing_stores():
        return report(len(chosen) + 2, cases(chosen))


if __name__ == "__main__":
    sys.exit(main())

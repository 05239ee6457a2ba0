#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Drives the same configfs operations at rnvmet and at nvmet, and compares what comes of them.

After each operation it compares the errno and the text read back, and after each
sequence the whole tree with its modes. RNVMET_CASES selects sequences by a regular expression,
and RNVMET_SEEDS replaces the seeds of the random ones.
"""
# selftest-timeout: 900

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from lib.differential import intended
from lib.differential.sequences import DIRECTORIES, LIVE, NEW, sequences
from lib.differential.tree import Op, Tree, read
from lib.differential.values import DEVICE, FILE, VALUES

SEEDS = os.environ.get("RNVMET_SEEDS", "1 2 3 4 5 6").split()
SHOWN = 25
NVMET_ATTRIBUTES = {name for names in VALUES.values() for name in names}
# nvmetcli saves and restores the writable attributes that have such a name.
SAVED = r"(attr|device|param|addr|ana|resv|dhchap)_.*"
# nvmet has p2pmem only with CONFIG_PCI_P2PDMA, which the debug kernel lacks.
LEFT_OUT = {"p2pmem"} if os.environ.get("RNVMET_KERNEL") == "debug" else set()


class Step(NamedTuple):
    op: Op
    result: str
    changes: dict
    # The errno that rnvmet alone may give.
    refusal: str | None

    def is_for_nvmet_too(self):
        return self.result != self.refusal and Path(self.op.path).name not in LEFT_OUT


def play(tree, ops, on_refusal=lambda before, changes: None):
    """Returns the steps, and the listing that they lead to."""
    steps, texts = [], {}
    for op in ops:
        watched = op.watched()
        before = texts if list(texts) == watched else tree.texts(watched)
        result = tree.apply(op)
        texts = tree.texts(watched)
        changes = {path: text for path, text in texts.items() if text != before[path]}
        if result != "ok" and changes:
            on_refusal(before, changes)
            texts = tree.texts(watched)
        steps.append(Step(op, result, changes, intended.refusal(op, before)))
    listing = tree.listing()
    tree.clear()
    return steps, listing


def play_on_nvmet(tree, rnvmet_steps):
    def undo(before, changes):
        for path in changes:
            tree.apply(Op("write", path, before[path]))

    return play(tree, [step.op for step in rnvmet_steps if step.is_for_nvmet_too()], undo)


def compare_steps(ours, theirs):
    for step in ours:
        if step.refusal not in (None, "ok") and step.result == "ok":
            yield f"{step.op}: rnvmet accepts it; see lib/differential/intended.py"
        if (step.result != "ok" or step.refusal) and step.changes:
            yield f"{step.op}: rnvmet refuses it, and yet changes {step.changes}"
    for our, their in zip(filter(Step.is_for_nvmet_too, ours), theirs, strict=True):
        if our.result != their.result:
            yield f"{our.op}: {our.result} on rnvmet, {their.result} on nvmet"
        elif our.result == "ok" and our.changes != their.changes:
            yield f"{our.op}: changes {our.changes} on rnvmet, {their.changes} on nvmet"


def compare_listings(ours, theirs):
    for path, (mode, content) in sorted(theirs.items()):
        entry = (intended.MODES.get(Path(path).name, mode), content)
        if ours.get(path) != entry:
            yield f"in the end {path} is {ours.get(path)} on rnvmet, {entry} on nvmet"
    for path in sorted(ours.keys() - theirs.keys()):
        if not is_attribute(ours[path]) or Path(path).name in NVMET_ATTRIBUTES - LEFT_OUT:
            yield f"in the end only rnvmet has {path}"


def is_attribute(entry):
    return entry[0].startswith("10")


def check_additions(tree):
    """What rnvmet adds must survive a save and restore by tools that have never heard of it."""
    for op in NEW:
        tree.apply(op)
    for path, entry in tree.listing().items():
        name = Path(path).name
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


def check_coverage(tree):
    """A newer nvmet may have attributes that the sequences know nothing of."""
    _, listing = play(tree, LIVE)
    present = {path for path, entry in listing.items() if is_attribute(entry)}
    known = {os.path.join(DIRECTORIES[kind][0], name) for kind in VALUES for name in VALUES[kind]}
    for path in sorted(present ^ known):
        if Path(path).name not in LEFT_OUT:
            yield f"{path} is in only one of nvmet and lib/differential/values.py"


def run(*command):
    subprocess.run(command, check=True)


def make_backing_stores():
    run("modprobe", "-a", "nvme-tcp", "loop")
    Path(FILE).parent.mkdir(exist_ok=True)
    Path(FILE).write_bytes(bytes(1 << 20))
    run("losetup", DEVICE, FILE)


def run_cases():
    """Yields the name and the complaints of each case."""
    wanted = os.environ.get("RNVMET_CASES", "")
    chosen = {name: ops for name, ops in sequences(SEEDS).items() if re.search(wanted, name)}
    print(f"1..{len(chosen) + 3}")
    tree = Tree()
    run("use-target", "rnvmet")
    yield "added attributes can be saved and restored", list(check_additions(tree))
    yield "nvmet's slips are corrected", list(check_corrections(tree))
    ours = {name: play(tree, ops) for name, ops in chosen.items()}
    run("use-target", "nvmet")
    yield "every attribute of nvmet has values to try", list(check_coverage(tree))
    for name, (steps, listing) in ours.items():
        their_steps, their_listing = play_on_nvmet(tree, steps)
        yield name, [*compare_steps(steps, their_steps), *compare_listings(listing, their_listing)]
    print(f"# {sum(map(len, chosen.values()))} operations")


def main():
    print("TAP version 13")
    make_backing_stores()
    failed = False
    try:
        for number, (name, complaints) in enumerate(run_cases(), 1):
            for complaint in complaints[:SHOWN]:
                print(f"# {complaint}")
            print(f"{'not ok' if complaints else 'ok'} {number} {name}", flush=True)
            failed |= bool(complaints)
    finally:
        run("losetup", "--detach", DEVICE)
        os.unlink(FILE)
    return failed


if __name__ == "__main__":
    sys.exit(main())

# SPDX-License-Identifier: GPL-2.0
"""Plays a sequence of operations on either target."""

import os
import subprocess
from contextlib import contextmanager
from typing import NamedTuple

from . import intended
from .tree import Op
from .values import DEVICE, FILE, VALUES

NVMET_ATTRIBUTES = {name for names in VALUES.values() for name in names}


class Step(NamedTuple):
    op: Op
    result: str
    changes: dict
    # The errno that rnvmet alone may give.
    refusal: str | None


class Outcome(NamedTuple):
    steps: list
    # The mode and content of each path in the end.
    listing: dict


def is_attribute(entry):
    return entry[0].startswith("10")


def play(tree, ops, on_refusal=lambda before, changes: None):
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
    tree.clear(listing)
    return Outcome(steps, listing)


def shared_part(ours, left_out=()):
    """What nvmet must match of rnvmet's outcome: not what rnvmet adds, or alone refuses."""
    attributes = NVMET_ATTRIBUTES.difference(left_out)
    steps = [
        step
        for step in ours.steps
        if step.result != step.refusal and step.op.path.rpartition("/")[2] not in left_out
    ]
    listing = {
        path: entry
        for path, entry in ours.listing.items()
        if not is_attribute(entry) or path.rpartition("/")[2] in attributes
    }
    return Outcome(steps, listing)


def play_on_nvmet(tree, shared):
    """Repeats the shared part of an outcome. nvmet may change what it refuses, which is undone."""

    def undo(before, changes):
        for path in changes:
            tree.apply(Op("write", path, before[path]))

    return play(tree, [step.op for step in shared.steps], undo)


def use_target(name):
    subprocess.run(["use-target", name], check=True)


@contextmanager
def backing_stores():
    subprocess.run(["modprobe", "-a", "nvme-tcp", "loop"], check=True)
    os.makedirs(os.path.dirname(FILE), exist_ok=True)
    with open(FILE, "wb") as file:
        file.write(bytes(1 << 20))
    subprocess.run(["losetup", DEVICE, FILE], check=True)
    try:
        yield
    finally:
        subprocess.run(["losetup", "--detach", DEVICE], check=True)
        os.unlink(FILE)

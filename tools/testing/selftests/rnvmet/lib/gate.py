# SPDX-License-Identifier: GPL-2.0
"""A namespace of which one half can be made to hold its I/O, while the other goes on."""

import os
import subprocess
from contextlib import ExitStack, contextmanager

from .initiator.fixture import DISK_BLOCKS
from .stores import run

GATED = 2
# The first block of the half that is always open. Blocks lie where they do in namespace 1.
OPEN = DISK_BLOCKS // 2


class Gate:
    def __init__(self, namespace):
        self.namespace = namespace

    @contextmanager
    def shut(self):
        run("dmsetup", "suspend", "gate")
        try:
            yield
        finally:
            run("dmsetup", "resume", "gate")

    def held(self):
        """How many bios the namespace's device has been given and has not finished."""
        name = os.path.basename(os.path.realpath("/dev/mapper/gated"))
        with open(f"/sys/block/{name}/inflight") as file:
            return sum(map(int, file.read().split()))


@contextmanager
def gated_namespace(target, backing=None):
    disk = (backing or target.disk).path
    # Like a thin volume or a RAID, dm-delay takes no bio that may not wait.
    tables = {
        "gate": f"0 {OPEN} linear {disk} 0",
        "gated": f"0 {OPEN} linear /dev/mapper/gate 0\n{OPEN} {OPEN} delay {disk} {OPEN} 0",
    }
    with ExitStack() as stack:
        for name, table in tables.items():
            subprocess.run(["dmsetup", "create", name], input=table, text=True, check=True)
            stack.callback(run, "dmsetup", "remove", "--retry", name)
        namespace = target.tree.namespace(target.subsystem, GATED, "/dev/mapper/gated")
        stack.callback(namespace.remove)
        yield Gate(namespace)

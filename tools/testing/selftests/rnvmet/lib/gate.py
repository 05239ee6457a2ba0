# SPDX-License-Identifier: GPL-2.0
"""A namespace of which one half can be made to hold its I/O, while the other goes on."""

from contextlib import closing, contextmanager

from .initiator.fixture import DISK_BLOCKS
from .initiator.mapper import MappedDisk
from .initiator.system import wait_until

GATED = 2
# The first block of the half that is always open. Blocks lie where they do in namespace 1.
OPEN = DISK_BLOCKS // 2


class Gate:
    """`half` is the device to suspend, and `whole` that of the namespace."""

    def __init__(self, namespace, half, whole):
        self.namespace, self.half, self.whole = namespace, half, whole

    def await_held(self):
        """A command that is only in flight may not have reached the device, and can be dropped."""
        wait_until(self.whole.held, "the device to have the command")


@contextmanager
def gated_namespace(target, backing=None):
    disk = (backing or target.disk).path
    with closing(MappedDisk("gate", f"0 {OPEN} linear {disk} 0")) as half:
        # Like a thin volume or a RAID, dm-delay takes no bio that may not wait.
        table = f"0 {OPEN} linear {half.path} 0", f"{OPEN} {OPEN} delay {disk} {OPEN} 0"
        with closing(MappedDisk("gated", *table)) as whole:
            namespace = target.tree.namespace(target.subsystem, GATED, whole.path)
            try:
                yield Gate(namespace, half, whole)
            finally:
                namespace.remove()

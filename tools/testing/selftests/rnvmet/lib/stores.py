# SPDX-License-Identifier: GPL-2.0
"""Backing stores of each kind, on a null_blk disk under a device-mapper device."""

import ctypes
import mmap
import os
import subprocess
from contextlib import ExitStack, closing, contextmanager
from io import FileIO
from typing import NamedTuple

from .initiator.system import NullDisk, wait_until

NAME = "store"
DEVICE = f"/dev/mapper/{NAME}"
MOUNT_POINT = "/tmp/selftest/store"
NSID = 2
BLOCK = 4096
DISK_MIB = 16
FILE_SIZE = 4 << 20

_libc = ctypes.CDLL(None, use_errno=True)


class Kind(NamedTuple):
    is_file: bool
    buffered: bool


BLOCK_DEVICE = Kind(is_file=False, buffered=False)
BUFFERED_DEVICE = Kind(is_file=False, buffered=True)
DIRECT_FILE = Kind(is_file=True, buffered=False)
BUFFERED_FILE = Kind(is_file=True, buffered=True)


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{command}: {done.stderr}"


def dmsetup(verb, *options):
    run("dmsetup", verb, NAME, *options)


def table(mapping):
    """`mapping` is a device-mapper target and its arguments, with {} for the disk."""
    return "--table", f"0 {DISK_MIB * 2048} {mapping.format(f'/dev/{NAME} 0')}"


def new_disk(name):
    return closing(NullDisk(name, size=DISK_MIB, blocksize=BLOCK, memory_backed=1))


@contextmanager
def mounted(device):
    """Gives the path of the file. The journal is not committed unless someone asks for it."""
    os.makedirs(MOUNT_POINT, exist_ok=True)
    point = MOUNT_POINT.encode()
    if _libc.mount(device.encode(), point, b"ext4", ctypes.c_ulong(0), b"commit=3600"):
        raise OSError(ctypes.get_errno(), f"cannot mount {device}")
    try:
        yield f"{MOUNT_POINT}/file"
    finally:
        wait_until(lambda: _libc.umount(point) == 0, "the file to be closed")


def read_direct(path, offset, length):
    with mmap.mmap(-1, length) as buffer, FileIO(os.open(path, os.O_DIRECT)) as file:
        os.preadv(file.fileno(), [buffer], offset)
        return bytes(buffer)


class Store:
    """It is namespace NSID of the target's subsystem."""

    def __init__(self, kind, path, namespace):
        self.kind, self.path, self.namespace = kind, path, namespace

    def remap(self, mapping, *options):
        """Changes what the device does, and flushes nothing."""
        dmsetup("load", *table(mapping))
        dmsetup("resume", "--nolockfs", "--noflush", *options)

    @contextmanager
    def stalled(self):
        """No write gets through, not even to the page cache of a file."""
        dmsetup("suspend")
        try:
            yield
        finally:
            dmsetup("resume")

    def read(self, offset, length):
        """Reads past the target, and past the page cache."""
        return read_direct(self.path if self.kind.is_file else f"/dev/{NAME}", offset, length)


@contextmanager
def new_store(target, kind, mapping="linear {}"):
    with new_disk(NAME), ExitStack() as stack:
        dmsetup("create", *table(mapping))
        stack.callback(dmsetup, "remove", "--retry")
        path = DEVICE
        if kind.is_file:
            # The disk holds zeroes already.
            run("mkfs.ext4", "-qb4096", "-Enodiscard,assume_storage_prezeroed=1", DEVICE)
            path = stack.enter_context(mounted(DEVICE))
            with open(path, "wb") as file:
                file.truncate(FILE_SIZE)
                os.fsync(file.fileno())
        namespace = target.tree.namespace(target.subsystem, NSID, path, buffered_io=+kind.buffered)
        stack.callback(namespace.remove)
        yield Store(kind, path, namespace)

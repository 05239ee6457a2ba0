# SPDX-License-Identifier: GPL-2.0
"""Backing stores of each kind, on a null_blk disk under a device-mapper device."""

import ctypes
import fcntl
import mmap
import os
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from io import FileIO
from typing import NamedTuple

from .initiator.mapper import MappedDisk
from .initiator.system import NullDisk, run, wait_until

FILE = "file"
NSID = 2
BLOCK = 4096
DISK_MIB = 16
FILE_SIZE = 4 << 20

_FREEZE, _THAW = 0xC0045877, 0xC0045878
_libc = ctypes.CDLL(None, use_errno=True)


class Kind(NamedTuple):
    is_file: bool
    buffered: bool


BLOCK_DEVICE = Kind(is_file=False, buffered=False)
BUFFERED_DEVICE = Kind(is_file=False, buffered=True)
DIRECT_FILE = Kind(is_file=True, buffered=False)
BUFFERED_FILE = Kind(is_file=True, buffered=True)


def new_disk(name):
    return closing(NullDisk(name, size=DISK_MIB, blocksize=BLOCK, memory_backed=1))


@contextmanager
def mounted(device):
    """Gives the root. The journal is not committed unless someone asks for it."""
    root = f"/tmp/selftest/{os.path.basename(device)}"
    os.makedirs(root, exist_ok=True)
    point = root.encode()
    if _libc.mount(device.encode(), point, b"ext4", ctypes.c_ulong(0), b"commit=3600"):
        raise OSError(ctypes.get_errno(), f"cannot mount {device}")
    try:
        yield root
    finally:
        wait_until(lambda: _libc.umount(point) == 0, "the file to be closed")


@contextmanager
def frozen(path):
    """The file system of `path` takes no write, while its device goes on serving reads."""
    file = os.open(path, os.O_RDONLY)
    fcntl.ioctl(file, _FREEZE)
    try:
        yield
    finally:
        fcntl.ioctl(file, _THAW)
        os.close(file)


def read_direct(path, offset, length):
    with mmap.mmap(-1, length) as buffer, FileIO(os.open(path, os.O_DIRECT)) as file:
        os.preadv(file.fileno(), [buffer], offset)
        return bytes(buffer)


@cache
def _empty_file_system():
    """The offsets and contents of its parts that are not zero. mkfs is slow to start."""
    with open(os.memfd_create("ext4"), "r+b", buffering=0) as image:
        image.truncate(DISK_MIB << 20)
        path = f"/proc/{os.getpid()}/fd/{image.fileno()}"
        run("mkfs.ext4", "-qb4096", "-Enodiscard,assume_storage_prezeroed=1", path)
        parts, end = [], 0
        # Past the last part there is nothing to seek.
        with suppress(OSError):
            while True:
                start = image.seek(end, os.SEEK_DATA)
                end = image.seek(start, os.SEEK_HOLE)
                parts.append((start, os.pread(image.fileno(), end - start, start)))
    return parts


@contextmanager
def new_file_system(device):
    """Gives the root of an ext4 on `device`, which must hold zeroes."""
    with open(device.path, "r+b", buffering=0) as disk:
        for offset, data in _empty_file_system():
            os.pwrite(disk.fileno(), data, offset)
        os.fsync(disk.fileno())
    with mounted(device.path) as root:
        yield root


def _table(mapping, disk):
    """`mapping` is a device-mapper target and its arguments, with {} for the disk."""
    return f"0 {DISK_MIB * 2048} {mapping.format(disk.path)}"


@contextmanager
def mapped_store(target, mapping="linear {} 0"):
    """Gives a new disk and the device on it."""
    name = f"store{target.suffix}"
    with new_disk(name) as disk, closing(MappedDisk(name, _table(mapping, disk))) as device:
        yield disk, device


class Store:
    """It is the target's namespace NSID. `device` is under it, and `disk` under that."""

    def __init__(self, kind, disk, device, path, namespace):
        self.kind, self.disk, self.device = kind, disk, device
        self.path, self.namespace = path, namespace

    def remap(self, mapping):
        self.device.remap(_table(mapping, self.disk))

    def read(self, offset, length):
        """Reads past the target, and past the page cache."""
        return read_direct(self.path if self.kind.is_file else self.disk.path, offset, length)


@contextmanager
def new_store(target, kind, mapping="linear {} 0"):
    with mapped_store(target, mapping) as (disk, device), ExitStack() as stack:
        path = device.path
        if kind.is_file:
            path = f"{stack.enter_context(new_file_system(device))}/{FILE}"
            with open(path, "wb") as file:
                file.truncate(FILE_SIZE)
                os.fsync(file.fileno())
        namespace = target.tree.namespace(target.subsystem, NSID, path, buffered_io=+kind.buffered)
        stack.callback(namespace.remove)
        yield Store(kind, disk, device, path, namespace)

# SPDX-License-Identifier: GPL-2.0
"""Device-mapper devices, by the kernel's ioctls: each start of dmsetup is slow under emulation."""

import errno
import fcntl
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager

from .system import wait_until

# From linux/dm-ioctl.h.
_HEADER = struct.Struct("<3I3I4xI8xQ128s136x")
_TARGET = struct.Struct("<QQ4xI16s")
_CREATE, _REMOVE, _SUSPEND_OR_RESUME, _LOAD, _MESSAGE = 3, 4, 6, 9, 14
_SUSPEND, _SKIP_LOCKFS, _NOFLUSH = 1 << 1, 1 << 10, 1 << 11


class MappedDisk:
    """`table` has the lines of a dmsetup table. udev does not read the device."""

    def __init__(self, name: str, *table: str) -> None:
        self._name = name
        self._node = f"dm-{os.minor(self._call(_CREATE))}"
        self.path = f"/dev/{self._node}"
        self.sysfs = f"/sys/block/{self._node}"
        self.remap(*table)

    def close(self) -> None:
        wait_until(self._is_removed, f"{self._name} to be closed")

    def remap(self, *table: str) -> None:
        """Changes what the device does, and flushes nothing."""
        targets = b""
        for line in table:
            start, length, kind, arguments = line.encode().split(maxsplit=3)
            arguments += bytes(8 - len(arguments) % 8)
            size = _TARGET.size + len(arguments)
            targets += _TARGET.pack(int(start), int(length), size, kind) + arguments
        self._call(_LOAD, payload=targets, targets=len(table))
        self._call(_SUSPEND_OR_RESUME, _SKIP_LOCKFS | _NOFLUSH)

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Within `with`, the device holds all I/O, and a file system on it is frozen."""
        self._call(_SUSPEND_OR_RESUME, _SUSPEND)
        try:
            yield
        finally:
            self._call(_SUSPEND_OR_RESUME)

    def message(self, text: str) -> None:
        self._call(_MESSAGE, payload=bytes(8) + text.encode() + b"\0")

    def held(self) -> int:
        """How many bios the device has been given and has not finished."""
        with open(f"{self.sysfs}/inflight", "rb") as file:
            return sum(map(int, file.read().split()))

    def _is_removed(self) -> bool:
        try:
            self._call(_REMOVE)
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            return False
        return True

    def _call(self, command: int, flags: int = 0, payload: bytes = b"", targets: int = 0) -> int:
        """Returns the device's number."""
        size = _HEADER.size + len(payload)
        header = _HEADER.pack(4, 0, 0, size, _HEADER.size, targets, flags, 0, self._name.encode())
        buffer = bytearray(header + payload)
        with open("/dev/mapper/control", "r+b", buffering=0) as control:
            fcntl.ioctl(control, 3 << 30 | _HEADER.size << 16 | 0xFD00 | command, buffer)
        return int(_HEADER.unpack_from(buffer)[7])

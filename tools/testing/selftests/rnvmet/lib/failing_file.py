# SPDX-License-Identifier: GPL-2.0
"""failing_file.py FILE CONTROL: covers FILE with 16 MiB of zeroes, through FUSE.

While CONTROL holds the name of an error, reads and writes fail with it. No disk can be made to
return some of them.
"""

import ctypes
import errno
import os
import stat
import struct
import sys
from pathlib import Path

SIZE = 16 << 20
MODE = stat.S_IFREG | 0o600
MAX_WRITE = 128 << 10
FORGET, GETATTR, OPEN, READ, WRITE, INIT, INTERRUPT = 2, 3, 14, 15, 16, 26, 36
# The page cache would hide or change errors.
FOPEN_DIRECT_IO = 1
REQUEST, REPLY = struct.Struct("<4xIQ24x"), struct.Struct("<IiQ")


def answer(opcode, body, control):
    """Returns an error number and the data of the reply."""
    if opcode == INIT:
        return 0, struct.pack("<II12xI40x", 7, 31, MAX_WRITE)
    if opcode == GETATTR:
        return 0, struct.pack("<16xQQ44xII12xI4x", 1, SIZE, MODE, 1, 4096)
    if opcode == OPEN:
        return 0, struct.pack("<8xI4x", FOPEN_DIRECT_IO)
    if opcode not in (READ, WRITE):
        return errno.ENOSYS, b""
    if name := control.read_text().strip():
        return getattr(errno, name), b""
    (length,) = struct.unpack_from("<16xI", body)
    return 0, bytes(length) if opcode == READ else struct.pack("<I4x", length)


def main(path, control):
    device = os.open("/dev/fuse", os.O_RDWR)
    options = f"fd={device},rootmode={MODE:o},user_id=0,group_id=0,allow_other".encode()
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mount(b"failing", path.encode(), b"fuse", ctypes.c_ulong(0), options):
        raise OSError(ctypes.get_errno(), f"cannot mount on {path}")
    while True:
        request = os.read(device, 2 * MAX_WRITE)
        opcode, unique = REQUEST.unpack_from(request)
        if opcode not in (FORGET, INTERRUPT):
            error, data = answer(opcode, request[REQUEST.size :], Path(control))
            os.write(device, REPLY.pack(REPLY.size + len(data), -error, unique) + data)


if __name__ == "__main__":
    main(*sys.argv[1:])

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Samples the guest's instruction pointer, as told on standard input.

A line with a period starts the sampling, and the next line ends it. Each is answered, the
second with the addresses seen. The guest's clock ticks once for each instruction, so a timer
samples by instructions.
"""

import ctypes
import fcntl
import mmap
import os
import struct
import sys

SYS_PERF_EVENT_OPEN = 298
PERF_TYPE_SOFTWARE = 1
PERF_COUNT_SW_CPU_CLOCK = 0
PERF_SAMPLE_IP = 1
PERF_RECORD_SAMPLE = 9
PERF_EVENT_IOC_ENABLE = 0x2400
PERF_EVENT_IOC_DISABLE = 0x2401
ATTR_SIZE = 64
ATTR_DISABLED = 1
DATA_HEAD_OFFSET = 1024
BUFFER_PAGES = 4096


def open_event(period: int) -> int:
    fields = (PERF_TYPE_SOFTWARE, ATTR_SIZE, PERF_COUNT_SW_CPU_CLOCK, period, PERF_SAMPLE_IP)
    attr = struct.pack("IIQQQ8xQ16x", *fields, ATTR_DISABLED)
    any_task, cpu, no_group, flags = -1, 0, -1, 0
    libc = ctypes.CDLL(None, use_errno=True)
    event: int = libc.syscall(SYS_PERF_EVENT_OPEN, attr, any_task, cpu, no_group, flags)
    if event < 0:
        raise OSError(ctypes.get_errno(), "perf_event_open")
    return event


def addresses(ring: mmap.mmap) -> list[int]:
    """The ring is never consumed, so it has not wrapped."""
    found = []
    offset = mmap.PAGESIZE
    end = offset + struct.unpack_from("Q", ring, DATA_HEAD_OFFSET)[0]
    while offset < end:
        kind, size, address = struct.unpack_from("I2xHQ", ring, offset)
        if kind == PERF_RECORD_SAMPLE:
            found.append(address)
        offset += size
    return found


def main() -> None:
    while period := sys.stdin.readline():
        event = open_event(int(period))
        with mmap.mmap(event, (1 + BUFFER_PAGES) * mmap.PAGESIZE) as ring:
            fcntl.ioctl(event, PERF_EVENT_IOC_ENABLE)
            print(flush=True)
            sys.stdin.readline()
            fcntl.ioctl(event, PERF_EVENT_IOC_DISABLE)
            print(" ".join(map(str, addresses(ring))), flush=True)
        os.close(event)


if __name__ == "__main__":
    main()

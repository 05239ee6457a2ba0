# SPDX-License-Identifier: GPL-2.0
"""Takes all free memory that the kernel can spare, gives back every second page, and waits."""

import ctypes
import mmap
import signal
from pathlib import Path

PAGE = mmap.PAGESIZE
MADV_DONTNEED_LOCKED = 24


def spare_pages():
    zones = Path("/proc/zoneinfo").read_text().split("Node 0, zone")[1:]
    spare = 0
    for words in (zone.split() for zone in zones if "DMA\n" not in zone):
        spare += max(0, int(words[words.index("free") + 1]) - int(words[words.index("high") + 1]))
    return spare


def take(pages):
    memory = mmap.mmap(-1, pages * PAGE, flags=mmap.MAP_PRIVATE)
    memory.madvise(mmap.MADV_NOHUGEPAGE)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    if ctypes.CDLL(None).mlock(ctypes.c_void_p(address), ctypes.c_size_t(len(memory))):
        raise SystemExit("mlock failed")
    return memory, address


def give_back_even_frames(memory, address):
    with open("/proc/self/pagemap", "rb") as pagemap:
        pagemap.seek(address // PAGE * 8)
        frames = memoryview(pagemap.read(len(memory) // PAGE * 8)).cast("Q")
    for index, frame in enumerate(frames):
        if frame % 2 == 0:
            memory.madvise(MADV_DONTNEED_LOCKED, index * PAGE, PAGE)


# Taking memory makes the kernel free some more.
taken = []
while (pages := spare_pages()) > 64:
    taken.append(take(min(pages, 4096)))
for region in taken:
    give_back_even_frames(*region)

print("ready", flush=True)
signal.pause()

# SPDX-License-Identifier: GPL-2.0
"""What the parts have in common."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from counting import NQN, PORT
from machine import GUEST_ADDRESS, Machine

# For the initiator.
ENDPOINT = ["--address", f"{GUEST_ADDRESS}:{PORT}", "--nqn", NQN]

PAGE_KIB = 4
# The lines of /proc/zoneinfo with pages that are free, on a CPU's free list, cache or user data.
NOT_THE_KERNELS = {
    "pages free",
    "count:",
    "nr_zone_inactive_anon",
    "nr_zone_active_anon",
    "nr_zone_inactive_file",
    "nr_zone_active_file",
    "nr_zone_unevictable",
}


@contextmanager
def exported(guest: Machine) -> Iterator[None]:
    """Offers the initiator a namespace that moves no data."""
    guest.call("export_backend", NQN, "null")
    guest.call("listen", NQN, PORT)
    yield
    guest.call("unexport")


def kernel_kib(guest: Machine) -> Counter[int]:
    """The memory that the kernel has taken for itself, by NUMA node."""
    guest.call("save_zoneinfo")
    kib: Counter[int] = Counter()
    node = 0
    for line in (guest.share / "zoneinfo").read_text().splitlines():
        *words, value = line.split()
        if line.startswith("Node "):
            node = int(words[1].rstrip(","))
        elif words == ["managed"]:
            kib[node] += int(value) * PAGE_KIB
        elif " ".join(words) in NOT_THE_KERNELS:
            kib[node] -= int(value) * PAGE_KIB
    return kib

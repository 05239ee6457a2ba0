# SPDX-License-Identifier: GPL-2.0
"""Views of Identify data and log pages, with the specifications' field names."""

import struct


class Structure:
    def __init__(self, raw: bytes) -> None:
        self.raw = raw


class Number:
    """A little-endian field."""

    def __init__(self, offset: int, size: int) -> None:
        self.span = slice(offset, offset + size)

    def __get__(self, instance: Structure, owner: type) -> int:
        return int.from_bytes(instance.raw[self.span], "little")


class Text:
    """A string field, less the padding after it."""

    def __init__(self, offset: int, size: int, padding: bytes = b" ") -> None:
        self.span = slice(offset, offset + size)
        self.padding = padding

    def __get__(self, instance: Structure, owner: type) -> str:
        return instance.raw[self.span].rstrip(self.padding).decode()


def dwords(raw: bytes) -> list[int]:
    return list(struct.unpack(f"<{len(raw) // 4}I", raw))


def namespace_list(raw: bytes) -> list[int]:
    """The entries before the zeros that fill the rest."""
    entries = dwords(raw)
    while entries and not entries[-1]:
        entries.pop()
    return entries


def namespace_descriptors(raw: bytes) -> dict[int, bytes]:
    """Identifiers by their type."""
    descriptors, at = {}, 0
    while raw[at]:
        end = at + 4 + raw[at + 1]
        descriptors[raw[at]] = raw[at + 4 : end]
        at = end
    return descriptors


class Controller(Structure):
    vid = Number(0, 2)
    ssvid = Number(2, 2)
    sn = Text(4, 20)
    mn = Text(24, 40)
    fr = Text(64, 8)
    ieee = Number(73, 3)
    cmic = Number(76, 1)
    mdts = Number(77, 1)
    cntlid = Number(78, 2)
    ver = Number(80, 4)
    oaes = Number(92, 4)
    ctratt = Number(96, 4)
    cntrltype = Number(111, 1)
    aerl = Number(259, 1)
    lpa = Number(261, 1)
    elpe = Number(262, 1)
    kas = Number(320, 2)
    anacap = Number(343, 1)
    anagrpmax = Number(344, 4)
    nanagrpid = Number(348, 4)
    sqes = Number(512, 1)
    cqes = Number(513, 1)
    maxcmd = Number(514, 2)
    nn = Number(516, 4)
    oncs = Number(520, 2)
    fuses = Number(522, 2)
    vwc = Number(525, 1)
    nwpc = Number(531, 1)
    ocfs = Number(534, 2)
    sgls = Number(536, 4)
    mnan = Number(540, 4)
    subnqn = Text(768, 256, b"\0")
    ioccsz = Number(1792, 4)
    iorcsz = Number(1796, 4)
    icdoff = Number(1800, 2)
    fcatt = Number(1802, 1)
    msdbd = Number(1803, 1)
    ofcs = Number(1804, 2)


class Namespace(Structure):
    nsze = Number(0, 8)
    ncap = Number(8, 8)
    nuse = Number(16, 8)
    nlbaf = Number(25, 1)
    flbas = Number(26, 1)
    mc = Number(27, 1)
    dpc = Number(28, 1)
    dps = Number(29, 1)
    nmic = Number(30, 1)
    anagrpid = Number(92, 4)
    nsattr = Number(99, 1)
    endgid = Number(102, 2)
    ms = Number(128, 2)
    lbads = Number(130, 1)

    @property
    def nguid(self) -> bytes:
        return self.raw[104:120]


class ErrorEntry(Structure):
    count = Number(0, 8)
    sqid = Number(8, 2)
    cid = Number(10, 2)
    status_field = Number(12, 2)
    lba = Number(16, 8)
    nsid = Number(24, 4)


class SmartLog(Structure):
    critical_warning = Number(0, 1)
    data_units_read = Number(32, 16)
    data_units_written = Number(48, 16)
    host_reads = Number(64, 16)
    host_writes = Number(80, 16)
    error_entries = Number(176, 16)


class AnaLog(Structure):
    chgcnt = Number(0, 8)
    ngrps = Number(8, 2)

    def groups(self) -> dict[int, tuple[int, list[int]]]:
        """The state and the namespaces of each group."""
        groups, at = {}, 16
        for _ in range(self.ngrps):
            grpid, count, state = struct.unpack_from("<II8xB", self.raw, at)
            groups[grpid] = (state, dwords(self.raw[at + 32 : at + 32 + 4 * count]))
            at += 32 + 4 * count
        return groups


class DiscoveryEntry(Structure):
    REFERRAL, NVM_SUBSYSTEM, CURRENT_DISCOVERY = 1, 2, 3

    trtype = Number(0, 1)
    adrfam = Number(1, 1)
    subtype = Number(2, 1)
    treq = Number(3, 1)
    portid = Number(4, 2)
    cntlid = Number(6, 2)
    asqsz = Number(8, 2)
    eflags = Number(10, 2)
    trsvcid = Text(32, 32)
    subnqn = Text(256, 256, b"\0")
    traddr = Text(512, 256)
    sectype = Number(768, 1)


class DiscoveryLog(Structure):
    genctr = Number(0, 8)
    numrec = Number(8, 8)
    recfmt = Number(16, 2)

    def entries(self, subtype: int = DiscoveryEntry.NVM_SUBSYSTEM) -> list[DiscoveryEntry]:
        starts = range(1024, 1024 * (self.numrec + 1), 1024)
        entries = (DiscoveryEntry(self.raw[at : at + 1024]) for at in starts)
        return [entry for entry in entries if entry.subtype == subtype]

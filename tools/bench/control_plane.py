# SPDX-License-Identifier: GPL-2.0
"""What subsystems and connections cost rnvmet and nvmet, apart from I/O.

Run it as: tools/vm/enter unshare --net python3 tools/bench/control_plane.py [growth] [memory]
"""

import argparse
import resource
import socket
import struct
import time
from collections.abc import Callable
from contextlib import ExitStack

from machine import GUEST_ADDRESS, Machine, boot
from sample import BenchError

TARGETS = ("nvmet", "rnvmet")
GUEST = "tools/bench/guest/control_plane.py"
PORT = 4420
HOST_NQN = "nqn.2026-12.test:host"
DISCOVERY_NQN = "nqn.2014-08.org.nvmexpress.discovery"
SUBSYSTEM_COUNTS = (100, 1000)
CONNECTIONS = 1000
QUEUES_PER_CONTROLLER = 125
RECORD_LEN = 1024
# What libnvme reads of the discovery log at a time.
CHUNK_LEN = 4096
# Longer than a queue keeps the memory that it no longer uses.
SETTLE_SECONDS = 10


def subsystem_nqn(number: int) -> str:
    return f"nqn.2026-12.test:subsystem{number}"


class Queue:
    """Just enough of NVMe/TCP to connect and to read a log. It starts with ICReq."""

    def __init__(self, stack: ExitStack) -> None:
        self._socket = stack.enter_context(socket.create_connection((GUEST_ADDRESS, PORT), 120))
        self._input = stack.enter_context(self._socket.makefile("rb"))
        self._socket.sendall(struct.pack("<BBBBI120x", 0, 0, 128, 0, 128))
        self._receive()

    def _receive(self) -> bytes:
        header = self._input.read(8)
        if len(header) != 8:
            raise BenchError("the target closed a connection")
        return header + self._input.read(int.from_bytes(header[4:], "little") - 8)

    def _run(
        self, opcode: int, nsid: int, dwords: tuple[int, ...], data: bytes = b"", length: int = 0
    ) -> tuple[int, bytes]:
        """Returns the result and the data of a command that succeeds."""
        header = struct.pack("<BBBBI", 4, 0, 72, 72 if data else 0, 72 + len(data))
        sgl = (len(data), 0x01) if data else (length, 0x5A)
        sqe = struct.pack(f"<BB2xI24xI3xB{len(dwords)}I", opcode, 0x40, nsid, *sgl, *dwords)
        self._socket.sendall(header + sqe.ljust(64, b"\0") + data)
        received = b""
        while (pdu := self._receive())[0] != 5:
            received += pdu[pdu[3] :]
        result, status = struct.unpack_from("<8xI10xH", pdu)
        if status >> 1:
            raise BenchError(f"command {opcode:#x} failed with {status >> 1:#x}")
        return result, received

    def connect(self, nqn: str, qid: int = 0, cntlid: int = 0xFFFF) -> int:
        fields = (b"\1" * 16, cntlid, nqn.encode(), HOST_NQN.encode())
        data = struct.pack("<16sH238x256s256s256x", *fields)
        an_hour = 3_600_000
        dwords = (qid << 16, 127, 0) if qid else (0, 31, an_hour)
        return self._run(0x7F, 1, dwords, data)[0] & 0xFFFF

    def associate(self, nqn: str) -> int:
        cntlid = self.connect(nqn)
        self._run(0x7F, 0, (0, 0x14, 0x460001))
        return cntlid

    def discovery_log(self, offset: int, length: int) -> bytes:
        return self._run(2, 0, (0x70 | (length // 4 - 1) << 16, 0, offset), length=length)[1]


def discover(count: int) -> None:
    with ExitStack() as stack:
        queue = Queue(stack)
        queue.associate(DISCOVERY_NQN)
        records = int.from_bytes(queue.discovery_log(0, RECORD_LEN)[8:16], "little")
        offsets = range(RECORD_LEN, RECORD_LEN * (records + 1), CHUNK_LEN)
        log = b"".join(queue.discovery_log(offset, CHUNK_LEN) for offset in offsets)
    if any(f"{subsystem_nqn(number)}\0".encode() not in log for number in range(count)):
        raise BenchError("the discovery log lacks a subsystem")


def instructions(machine: Machine, action: Callable[[], object]) -> int:
    before = machine.instructions()
    action()
    return machine.instructions() - before


def configure(machine: Machine, verb: str, count: int) -> int:
    """Returns the instructions between the two marks of the guest's program."""
    marks: list[int] = []
    arguments = (verb, count, GUEST_ADDRESS, PORT, HOST_NQN)
    machine.call(GUEST, *arguments, mark=lambda: marks.append(machine.instructions()))
    return marks[1] - marks[0]


def count_steps(machine: Machine, count: int) -> dict[str, int]:
    costs = {"create": configure(machine, "create", count)}
    costs["discover"] = instructions(machine, lambda: discover(count))
    with ExitStack() as stack:
        nqns = map(subsystem_nqn, range(count))
        costs["connect"] = instructions(machine, lambda: [Queue(stack).associate(n) for n in nqns])
    configure(machine, "remove", count)
    return costs


def report_growth(machine: Machine, target: str) -> None:
    count_steps(machine, 10)
    few, many = (count_steps(machine, count) for count in SUBSYSTEM_COUNTS)
    for step in few:
        millions = f"{few[step] / 1e6:8.1f} {many[step] / 1e6:8.1f}"
        ratio = many[step] / few[step]
        print(f"{target:7} {step:10} {millions} million instructions {ratio:5.1f}x")


def open_half(stack: ExitStack) -> None:
    for _ in range(CONNECTIONS):
        Queue(stack)


def open_idle(stack: ExitStack) -> None:
    for _ in range(CONNECTIONS // QUEUES_PER_CONTROLLER):
        cntlid = Queue(stack).associate(subsystem_nqn(0))
        for qid in range(1, QUEUES_PER_CONTROLLER):
            Queue(stack).connect(subsystem_nqn(0), qid, cntlid)


def free_kib(machine: Machine) -> int:
    time.sleep(SETTLE_SECONDS)
    machine.call(GUEST, "free", "/share/free")
    return int((machine.share / "free").read_text())


def report_memory(machine: Machine, target: str) -> None:
    configure(machine, "create", 1)
    free_kib(machine)
    # The first connections stay, so that the next ones reuse nothing that they have freed.
    with ExitStack() as stack:
        before = free_kib(machine)
        for kind, open_all in ("half-open", open_half), ("idle", open_idle):
            open_all(stack)
            after = free_kib(machine)
            print(f"{target:7} {kind:10} {(before - after) / 1024:8.1f} MiB for {CONNECTIONS}")
            before = after
    configure(machine, "remove", 1)


def main() -> None:
    reports = {"memory": report_memory, "growth": report_growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=reports)
    parser.add_argument("--target", action="append", choices=TARGETS)
    parser.add_argument("--no-build", action="store_true")
    options = parser.parse_args()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with boot(not options.no_build) as machine:
        for part in options.parts or reports:
            for target in options.target or reversed(TARGETS):
                machine.call("use-target", target)
                reports[part](machine, target)


if __name__ == "__main__":
    main()

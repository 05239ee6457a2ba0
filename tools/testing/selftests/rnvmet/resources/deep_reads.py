#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Hosts can ask for twice the memory that a small machine has. The debug kernel needs a larger."""

# selftest-qemu-args: -m 384M
# selftest-kernel: stock

from contextlib import contextmanager
from pathlib import Path

from lib.gate import GATED, OPEN, gated_namespace
from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.counts import buffers, objects
from lib.initiator.fixture import main
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal

MIB = 1 << 20
PAGE = 4096


@contextmanager
def small_sockets():
    """We read one at a time. The others would use up tcp_mem, and TCP would drop its packets."""
    limits = [Path(f"/proc/sys/net/ipv4/tcp_{name}") for name in ("rmem", "wmem")]
    before = [limit.read_text() for limit in limits]
    try:
        for limit in limits:
            limit.write_text("4096 65536 65536")
        yield
    finally:
        for limit, value in zip(limits, before, strict=True):
            limit.write_text(value)


@case
def deep_reads_of_a_stuck_disk_leave_the_machine_its_memory(t):
    with small_sockets(), gated_namespace(t) as gate:
        association = t.host.associate()
        queues = [association.io_queue(qid, sqsize=63) for qid in range(1, 25)]
        with gate.half.suspended():
            reads = [command.read(0, MIB, nsid=GATED)] * 32
            firsts = [queue.submit_all(reads)[0] for queue in queues]
            for queue in queues:
                # It is behind the reads, so the target has dealt with those when it completes.
                queue.ok(command.flush())
            held = objects()["pages"] * PAGE
            # Beyond the total, a queue gets one command.
            assert held <= buffers()["limit_bytes"] + len(queues) * (MIB + 2 * PAGE), held
            t.new_host().associate().io_queue().ok(command.read(OPEN, MIB))
        for queue, first in zip(queues, firsts, strict=True):
            queue.wait(first).expect(Status.SUCCESS)
        t.host.close()
    wait_until(lambda: buffers()["granted_bytes"] == 0, "all memory to be given back")
    equal(buffers()["users"], 0)


main()

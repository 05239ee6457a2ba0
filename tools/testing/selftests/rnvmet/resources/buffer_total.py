#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""The buffers of all queues stay within one total, of which each queue gets a share."""

import errno
import socket
import time
from contextlib import contextmanager

from lib.gate import GATED, OPEN, gated_namespace
from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.counts import buffers, stats
from lib.initiator.fixture import main, noise
from lib.initiator.system import SLOWNESS, write_file
from lib.initiator.tap import case, equal

KIB = 1024
MIB = 1024 * KIB
PAGE = 4 * KIB
SETTING = "/sys/kernel/config/nvmet/param_max_buffer_bytes"


@contextmanager
def total(size):
    write_file(SETTING, size)
    try:
        yield
    finally:
        write_file(SETTING, 0)


def machine_memory():
    with open("/proc/meminfo") as file:
        return int(file.readline().split()[1]) * KIB


@case
def the_total_is_a_sixteenth_of_memory_unless_it_is_set(_t):
    equal(buffers()["limit_bytes"], machine_memory() // 16 // PAGE * PAGE)
    with total(5 * MIB):
        for wrong in "-1", "lots", 1 << 64:
            try:
                write_file(SETTING, wrong)
            except OSError as error:
                assert error.errno in (errno.EINVAL, errno.ERANGE), error
        with open(SETTING) as file:
            equal((int(file.read()), buffers()["limit_bytes"]), (5 * MIB, 5 * MIB))


@case
def a_queue_that_comes_later_gets_its_share_from_one_that_stays_busy(t):
    t.new_disk(2, irqmode=2, completion_nsec=400_000_000 * SLOWNESS)
    read = command.read(0, 4 * PAGE, nsid=2)
    first, second = (t.new_host().associate().io_queue(sqsize=63) for _ in range(2))

    def keep_busy(queues, rounds):
        """Returns how many reads each has finished, after some rounds of the disk."""
        done, end = [0] * len(queues), time.monotonic() + rounds * 0.4 * SLOWNESS
        while time.monotonic() < end:
            for index, queue in enumerate(queues):
                queue.submit_all([read] * (60 - len(queue.outstanding)))
                while queue.has_input(0.01):
                    queue.step()
                done[index] += 60 - len(queue.outstanding)
        return done

    with total(16 * read.length):
        keep_busy([first], 6)
        keep_busy([first, second], 3)
        done = keep_busy([first, second], 6)
        assert min(done) > max(done) / 2, f"the queues have finished {done} reads"


@case
def a_capsule_does_not_wait_for_a_buffer_whose_data_is_behind_it(t):
    large, small = noise(64 * KIB), noise(PAGE)
    with total(1), gated_namespace(t) as gate:
        queue = t.host.associate().io_queue()
        with gate.half.suspended():
            stuck = queue.submit(command.verify(0, 8, nsid=GATED))
            write = queue.submit(command.write(OPEN, large), hold=True)
            r2t = queue.next_r2t(write)
            capsule = queue.submit(command.write(OPEN + 128, small))
            queue.connection.send(*queue.data_pdus(r2t))
            for request in write, capsule:
                queue.wait(request).expect(Status.SUCCESS)
        queue.wait(stuck).expect(Status.SUCCESS)
    equal(t.disk.read(OPEN * 512, len(large + small)), large + small)


@case
def a_half_that_waits_for_its_other_half_blocks_no_command(t):
    old, new = noise(PAGE), noise(PAGE)
    t.disk.write(0, old)
    with total(1):
        queue = t.host.associate().io_queue()
        compare, write = command.compare_and_write(0, old, new)
        requests = [
            queue.submit(command.write(128, noise(64 * KIB))),
            queue.submit(command.read(256, 64 * KIB)),
            queue.submit(compare, in_capsule=True),
            queue.submit(write, in_capsule=False),
        ]
        for request in requests:
            queue.wait(request).expect(Status.SUCCESS)
    equal(t.disk.read(0, PAGE), new)


@case
def data_in_capsules_counts_too_and_in_whole_pages(t):
    with total(64 * PAGE), gated_namespace(t) as gate:
        association = t.host.associate()
        queue, blocks = association.io_queue(sqsize=127), [noise(512) for _ in range(120)]
        with gate.half.suspended():
            writes = queue.submit_all([command.write(*b, nsid=GATED) for b in enumerate(blocks)])
            equal(queue.stays_pending(writes[0], 1), True)
            assert 0 < stats(gate.namespace)["in_flight"] <= 64
            association.admin.ok(command.keep_alive())
        for request in writes:
            queue.wait(request).expect(Status.SUCCESS)
    equal(t.disk.read(0, 512 * len(blocks)), b"".join(blocks))


@case
def a_queue_that_waits_for_memory_notices_that_its_connection_has_gone(t):
    t.disk.write(OPEN * 512, bytes(PAGE))
    with total(1), gated_namespace(t) as gate:
        queue = t.host.associate().io_queue()
        with gate.half.suspended():
            queue.submit_all([command.write(lba, noise(PAGE), nsid=GATED) for lba in (0, OPEN)])
            gate.await_held()
            queue.connection.socket.shutdown(socket.SHUT_WR)
            queue.wait_ended()
    equal(t.disk.read(OPEN * 512, PAGE), bytes(PAGE))


@case
def every_kind_of_command_gets_through_the_smallest_total(t):
    large, small, newer = noise(256 * KIB), noise(PAGE), noise(64 * KIB)
    with total(1):
        queue = t.host.associate().io_queue(sqsize=63)
        queue.ok(command.write(0, large))
        requests = queue.submit_all(
            [
                *(command.read(128, 128 * KIB), command.write(1024, small)) * 4,
                *command.compare_and_write(0, large[: len(newer)], newer),
                *(command.write(2048, large), command.write(1032, small)) * 4,
                command.verify(0, 512),
                command.copy(4096, (128, 384)),
            ]
        )
        for request in requests:
            queue.wait(request).expect(Status.SUCCESS)
    rest = large[len(newer) :]
    equal(requests[0].completion.data, rest[: 128 * KIB])
    for lba, data in (0, newer), (1024, small * 2), (2048, large), (4096, rest):
        equal(t.disk.read(lba * 512, len(data)), data)


main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Writes that reach the backend from the packets that they came in, and those that must not."""

import functools
import os
import random
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.fixture import main, noise
from lib.initiator.pdu import BOTH_DIGESTS
from lib.initiator.tap import case, equal, trying

KIB = 1024


def from_even_addresses(function):
    """Over loopback the target sees the sender's buffers, which a new thread fills from 0.

    The loopback MSS is odd, so such a case has less than one segment under way at a time.
    """

    @functools.wraps(function)
    def run(t):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(function, t).result()

    return run


def counter(namespace):
    return int(dict(map(str.split, namespace.get("stats").splitlines()))["uncopied_writes"])


@contextmanager
def file_namespace(t, nsid, buffered):
    with tempfile.NamedTemporaryFile() as file:
        os.truncate(file.name, 256 * KIB)
        yield t.tree.namespace(t.subsystem, nsid, file.name, buffered_io=buffered)


def writing_queue(t, **options):
    """A queue learns from its first Write what the backend takes."""
    queue = t.host.associate().io_queue(**options)
    queue.ok(command.write(0, noise(4 * KIB)))
    return queue


def send_apart(queue, other, stream, cuts):
    """Sends pieces that cannot be joined, as another connection's bytes lie between them."""
    for start, end in zip([0, *cuts], [*cuts, len(stream)], strict=True):
        queue.connection.send(stream[start:end])
        other.ok(command.keep_alive())


@case
@from_even_addresses
def writes_of_every_size_are_not_copied(t):
    for digests in 0, BOTH_DIGESTS:
        queue, before = writing_queue(t, digests=digests), counter(t.namespace)
        sizes = [4 * KIB, 4 * KIB + 512, 16 * KIB, 20 * KIB]
        for size in sizes:
            with trying(size):
                data = noise(size)
                queue.ok(command.write(8, data))
                equal(t.disk.read(4 * KIB, size), data)
        equal(counter(t.namespace) - before, len(sizes))


@case
@from_even_addresses
def writes_that_share_a_packet_keep_their_own_bytes(t):
    queue, data = writing_queue(t), [noise(4 * KIB) for _ in range(48)]
    for done in queue.execute_all([command.write(8 * n, d) for n, d in enumerate(data)], 4):
        done.expect(Status.SUCCESS)
    equal(t.disk.read(0, 48 * 4 * KIB), b"".join(data))
    equal(counter(t.namespace), 48)


@case
@from_even_addresses
def pieces_that_the_device_cannot_take_are_copied(t):
    queue, other = writing_queue(t), t.new_host().associate().admin
    for cuts, uncopied in (
        ([1000, 3000], 1),
        (range(100, 8000, 300), 0),
        ([1000, 3001, 3002], 0),
    ):
        with trying(cuts):
            data, before = noise(8 * KIB), counter(t.namespace)
            request = queue.prepare(command.write(0, data))
            send_apart(queue, other, bytes(request.capsule), list(cuts))
            queue.wait(request).expect(Status.SUCCESS)
            equal(t.disk.read(0, len(data)), data)
            equal(counter(t.namespace) - before, uncopied)


@case
@from_even_addresses
def a_bad_digest_writes_nothing(t):
    queue, old = writing_queue(t, digests=BOTH_DIGESTS), noise(8 * KIB)
    t.disk.write(0, old)
    request = queue.prepare(command.write(0, noise(8 * KIB)))
    queue.connection.send(request.capsule._replace(bad_data_digest=True))
    queue.wait(request).expect(Status.TRANSIENT_TRANSPORT_ERROR)
    equal(queue.ok(command.read(0, 8 * KIB)).data, old)


@case
@from_even_addresses
def pages_that_the_sender_can_still_change_are_copied(t):
    queue, data = writing_queue(t), noise(8 * KIB)
    request = queue.prepare(command.write(0, data))
    stream = bytes(request.capsule)
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(stream)
        equal(queue.connection.socket.sendfile(file, 0), len(stream))
        queue.wait(request).expect(Status.SUCCESS)
    equal(t.disk.read(0, len(data)), data)
    equal(counter(t.namespace), 0)


@case
def backends_of_each_kind_share_a_queue(t):
    generator = random.Random(1)
    with file_namespace(t, 2, buffered=1) as buffered, file_namespace(t, 3, buffered=0) as direct:
        queue = writing_queue(t)
        for _ in range(60):
            nsid, data = generator.randint(1, 3), noise(4 * KIB * generator.randint(1, 40))
            place = {"nsid": nsid, "block": 512 if nsid == 1 else 4096}
            queue.ok(command.write(0, data, **place))
            equal(queue.ok(command.read(0, len(data), **place)).data, data)
        assert counter(buffered) > 0
        equal(counter(direct), 0)


@case
def writes_that_wait_hold_a_bounded_number_of_packets(t):
    data, place = noise(256 * KIB), {"nsid": 2, "block": 4096}
    write, read = command.write(0, data, **place), command.read(0, len(data), **place)
    with file_namespace(t, 2, buffered=1) as namespace:
        queue = t.host.associate().io_queue(sqsize=127)
        t.subsystem.set(attr_host_limits=f"{t.host.nqn}=0/1")
        queue.ok(command.write(0, noise(4 * KIB), **place))
        requests = [queue.submit(write, hold=True) for _ in range(80)]
        for transfer in [queue.next_r2t(request) for request in requests]:
            queue.connection.send(*queue.data_pdus(transfer))
        # It is answered only when all that precedes it has been received.
        queue.fails(command.read(0, 4 * KIB, nsid=9), Status.INVALID_NAMESPACE)
        t.subsystem.set(attr_host_limits="-")
        for request in requests:
            queue.wait(request).expect(Status.SUCCESS)
        borrowed = counter(namespace)
        assert 4 << 20 < borrowed * len(data) <= 16 << 20, borrowed
        queue.ok(write)
        equal(counter(namespace), borrowed + 1)
        equal(queue.ok(read).data, data)


if __name__ == "__main__":
    main()

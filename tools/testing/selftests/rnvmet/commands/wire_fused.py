#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Fused Compare and Write, and Abort: what the Linux host cannot send."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import tempfile

from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.counts import stats
from lib.initiator.fixture import TRANSPORT, main, noise, tcp_case, waits
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying

WON = Status.SUCCESS, Status.SUCCESS
LOST = Status.COMPARE_FAILURE, Status.FAILED_FUSED_COMMAND
MISSING = Status.MISSING_FUSED_COMMAND


def io_queue(t):
    return t.new_host().associate().io_queue()


def statuses(queue, requests):
    return tuple(queue.wait(request).status for request in requests)


def swap(queue, *arguments, in_capsule=None, **options):
    halves = command.compare_and_write(*arguments, **options)
    return statuses(queue, queue.submit_all(halves, in_capsule=in_capsule))


def contents(queue, lba, length, nsid=1):
    return queue.ok(command.read(lba, length, nsid=nsid)).data


def answer(queue, request):
    queue.connection.send(*queue.data_pdus(queue.next_r2t(request)))


def in_flight(namespace):
    return stats(namespace)["in_flight"]


@case
def a_match_writes_and_a_mismatch_does_not(t):
    with tempfile.NamedTemporaryFile() as direct, tempfile.NamedTemporaryFile() as buffered:
        for nsid, file in (2, direct), (3, buffered):
            file.truncate(1 << 20)
            t.tree.namespace(
                t.subsystem, nsid, file.name, device_block_size=512, buffered_io=nsid - 2
            )
        queue = io_queue(t)
        for nsid in 1, 2, 3:
            for length, in_capsule in (512, True), (1024, False), (300 << 10, False):
                with trying((nsid, length)):
                    old, new = noise(length), noise(length)
                    wrong = old[:-1] + bytes([old[-1] ^ 1])
                    queue.ok(command.write(3, old, nsid=nsid))
                    equal(swap(queue, 3, wrong, new, nsid=nsid, in_capsule=in_capsule), LOST)
                    equal(contents(queue, 3, length, nsid), old)
                    equal(swap(queue, 3, old, new, nsid=nsid, in_capsule=in_capsule), WON)
                    equal(contents(queue, 3, length, nsid), new)


@case
def of_racing_hosts_exactly_one_wins(t):
    t.new_disk(2, blocksize=512, memory_backed=1, irqmode=2, completion_nsec=10_000_000)
    queues, held = [io_queue(t) for _ in range(4)], bytes(512)
    queues[0].ok(command.write(0, held, nsid=2))
    for _ in range(10):
        offers = [noise(512) for _ in queues]
        sent = [
            queue.submit_all(command.compare_and_write(0, held, offer, nsid=2))
            for queue, offer in zip(queues, offers, strict=True)
        ]
        results = [statuses(*pair) for pair in zip(queues, sent, strict=True)]
        equal(sorted(results), [WON, LOST, LOST, LOST])
        held = offers[results.index(WON)]
        equal(contents(queues[0], 0, 512, 2), held)


@waits
@case
def no_write_comes_between_compare_and_write(t):
    t.new_delayed_disk(2, 200)
    namespace = t.subsystem.child("namespaces/2")
    locker, writer = io_queue(t), io_queue(t)
    old, new, other = noise(512), noise(512), noise(1024)
    locker.ok(command.write(1, old, nsid=2))
    equal(swap(locker, 1, old, old, nsid=2), WON)
    for intruder, left in (
        (command.write(0, other, nsid=2), other[512:]),
        (command.write_zeroes(1, 1, nsid=2), bytes(512)),
    ):
        locker.ok(command.write(1, old, nsid=2))
        pair = locker.submit_all(command.compare_and_write(1, old, new, nsid=2))
        # Whichever is first, the plain write is what stays: it follows the pair, or defeats it.
        locker.stays_pending(pair[0], 0.1)
        writer.ok(intruder)
        assert statuses(locker, pair) in (WON, LOST)
        equal(contents(locker, 1, 512, 2), left)
    equal(in_flight(namespace), 0)


@waits
@case
def the_first_pair_waits_for_writes_in_flight(t):
    t.new_delayed_disk(2, 1000)
    locker, writer = io_queue(t), io_queue(t)
    assert not writer.has_input(0)
    written = writer.submit(command.write(0, noise(512), nsid=2))
    wait_until(
        lambda: in_flight(t.subsystem.child("namespaces/2")) or writer.has_input(0),
        "the write to start",
    )
    pair = locker.submit_all(command.compare_and_write(0, bytes(512), noise(512), nsid=2))
    equal(statuses(locker, pair), LOST)
    writer.wait(written).expect(Status.SUCCESS)


@tcp_case
def halves_pair_by_their_capsules_whatever_their_data_does(t):
    queue, old = io_queue(t), noise(1024)
    for order in (0, 1, 2, 3, 4), (4, 3, 2, 1, 0), (1, 2, 4, 0, 3), (3, 0, 2, 4, 1):
        with trying(order):
            queue.ok(command.write(0, old))
            new = noise(1536)
            commands = [
                *command.compare_and_write(0, old[:512], new[:512]),
                command.write(2, new[1024:]),
                *command.compare_and_write(1, old[512:], new[512:1024]),
            ]
            requests = queue.submit_all(commands, in_capsule=False, hold=True)
            for index in order:
                answer(queue, requests[index])
            equal(set(statuses(queue, requests)), {Status.SUCCESS})
            equal(t.disk.read(0, 1536), new)


@case
def a_half_beside_another_command_fails_at_once(t):
    queue, old = io_queue(t), noise(512)
    queue.ok(command.write(0, old))
    first, second = command.compare_and_write(0, old, noise(512))
    flush, done = command.flush(), Status.SUCCESS
    for commands, expected in (
        ([second], (MISSING,)),
        ([first, flush], (MISSING, done)),
        ([first, flush, second], (MISSING, done, MISSING)),
    ):
        equal(statuses(queue, queue.submit_all(commands)), expected)
    if TRANSPORT == "tcp":
        # Also one that has been asked for its data, which the host may still send.
        waiting, send_data = queue.withhold(first)
        queue.ok(flush)
        queue.wait(waiting).expect(MISSING)
        send_data()
    equal(contents(queue, 0, 512), old)
    equal(statuses(queue, queue.submit_all([first, first, second])), (MISSING, *WON))


@waits
@case
def a_first_half_that_nothing_follows_times_out(t):
    queue, old = io_queue(t), noise(512)
    queue.ok(command.write(0, old))
    first, second = command.compare_and_write(0, old, noise(512))
    queue.fails(first, MISSING)
    queue.fails(second, MISSING)
    equal(t.disk.read(0, 512), old)


@case
def a_bad_half_takes_the_other_with_it(t):
    queue, old = io_queue(t), noise(512)
    queue.ok(command.write(0, old * 2))
    first, second = command.compare_and_write(0, old, noise(512))
    elsewhere = command.compare_and_write(1, old, noise(512))[1]
    not_compare = command.read(0, 512)._replace(flags=first.flags)
    not_write = command.flush()._replace(flags=second.flags)
    invalid, failed = Status.INVALID_FIELD, Status.FAILED_FUSED_COMMAND
    for commands, expected in (
        ([first, elsewhere], (invalid, invalid)),
        ([not_compare, second], (invalid, failed)),
        ([first, not_write], (failed, invalid)),
        ([first._replace(nsid=9), second._replace(nsid=9)], (Status.INVALID_NAMESPACE, failed)),
    ):
        equal(statuses(queue, queue.submit_all(commands)), expected)
    equal(t.disk.read(0, 1024), old * 2)


@case
def abort_stops_a_command_that_waits(t):
    association, old = t.host.associate(), noise(512)
    queue = association.io_queue()
    queue.ok(command.write(0, old))

    def aborts(on, request, qid=1):
        equal(association.admin.ok(command.abort(qid, request.cid)).result & 1, 0)
        on.wait(request).expect(Status.ABORT_REQUESTED)

    # Only TCP can respond while a transfer is under way.
    if TRANSPORT == "tcp":
        for_data, send_data = queue.withhold(command.write(0, noise(512)))
        aborts(queue, for_data)
        send_data()

    t.namespace.set(device_bps_limit=1)
    queue.ok(command.read(0, 512))
    delayed = queue.submit(command.write(0, noise(512)))
    queue.ok(command.flush())
    aborts(queue, delayed)

    aborts(association.admin, association.admin.submit(command.async_event_request()), qid=0)
    t.namespace.set(device_bps_limit=0)
    equal(contents(queue, 0, 512), old)


@waits
@case
def abort_admits_that_a_command_has_reached_the_backend(t):
    disk = t.new_delayed_disk(2, 3000)
    association, data = t.host.associate(), noise(512)
    queue = association.io_queue()
    running = queue.submit(command.write(0, data, nsid=2))
    queue.ok(command.read(0, 512))
    equal(association.admin.ok(command.abort(1, running.cid)).result & 1, 1)
    queue.wait(running).expect(Status.SUCCESS)
    equal(disk.read(0, 512), data)


if __name__ == "__main__":
    main()

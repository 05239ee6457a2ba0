#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# selftest-kernel-args: init_on_alloc=0
"""Nothing that the target sends has another host's bytes, or stale memory, in it."""

import os
import tempfile

from lib.initiator import command, pdu, reservation
from lib.initiator.codes import Cns, Log, Nvm, Property, Status
from lib.initiator.connection import Terminated
from lib.initiator.dhchap import receive
from lib.initiator.fixture import DISK_BLOCKS, main
from lib.initiator.member import Member
from lib.initiator.tap import case, equal, trying
from lib.isolation import (
    ADMIN_ANSWERS,
    FOREIGN,
    KIB,
    SIZES,
    assert_unmarked,
    check_answers,
    check_unfilled_reads,
    mark_free_memory,
    pass_foreign_data,
    soil_admin_queue,
)


def runner(queue):
    return lambda request: queue.ok(request).data


def new_queue(target, **options):
    return target.new_host().associate().io_queue(**options)


def soil_io_queue(run, byte):
    run(command.write(1024, bytes([byte]) * 64 * KIB))


def assert_fails_bare(queue, request):
    completion = queue.execute(request)
    assert completion.status != Status.SUCCESS, "it succeeded"
    equal((completion.data, completion.result), (b"", 0))


@case
def reads_that_the_disk_does_not_fill(t):
    check_unfilled_reads(t, lambda: runner(new_queue(t)))


@case
def compare_is_no_oracle_for_stale_memory(t):
    t.new_disk(2)
    pass_foreign_data(runner(new_queue(t)))
    queue = new_queue(t)
    mark_free_memory()
    queue.ok(command.write(0, bytes(64 * KIB), nsid=2)._replace(opcode=Nvm.COMPARE))


@case
def identify_data_and_logs(t):
    other = t.new_host().associate()
    pass_foreign_data(runner(other.io_queue()))
    assert_fails_bare(other.admin, command.identify(0xEE))
    check_answers(runner(t.host.associate().admin), ADMIN_ANSWERS)


@case
def discovery_data(t):
    answers = [
        (command.identify(Cns.CONTROLLER), 3072),
        (command.get_log(Log.DISCOVERY, 8 * KIB), 3072),
        (command.get_log(Log.DISCOVERY, 8 * KIB, 3072), 0),
    ]
    check_answers(runner(t.host.discover().admin), answers)


@case
def reservation_reports(t):
    t.namespace.set(enable=0, resv_enable=1)
    t.namespace.set(enable=1)
    queue = new_queue(t)
    queue.ok(reservation.register(1))
    check_answers(runner(queue), [(reservation.report(8 * KIB), 96)], soil_io_queue)


@case
def authentication_messages(t):
    member = Member(t)
    transaction = member.transaction(member.associate().admin).run(0, 1)
    soil_admin_queue(runner(transaction.queue), 0xA5)
    challenge = transaction.queue.ok(receive(8 * KIB)).data
    equal(challenge[:2], b"\1\1")
    equal(challenge[48:], bytes(8 * KIB - 48))


@case
def padding_and_reserved_fields(t):
    """`Connection` refuses padding and reserved fields that are not zero."""
    pass_foreign_data(runner(new_queue(t)))
    for hpda, digests in (31, 0), (31, pdu.BOTH_DIGESTS), (7, 0), (2, pdu.HEADER_DIGEST):
        with trying((hpda, digests)):
            mark_free_memory()
            queue = new_queue(t, hpda=hpda, digests=digests)
            queue.ok(command.write(1024, b"\xa5" * 16 * KIB))
            # Enough headers to fill their page, and take one that has held data.
            for done in queue.execute_all([command.read(1024, 512)] * 48):
                equal((done.status, done.result, done.sqid), (0, 0, 0))


@case
def a_response_has_nothing_of_the_one_before(t):
    admin = t.host.associate().admin
    for request in command.keep_alive(), command.identify(0xEE):
        assert admin.ok(command.property_get(Property.CAP)).result >> 32
        equal(admin.execute(request).result, 0)


@case
def a_termination_request_echoes_only_what_was_sent(t):
    queue = new_queue(t)
    mark_free_memory()
    queue.ok(command.flush()._replace(cdw2_to_5=b"\xa5" * 16))
    sent = pdu.COMMON_HEADER.pack(0x55, 0, 128, 0, 128)
    queue.connection.send(sent)
    try:
        queue.step()
    except Terminated as termination:
        equal(termination.echoed, sent)
    else:
        raise AssertionError("no C2HTermReq")


@case
def failed_reads_send_no_data(t):
    t.new_disk(2, memory_backed=1, badblocks="+0-0")
    queue = new_queue(t)
    pass_foreign_data(runner(new_queue(t)))
    mark_free_memory()
    for size in SIZES:
        with trying(size):
            assert_fails_bare(queue, command.read(0, size, nsid=2))
            assert_fails_bare(queue, command.read(DISK_BLOCKS, size))
            assert_fails_bare(queue, command.read(0, size, nsid=3))


@case
def reads_of_a_file_that_was_cut_short(t):
    queue = new_queue(t)
    for buffered in 0, 1:
        with trying(f"buffered_io={buffered}"), tempfile.NamedTemporaryFile(dir="/var/tmp") as file:
            os.write(file.fileno(), FOREIGN * 32 * KIB)
            os.fsync(file.fileno())
            namespace = t.tree.namespace(t.subsystem, 2, file.name, buffered_io=buffered)
            file.truncate(4 * KIB + 100)
            mark_free_memory()
            for block, size in (0, 8 * KIB), (1, 4 * KIB), (1, 128 * KIB), (2, 4 * KIB):
                assert_fails_bare(queue, command.read(block, size, nsid=2, block=4 * KIB))
            file.truncate(256 * KIB)
            rest = queue.ok(command.read(1, 128 * KIB, nsid=2, block=4 * KIB)).data[100:]
            assert_unmarked(rest)
            equal(rest, bytes(len(rest)))
            namespace.remove()


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""What the target asks of its adapter, and how it copes with the habits of real ones."""
# selftest-transports: rdma
# selftest-module: rdma_quirks
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import errno
from contextlib import closing, contextmanager
from pathlib import Path

from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.fixture import PORTID, main, noise
from lib.initiator.member import Member
from lib.initiator.queue import Rejected
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying
from lib.verbs.endpoint import IWARP
from lib.verbs.queue import keyed, listed, private_data
from lib.verbs.quirks import quirks
from lib.verbs.rdma import log_with_room, resources, roce_case

KIB = 1024
# rdma_force_mr.sh runs this program too.
REGISTERS = IWARP or "ib_core.force_mr=1" in Path("/proc/cmdline").read_text()


def registering_case(function):
    return case(function) if REGISTERS else function


def direct_case(function):
    return function if REGISTERS else case(function)


@contextmanager
def adapter_with(host, **parameters):
    with quirks(**parameters) as adapter, closing(host):
        yield adapter


def round_trip(queue, length):
    data = noise(length)
    queue.ok(command.write(0, data))
    equal(queue.ok(command.read(0, length)).data, data)


@case
def a_large_admin_queue_costs_nothing_until_it_is_admitted(target):
    member = Member(target)
    with adapter_with(member.host) as adapter:
        member.host.open().establish(private_data(0, 31))
        small = adapter.get("max_send_wr")
        admin = member.host.open(256)
        admin.establish(private_data(0, 255))
        equal(adapter.get("max_send_wr"), small)

        def buffers():
            """Each command has used one, which was posted again before its response."""
            return adapter.get("receives_posted") - len(admin.completed)

        equal(buffers(), 2)
        admin.ok(member.host.connect_command(sqsize=255))
        transaction = member.transaction(admin).run(0, 3)
        equal(buffers(), 32)
        transaction.run(3)
        equal(buffers(), 256)


@case
def an_io_queue_has_its_buffers_when_it_hears_that_it_is_admitted(target):
    """With no RNR retries, a single missing buffer would end the connection."""
    member = Member(target, two_way=True)
    with adapter_with(member.host) as adapter:
        association = member.associate()
        queue = member.host.open(128, rnr_retries=0)
        queue.ok(association.connect_command(sqsize=127))
        transaction = member.transaction(queue).run(0, 4)
        equal(adapter.get("receives_posted") - len(queue.completed), 2)
        transaction.run(4)
        equal(adapter.get("receives_posted") - len(queue.completed), 128)
        for done in queue.execute_all([command.flush()] * 127, 127):
            done.expect(Status.SUCCESS)


@roce_case
def the_queue_pair_follows_the_host(target):
    with adapter_with(target.host) as adapter:
        for ird, rnr_retries, tos in (1, 0, 0x68), (5, 3, 0), (16, 7, 0xA0):
            with trying((ird, rnr_retries, tos)):
                queue = target.host.open(tos=tos)
                answer = queue.establish(private_data(), ird=ird, rnr_retries=rnr_retries)
                equal((answer.peer_ord, answer.rnr_retries), (ird, rnr_retries))
                given = map(adapter.get, ("max_rd_atomic", "rnr_retry", "traffic_class"))
                equal(tuple(given), (ird, rnr_retries, tos))


@case
def an_adapter_without_queue_pairs(target):
    log = log_with_room(target)
    with adapter_with(target.host) as adapter:
        for name in "ENOMEM", "EBUSY":
            adapter.set(qp_errno=getattr(errno, name))
            try:
                target.host.open().establish(private_data())
            except Rejected as rejected:
                equal(rejected.args[0][:4], b"\0\0\6\0")
            else:
                raise AssertionError("it was accepted")
            lines = []
            wait_until(lambda lines=lines: lines.extend(log.from_target()) or lines, "the log")
            peer, cause = target.address()[0], f"cannot set up a queue pair: {name}"
            equal(lines, [f"rnvmet: port {PORTID} refuses {peer}: {cause}"])
        adapter.set(qp_errno=0)
        round_trip(target.host.associate().io_queue(), 512)


@case
def no_last_wqe_event(target):
    """irdma and qedr. Waiting a minute for the event would keep the ID from connecting again."""
    host = target.host_of_new_port(1, param_srq_size=8)
    with adapter_with(host, no_last_wqe=1):
        association = host.associate()
        for _ in range(3):
            queue = association.io_queue()
            round_trip(queue, 512)
            equal(resources()["srq"] > 0, True)
            queue.close()


@case
def a_shared_queue_must_be_below_the_limit(target):
    """bnxt_re."""
    for number, size in enumerate((64, 1024), 1):
        host = target.host_of_new_port(number, param_srq_size=size)
        with trying(size), adapter_with(host, max_srq_wr=64):
            round_trip(host.associate().io_queue(), 512)
            equal(resources()["srq"], 1)


@direct_case
def no_memory_region_is_allocated_in_vain(target):
    """mlx5. The host's own regions do not come from this verb."""
    with adapter_with(target.host, max_sgl_rd=3, mr_errno=errno.ENOMEM) as adapter:
        round_trip(target.host.associate().io_queue(sqsize=127), 1024 * KIB)
        equal(adapter.get("mrs_refused"), 0)


@registering_case
def a_command_waits_for_a_memory_region(target):
    with adapter_with(target.host) as adapter:
        queue = target.host.open()
        adapter.set(mr_errno=errno.ENOSPC)
        request = queue.submit(target.host.connect_command())
        wait_until(lambda: adapter.get("mrs_refused") > 1, "a second attempt")
        adapter.set(mr_errno=0)
        queue.wait(request).expect(Status.SUCCESS)


@registering_case
def merged_segments_exceed_a_memory_region(target):
    """cxgb4 behind an IOMMU, with and without its larger page lists."""
    for pages in 128, 32:
        with adapter_with(target.host, max_mr_pages=pages):
            queue = target.host.associate().io_queue()
            limit = pages * 4 * KIB
            for sizes in [limit + 512], [1024 * KIB], [1, limit, 511], [65535] * 15 + [65551]:
                with trying((pages, sizes)):
                    data = noise(sum(sizes))
                    region = queue.endpoint.register(data)
                    starts = (region.address + sum(sizes[:i]) for i in range(len(sizes)))
                    pointer = listed(*(keyed(*block, region.key) for block in zip(starts, sizes)))
                    queue.ok_with(command.write(0, data), pointer)
                    equal(target.disk.read(0, len(data)), data)
                    region.bytes[:] = bytes(len(data))
                    queue.ok_with(command.read(0, len(data)), pointer)
                    equal(region.bytes[:], data)


if __name__ == "__main__":
    main("rdma")

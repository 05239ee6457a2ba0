#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""How connections start and end over RDMA (NVMe-oF 1.1a §7.3.6.4, §7.3.8)."""
# selftest-transports: rdma
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import struct

from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.fixture import PORTID, main, noise
from lib.initiator.host import Association
from lib.initiator.queue import Rejected
from lib.initiator.tap import case, equal, trying
from lib.verbs.endpoint import IWARP
from lib.verbs.queue import inline, private_data
from lib.verbs.rdma import log_with_room, roce_case

INVALID_OPCODE = 0x7C
INVALID_CNTLID = b"\0\0\x09\0"


def rejection(host, data, ird=16):
    queue = host.open()
    try:
        queue.establish(data, ird=ird)
    except Rejected as rejected:
        return rejected.args[0][:4]
    finally:
        queue.close()
    return None


def hosts(target):
    """One of a port without param_strict, and one of a port with it."""
    return target.host, target.host_of_new_port(1, param_strict=1)


@case
def each_refusal_is_logged(target):
    log = log_with_room(target)
    for data, ird, cause in [
        (private_data(recfmt=1), 16, "invalid RECFMT"),
        (private_data(0xFFFF), 16, "invalid QID"),
        (private_data(0, 256), 16, "invalid HSQSIZE"),
        (private_data(hrqsize=0), 16, "invalid HRQSIZE"),
        (private_data(), 0, "invalid IRD"),
        (private_data(1, cntlid=0xFFF0), 16, "invalid CNTLID"),
    ]:
        assert rejection(target.host, data, ird)
        line = f"rnvmet: port {PORTID} refuses {target.address()[0]}: {cause}"
        equal(log.from_target(), [line])


@case
def acceptance(target):
    for qid, hsqsize in (0, 1), (0, 31), (0, 255), (1, 1), (1, 127):
        answer = target.host.open().establish(private_data(qid, hsqsize), ord=8)
        equal(answer.private_data[:32], struct.pack("<HH28x", 0, hsqsize))
        # siw reports the other direction, having raised this one by itself.
        equal(answer.peer_ird, 16 if IWARP else 0)


@case
def rejections(target):
    for host in hosts(target):
        for data, ird, status in [
            (private_data(recfmt=1), 16, 2),
            (private_data(recfmt=0x100), 16, 2),
            (private_data(0xFFFF), 16, 3),
            (private_data(0, 0), 16, 4),
            (private_data(0, 256), 16, 4),
            (private_data(1, 128), 16, 4),
            (private_data(1, 0xFFFF, hrqsize=1), 16, 4),
            (private_data(hrqsize=0), 16, 5),
            (private_data(), 0, 7),
            (private_data(1, cntlid=0xFFF0), 16, 9),
        ]:
            with trying(data[:10].hex(" ")):
                equal(rejection(host, data, ird), struct.pack("<HH", 0, status))
        # RoCE pads what is too short with zeroes, so only iWARP can tell of the length.
        equal(rejection(host, b"\0\0"), b"\0\0\1\0" if IWARP else b"\0\0\4\0")
        host.associate().io_queue().ok(command.flush())


@case
def old_controller_id_on_a_new_admin_queue(target):
    """SPDK reconnects like this."""
    host, strict = hosts(target)
    old = host.associate().cntlid
    host.close()
    for cntlid in old, 0xFFFF:
        equal(rejection(strict, private_data(cntlid=cntlid)), INVALID_CNTLID)
        admin = host.open()
        admin.establish(private_data(cntlid=cntlid))
        new = admin.ok(host.connect_command()).result & 0xFFFF
        association = Association(host, host.subnqn, admin, new)
        association.enable()
        association.io_queue().ok(command.read(0, 512))


@case
def a_full_admin_queue_of_256_entries(target):
    """With no RNR retries, a single missing buffer would end the connection."""
    for host in hosts(target):
        admin = host.associate(sqsize=255, rnr_retries=0).admin
        for done in admin.execute_all([command.keep_alive()] * 255, 255):
            done.expect(Status.SUCCESS)


@case
def connect_must_fit_the_private_data(target):
    for host in hosts(target):
        association = host.associate()
        queue = host.open()
        queue.establish(private_data(2, 15, cntlid=association.cntlid))
        for qid, sqsize, offset in (1, 15, 42), (0, 15, 42), (2, 16, 44):
            refusal = queue.execute(association.connect_command(qid, sqsize=sqsize))
            equal(refusal.expect(Status.CONNECT_INVALID_PARAMETERS).result, offset)
        queue.ok(association.connect_command(2, sqsize=15))
        queue.fails(association.connect_command(2, sqsize=15), Status.COMMAND_SEQUENCE_ERROR)


@case
def a_smaller_sqsize_is_the_size_of_the_queue(target):
    association = target.host.associate()
    queue = target.host.open()
    queue.establish(private_data(1, 15, cntlid=association.cntlid))
    equal(queue.ok(association.connect_command(sqsize=3)).sqhd, 1)
    equal([queue.ok(command.flush()).sqhd for _ in range(5)], [2, 3, 0, 1, 2])


@case
def a_disconnection_deletes_one_queue(target):
    """SPDK frees a queue like this."""
    shared = target.host_of_new_port(1, param_srq_size=8)
    for host in target.host, shared:
        association = host.associate()
        sibling = association.io_queue(2)
        for _ in range(5):
            queue, data = association.io_queue(), noise(512)
            queue.ok(command.write(0, data))
            queue.close()
            equal(sibling.ok(command.read(0, 512)).data, data)


@case
def a_strict_port_ends_the_association_instead(target):
    association = target.host_of_new_port(1, param_strict=1).associate()
    queue, sibling = association.io_queue(1), association.io_queue(2)
    queue.close()
    sibling.wait_closed()


@case
def an_error_on_an_idle_queue_pair_ends_the_association(target):
    shared = target.host_of_new_port(1, param_srq_size=8)
    for host in target.host, shared:
        association = host.associate()
        queue, sibling = association.io_queue(1), association.io_queue(2)
        queue.reset()
        sibling.wait_closed()
        assert host.open().execute(association.connect_command()).status != Status.SUCCESS


@case
def a_disconnection_with_a_command_outstanding_ends_the_association(target):
    association = target.host.associate()
    queue, sibling = association.io_queue(1), association.io_queue(2)
    target.namespace.set(device_bps_limit=1)
    write = command.write(0, noise(512))
    queue.ok(write)
    queue.submit_with(write, inline(write.data))
    queue.ok(command.flush())
    queue.close()
    sibling.wait_closed()


@roce_case
def a_disconnection_before_the_data_has_been_read_ends_the_association(target):
    association = target.host.associate()
    queue, sibling = association.io_queue(1), association.io_queue(2)
    # A response that finds no receive holds up the Read behind it.
    queue.withhold_receives()
    for _ in range(32):
        queue.ok(command.flush())
    queue.submit(command.Command(INVALID_OPCODE, 1))
    queue.submit(command.write(0, noise(512)))
    equal(queue.has_input(0.5), False)
    queue.close()
    sibling.wait_closed()


if __name__ == "__main__":
    main("rdma")

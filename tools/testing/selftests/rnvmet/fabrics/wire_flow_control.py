#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Submission queue flow control (NVMe-oF 1.1a §2.4, §3.3, §7.1)."""

from lib.initiator import command
from lib.initiator.codes import (
    CATTR_NO_FLOW_CONTROL,
    CATTR_QUEUE_DELETION,
    Cns,
    Feature,
    Property,
    Status,
)
from lib.initiator.fixture import DISK_BLOCKS, main, noise
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal

READ = command.read(0, 512)


def fill(queue, count):
    """Leaves `count` writes outstanding by keeping their data back."""
    writes = [command.write(lba, noise(512)) for lba in range(count)]
    requests = [queue.prepare(write, in_capsule=False, hold=True) for write in writes]
    queue.connection.send(*(request.capsule for request in requests))
    return requests


def overrun(t, cattr):
    bystander = t.host.associate().io_queue()
    association = t.host.associate(cattr=CATTR_QUEUE_DELETION)
    queue, other = association.io_queue(1, sqsize=7, cattr=cattr), association.io_queue(2)
    fill(queue, 8)
    queue.wait_ended()
    equal(len(queue.completed), 1)
    wait_until(association.has_failed, "a fatal status")
    other.wait_closed()
    association.admin.wait_ended()
    bystander.ok(READ)


@case
def response_fields(t):
    queue = t.host.associate().io_queue(5)
    for cid in 0, 1, 0x8000, 0xFFFE, 0:
        request = queue.prepare(READ, cid=cid)
        queue.connection.send(request.capsule)
        queue.wait(request).expect(Status.SUCCESS)
    for completion in queue.completed:
        equal((completion.sqid, completion.status_field), (0, 0))


@case
def each_queue_has_its_own_completions(t):
    """The initiator refuses a completion for a command that is not outstanding on its queue."""
    data = noise(1024)
    t.disk.write(0, data)
    association = t.host.associate()
    queues = [association.io_queue(qid) for qid in (1, 2)]
    waiting = fill(queues[0], 1)[0]
    for lba, queue in enumerate(queues):
        request = queue.prepare(command.read(lba, 512), cid=7)
        queue.connection.send(request.capsule)
        equal(queue.wait(request).data, data[512 * lba :][:512])
    namesake = queues[1].prepare(command.flush(), cid=waiting.cid)
    queues[1].connection.send(namesake.capsule)
    equal(queues[1].wait(namesake).sqhd, 3)
    assert queues[0].stays_pending(waiting)


@case
def head_follows_each_command(t):
    association = t.host.associate(sqsize=4)
    queue = association.io_queue(sqsize=2)
    for _ in range(4):
        association.identify()
        association.admin.fails(command.identify(0xFF), Status.INVALID_FIELD)
        queue.ok(READ)
        queue.ok(command.write(0, noise(512)), in_capsule=False)
        queue.fails(command.read(DISK_BLOCKS, 512), Status.LBA_OUT_OF_RANGE)
        queue.ok(command.flush())
    for completed, size in (association.admin.completed, 5), (queue.completed, 3):
        heads = [completion.sqhd for completion in completed]
        equal(heads, [count % size for count in range(1, len(heads) + 1)])


@case
def head_only_moves_forward(t):
    t.new_disk(2, irqmode=2, completion_nsec=20_000_000)
    queue = t.host.associate().io_queue(sqsize=15)
    head = submitted = 1
    for _ in range(4):
        batch = [command.read(0, 512, nsid=1 + index % 2) for index in range(15)]
        queue.execute_all(batch)
        submitted += 15
        for completion in queue.completed[-15:]:
            head += (completion.sqhd - head) % 16
            assert head <= submitted
        equal(head, submitted)


@case
def negotiated_for_each_queue(t):
    association = t.host.associate(cattr=CATTR_NO_FLOW_CONTROL)
    with_it = association.io_queue(1)
    without = association.io_queue(2, cattr=CATTR_NO_FLOW_CONTROL)
    equal([each.completed[0].sqhd for each in (association.admin, without)], [0xFFFF] * 2)
    equal(with_it.ok(command.flush()).sqhd, 2)
    equal(without.ok(command.flush()).sqhd, 0)
    equal(association.admin.ok(command.property_get(Property.CSTS)).sqhd, 0)
    equal(t.host.associate().io_queue(cattr=CATTR_NO_FLOW_CONTROL).completed[0].sqhd, 0xFFFF)


@case
def failed_connect_negotiates_nothing(t):
    queue = t.host.open()
    connect = t.host.connect_command(cattr=CATTR_NO_FLOW_CONTROL, recfmt=1)
    queue.fails(connect, Status.INCOMPATIBLE_FORMAT)
    equal(queue.ok(t.host.connect_command()).sqhd, 1)


@case
def discovery_announces_the_choice(t):
    assert t.host.discover().discovery_log().entries()[0].treq & 1 << 2


@case
def success_flag_replaces_the_response(t):
    data = noise(4096)
    t.disk.write(0, data)
    association = t.host.associate(cattr=CATTR_NO_FLOW_CONTROL)
    equal(association.admin.ok(command.identify(Cns.CONTROLLER)).sqhd, None)
    assert association.feature(Feature.NUMBER_OF_QUEUES)
    for qid, digests in (1, 0), (2, 3):
        queue = association.io_queue(qid, digests=digests, sqsize=3, cattr=CATTR_NO_FLOW_CONTROL)
        # More reads than the queue has slots: the flag frees a slot as a response does.
        for completion in queue.execute_all([command.read(0, 1024)] * 9, depth=3):
            equal((completion.sqhd, completion.data), (None, data[:1024]))
        equal(queue.fails(command.read(DISK_BLOCKS, 512), Status.LBA_OUT_OF_RANGE).sqhd, 0)


@case
def a_full_queue_is_served(t):
    association = t.host.associate()
    for qid, cattr in (1, 0), (2, CATTR_NO_FLOW_CONTROL):
        queue = association.io_queue(qid, sqsize=7, cattr=cattr)
        for _ in range(2):
            requests = fill(queue, 7)
            for r2t in [queue.next_r2t(request) for request in requests]:
                queue.connection.send(*queue.data_pdus(r2t))
            for request in requests:
                queue.wait(request).expect(Status.SUCCESS)


@case
def the_largest_queue_is_served(t):
    association = t.host.associate()
    mqes, maxcmd = association.get(Property.CAP) & 0xFFFF, association.identify().maxcmd
    queue = association.io_queue(sqsize=mqes)
    # The R2Ts show that all of them are being processed at once.
    requests = fill(queue, maxcmd)
    r2ts = [queue.next_r2t(request) for request in requests]
    queue.connection.send(*(pdu for r2t in r2ts for pdu in queue.data_pdus(r2t)))
    for request in requests:
        queue.wait(request).expect(Status.SUCCESS)
    equal(maxcmd, mqes)


@case
def overrun_with_flow_control(t):
    overrun(t, 0)


@case
def overrun_without_flow_control(t):
    overrun(t, CATTR_NO_FLOW_CONTROL)


@case
def overrun_of_the_admin_queue(t):
    association = t.host.associate(sqsize=2)
    queue, admin = association.io_queue(), association.admin
    assert association.identify().aerl >= 2
    admin.connection.send(*(admin.prepare(command.async_event_request()).capsule for _ in range(3)))
    admin.wait_ended()
    queue.wait_closed()


if __name__ == "__main__":
    main()

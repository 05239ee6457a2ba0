#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# Bounce buffers show data that is not mapped, synchronised or unmapped as it must be.
# selftest-kernel-args: swiotlb=force
# selftest-module: fc_adapter
"""FC-NVMe-2: information units, data transfer and aborts, through the test adapter."""

import time

from lib.initiator import command, fc
from lib.initiator.codes import CATTR_NO_FLOW_CONTROL, SGL_IN_CAPSULE, SGL_TRANSPORT, Status
from lib.initiator.command import PSDT_SGL, Sgl
from lib.initiator.fc import READ_FLAG, WRITE_FLAG, Association, Connection, extended, status
from lib.initiator.fc_adapter import Event, Exchange, Op
from lib.initiator.fixture import DISK_BLOCKS, SUBNQN, Target, alone, main, noise, waits
from lib.initiator.tap import case, equal, trying

KIB = 1024
MIB = KIB * KIB


def bursts(exchange: Exchange) -> list[tuple[Op, int, int]]:
    return [(step.op, step.offset, step.length) for step in exchange.operations]


@case
def what_is_no_command_of_a_connection_is_aborted(target: Target):
    association = target.transport.associate(SUBNQN)
    unit = association.admin.unit(command.keep_alive())
    damaged = [unit[:at] + bytes([unit[at] ^ 1]) + unit[at + 1 :] for at in (0, 1, 2, 3, 8, 13, 15)]
    for payload in (b"", unit[:4], unit[:92], unit + bytes(4), *damaged):
        with trying(payload.hex()):
            exchange = target.transport.adapter.send_command(payload).wait()
            equal((exchange.aborted, exchange.operations), (True, []))
    association.expect_alive()


@case
def invalid_fields_of_the_unit_get_that_result(target: Target):
    association = target.transport.associate(SUBNQN)
    queue, before = association.queue(), target.disk.read(0, 4096)
    read, write = command.read(0, 512), command.write(0, noise(512))
    for connection, request, fields in (
        (queue, read, {"flags": 0}),
        (queue, read, {"flags": WRITE_FLAG}),
        (queue, write, {"flags": 0}),
        (queue, write, {"flags": READ_FLAG}),
        (queue, write, {"flags": READ_FLAG | WRITE_FLAG}),
        (queue, command.flush(), {"flags": READ_FLAG | WRITE_FLAG}),
        (queue, read._replace(length=0), {"flags": WRITE_FLAG}),
        (queue, write._replace(data=b""), {"flags": READ_FLAG}),
        (queue, write, {"flags": WRITE_FLAG | 4}),
        (queue, write, {"category": 1}),
        (queue, write, {"category": 2}),
        (association.admin, command.keep_alive(), {"category": 8}),
    ):
        with trying((request.opcode, fields)):
            exchange = connection.send(request, **fields)
            response = extended(exchange)
            equal((response.ersp_result, response.transferred), (1, 0))
            equal(response.cid, connection.csn - 1)
            equal(bursts(exchange), [(Op.RESPOND, 0, 0)])
    equal(target.disk.read(0, 4096), before)
    equal(status(queue.send(command.flush(), flags=READ_FLAG, category=8)), 0)


@case
def bad_descriptors_and_lengths_move_no_data(target: Target):
    queue = target.transport.associate(SUBNQN).queue()
    huge = Sgl(SGL_TRANSPORT, 0xFFFFFE00)
    for request in (command.read(0, 512), command.write(0, noise(512))):
        for sgl, length, expected in (
            (Sgl(SGL_IN_CAPSULE, 512), 512, Status.SGL_DESCRIPTOR_TYPE_INVALID),
            (Sgl(SGL_TRANSPORT, 512, 8), 512, Status.SGL_OFFSET_INVALID),
            (Sgl(SGL_TRANSPORT, 512), 1024, Status.DATA_SGL_LENGTH_INVALID),
            (Sgl(SGL_TRANSPORT, 1024), 1024, Status.DATA_SGL_LENGTH_INVALID),
            (Sgl(SGL_TRANSPORT, 0), 512, Status.DATA_SGL_LENGTH_INVALID),
            (huge, huge.length, None),
        ):
            with trying((request.opcode, sgl, length)):
                exchange = queue.send(request._replace(sgl=sgl), length=length)
                assert status(exchange) == expected if expected else status(exchange)
                equal(bursts(exchange), [(Op.RESPOND, 0, 0)])


@case
def a_command_that_exceeds_its_data_length_is_a_transfer_error(target: Target):
    target.new_disk(2, blocksize=4096)
    association = target.transport.associate(SUBNQN)
    queue, before = association.queue(), target.disk.read(0, 4096)
    unconnected = association.create_connection(2)
    for connection, request in (
        (queue, command.read(0, 1024)),
        (queue, command.write(0, noise(1024))),
        (queue, command.read(0, 4096, nsid=2, block=4096)),
        (queue, command.deallocate((0, 1), (1, 1))),
        (association.admin, command.identify(1)),
        (unconnected, unconnected.connect_command()),
    ):
        needed = len(request.data) or request.length
        for length, described in (0, 0), (needed // 8,) * 2, (needed - 4,) * 2, (4, needed):
            with trying((request.opcode, length, described)):
                short = request._replace(sgl=Sgl(SGL_TRANSPORT, described))
                exchange = connection.send(short, length=length)
                equal(status(exchange), fc.DATA_TRANSFER_ERROR)
                equal((extended(exchange).transferred, bursts(exchange)), (0, [(Op.RESPOND, 0, 0)]))
    equal(target.disk.read(0, 4096), before)
    queue.run(command.read(0, 512))


@case
def strict_ports_refuse_sloppy_units(target: Target):
    lenient = target.transport.associate(SUBNQN).queue(ratio=1)
    strict = Association(target.host_of_new_port(1, param_strict=1).port, SUBNQN).start()
    flush, invalid_field = command.flush(), (1, Status.INVALID_FIELD)
    for column, queue in enumerate((lenient, strict.queue(ratio=1))):
        for unit, *expected in (
            (queue.unit(command.read(0, 512)), (0, 0), (0, 0)),
            (queue.unit(flush), (0, 0), (0, 0)),
            (
                queue.unit(command.read(0, 512)._replace(length=0)),
                (0, fc.DATA_TRANSFER_ERROR),
                invalid_field,
            ),
            (queue.unit(flush)[:88] + b"\1" + bytes(7), (0, 0), invalid_field),
            (
                queue.unit(flush._replace(sgl=Sgl(0, 0))),
                (0, 0),
                (0, Status.SGL_DESCRIPTOR_TYPE_INVALID),
            ),
            (
                queue.unit(flush._replace(sgl=Sgl(SGL_TRANSPORT, 0, 8))),
                (0, 0),
                (0, Status.SGL_OFFSET_INVALID),
            ),
        ):
            with trying((column, unit.hex())):
                response = extended(queue.port.send_command(unit))
                equal((response.ersp_result, response.status), expected[column])
    # As Linux sends them: the opcode has a direction, and the command has no data.
    strict.admin.run(command.get_feature(7))


@case
def extended_responses_follow_the_ratio_and_count_from_zero(target: Target):
    connection = target.transport.associate(SUBNQN).create_connection(ratio=4)
    first = extended(connection.send(connection.connect_command()))
    equal((first.rsn, first.transferred, first.sqhd), (0, 1024, 1))
    responses = [extended(connection.run(command.read(0, 512))) for _ in range(12)]
    equal([i for i, response in enumerate(responses) if response], [3, 7, 11])
    fields = [(r.rsn, r.transferred, r.sqhd, r.cid) for r in responses if r]
    equal(fields, [(1, 512, 5, 4), (2, 512, 9, 8), (3, 512, 13, 12)])


@case
def a_ratio_of_zero_means_one(target: Target):
    queue = target.transport.associate(SUBNQN).queue(ratio=0)
    assert all(extended(queue.run(command.flush())) for _ in range(3))


def fill(queue: Connection, count: int) -> list[Exchange]:
    """Leaves writes outstanding."""
    writes = [queue.send(command.write(i, noise(512)), hold=[Op.WRITE]) for i in range(count)]
    return [write.wait_for_operation() for write in writes]


@case
def a_nearly_full_queue_gets_extended_responses(target: Target):
    queue = target.transport.associate(SUBNQN).queue(sqsize=20, ratio=19)
    fill(queue, 16)
    equal(extended(queue.run(command.flush())), None)
    fill(queue, 1)
    assert all(extended(queue.run(command.flush())) for _ in range(2))


@case
def without_flow_control_plain_successes_are_never_extended(target: Target):
    association = Association(target.transport.attach(), SUBNQN)
    association.connect(cattr=CATTR_NO_FLOW_CONTROL).enable()
    queue = association.queue(sqsize=10, ratio=1, cattr=CATTR_NO_FLOW_CONTROL)
    fill(queue, 9)
    assert not any(extended(queue.run(command.flush())) for _ in range(3))


@case
def errors_and_results_get_extended_responses(target: Target):
    association = target.transport.associate(SUBNQN, join=True)
    read = association.queue(ratio=30).send(command.read(DISK_BLOCKS, 512))
    equal((status(read), extended(read).transferred), (Status.LBA_OUT_OF_RANGE, 0))
    equal(bursts(read), [(Op.RESPOND, 0, 0)])
    assert association.admin.result(command.get_feature(7))


@case
def sequence_numbers_of_other_commands_do_not_matter(target: Target):
    queue = target.transport.associate(SUBNQN).queue()
    for csn in (7, 7, 3, 0xFFFFFFFF, 0, 1 << 31):
        equal(status(queue.send(command.flush(), csn=csn)), 0)


def half(which: int) -> command.Command:
    return command.write(0, noise(512))._replace(flags=PSDT_SGL | which)


@case
def a_half_next_to_another_command_is_missing_its_partner(target: Target):
    queue = target.transport.associate(SUBNQN).queue(ratio=30)
    first = queue.send(half(1), csn=10)
    equal(status(queue.send(command.flush(), csn=20)), 0)
    assert not first.operations
    equal(status(queue.send(command.flush(), csn=11)), 0)
    for exchange in (first, queue.send(half(2), csn=21), queue.send(half(1), csn=19)):
        equal(status(exchange), Status.MISSING_FUSED_COMMAND)
        equal(bursts(exchange), [(Op.RESPOND, 0, 0)])


@waits
@case
def halves_that_are_not_adjacent_time_out(target: Target):
    queue = target.transport.associate(target.subsystem.name).queue(ratio=30)
    for exchange in [queue.send(half(1), csn=10), queue.send(half(2), csn=12)]:
        equal(status(exchange), Status.MISSING_FUSED_COMMAND)


@case
def adjacent_halves_reach_the_queue_in_their_order(target: Target):
    """The first half is no Compare, so the pair fails, but not for want of a half."""
    queue = target.transport.associate(SUBNQN).queue(ratio=30)
    second = queue.send(half(2), csn=0)
    equal(status(queue.send(command.flush(), csn=5)), 0)
    first = queue.send(half(1), csn=0xFFFFFFFF)
    assert status(first) not in (0, Status.MISSING_FUSED_COMMAND)
    assert status(second)
    assert extended(first).rsn < extended(second).rsn


@case
def compare_and_write_pairs_by_sequence_number(target: Target):
    queue, old, new = target.transport.associate(SUBNQN).queue(ratio=30), noise(KIB), noise(KIB)
    queue.run(command.write(0, old))
    lost = [Status.COMPARE_FAILURE, Status.FAILED_FUSED_COMMAND]
    for csn, data, expected in (20, new, [0, 0]), (30, noise(KIB), lost):
        first, second = command.compare_and_write(0, old, data)
        late = queue.send(second, csn=csn + 1)
        queue.send(command.flush(), csn=csn + 2).wait()
        equal([status(queue.send(first, csn=csn)), status(late)], expected)
        equal(target.disk.read(0, KIB), new)


@case
def abort_stops_a_delayed_command(target: Target):
    association, old = target.transport.associate(SUBNQN), noise(KIB)
    queue = association.queue()
    target.namespace.set(device_bps_limit=1)
    queue.run(command.write(0, old))
    delayed = queue.send(command.write(0, noise(KIB)), csn=40)
    queue.run(command.flush())
    equal(association.admin.result(command.abort(1, 40)) & 1, 0)
    equal(status(delayed), Status.ABORT_REQUESTED)
    equal(target.disk.read(0, KIB), old)


@case
def data_moves_within_the_segment_limit(target: Target):
    queue = target.transport.associate(SUBNQN, segments=3).queue()
    data = noise(29 * KIB)
    parts = [(0, 12 * KIB), (12 * KIB, 12 * KIB), (24 * KIB, 5 * KIB)]
    write = queue.run(command.write(8, data))
    equal(bursts(write), [(Op.WRITE, *part) for part in parts] + [(Op.RESPOND, 0, 0)])
    equal(target.disk.read(4096, 32 * KIB)[: len(data)], data)
    read = queue.run(command.read(8, len(data)))
    equal(bursts(read), [(Op.READ, *part) for part in parts] + [(Op.RESPOND, 0, 0)])
    equal(read.received, data)


@case
def the_last_read_data_is_joined_with_the_response(target: Target):
    queue = target.transport.associate(SUBNQN, join=True).queue(ratio=2)
    data = noise(600 * KIB)
    queue.run(command.write(0, data))
    long = queue.run(command.read(0, len(data)))
    expected = [(Op.READ, 0, 256 * KIB), (Op.READ, 256 * KIB, 256 * KIB)]
    equal(bursts(long), [*expected, (Op.READ_AND_RESPOND, 512 * KIB, 88 * KIB)])
    equal((long.received, extended(long).transferred), (data, len(data)))
    short = queue.run(command.read(1, 512))
    equal(bursts(short), [(Op.READ_AND_RESPOND, 0, 512)])
    equal((short.received, extended(short)), (data[512:1024], None))


@case
def commands_of_four_mib_fit_any_adapter(target: Target):
    port = target.transport.adapter_port(target.address(1))
    target.new_port(target.address(1), param_mdts=10)
    # The first is lpfc's default.
    for segments, join, burst in (65, True, 256 * KIB), (31, False, 124 * KIB):
        port.register(segments=segments, join=join)
        association, data = Association(port, SUBNQN).start(), noise(4 * MIB)
        equal(association.admin.run(command.identify(1)).received[77], 10)
        queue = association.queue()
        write, read = queue.run(command.write(0, data)), queue.run(command.read(0, len(data)))
        equal(read.received, data)
        equal(target.disk.read(3 * MIB, MIB), data[3 * MIB :])
        equal([max(step.length for step in e.operations) for e in (write, read)], [burst] * 2)
        port.unregister()


@alone
@case
def data_moves_in_shorter_bursts_while_mappings_are_scarce(target: Target):
    for join in False, True:
        queue, data = target.transport.associate(SUBNQN, join=join).queue(), noise(61 * KIB)
        with target.transport.adapter.crowded(spare_pages=5):
            write, read = queue.run(command.write(0, data)), queue.run(command.read(0, len(data)))
        equal(read.received, data)
        assert max(step.length for step in write.operations + read.operations) <= 20 * KIB
        equal(read.operations[-1].op, Op.READ_AND_RESPOND if join else Op.RESPOND)
        assert not any(step.response for step in read.operations[:-1])
        target.transport.adapter.unregister()


@alone
@case
def data_waits_in_order_while_there_is_no_mapping(target: Target):
    association = target.transport.associate(SUBNQN, join=True)
    port, queue = target.transport.adapter, association.queue()
    doomed_queue, data = Association(port, SUBNQN).start().queue(), [noise(8 * KIB) for _ in range(3)]
    queue.run(command.write(100, data[0]))
    with port.crowded(spare_pages=0):
        waiting = [queue.send(command.write(16 * i, block)) for i, block in enumerate(data)]
        waiting.append(queue.send(command.read(100, 8 * KIB)))
        queue.run(command.flush())
        assert not port.comes_within(lambda: any(e.operations for e in waiting), 0.2)
        lost = [doomed_queue.send(command.write(200, noise(4096))) for _ in range(2)]
        doomed_queue.run(command.flush())
        lost[0].abort()
        assert lost[1].wait().aborted
        port.log.clear()
    equal([status(exchange) for exchange in waiting], [0] * 4)
    started = [number for event, number in port.log if event == Event.OPERATION]
    equal(list(dict.fromkeys(started)), [exchange.number for exchange in waiting])
    equal((target.disk.read(0, 24 * KIB), waiting[-1].received), (b"".join(data), data[0]))
    association.expect_alive()


@waits
@case
def data_that_never_comes_terminates_the_association(target: Target):
    """The test adapter, like lpfc, ignores the time-out that it is given."""
    port, subnqn = target.transport.attach(segments=1), target.subsystem.name
    mute, slow = (Association(port, subnqn).start() for _ in range(2))
    start = time.monotonic()
    never = mute.queue().send(command.write(0, noise(512)), hold=[Op.WRITE])
    late = slow.queue().send(command.write(0, noise(8 * KIB)), hold=[Op.WRITE])
    assert not port.comes_within(lambda: never.aborted, 15)
    late.complete()
    port.wait(lambda: never.aborted, "the abort")
    assert time.monotonic() - start >= 20
    never.complete(error=1)
    mute.expect_termination()
    assert not port.comes_within(lambda: late.aborted, 2)
    late.complete()
    equal(status(late), 0)


@case
def connections_are_spread_over_the_adapters_queues(target: Target):
    association = target.transport.associate(SUBNQN)
    queues = [association.admin] + [association.queue(qid) for qid in range(1, 5)]
    used = [queue.send(command.Command(0xFC)).wait().operations[0].hwqid for queue in queues]
    equal(used, [0, 0, 1, 2, 0])


def answer_unconfirmed(queue: Connection, count: int) -> list[Exchange]:
    """The host has seen these responses, and the adapter has not yet told the target so."""
    flush = command.flush()
    return [queue.send(flush, hold=[Op.RESPOND]).wait_for_operation() for _ in range(count)]


@case
def commands_are_deferred_until_there_is_room(target: Target):
    queue = target.transport.associate(SUBNQN, defer=True).queue(sqsize=3, ratio=1)
    answered = answer_unconfirmed(queue, 4)
    data = [noise(4096) for _ in range(3)]
    writes = [queue.send(command.write(8 * i, block)) for i, block in enumerate(data)]
    assert all(write.deferred for write in writes)
    answered[2].complete()
    equal([extended(write).cid for write in writes], [5, 6, 7])
    equal([extended(write).rsn for write in writes], [5, 6, 7])
    equal(target.disk.read(0, 3 * 4096), b"".join(data))


@case
def deferred_commands_are_returned_when_the_association_ends(target: Target):
    association = target.transport.associate(SUBNQN, defer=True)
    queue = association.queue(sqsize=3, ratio=1)
    answered = answer_unconfirmed(queue, 4)
    deferred = [queue.send(command.write(0, noise(512))) for _ in range(3)]
    deferred[1].abort()
    for exchange in answered:
        exchange.complete()
    association.expect_termination()
    equal([(e.released, e.aborted) for e in deferred], [(True, True), (True, False), (True, True)])
    assert not any(exchange.operations for exchange in deferred)
    assert all(exchange.released and not exchange.aborted for exchange in answered)


@case
def a_command_without_room_terminates_the_association(target: Target):
    for defer in (False, True):
        association = target.transport.associate(SUBNQN, defer=defer)
        queue = association.queue(sqsize=3, ratio=1)
        answered = answer_unconfirmed(queue, 4)
        excess = [queue.send(command.flush()) for _ in range(5 if defer else 1)]
        assert excess[-1].wait().aborted
        for exchange in answered:
            exchange.complete()
        association.expect_termination()
        assert all(exchange.released and exchange.aborted for exchange in excess)
        target.transport.adapter.unregister()


@case
def overrunning_the_queue_terminates_the_association(target: Target):
    association = target.transport.associate(SUBNQN)
    queue = association.queue(sqsize=3, ratio=1)
    writes = fill(queue, 3)
    assert queue.send(command.flush()).wait().aborted
    for write in writes:
        target.transport.adapter.wait(lambda write=write: write.aborted, "the abort")
        write.complete(error=1)
    association.expect_termination()


def stages() -> list[tuple[command.Command, Op]]:
    """On an adapter that joins, with two segments."""
    return [
        (command.write(0, noise(12 * KIB)), Op.WRITE),
        (command.write(0, noise(512)), Op.WRITE),
        (command.read(0, 12 * KIB), Op.READ),
        (command.read(0, 512), Op.READ_AND_RESPOND),
        (command.flush(), Op.RESPOND),
    ]


@case
def the_hosts_abort_during_an_operation_terminates_the_association(target: Target):
    port, before = target.transport.attach(join=True, segments=2), target.disk.read(0, 12 * KIB)
    for request, op in stages():
        for error in (0, 1):
            with trying((op, error)):
                association = Association(port, SUBNQN).start()
                exchange = association.queue().send(request, hold=[op]).wait_for_operation()
                exchange.abort()
                exchange.complete(error)
                association.expect_termination()
                equal((exchange.released, exchange.aborted), (True, False))
                equal(len(exchange.operations), 1)
    equal(target.disk.read(0, 12 * KIB), before)


@case
def the_hosts_abort_between_operations_terminates_the_association(target: Target):
    device = target.mapped_disk()
    target.tree.namespace(target.subsystem, 2, device.path)
    with device.suspended():
        port = target.transport.attach()
        for request in (command.read(0, 512, nsid=2), half(1), command.async_event_request()):
            association = Association(port, SUBNQN).start()
            queue = association.queue() if request.nsid else association.admin
            exchange = queue.send(request)
            # Past a gap in the numbers, so that a first half goes on waiting.
            queue.csn += 1
            queue.run(command.flush() if request.nsid else command.keep_alive())
            exchange.abort()
            association.expect_termination()
            equal((exchange.released, exchange.aborted, exchange.operations), (True, False, []))


@case
def an_abort_that_comes_too_late_is_ignored(target: Target):
    association = target.transport.associate(SUBNQN)
    association.queue().run(command.flush()).abort()
    association.expect_alive()


@case
def a_failed_operation_terminates_the_association(target: Target):
    port, before = target.transport.attach(join=True, segments=2), target.disk.read(0, 12 * KIB)
    for request, op in stages():
        for failure in ({"error": 1}, {"missing": 4}, None):
            if (op, failure) == (Op.RESPOND, {"missing": 4}):
                continue
            with trying((op, failure)):
                association = Association(port, SUBNQN).start()
                exchange = association.queue().send(request, [op], [] if failure else [op])
                if failure:
                    exchange.wait_for_operation().complete(**failure)
                association.expect_termination()
                closed_by_response = op == Op.RESPOND and failure is not None
                equal((exchange.released, exchange.aborted), (True, not closed_by_response))
                equal(len(exchange.operations), 1 if failure else 0)
    equal(target.disk.read(0, 12 * KIB), before)


main("fc")

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""The zoned command set, on null_blk."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import errno
import struct

from lib.initiator import command, zones
from lib.initiator.codes import CC_ALL_COMMAND_SETS, CC_ENABLE, Cns, Log, Nvm, Status
from lib.initiator.counts import stats
from lib.initiator.fixture import main, noise, tcp_case
from lib.initiator.structures import dwords, namespace_descriptors, namespace_list
from lib.initiator.system import write_file
from lib.initiator.tap import case, equal, trying
from lib.initiator.zones import Action, Filter, State, ZoneStatus

ZONE = 2048
ZONED = {"zoned": 1, "zone_size": 1, "memory_backed": 1, "blocksize": 512}


def associate(host):
    association = host.associate(enable=False)
    association.configure(CC_ENABLE | CC_ALL_COMMAND_SETS)
    return association


def zoned_queue(t, **settings):
    """Namespace 2 has eight zones."""
    disk = t.new_disk(2, **ZONED | settings)
    return disk, associate(t.host).io_queue(sqsize=127)


def write(lba, data):
    return command.write(lba, data, nsid=2)


def manage(action, zone):
    return zones.manage(action, None if zone is None else zone * ZONE, nsid=2)


def report(queue, *arguments, **options):
    return zones.parse_report(queue.ok(zones.report(*arguments, nsid=2, **options)).data)


def states(queue):
    return [zone.state for zone in report(queue)[1]]


def put_zones_in_every_state(disk, queue):
    for zone in 1, 3:
        queue.ok(write(zone * ZONE, noise(1024)))
    for action, zone in (Action.OPEN, 2), (Action.CLOSE, 3), (Action.FINISH, 4):
        queue.ok(manage(action, zone))
    for name, zone in ("zone_readonly", 5), ("zone_offline", 6):
        write_file(f"/sys/kernel/config/nullb/{disk.name}/{name}", zone * ZONE)
    return [State[Filter(number).name] for number in range(1, 8)] + [State.EMPTY]


@case
def identify_describes_the_zones(t):
    t.new_disk(2, **ZONED, zone_max_open=3, zone_max_active=5, zone_append_max_sectors=200)
    association = associate(t.host)

    def identify(cns, nsid=0, csi=zones.CSI):
        return association.admin.ok(command.identify(cns, nsid, csi)).data

    equal(dwords(identify(0x1C))[:4], [0b101, 0, 0, 0])
    equal([namespace_descriptors(identify(3, nsid))[4] for nsid in (1, 2)], [b"\0", b"\2"])
    lists = [identify(Cns.ACTIVE_NAMESPACES), *(identify(7, csi=csi) for csi in (0, 2))]
    equal(list(map(namespace_list, lists)), [[1, 2], [1], [2]])
    # The device appends 100 KiB.
    equal(identify(Cns.COMMAND_SET_CONTROLLER)[0], 4)
    own = identify(Cns.COMMAND_SET_NAMESPACE, 2)
    equal(struct.unpack_from("<HHII", own), (0, 1, 4, 2))
    equal(struct.unpack_from("<Q", own, 2816), (ZONE,))
    association.admin.fails(command.identify(5, 1, zones.CSI), Status.INVALID_FIELD)

    log = command.get_log(Log.EFFECTS, 4096)
    log = log._replace(dwords=(*log.dwords, zones.CSI << 24))
    effects = dwords(association.admin.ok(log).data)[256:512]
    equal([effects[op] for op in (zones.SEND, zones.RECEIVE, zones.APPEND)], [3, 1, 3])
    equal([effects[op] for op in (Nvm.WRITE, Nvm.COPY, Nvm.DATASET_MANAGEMENT)], [3, 0, 0])
    assert "zone_size 1048576" in t.subsystem.child("namespaces/2").get("backend")


@case
def a_host_without_the_command_set_does_not_see_it(t):
    t.new_disk(2, **ZONED)
    association = t.host.associate()
    equal(namespace_list(association.admin.ok(command.identify(Cns.ACTIVE_NAMESPACES)).data), [1])
    equal(association.namespace(2).raw, bytes(4096))
    association.io_queue().fails(write(0, noise(512)), Status.INVALID_NAMESPACE)


@case
def reports_with_every_filter(t):
    disk, queue = zoned_queue(t)
    expected = put_zones_in_every_state(disk, queue)
    count, all_zones = report(queue)
    equal((count, [zone.state for zone in all_zones]), (8, expected))
    equal(all_zones[1], (2, State.IMPLICITLY_OPENED, ZONE, ZONE, ZONE + 2))
    for only in list(Filter)[1:]:
        with trying(only):
            matching = [zone for zone in all_zones if zone.state == State[only.name]]
            equal(report(queue, only=only), (len(matching), matching))
    equal(report(queue, 2 * ZONE + 5, room=2), (6, all_zones[2:4]))
    equal(report(queue, 2 * ZONE + 5, room=2, partial=True), (2, all_zones[2:4]))
    equal(report(queue, room=0), (8, []))
    equal(report(queue, ZONE, room=1, only=Filter.EMPTY, partial=True), (1, all_zones[7:]))
    queue.fails(zones.report(8 * ZONE, nsid=2), Status.LBA_OUT_OF_RANGE)
    queue.fails(zones.report(nsid=2, only=8), Status.INVALID_FIELD)


@case
def a_report_of_thousands_of_zones(t):
    _, queue = zoned_queue(t, size=2500, memory_backed=0)
    queue.ok(manage(Action.OPEN, 2499))
    equal(report(queue, room=1, only=Filter.EMPTY)[0], 2499)
    starts = [zone.start for zone in report(queue, room=2600, partial=True)[1]]
    equal(starts, list(range(0, 2500 * ZONE, ZONE)))
    queue.ok(manage(Action.FINISH, None))
    equal([zone.start for zone in report(queue, only=Filter.FULL)[1]], [2499 * ZONE])


@case
def actions_on_all_zones_choose_by_state(t):
    disk, queue = zoned_queue(t)
    expected = put_zones_in_every_state(disk, queue)
    # An opened zone without data becomes empty when it is closed.
    for action, changed in (
        (Action.CLOSE, [State.CLOSED, State.EMPTY, State.CLOSED, State.FULL]),
        (Action.OPEN, [State.EXPLICITLY_OPENED, State.EMPTY, State.EXPLICITLY_OPENED, State.FULL]),
        (Action.FINISH, [State.FULL, State.EMPTY, State.FULL, State.FULL]),
        (Action.RESET, [State.EMPTY] * 4),
    ):
        with trying(action):
            queue.ok(manage(action, None))
            equal(states(queue), expected[:1] + changed + expected[5:])


@case
def each_broken_rule_has_its_status(t):
    disk, queue = zoned_queue(t, zone_append_max_sectors=16)
    before = put_zones_in_every_state(disk, queue)
    one, invalid = noise(512), Status.INVALID_FIELD
    for sent, status in (
        (write(1, one), ZoneStatus.INVALID_WRITE),
        (write(ZONE, one), ZoneStatus.INVALID_WRITE),
        (command.write_zeroes(ZONE + 3, 1, nsid=2), ZoneStatus.INVALID_WRITE),
        (write(2 * ZONE - 1, one * 2), ZoneStatus.BOUNDARY),
        (write(4 * ZONE, one), ZoneStatus.FULL),
        (zones.append(4 * ZONE, one, nsid=2), ZoneStatus.FULL),
        (write(5 * ZONE, one), ZoneStatus.READ_ONLY),
        (write(6 * ZONE, one), ZoneStatus.OFFLINE),
        (write(8 * ZONE, one), Status.LBA_OUT_OF_RANGE),
        (zones.append(ZONE + 2, one, nsid=2), invalid),
        (zones.append(0, one * 17, nsid=2), invalid),
        (zones.append(0, one, nsid=2)._replace(data=one * 2), Status.DATA_SGL_LENGTH_INVALID),
        (manage(Action.OPEN, 4), ZoneStatus.INVALID_TRANSITION),
        (manage(Action.CLOSE, 0), ZoneStatus.INVALID_TRANSITION),
        (manage(Action.RESET, 6), ZoneStatus.INVALID_TRANSITION),
        (manage(Action.OFFLINE, 5), invalid),
        (manage(Action.RESET, 8), Status.LBA_OUT_OF_RANGE),
        (zones.manage(Action.RESET, ZONE + 1, nsid=2), invalid),
        (command.deallocate((ZONE, 8), nsid=2), Status.INVALID_OPCODE),
        (command.copy(0, (ZONE, 1), nsid=2), Status.INVALID_OPCODE),
        (zones.append(0, one, nsid=1), Status.INVALID_OPCODE),
        (zones.manage(Action.RESET, 0, nsid=1), Status.INVALID_OPCODE),
        (zones.report(nsid=1), Status.INVALID_OPCODE),
    ):
        with trying(sent[:3]):
            assert queue.fails(sent, status).do_not_retry
    for request in queue.submit_all(command.compare_and_write(ZONE + 2, one, one, nsid=2)):
        queue.wait(request).expect(invalid, Status.FAILED_FUSED_COMMAND)
    # No report has come between, without which the block layer would refuse these.
    queue.ok(write(0, one))
    queue.ok(write(ZONE + 2, one))
    equal(states(queue)[1:], before[1:])


@case
def limits_of_open_and_active_zones(t):
    _, queue = zoned_queue(t, zone_max_open=1, zone_max_active=2)
    queue.ok(manage(Action.OPEN, 0))
    queue.ok(write(0, noise(512)))
    queue.fails(manage(Action.OPEN, 1), ZoneStatus.TOO_MANY_OPEN)
    queue.fails(write(ZONE, noise(512)), ZoneStatus.TOO_MANY_OPEN)
    queue.ok(manage(Action.CLOSE, 0))
    queue.ok(write(ZONE, noise(512)))
    queue.fails(write(2 * ZONE, noise(512)), ZoneStatus.TOO_MANY_ACTIVE)


@case
def appends_tell_where_they_landed(t):
    for nsid, native in (2, 256), (3, 0):
        disk = t.new_disk(nsid, **ZONED | {"blocksize": 4096, "zone_append_max_sectors": native})
        queue, start = associate(t.new_host()).io_queue(), 3 * 256
        pieces = [noise(4096 * (1 + number % 3)) for number in range(12)]
        done = queue.execute_all([zones.append(start, p, nsid=nsid, block=4096) for p in pieces])
        for piece, completion in zip(pieces, done):
            completion.expect(Status.SUCCESS)
            equal(disk.read(completion.result * 4096, len(piece)), piece)
        equal(min(completion.result for completion in done), start)
        counts = stats(t.subsystem.child(f"namespaces/{nsid}"))
        equal((counts["write_commands"], counts["write_bytes"]), (12, 24 * 4096))


def write_in_one_go(queue, zone, lengths):
    """Returns the data, once every write has succeeded."""
    lba, writes = zone * ZONE, []
    for length in lengths:
        writes.append(write(lba, noise(length)))
        lba += length // 512
    for request in queue.submit_all([manage(Action.RESET, zone), *writes]):
        queue.wait(request).expect(Status.SUCCESS)
    return b"".join(sent.data for sent in writes)


@case
def writes_keep_their_order_on_a_slow_disk_under_a_rate_limit(t):
    disk, queue = zoned_queue(t, hw_queue_depth=2, max_sectors=32, irqmode=2, completion_nsec=10**6)
    # The short ones can travel in their capsules, and so have their data first.
    lengths = [32768, 512, 1024, 20480, 512, 512] * 5
    for limit in 0, 200:
        with trying(limit):
            t.subsystem.child("namespaces/2").set(device_iops_limit=limit)
            data = write_in_one_go(queue, 1, lengths)
            equal(disk.read(ZONE * 512, len(data)), data)


@tcp_case
def a_write_waits_for_the_data_of_the_one_before_and_holds_up_no_other_zone(t):
    disk, queue = zoned_queue(t)
    first, second = noise(1024), noise(512)
    withheld, send = queue.withhold(write(0, first))
    waiting = queue.submit(write(2, second), in_capsule=True)
    finish = queue.submit(manage(Action.FINISH, 0))
    queue.ok(write(ZONE, noise(512)))
    assert queue.stays_pending(waiting) and queue.stays_pending(finish, 0)
    send()
    for request in withheld, waiting, finish:
        queue.wait(request).expect(Status.SUCCESS)
    equal(disk.read(0, 1536), first + second)


@tcp_case
def the_writes_behind_an_aborted_one_go_on(t):
    t.new_disk(2, **ZONED)
    association = associate(t.host)
    queue = association.io_queue()
    withheld, send = queue.withhold(write(0, noise(512)))
    aborted, last = queue.submit_all([write(1, noise(512)), write(1, noise(512))], in_capsule=True)
    assert queue.stays_pending(aborted)
    equal(association.admin.ok(command.abort(1, aborted.cid)).result & 1, 0)
    queue.wait(aborted).expect(Status.ABORT_REQUESTED)
    send()
    for request in withheld, last:
        queue.wait(request).expect(Status.SUCCESS)
    queue.withhold(write(2, noise(512)))
    assert queue.stays_pending(queue.submit(write(3, noise(512)), in_capsule=True))


@tcp_case
def writes_in_order_need_no_more_memory_than_there_is(t):
    disk, queue = zoned_queue(t)
    limit = t.tree.get("param_max_buffer_bytes")
    t.tree.set(param_max_buffer_bytes=1)
    try:
        data = write_in_one_go(queue, 0, [65536, 8192, 8192, 65536, 8192, 32768] * 4)
    finally:
        t.tree.set(param_max_buffer_bytes=limit)
    equal(disk.read(0, len(data)), data)


@case
def protection_of_the_namespace_covers_the_zoned_commands(t):
    _, queue = zoned_queue(t)
    namespace = t.subsystem.child("namespaces/2")
    namespace.set(enable=0, device_read_only=1)
    namespace.set(enable=1)
    for sent in zones.append(0, noise(512), nsid=2), manage(Action.RESET, None):
        queue.fails(sent, Status.NAMESPACE_WRITE_PROTECTED)
    equal(states(queue), [State.EMPTY] * 8)


@case
def devices_that_the_command_set_cannot_describe_are_refused(t):
    t.new_disk(2, **ZONED)
    associate(t.host).admin.ok(command.identify(Cns.COMMAND_SET_CONTROLLER, 0, zones.CSI))
    log = t.kernel_log()
    for nsid, settings, cause in (
        (3, {"zone_nr_conv": 1}, "conventional zones"),
        (4, {"size": 7, "zone_size": 2}, "last zone is smaller"),
        (5, {"zone_append_max_sectors": 8}, "cannot append"),
        (6, {"zone_append_max_sectors": 16}, "expects longer appends"),
    ):
        with trying(settings):
            try:
                t.new_disk(nsid, **ZONED | settings)
            except OSError as error:
                equal(error.errno, errno.EINVAL)
            equal(t.subsystem.child(f"namespaces/{nsid}").get("enable"), "0")
            assert any(cause in line for line in log.from_target())


main()

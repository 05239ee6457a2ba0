#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Identify, features and asynchronous events."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

from lib.initiator import command
from lib.initiator.codes import (
    ALL_NAMESPACES,
    NOTICE_ANA,
    NOTICE_NAMESPACE,
    Admin,
    Cns,
    Feature,
    Log,
    Status,
)
from lib.initiator.command import Command
from lib.initiator.fixture import DISK_BLOCKS, SUBNQN, TRANSPORT, main, noise
from lib.initiator.structures import AnaLog, namespace_descriptors, namespace_list
from lib.initiator.tap import case, equal, trying

# Dword 0 of a notice: log page, event information, event type.
NAMESPACE_CHANGED = Log.CHANGED_NAMESPACES << 16 | 0x00 << 8 | 2
ANA_CHANGED = Log.ANA << 16 | 0x03 << 8 | 2
# Bits of SGLS.
KEYS, OFFSETS, TRANSPORT_BLOCKS = 1 << 2, 1 << 20, 1 << 21


def listening(host, notices):
    association = host.associate()
    association.admin.ok(command.set_feature(Feature.ASYNC_EVENTS, notices))
    return association


def changed_namespaces(association, retain_event=False):
    return namespace_list(association.log(Log.CHANGED_NAMESPACES, 4096, retain_event=retain_event))


def notice(association, request):
    return association.admin.wait(request).expect(Status.SUCCESS).result


@case
def identify_controller(t):
    t.subsystem.set(attr_serial="S123", attr_model="A model", attr_firmware="fw1")
    t.subsystem.set(attr_vendor_id=0x1234, attr_subsys_vendor_id=0x5678, attr_ieee_oui=0xABCDEF)
    t.subsystem.set(attr_version="1.4.1")
    c = t.host.associate().identify()
    equal((c.sn, c.mn, c.fr, c.subnqn), ("S123", "A model", "fw1", SUBNQN))
    equal((c.vid, c.ssvid, c.ieee, c.ver), (0x1234, 0x5678, 0xABCDEF, 0x010401))
    equal((c.cntrltype, c.sqes, c.cqes, c.cmic), (1, 0x66, 0x44, 0b1011))
    equal(c.oaes & (NOTICE_NAMESPACE | NOTICE_ANA), NOTICE_NAMESPACE | NOTICE_ANA)
    equal(c.ctratt & 1, 1)  # 128-bit host identifiers
    equal(c.lpa & 0b111, 0b111)  # SMART by namespace, effects, offsets
    equal(c.oncs & 0b1100, 0b1100)  # Dataset Management, Write Zeroes
    assert c.nn >= 1024 and 1 <= c.mnan <= c.nn


@case
def identify_fabrics_fields(t):
    c = t.host.associate().identify()
    assert c.ioccsz >= 4 and c.maxcmd and c.kas
    equal((c.iorcsz, c.icdoff, c.fcatt), (1, 0, 0))
    equal(c.raw[1806:2048], bytes(242))
    # No transport has SGLs with bit buckets.
    sgls = c.sgls & (0b111 | 1 << 16 | OFFSETS | TRANSPORT_BLOCKS)
    expected = {
        "tcp": (1, 1, 1 | OFFSETS | TRANSPORT_BLOCKS),
        "rdma": (1, 16, 1 | OFFSETS | KEYS),
        "fc": (0, 1, 1 | TRANSPORT_BLOCKS),
    }
    equal((c.ofcs, c.msdbd, sgls), expected[TRANSPORT])


@case
def identify_namespace(t):
    t.new_disk(5, blocksize=4096)
    association = t.host.associate()
    for nsid, blocks, shift in (1, DISK_BLOCKS, 9), (5, DISK_BLOCKS // 8, 12):
        n = association.namespace(nsid)
        equal((n.nsze, n.ncap, n.nuse, n.lbads), (blocks, blocks, blocks, shift))
        equal((n.nlbaf, n.flbas, n.mc, n.ms), (0, 0, 0, 0))
        equal((n.nmic, n.anagrpid, n.nsattr), (1, 1, 0))
    equal(association.namespace(2).raw, bytes(4096))
    for nsid in 0, association.identify().nn + 1, ALL_NAMESPACES:
        with trying(nsid):
            association.admin.fails(command.identify(Cns.NAMESPACE, nsid), Status.INVALID_NAMESPACE)


@case
def identify_namespace_lists(t):
    for nsid in 1024, 7:
        t.tree.namespace(t.subsystem, nsid, t.disk.path)
    t.subsystem.make("namespaces/3")
    admin = t.host.associate().admin
    for cns in Cns.ACTIVE_NAMESPACES, Cns.COMMAND_SET_ACTIVE_NAMESPACES:
        for after, expected in (0, [1, 7, 1024]), (1, [7, 1024]), (8, [1024]), (1024, []):
            equal(namespace_list(admin.ok(command.identify(cns, after)).data), expected)
        for after in 0xFFFFFFFE, ALL_NAMESPACES:
            admin.fails(command.identify(cns, after), Status.INVALID_NAMESPACE)


@case
def identify_namespace_descriptors(t):
    uuid, nguid = "0a1b2c3d-4e5f-4071-8293-a4b5c6d7e8f9", noise(16)
    t.tree.namespace(t.subsystem, 2, t.disk.path, device_uuid=uuid, device_nguid=nguid.hex())
    association = t.host.associate()

    def descriptors(nsid):
        identify = command.identify(Cns.NAMESPACE_DESCRIPTORS, nsid)
        return namespace_descriptors(association.admin.ok(identify).data)

    equal(descriptors(2), {2: nguid, 3: bytes.fromhex(uuid.replace("-", "")), 4: b"\0"})
    equal(association.namespace(2).nguid, nguid)
    equal(sorted(descriptors(1)), [3, 4])
    inactive = command.identify(Cns.NAMESPACE_DESCRIPTORS, 3)
    association.admin.fails(inactive, Status.INVALID_NAMESPACE, Status.INVALID_FIELD)


@case
def identify_by_command_set(t):
    t.new_disk(2, rotational=1)
    admin = t.host.associate().admin
    wzsl = admin.ok(command.identify(Cns.COMMAND_SET_CONTROLLER)).data[1]
    equal(4096 << wzsl, 65536 * 512)
    admin.ok(command.identify(Cns.COMMAND_SET_NAMESPACE, 1))
    for cns in Cns.COMMAND_SET_CONTROLLER, Cns.COMMAND_SET_NAMESPACE:
        admin.fails(command.identify(cns, 1, csi=0x7F), Status.INVALID_FIELD)
    for nsid, rotational in (1, 0), (2, 1):
        data = admin.ok(command.identify(Cns.INDEPENDENT_NAMESPACE, nsid)).data
        # NSFEAT.RMEDIA, NMIC, ANAGRPID and NSTAT.
        equal((data[0] >> 4 & 1, data[1], data[4], data[14]), (rotational, 1, 1, 1))


@case
def number_of_queues(t):
    t.subsystem.set(attr_qid_max=6)
    association = t.host.associate()
    granted = association.admin.ok(command.set_feature(Feature.NUMBER_OF_QUEUES, 0x00400040)).result
    equal((granted, association.feature(Feature.NUMBER_OF_QUEUES)), (0x00050005, 0x00050005))
    for wrong in 0x0000FFFF, 0xFFFF0000:
        request = command.set_feature(Feature.NUMBER_OF_QUEUES, wrong)
        association.admin.fails(request, Status.INVALID_FIELD)
    association.io_queue(6)
    again = command.set_feature(Feature.NUMBER_OF_QUEUES, 0)
    association.admin.fails(again, Status.COMMAND_SEQUENCE_ERROR)


@case
def other_features(t):
    association = t.host.associate()
    admin = association.admin
    equal(association.feature(Feature.VOLATILE_WRITE_CACHE), association.identify().vwc & 1)
    short = command.get_feature(Feature.HOST_IDENTIFIER, length=8)
    admin.fails(short, Status.INVALID_FIELD, Status.DATA_SGL_LENGTH_INVALID)
    change = command.set_feature(Feature.HOST_IDENTIFIER, 1, data=noise(16))
    admin.fails(change, Status.COMMAND_SEQUENCE_ERROR)
    admin.fails(command.set_feature(Feature.ASYNC_EVENTS, 1 << 30), Status.INVALID_FIELD)
    admin.fails(command.get_feature(Feature.WRITE_PROTECTION), Status.INVALID_NAMESPACE)


@case
def abort_finds_nothing(t):
    admin = t.host.associate().admin
    equal(admin.ok(Command(Admin.ABORT, dwords=(0x4242 << 16 | 1,))).result & 1, 1)


@case
def unknown_requests_fail_quietly(t):
    association = t.host.associate()
    queue, log = association.io_queue(), t.kernel_log()
    unknown = 0x3E, 0x6F, 0xC0, 0xFF
    requests = [command.identify(cns) for cns in unknown]
    requests += [command.get_feature(fid) for fid in unknown]
    requests += [command.set_feature(fid, 0) for fid in unknown]
    for completion in association.admin.execute_all(requests):
        completion.expect(Status.INVALID_FIELD)
    for completion in association.admin.execute_all([command.get_log(n, 512) for n in unknown]):
        completion.expect(Status.INVALID_LOG_PAGE, Status.INVALID_FIELD)
    for each in association.admin, queue:
        each.fails(Command(0xC0, 1), Status.INVALID_OPCODE)
    equal(log.from_target(), [])


@case
def event_request_limit(t):
    association = t.host.associate()
    admin, limit = association.admin, association.identify().aerl + 1
    held = [admin.submit(command.async_event_request()) for _ in range(limit)]
    admin.fails(command.async_event_request(), Status.EVENT_REQUEST_LIMIT_EXCEEDED)
    equal([request.completion for request in held], [None] * limit)


@case
def namespace_notices(t):
    listeners = [listening(host, NOTICE_NAMESPACE) for host in (t.host, t.new_host())]
    namespace = t.subsystem.make("namespaces/2", device_path=t.disk.path)
    for enable in 1, 0:
        requests = [each.admin.submit(command.async_event_request()) for each in listeners]
        namespace.set(enable=enable)
        for association, request in zip(listeners, requests, strict=True):
            equal(notice(association, request), NAMESPACE_CHANGED)
            equal(changed_namespaces(association), [2])
            equal(changed_namespaces(association), [])


@case
def notices_wait_for_a_request(t):
    association = listening(t.host, NOTICE_NAMESPACE)
    t.namespace.set(enable=0)
    equal(association.admin.ok(command.async_event_request()).result, NAMESPACE_CHANGED)


@case
def notices_need_enabling(t):
    association = listening(t.host, 0)
    request = association.admin.submit(command.async_event_request())
    t.namespace.set(enable=0)
    t.port.child("ana_groups/1").set(ana_state="inaccessible")
    assert association.admin.stays_pending(request)


@case
def notices_are_masked_until_the_log_is_read(t):
    association = listening(t.host, NOTICE_NAMESPACE)
    first, second = (association.admin.submit(command.async_event_request()) for _ in range(2))
    t.tree.namespace(t.subsystem, 9, t.disk.path)
    while not (first.completion or second.completion):
        association.admin.step()
    waiting = second if first.completion else first

    equal(changed_namespaces(association, retain_event=True), [9])
    t.tree.namespace(t.subsystem, 4, t.disk.path)
    assert association.admin.stays_pending(waiting)
    equal(changed_namespaces(association), [4, 9])
    t.namespace.set(enable=0)
    equal(notice(association, waiting), NAMESPACE_CHANGED)


@case
def ana_states(t):
    association = listening(t.host, NOTICE_ANA)
    queue, changes = association.io_queue(), AnaLog(association.log(Log.ANA, 16)).chgcnt
    for name, state, status in (
        ("non-optimized", 0x02, Status.SUCCESS),
        ("inaccessible", 0x03, Status.ANA_INACCESSIBLE),
        ("persistent-loss", 0x04, Status.ANA_PERSISTENT_LOSS),
        ("change", 0x0F, Status.ANA_TRANSITION),
        ("optimized", 0x01, Status.SUCCESS),
    ):
        with trying(name):
            request = association.admin.submit(command.async_event_request())
            t.port.child("ana_groups/1").set(ana_state=name)
            equal(notice(association, request), ANA_CHANGED)
            log = AnaLog(association.log(Log.ANA, 4096))
            equal(log.groups(), {1: (state, [1])})
            assert log.chgcnt > changes
            changes = log.chgcnt
            for sent in command.read(0, 512), command.write(0, noise(512)), command.flush():
                assert not queue.execute(sent).expect(status).do_not_retry


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# Bounce buffers show data that is not mapped, synchronised or unmapped as it must be.
# selftest-kernel-args: swiotlb=force
# selftest-module: fc_adapter
"""FC-NVMe-2: link services, associations, connections and ports, through the test adapter."""

import errno
import struct
import time
from contextlib import suppress

from lib.initiator import command, fc
from lib.initiator.codes import (
    CC_ENABLE,
    CC_ENTRY_SIZES,
    CC_SHUTDOWN_NORMAL,
    DISCOVERY_NQN,
    Feature,
    Log,
    Property,
    Status,
)
from lib.initiator.fc import Association, extended, status
from lib.initiator.fc_adapter import Event, Op, Port, port_address
from lib.initiator.fixture import PORTID, SUBNQN, Target, alone, main, noise, waits
from lib.initiator.system import PATIENCE
from lib.initiator.tap import case, equal, trying


def expect_reject(port: Port, request: bytes, reason: int, explanation: int = 0, host: int = 0):
    with trying(request[:48].hex(" ", 4)):
        equal(port.link_service(request, host), fc.reject(request, reason, explanation))


def expect_errno(number: int, action) -> None:
    try:
        action()
    except OSError as error:
        equal(errno.errorcode[error.errno], errno.errorcode[number])
    else:
        raise AssertionError("it succeeded")


def new_port(target: Target, name: int) -> Port:
    return target.transport.adapter_port((port_address(name), 0))


def configure(target: Target, portid: int, address: str, family: str = "fc"):
    attributes = {"addr_trtype": "fc", "addr_adrfam": family, "addr_traddr": address}
    return target.tree.make(f"ports/{portid}", **attributes)


def with_word(payload: bytes, index: int, value: int) -> bytes:
    return payload[: 4 * index] + value.to_bytes(4) + payload[4 * index + 4 :]


def strict_port(target: Target) -> Port:
    return target.host_of_new_port(1, param_strict=1).port


# It comes first, before other cases have used up the log's rate limit.
@case
def each_refusal_logs_the_host_and_the_cause(target: Target):
    association = target.transport.associate(SUBNQN)
    port, unserved, log = target.transport.adapter, new_port(target, 0x2002), target.kernel_log()
    unserved.register()
    Association(port, SUBNQN, host=1)
    target.port.set(param_max_pending=1)
    ours, host = f"port {PORTID}", "nn-0x0000000000003000:pn-0x0000000000004000"
    for where, request, who, cause in (
        (port, fc.create_association(SUBNQN, sqsize=256), ours, "invalid SQSIZE"),
        (port, fc.create_association(""), ours, "invalid subsystem NQN"),
        (port, fc.create_association(SUBNQN), ours, "param_max_pending"),
        (port, fc.create_connection(association.id, 0), ours, "invalid QID"),
        (port, fc.create_connection(association.id ^ 1), ours, "no such association"),
        (port, fc.disconnect(association.id ^ 1), ours, "no such association"),
        (port, fc.payload(9), ours, "unknown link service"),
        (port, bytes(2116), f"adapter {port.address}", "a link service is longer than a frame"),
        (
            unserved,
            fc.create_association(SUBNQN),
            f"adapter {unserved.address}",
            "no port has that address and a subsystem",
        ),
    ):
        lines, deadline = [], time.monotonic() + PATIENCE
        while not lines and time.monotonic() < deadline:
            with suppress(OSError):
                equal(where.link_service(request)[0], fc.REJECT)
            lines = [line for line in log.from_target() if f"{who} refuses" in line]
            time.sleep(0 if lines else 0.5)
        equal(lines, [f"rnvmet: {who} refuses {host}: {cause}"])
    for _ in range(40):
        port.link_service(fc.payload(9))
    assert sum("unknown link service" in line for line in log.from_target()) <= 20


@case
def unknown_link_services_are_rejected(target: Target):
    port = target.transport.attach()
    for code in (0, 1, 2, 7, 0xFF):
        expect_reject(port, bytes([code, 1, 2, 3]) + bytes(4), 0x01)
    expect_reject(port, fc.payload(6, (7, bytes(8)), (6, bytes(8))), 0x0B)


@case
def every_length_and_tag_is_checked(target: Target):
    association = target.transport.associate(SUBNQN)
    port = target.transport.adapter
    for request, descriptors in (
        (fc.create_association(SUBNQN), [2]),
        (fc.create_connection(association.id), [2, 6]),
        (fc.disconnect(association.id), [2, 6]),
    ):
        for length in (0, 1, 7, 8, 15, len(request) - 4):
            expect_reject(port, request[:length], 0x03, 0x2D)
        for word in [0, *descriptors]:
            for length in (0, 4, 0xFFFFFFFC):
                expect_reject(port, with_word(request, word + 1, length), 0x03, 0x2D)
        for word in descriptors:
            expect_reject(port, with_word(request, word, 1), 0x03)
    expect_errno(errno.E2BIG, lambda: port.send_link_service(bytes(2116)))
    association.expect_alive()


@case
def create_association_checks_its_parameters(target: Target):
    port = target.transport.attach()
    for explanation, changes in (
        (0x40, {"ratio": 31}),
        (0x41, {"cntlid": 0xFFF0}),
        (0x43, {"sqsize": 0, "ratio": 0}),
        (0x43, {"sqsize": 256}),
        (0x45, {"hostnqn": ""}),
        (0x45, {"hostnqn": "x" * 256}),
        (0x46, {"subnqn": ""}),
        (0x46, {"subnqn": "x" * 256}),
    ):
        request = fc.create_association(**{"subnqn": SUBNQN, **changes})
        expect_reject(port, request, 0x42, explanation)


@case
def create_association_may_lack_its_reserved_end(target: Target):
    request = fc.payload(3, (3, fc.create_association(SUBNQN)[16:592]))
    equal(target.transport.attach().link_service(request)[0], 2)
    strict = strict_port(target)
    expect_reject(strict, request, 0x03, 0x2D)
    Association(strict, SUBNQN).start().expect_alive()


@case
def a_zero_host_identifier_is_accepted_unless_strict(target: Target):
    association = Association(target.transport.attach(), SUBNQN, hostid=bytes(16))
    association.start().queue().run(command.read(0, 512))
    expect_reject(strict_port(target), fc.create_association(SUBNQN, hostid=bytes(16)), 0x42, 0x44)


@waits
@case
def connect_reports_an_unknown_subsystem_and_a_forbidden_host(target: Target):
    admin = Association(target.transport.attach(), "nowhere").admin
    equal(status(admin.send(admin.connect_command())), Status.CONNECT_INVALID_PARAMETERS)
    target.subsystem.set(attr_allow_any_host=0)
    admin = Association(target.transport.adapter, target.subsystem.name).admin
    equal(status(admin.send(admin.connect_command())), Status.CONNECT_INVALID_HOST)


@case
def commands_find_their_connection_among_hundreds(target: Target):
    port = target.transport.attach()
    associations = [Association(port, SUBNQN) for _ in range(258)]
    for association in associations[0], *associations[255:]:
        association.start().expect_alive()


@case
def create_connection_checks_its_parameters(target: Target):
    target.subsystem.set(attr_qid_max=4)
    port = target.transport.attach()
    association = Association(port, SUBNQN)
    expect_reject(port, fc.create_connection(association.id), 0x42, 0x42)
    association.connect()
    expect_reject(port, fc.create_connection(association.id), 0x42, 0x42)
    association.enable()
    mqes = association.admin.result(command.property_get(Property.CAP)) & 0xFFFF
    association.create_connection(4, mqes)
    for explanation, changes in (
        (0x40, {"ratio": 31}),
        (0x42, {"qid": 0}),
        (0x42, {"qid": 4}),
        (0x42, {"qid": 5}),
        (0x42, {"qid": 0xFFFF}),
        (0x43, {"sqsize": 0, "ratio": 0}),
        (0x43, {"sqsize": mqes + 1}),
    ):
        expect_reject(port, fc.create_connection(association.id, **changes), 0x42, explanation)
    discovery = Association(port, DISCOVERY_NQN).start()
    expect_reject(port, fc.create_connection(discovery.id), 0x42, 0x42)
    association.expect_alive()


@case
def an_association_is_known_only_to_its_host_and_port(target: Target):
    association = target.transport.associate(SUBNQN)
    other = new_port(target, 0x2002)
    configure(target, 2, other.address).link("subsystems", target.subsystem)
    other.register()
    for request in (fc.create_connection, fc.disconnect):
        expect_reject(target.transport.adapter, request(association.id ^ 1), 0x40)
        expect_reject(target.transport.adapter, request(association.id), 0x40, host=1)
        expect_reject(other, request(association.id), 0x40)
    assert other.send_command(association.admin.unit(command.keep_alive())).wait().aborted
    association.expect_alive()


def expect_illegal_connect(connection: fc.Connection, **changes):
    with trying(changes):
        response = extended(connection.send(connection.connect_command(**changes)))
        equal((response.ersp_result, response.transferred), (3, 0))
        connection.association.expect_termination()


OTHER_NAMES = ({"hostid": b"x" * 16}, {"hostnqn": "other"}, {"subnqn": DISCOVERY_NQN})


@case
def admin_connect_must_match_create_association(target: Target):
    port = target.transport.attach()
    for changes in (*OTHER_NAMES, {"sqsize": 30}, {"sqsize": 0}, {"cntlid": 0xFFFE}, {"qid": 1}):
        expect_illegal_connect(Association(port, SUBNQN).admin, **changes)


@case
def io_connect_must_match_its_link_services_and_controller(target: Target):
    neighbour = target.transport.associate(SUBNQN)
    cntlid = neighbour.identity["cntlid"]
    for changes in (*OTHER_NAMES, {"sqsize": 30}, {"qid": 2}, {"qid": 0}, {"cntlid": cntlid}):
        connection = Association(target.transport.adapter, SUBNQN).start().create_connection()
        expect_illegal_connect(connection, **changes)
    neighbour.queue()


@case
def disconnect_is_accepted_after_the_aborts_and_the_targets_own(target: Target):
    association = target.transport.associate(SUBNQN)
    port = target.transport.adapter
    event_request = association.admin.send(command.async_event_request())
    write = association.queue().send(command.write(0, noise(512)), hold=[Op.WRITE])
    write.wait_for_operation()
    request = fc.disconnect(association.id)
    number = port.send_link_service(request)
    port.wait(lambda: write.aborted and event_request.released, "the aborts")
    # The write's exchange is still open, so a round trip shows that nothing else happens.
    association.expect_unknown()
    assert number not in port.link_responses and not association.is_disconnected()
    write.complete(error=1)
    equal(port.link_response(number), fc.accept(request))
    order = [event for event, _ in port.log[-3:]]
    equal(order, [Event.RELEASED, Event.LINK_REQUEST, Event.LINK_RESPONSE])
    assert event_request.aborted and not event_request.operations
    association.expect_termination()
    expect_reject(port, request, 0x40)


@case
def disconnect_waits_for_storage_and_a_second_one_replaces_it(target: Target):
    device = target.mapped_disk()
    target.tree.namespace(target.subsystem, 2, device.path)
    with device.suspended():
        association = target.transport.associate(SUBNQN)
        port, queue, data = target.transport.adapter, association.queue(), noise(4096)
        write = queue.send(command.write(0, data, nsid=2))
        port.wait(lambda: write.operations, "the transfer")
        queue.run(command.flush())
        request = fc.disconnect(association.id)
        first, second = port.send_link_service(request), port.send_link_service(request)
        equal(port.link_response(first), fc.reject(request, 0x09))
        association.expect_termination()
        assert write.aborted and second not in port.link_responses
    equal(port.link_response(second), fc.accept(request))
    equal(target.disk.read(0, 4096), data)


@waits
@case
def keep_alive_expiry_terminates_the_association(target: Target):
    association = Association(target.transport.attach(), target.subsystem.name)
    association.connect(kato=1000).expect_termination()


@waits
@case
def deleting_an_io_queue_terminates_the_association(target: Target):
    association = Association(target.transport.attach(), target.subsystem.name)
    association.connect(cattr=1 << 3).enable()
    ofcs = association.admin.run(command.identify(1)).received[1804]
    equal(ofcs, 0)
    association.queue().run(command.disconnect())
    association.expect_termination()


@waits
@case
def reset_and_shutdown_terminate_the_association(target: Target):
    port = target.transport.attach()
    associations = [Association(port, target.subsystem.name).start() for _ in range(3)]
    values = (CC_ENTRY_SIZES, CC_ENTRY_SIZES | CC_ENABLE | CC_SHUTDOWN_NORMAL)
    for association, value in zip(associations, values):
        association.admin.run(command.property_set(Property.CC, value))
    associations[0].expect_termination()
    associations[1].expect_termination()
    associations[2].expect_alive()


@case
def the_status_can_be_read_after_a_reset_unless_strict(target: Target):
    lenient, strict = target.transport.attach(), strict_port(target)
    for value in CC_ENTRY_SIZES, CC_ENTRY_SIZES | CC_ENABLE | CC_SHUTDOWN_NORMAL:
        associations = [Association(port, SUBNQN).start() for port in (lenient, strict)]
        for association in reversed(associations):
            association.admin.run(command.property_set(Property.CC, value))
        associations[1].expect_termination()
        associations[0].admin.run(command.property_get(Property.CSTS))


@case
def unlinking_the_subsystem_terminates_associations(target: Target):
    connected = target.transport.associate(SUBNQN)
    unconnected = Association(target.transport.adapter, SUBNQN)
    target.export.remove()
    connected.expect_termination()
    unconnected.expect_termination()
    expect_reject(target.transport.adapter, fc.create_association(SUBNQN), 0x09)


@case
def a_lost_host_is_released_once_its_exchanges_are_gone(target: Target):
    bystander = target.transport.associate(SUBNQN)
    port = target.transport.adapter
    lost = [Association(port, SUBNQN, host=1).start() for _ in range(2)]
    write = lost[0].queue().send(command.write(0, noise(512)), hold=[Op.WRITE])
    write.wait_for_operation()
    port.lose_host(1)
    port.lose_host(1)
    port.wait(lambda: write.aborted, "the abort")
    expect_errno(errno.EBUSY, lambda: port.send_link_service(fc.disconnect(0), host=1))
    bystander.expect_alive()
    assert (Event.HOST_RELEASED, 1) not in port.log
    write.complete(error=1)
    port.wait(lambda: (Event.HOST_RELEASED, 1) in port.log, "the release of the host")
    for association in lost:
        association.expect_unknown()
    Association(port, SUBNQN, host=1).start().expect_alive()
    equal((port.log.count((Event.HOST_RELEASED, 1)), port.link_requests), (1, []))
    bystander.expect_alive()


@case
def a_host_without_associations_is_released_at_once(target: Target):
    port = target.transport.attach()
    port.lose_host(2)
    port.wait(lambda: port.log, "the release of the host")
    equal(port.log, [(Event.HOST_RELEASED, 2)])


@case
def unregistration_returns_every_exchange_despite_stalled_storage(target: Target):
    device = target.mapped_disk()
    target.tree.namespace(target.subsystem, 2, device.path)
    with device.suspended():
        association = target.transport.associate(SUBNQN, defer=True)
        port, queue = target.transport.adapter, association.queue()
        exchanges = [
            queue.send(command.read(0, 4096, nsid=2)),
            association.admin.send(command.async_event_request()),
            queue.send(command.write(0, noise(8192)), hold=[Op.WRITE]).wait_for_operation(),
            queue.send(command.read(0, 8192), hold=[Op.READ]).wait_for_operation(),
            queue.send(command.flush(), hold=[Op.RESPOND]).wait_for_operation(),
        ]
        leaving = Association(port, SUBNQN).start()
        stuck = leaving.queue()
        stuck.send(command.read(0, 4096, nsid=2))
        stuck.run(command.flush())
        number = port.send_link_service(fc.disconnect(leaving.id))
        leaving.expect_termination()
        port.unregister()
        assert all(exchange.released for exchange in exchanges)
        assert association.is_disconnected()
        equal(port.link_responses[number], fc.reject(fc.disconnect(leaving.id), 0x09))
        target.transport.associate(SUBNQN).queue().run(command.read(0, 512))


@case
def the_adapters_port_may_come_first_and_may_come_back(target: Target):
    port = new_port(target, 0xABCD)
    port.register()
    expect_reject(port, fc.create_association(SUBNQN), 0x09)
    configure(target, 2, port.address.upper().replace("NN-0X", "nn-").replace("PN-0X", "pn-")).link(
        "subsystems", target.subsystem
    )
    for _ in range(2):
        Association(port, SUBNQN).start().queue().run(command.flush())
        port.unregister()
        port.register()


@case
def bad_ports_are_refused(target: Target):
    good = "nn-0x0000000000001000:pn-0x0000000000002002"
    for portid, (address, family, number) in enumerate(
        (
            (good, "ipv4", errno.EINVAL),
            (good[:-1], "fc", errno.EINVAL),
            (good.replace("2002", "200g"), "fc", errno.EINVAL),
            (target.transport.adapter.address, "fc", errno.EALREADY),
        ),
        2,
    ):
        node = configure(target, portid, address, family)
        with trying(address):
            expect_errno(number, lambda node=node: node.link("subsystems", target.subsystem))
    expect_errno(errno.EINVAL, lambda: target.transport.attach(segments=0))
    target.transport.attach()
    expect_errno(errno.EEXIST, new_port(target, target.transport.adapter.name).register)
    Association(target.transport.adapter, SUBNQN).start()


@case
def discovery_entries_have_the_standards_form(target: Target):
    port = new_port(target, 0x2002)
    node = configure(target, 2, port.address.replace("0x", ""))
    node.set(addr_trsvcid=4420)
    node.link("subsystems", target.subsystem)
    port.register()
    admin = Association(port, DISCOVERY_NQN).start().admin
    log = admin.run(command.get_log(Log.DISCOVERY, 3072)).received
    equal(struct.unpack_from("<Q", log, 8), (2,))
    for entry in (log[1024:2048], log[2048:]):
        equal(entry[:2], bytes([2, 4]))
        equal(entry[32:64], b"none".ljust(32))
        equal(entry[512:768], port.address.encode().ljust(256))
        equal(entry[768:], bytes(256))


@alone
@case
def a_change_of_the_discovery_log_is_announced(target: Target):
    port = target.transport.attach()
    admin = Association(port, DISCOVERY_NQN).start().admin
    admin.run(command.set_feature(Feature.ASYNC_EVENTS, 1 << 31))
    event_request = admin.send(command.async_event_request())
    admin.run(command.keep_alive())
    assert (Event.DISCOVERY, 0) not in port.log
    target.port.link("subsystems", target.tree.subsystem("second"))
    port.wait(lambda: (Event.DISCOVERY, 0) in port.log, "the discovery event")
    equal(extended(event_request).result, 0x70F002)


main("fc")

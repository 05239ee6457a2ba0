#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Properties, and which command is valid when and where (NVMe-oF 1.1a §3.5, §3.6, §4)."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

from lib.initiator import command
from lib.initiator.codes import (
    CC_ENABLE,
    CC_ENTRY_SIZES,
    CC_SHUTDOWN_ABRUPT,
    CC_SHUTDOWN_NORMAL,
    CSTS_READY,
    NOTICE_ANA,
    Admin,
    Cns,
    Fabrics,
    Feature,
    Log,
    Property,
    Status,
)
from lib.initiator.command import Command
from lib.initiator.fixture import TRANSPORT, main, noise, transport_case
from lib.initiator.queue import Closed
from lib.initiator.tap import case, equal, trying

ADMIN_COMMANDS = [
    command.identify(Cns.CONTROLLER),
    command.get_log(Log.ERROR, 64),
    command.get_feature(Feature.KEEP_ALIVE_TIMER),
    command.set_feature(Feature.ASYNC_EVENTS, 0),
    command.async_event_request(),
    command.keep_alive(),
]
RESERVED_PROPERTIES = [(offset, 0) for offset in (0x0C, 0x10, 0x18, 0x24, 0x38, 0x3C, 0x40)]
RESERVED_PROPERTIES += [(0x28, 1), (0x30, 1), (0x800, 0), (0xF00, 0), (0x1000, 0), (0x12FC, 0)]

# What NSSR takes, and CSTS.NSSRO.
NVME, RESET_OCCURRED = 0x4E564D65, 1 << 4

# On Fibre Channel a reset ends the association.
reenabling_case = transport_case("tcp", "rdma")


def all_fail(queue, commands, *statuses):
    for sent, completion in zip(commands, queue.execute_all(commands), strict=True):
        with trying(sent[:3]):
            completion.expect(*statuses)
            assert completion.do_not_retry


def bits(value, first, count):
    return value >> first & (1 << count) - 1


@case
def capabilities(t):
    t.subsystem.set(attr_version="1.4")
    association = t.host.associate(enable=False)
    cap = association.get(Property.CAP)
    assert bits(cap, 0, 16) >= 1  # MQES
    equal(bits(cap, 16, 1), 1)  # CQR
    equal(bits(cap, 17, 2), 0)  # AMS
    equal(bits(cap, 19, 5), 0)  # reserved
    equal(bits(cap, 32, 4), 0)  # DSTRD
    equal(bits(cap, 36, 1), 1)  # NSSRS
    equal(bits(cap, 37, 1), 1)  # NVM command set
    equal(bits(cap, 48, 4), 0)  # MPSMIN
    equal(association.get(Property.VS), 0x00010400)


@case
def enable_and_reset(t):
    association = t.host.associate(enable=False)
    equal((association.get(Property.CC), association.get(Property.CSTS)), (0, 0))
    for _ in range(1 if TRANSPORT == "fc" else 2):
        association.enable()
        equal(association.get(Property.CC), CC_ENTRY_SIZES | CC_ENABLE)
        equal(association.get(Property.CSTS), CSTS_READY)
        association.identify()
        association.reset()
        equal(association.get(Property.CC) & CC_ENABLE, 0)
        equal(association.get(Property.CSTS), 0)


@case
def unsupported_configuration_never_gets_ready(t):
    page_size, arbitration, command_set = 15 << 7, 1 << 11, 3 << 4
    for setting in page_size, arbitration, command_set:
        association = t.host.associate(enable=False)
        enable = command.property_set(Property.CC, CC_ENTRY_SIZES | CC_ENABLE | setting)
        with trying(hex(setting)):
            if association.admin.execute(enable).status != Status.INVALID_FIELD:
                assert association.has_failed()
            equal(association.get(Property.CSTS) & CSTS_READY, 0)


@case
def property_size(t):
    admin = t.host.associate().admin
    wrong = [command.property_get(Property.CAP, 0)]
    wrong += [command.property_get(at, 1) for at in (Property.VS, Property.CC, Property.CSTS)]
    wrong += [command.property_get(Property.CAP, attrib) for attrib in range(2, 8)]
    wrong += [command.property_set(Property.CC, 0, attrib) for attrib in range(1, 8)]
    all_fail(admin, wrong, Status.INVALID_FIELD)
    # Bits 7:3 of ATTRIB, and the upper half of a 4-byte value, are reserved.
    admin.ok(command.property_set(Property.CC, 0xFFFF << 32 | CC_ENTRY_SIZES | CC_ENABLE, 0xF8))
    equal(admin.ok(command.property_get(Property.CSTS, 0xF8)).result, CSTS_READY)


@case
def property_offset(t):
    offsets = [0x04, 0x09, 0x15, 0x16, 0x1F, 0x41, 0x1300, 0x10014, 0xFFFFFFFC]
    wrong = [command.property_get(offset) for offset in offsets]
    wrong += [command.property_set(offset, 0) for offset in offsets]
    wrong += [command.property_get(0x04, 1), command.property_get(0xFFFFFFFC, 1)]
    association = t.host.associate()
    all_fail(association.admin, wrong, Status.INVALID_FIELD)
    equal(association.get(Property.CSTS), CSTS_READY)


@case
def reserved_properties_read_as_zero(t):
    for association in t.host.associate(), t.host.discover():
        for offset, attrib in RESERVED_PROPERTIES:
            with trying(hex(offset)):
                equal(association.admin.ok(command.property_get(offset, attrib)).result, 0)
        before = association.get(Property.CC)
        association.configure(CC_ENABLE | 0xFE00000E)
        equal(association.get(Property.CC), before)


@case
def fixed_properties_cannot_be_written(t):
    association = t.host.associate()
    fixed = [(Property.CAP, 1), (Property.VS, 0), (Property.CSTS, 0)]
    gets = [command.property_get(*where) for where in fixed]
    before = [completion.result for completion in association.admin.execute_all(gets)]
    sets = [command.property_set(at, NVME, size) for at, size in fixed + RESERVED_PROPERTIES]
    all_fail(association.admin, sets, Status.INVALID_FIELD)
    equal([completion.result for completion in association.admin.execute_all(gets)], before)


@case
def properties_need_the_admin_queue(t):
    association = t.host.associate()
    queue = association.io_queue()
    wrong = [command.property_get(Property.CAP), command.property_set(Property.CC, 0)]
    all_fail(queue, wrong, Status.INVALID_FIELD)
    equal(association.get(Property.CSTS), CSTS_READY)
    queue.ok(command.flush())


@case
def reserved_fabrics_commands(t):
    association = t.host.associate()
    wrong = [command.fabrics(fctype) for fctype in (0x02, 0x03, 0x07, 0x09, 0x0C, 0x80, 0xFF)]
    for queue in association.admin, association.io_queue():
        all_fail(queue, wrong, Status.INVALID_FIELD)


@case
def authentication_is_not_asked_for(t):
    association = t.host.associate()
    tcg = 1 << 24
    wrong = [
        command.fabrics(Fabrics.AUTHENTICATION_SEND, tcg, 64, data=bytes(64)),
        command.fabrics(Fabrics.AUTHENTICATION_RECEIVE, tcg, 64, length=64),
    ]
    refusals = Status.INVALID_OPCODE, Status.INVALID_FIELD, Status.COMMAND_SEQUENCE_ERROR
    for queue in association.admin, association.io_queue():
        equal(queue.completed[0].result >> 16, 0)
        all_fail(queue, wrong, *refusals)
    association.identify()


@case
def pcie_queue_commands(t):
    opcodes = Admin.CREATE_SQ, Admin.CREATE_CQ, Admin.DELETE_SQ, Admin.DELETE_CQ
    wrong = [Command(opcode, dwords=(31 << 16 | 1, 1 << 16 | 1)) for opcode in opcodes]
    association = t.host.associate()
    queue = association.io_queue(1)
    all_fail(association.admin, wrong, Status.INVALID_OPCODE)
    queue.ok(command.flush())


@case
def admin_commands_need_the_admin_queue(t):
    queue = t.host.associate().io_queue()
    wrong = [command.identify(Cns.CONTROLLER, 1), command.keep_alive()._replace(nsid=1)]
    all_fail(queue, wrong, Status.INVALID_OPCODE)


@case
def disabled_controller_takes_only_fabrics_commands(t):
    for association in t.host.associate(enable=False), t.host.discover(enable=False):
        all_fail(association.admin, ADMIN_COMMANDS, Status.COMMAND_SEQUENCE_ERROR)
        association.enable()
        association.identify()
        association.reset()
        all_fail(association.admin, ADMIN_COMMANDS, Status.COMMAND_SEQUENCE_ERROR)


@case
def io_stops_while_disabled(t):
    before = t.disk.read(0, 4096)
    association = t.host.associate()
    queue = association.io_queue()
    association.reset()
    wrong = [command.read(0, 512), command.write(0, noise(4096)), command.flush()]
    all_fail(queue, wrong, Status.COMMAND_SEQUENCE_ERROR)
    equal(t.disk.read(0, 4096), before)


@reenabling_case
def reset_deletes_io_queues(t):
    association = t.host.associate()
    old = association.io_queue(1)
    association.reset()
    association.enable()
    new = association.io_queue(1)
    try:
        old.fails(command.read(0, 512), Status.COMMAND_SEQUENCE_ERROR)
    except Closed:
        pass
    old.close()
    assert not new.has_input(0.5)
    new.ok(command.read(0, 512))
    association.identify()


@reenabling_case
def reset_forgets_features_and_event_requests(t):
    association = t.host.associate(sqsize=15)
    admin, limit = association.admin, association.identify().aerl + 1
    default = association.feature(Feature.ASYNC_EVENTS)
    # Enough rounds to fill the queue, were the dropped requests to keep their slots.
    for _ in range(16 // limit + 1):
        admin.ok(command.set_feature(Feature.ASYNC_EVENTS, default ^ NOTICE_ANA))
        requests = [admin.submit(command.async_event_request()) for _ in range(limit)]
        association.reset()
        association.enable()
        equal(association.feature(Feature.ASYNC_EVENTS), default)
        equal([request.completion for request in requests], [None] * limit)


@case
def shutdown_leaves_only_fabrics_commands(t):
    for how in CC_SHUTDOWN_NORMAL, CC_SHUTDOWN_ABRUPT:
        association = t.host.associate()
        queue = association.io_queue()
        association.shut_down(how)
        all_fail(association.admin, ADMIN_COMMANDS, Status.COMMAND_SEQUENCE_ERROR)
        queue.fails(command.read(0, 512), Status.COMMAND_SEQUENCE_ERROR)
        association.get(Property.CAP)


@reenabling_case
def only_a_reset_ends_a_shutdown(t):
    association = t.host.associate()
    association.shut_down()
    association.configure(CC_ENABLE)
    association.admin.fails(command.identify(Cns.CONTROLLER), Status.COMMAND_SEQUENCE_ERROR)
    association.reset()
    association.enable()
    equal(association.get(Property.CSTS), CSTS_READY)
    association.io_queue().ok(command.read(0, 512))


@case
def subsystem_reset_ends_every_association_of_the_subsystem(t):
    other = t.tree.subsystem(t.subsystem.name + "-other")
    t.port.link("subsystems", other)
    spared = [t.new_host(other.name).associate(), t.host.discover()]
    sender, neighbour = t.host.associate(), t.host_of_new_port(1).associate()
    queues = [sender.io_queue(), neighbour.io_queue()]
    data = noise(512)
    queues[1].ok(command.write(0, data))

    sender.admin.ok(command.property_set(Property.NSSR, NVME))
    for queue in neighbour.admin, *queues:
        queue.wait_ended()
    assert sender.has_failed()
    equal([association.get(Property.CSTS) for association in spared], [CSTS_READY] * 2)

    association = neighbour.host.associate()
    equal(association.io_queue().ok(command.read(0, 512)).data, data)
    equal(association.get(Property.CSTS), CSTS_READY | RESET_OCCURRED)
    association.admin.ok(command.property_set(Property.CSTS, RESET_OCCURRED))
    equal(association.get(Property.CSTS), CSTS_READY)


@case
def subsystem_reset_needs_its_value_and_an_io_controller(t):
    association, discovery = t.host.associate(), t.host.discover()
    for value in 0, NVME + 1:
        association.admin.ok(command.property_set(Property.NSSR, value))
    equal(association.get(Property.NSSR), 0)
    discovery.admin.fails(command.property_set(Property.NSSR, NVME), Status.INVALID_FIELD)
    assert not association.admin.has_input(0.3)
    equal([each.get(Property.CSTS) for each in (association, discovery)], [CSTS_READY] * 2)


@case
def subsystem_reset_can_be_forbidden(t):
    equal(t.subsystem.get("attr_subsystem_reset"), "1")
    earlier = t.host.associate()
    t.subsystem.set(attr_subsystem_reset=0)
    later = t.new_host().associate()
    equal(bits(later.get(Property.CAP), 36, 1), 0)  # NSSRS
    for association in earlier, later:
        association.admin.fails(command.property_set(Property.NSSR, NVME), Status.INVALID_FIELD)
    for association in earlier, later:
        association.io_queue().ok(command.read(0, 512))


if __name__ == "__main__":
    main()

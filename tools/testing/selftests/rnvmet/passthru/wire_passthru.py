#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""What reaches a drive that is exported whole, and what does not."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs
# selftest-machine: drives

import errno
import time

from lib.initiator import command, reservation, zones
from lib.initiator.codes import (
    CC_ALL_COMMAND_SETS,
    CC_ENABLE,
    CSTS_FATAL,
    Admin,
    Cns,
    Feature,
    Log,
    Nvm,
    Property,
    Status,
)
from lib.initiator.command import Command
from lib.initiator.counts import await_stats, stats
from lib.initiator.drives import drive, drive_namespace
from lib.initiator.fixture import main, noise
from lib.initiator.queue import WrongStatus
from lib.initiator.structures import namespace_descriptors, namespace_list
from lib.initiator.tap import case, equal, trying

TOO_SHORT = Status.DATA_SGL_LENGTH_INVALID


def pass_through(t, serial="quick", **attributes):
    t.namespace.remove()
    passthru = t.subsystem.child("passthru")
    passthru.set(device_path=drive(serial), **attributes, enable=1)
    return passthru


def associate(host):
    association = host.associate(enable=False)
    association.configure(CC_ENABLE | CC_ALL_COMMAND_SETS)
    return association


def refuses(node, code, **attributes):
    try:
        node.set(**attributes)
    except OSError as error:
        return equal(error.errno, code)
    raise AssertionError(f"{attributes} was accepted")


@case
def identity_is_the_drives_and_the_association_is_ours(t):
    ordinary = t.new_host().associate()
    ours = ordinary.identify()
    passthru = pass_through(t)
    ordinary.admin.wait_ended()
    association = associate(t.host)
    own = association.identify()
    equal((own.sn, own.mn, own.vid), ("quick", "QEMU NVMe Ctrl", 0x1B36))
    equal((own.cntlid, own.subnqn), (association.cntlid, t.subsystem.name))
    equal((own.mdts, own.fuses, own.oaes, own.oncs & 1 << 5, own.cmic & 2), (7, 0, 0, 0, 2))
    for field in "sgls", "kas", "maxcmd", "ioccsz", "iorcsz", "msdbd", "ofcs":
        equal((field, getattr(own, field)), (field, getattr(ours, field)))
    equal((association.get(Property.VS), t.subsystem.get("attr_version")), (own.ver, "1.4"))

    def descriptors(nsid):
        data = association.admin.ok(command.identify(Cns.NAMESPACE_DESCRIPTORS, nsid)).data
        return namespace_descriptors(data)

    listed = association.admin.ok(command.identify(Cns.ACTIVE_NAMESPACES)).data
    equal(namespace_list(listed), [1, 2, 3, 4, 5])
    equal(association.namespace(6).raw, bytes(4096))
    eui64 = bytes.fromhex("5254000000000001")
    equal((association.namespace(1).raw[120:128], descriptors(1)[1]), (eui64, eui64))
    passthru.set(clear_ids=1)
    equal(association.namespace(1).raw[104:128], bytes(24))
    equal((descriptors(1), descriptors(3)), ({4: b"\0"}, {4: b"\2"}))


@case
def io_of_each_command_set(t):
    passthru = pass_through(t)
    queue, data = associate(t.host).io_queue(), noise(512 << 10)
    queue.ok(command.write(8, data))
    equal(drive_namespace(1).read(4096, len(data)), data)
    equal(queue.ok(command.read(8, len(data))).data, data)
    queue.ok(command.write(1, data[:8192], nsid=2, block=4096))
    queue.ok(command.copy(9, (1, 2), nsid=2))
    queue.ok(command.compare(9, data[:8192], nsid=2, block=4096))
    queue.ok(command.deallocate((0, 8)))
    queue.ok(command.flush())
    queue.fails(command.compare(8, bytes(512)), Status.COMPARE_FAILURE)
    assert queue.fails(command.read(1 << 30, 512), Status.LBA_OUT_OF_RANGE).do_not_retry

    queue.ok(zones.manage(zones.Action.RESET, None, nsid=3))
    appends = [queue.ok(zones.append(256, data[:8192], nsid=3, block=4096)) for _ in range(2)]
    equal([completion.result for completion in appends], [256, 258])
    equal(zones.parse_report(queue.ok(zones.report(256, nsid=3)).data)[1][0].pointer, 260)
    counts = stats(passthru)
    equal([counts[name] for name in ("read_commands", "write_commands", "errors")], [1, 4, 2])
    equal(counts["write_bytes"], len(data) + 3 * 8192)


@case
def a_wrong_length_never_reaches_the_drive(t):
    pass_through(t)
    association, one = associate(t.host), noise(512)
    queue = association.io_queue()
    for sent, status in (
        (command.read(0, 4096)._replace(length=512), TOO_SHORT),
        (command.read(0, 512)._replace(length=0), TOO_SHORT),
        (command.read(0, 512, nsid=2), TOO_SHORT),
        (command.write(0, one * 2)._replace(data=one), TOO_SHORT),
        (command.compare(0, one * 2)._replace(data=one), TOO_SHORT),
        (command.deallocate((0, 1), (1, 1))._replace(data=bytes(16)), TOO_SHORT),
        (command.copy(0, (8, 1), (9, 1))._replace(data=bytes(32)), TOO_SHORT),
        (zones.report(nsid=3)._replace(length=64), TOO_SHORT),
        (zones.append(0, one, nsid=3), TOO_SHORT),
        (command.read(0, 1 << 20), Status.INVALID_FIELD),
        # Its blocks have metadata, which the drive would put at address 0.
        (command.read(0, 4096, nsid=4, block=4096), Status.INVALID_NAMESPACE),
        (command.read(0, 512, nsid=6), Status.INVALID_NAMESPACE),
        (command.read(0, 512, nsid=0), Status.INVALID_NAMESPACE),
        (reservation.register(1), Status.INVALID_OPCODE),
        (reservation.report(), Status.INVALID_OPCODE),
    ):
        with trying(sent[:3]):
            # Fibre Channel has a length of its own, which is checked first.
            queue.fails(sent, status, Status.DATA_TRANSFER_ERROR)
    for request in queue.submit_all(command.compare_and_write(0, one, one)):
        queue.wait(request).expect(Status.INVALID_FIELD)
    equal(association.namespace(4).raw[128 + 4 * 5 :][:4], bytes(4))
    for sent in (
        command.identify(Cns.ACTIVE_NAMESPACES)._replace(length=512),
        command.get_log(Log.SMART, 512)._replace(length=256),
        command.get_feature(0x0E),
    ):
        association.admin.fails(sent, TOO_SHORT, Status.DATA_TRANSFER_ERROR)


@case
def only_the_admin_commands_of_nvmet_are_allowed(t):
    pass_through(t)
    admin = associate(t.host).admin
    # The temperature, which our own log does not have.
    assert admin.ok(command.get_log(Log.SMART, 512)).data[1:3] != bytes(2)
    admin.ok(command.set_feature(0x04, 350))
    equal(admin.ok(command.get_feature(0x04)).result, 350)
    admin.fails(command.set_feature(0x04 | 1 << 31, 351), 0x10D)
    equal(admin.ok(command.get_feature(Feature.NUMBER_OF_QUEUES)).result, 127 | 127 << 16)
    admin.ok(command.keep_alive())
    admin.ok(command.identify(Cns.COMMAND_SET_CONTROLLER, csi=zones.CSI))

    behavior = admin.ok(command.get_feature(Feature.HOST_BEHAVIOR, length=512)).data
    admin.ok(command.set_feature(Feature.HOST_BEHAVIOR, 0, data=behavior))
    other = bytes([behavior[0] ^ 1]) + behavior[1:]
    admin.fails(command.set_feature(Feature.HOST_BEHAVIOR, 0, data=other), Status.INVALID_FIELD)

    allowed = {Admin.GET_LOG_PAGE, Admin.IDENTIFY, Admin.SET_FEATURES, Admin.GET_FEATURES}
    allowed |= {Admin.ASYNC_EVENT_REQUEST, Admin.KEEP_ALIVE, 0x7F}
    refused = [Command(opcode, 1) for opcode in range(0xC0) if opcode not in allowed]
    refused += [command.set_feature(fid, 0) for fid in (0x08, 0x09, 0x0D, 0x1D, 0x80, 0x82, 0x84)]
    for sent, completion in zip(refused, admin.execute_all(refused)):
        with trying(sent[:3]):
            completion.expect(Status.INVALID_OPCODE)
    equal(len(drive_namespace(1).read(0, 512)), 512)


@case
def what_cannot_be_enforced_is_refused(t):
    passthru, log = t.subsystem.child("passthru"), t.kernel_log()
    passthru.set(device_path=drive())
    refuses(passthru, errno.EINVAL, enable=1)
    t.namespace.remove()
    t.subsystem.set(attr_pi_enable=1)
    refuses(passthru, errno.EINVAL, enable=1)
    t.subsystem.set(attr_pi_enable=0)
    passthru.set(enable=1)

    refuses(t.subsystem, errno.EINVAL, attr_pi_enable=1)
    namespace = t.subsystem.make("namespaces/1", device_path=t.disk.path)
    for name, value in ("enable", 1), ("device_read_only", 1), ("device_hosts", t.host.nqn):
        refuses(namespace, errno.EINVAL, **{name: value})
    second = t.tree.subsystem("nqn.2026-01.org.example:second").child("passthru")
    refuses(second, errno.EINVAL, device_path=drive(), enable=1)
    refuses(second, errno.EINVAL, device_path=drive_namespace(1).path, enable=1)
    equal(len(log.from_target()), 8)
    equal(associate(t.host).namespace(1).nsze, 32768)


@case
def a_drained_port_sends_its_hosts_away(t):
    pass_through(t)
    association, other = associate(t.host), associate(t.host_of_new_port(1))
    t.port.set(param_drained=1)
    association.admin.wait_ended()
    try:
        t.new_host().associate()
        raise AssertionError("a host was let in")
    except WrongStatus as refusal:
        assert not refusal.completion.expect(Status.CONTROLLER_BUSY).do_not_retry
    other.io_queue().ok(command.read(0, 512))
    t.port.set(param_drained=0)
    associate(t.new_host()).io_queue().ok(command.read(0, 512))


@case
def rate_limits_and_eviction_apply(t):
    passthru = pass_through(t)
    t.subsystem.set(attr_host_limits=f"{t.host.nqn}=1/0")
    association, other = associate(t.host), associate(t.new_host()).io_queue()
    queue = association.io_queue()
    queue.submit_all([command.read(0, 512)] * 30)
    other.ok(command.read(0, 512))
    assert stats(passthru)["throttled"] > 0
    t.subsystem.set(evict_host=t.host.nqn)
    queue.wait_ended()
    assert stats(passthru)["read_commands"] < 30
    other.ok(command.read(0, 512))


@case
def a_shutdown_flushes_the_drive_and_disabling_ends_the_associations(t):
    passthru = pass_through(t)
    association, other = associate(t.host), associate(t.new_host())
    association.io_queue().ok(command.write(0, noise(512)))
    association.shut_down()
    equal(association.get(Property.CSTS) & CSTS_FATAL, 0)
    passthru.set(enable=0)
    other.admin.wait_ended()
    equal(t.new_host().associate().identify().mn, "Linux")


@case
def a_command_that_exceeds_io_timeout_is_given_up(t):
    passthru = pass_through(t, "slow", io_timeout=25)
    queue, log = associate(t.host).io_queue(), t.kernel_log()
    requests = queue.submit_all([Command(Nvm.READ, 1, (0, 0, 0), length=512)] * 12)
    started = time.monotonic()
    for request in requests:
        queue.wait(request).expect(Status.SUCCESS, Status.ABORT_REQUESTED, 0x300)
    # The driver's own time-out is 30 seconds.
    with trying(f"after {time.monotonic() - started:.0f} s"):
        assert any("timeout" in line for line in log.since_last())
    await_stats(passthru, in_flight=0)
    passthru.set(io_timeout=0)
    queue.ok(command.flush())


main()

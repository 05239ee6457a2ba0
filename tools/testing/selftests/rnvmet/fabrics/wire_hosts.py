#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""The habits of hosts other than Linux's, with param_strict off and on."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import errno
from contextlib import suppress

from lib.initiator import command
from lib.initiator.codes import (
    CATTR_QUEUE_DELETION,
    CC_ENABLE,
    CC_SHUTDOWN_NORMAL,
    Feature,
    Property,
    Status,
)
from lib.initiator.dhchap import ATR, Reason, Secret
from lib.initiator.fixture import TRANSPORT, main, noise, tcp_case, transport_case, waits
from lib.initiator.member import Member, assert_refused
from lib.initiator.queue import Closed
from lib.initiator.refusal import CNTLID, HOSTID, HOSTNQN, SUBNQN_FIELD, invalid, logs_once
from lib.initiator.tap import case, equal, trying

READ = command.read(0, 512)
# On Fibre Channel a link service meets a wrong parameter first, and no connection closes alone.
ip_case = transport_case("tcp", "rdma")


def make_strict(t):
    t.export.remove()
    t.port.set(param_strict=1)
    t.export = t.port.link("subsystems", t.subsystem)


def lenient_and_strict(t):
    return t.host, t.host_of_new_port(1, param_strict=1)


@case
def strictness_is_off_and_fixed_while_the_port_listens(t):
    try:
        t.port.set(param_strict=1)
    except OSError as refusal:
        equal(refusal.errno, errno.EACCES)
    equal(t.port.get("param_strict"), "0")
    make_strict(t)
    equal(t.port.get("param_strict"), "1")
    t.host.associate().io_queue().ok(READ)


@case
def spdk_asks_for_a_large_admin_queue(t):
    for host in lenient_and_strict(t):
        equal(host.discover(sqsize=71).discovery_log().entries()[0].asqsz, 256)
        admin = host.associate(sqsize=255).admin
        for done in admin.execute_all([command.abort(1, 7)] * 255, depth=255):
            done.expect(Status.SUCCESS)


@waits
@ip_case
def spdk_perf_has_no_host_nqn(t):
    t.host.nqn = ""
    equal([e.subnqn for e in t.host.discover().discovery_log().entries()], [t.subsystem.name])
    t.host.associate().io_queue().ok(READ)
    t.subsystem.set(attr_allow_any_host=0)
    t.host.open().fails(t.host.connect_command(), Status.CONNECT_INVALID_HOST)
    t.subsystem.set(attr_allow_any_host=1)
    make_strict(t)
    invalid(t.host, t.host.connect_command(), HOSTNQN)


@ip_case
def spdk_frees_a_queue_by_closing_it(t):
    association = t.host.associate()
    other, data = association.io_queue(2), noise(512)
    for number in range(200):
        with trying(number):
            queue = association.io_queue(1, sqsize=1)
            queue.ok(command.write(0, data))
            queue.close()
    equal(other.ok(READ).data, data)
    assert not association.has_failed()


@ip_case
def a_connect_may_overtake_the_close_of_its_predecessor(t):
    association = t.host.associate()
    old, new = association.io_queue(1), t.host.open()
    request = new.submit(association.connect_command(1))
    assert new.stays_pending(request, 0.1)
    old.close()
    new.wait(request).expect(Status.SUCCESS)
    new.ok(READ)


@ip_case
def a_close_with_a_command_outstanding_ends_the_association(t):
    disk = t.mapped_disk()
    t.tree.namespace(t.subsystem, 2, disk.path)
    association = t.host.associate()
    queue, other = association.io_queue(1), association.io_queue(2)
    with disk.suspended():
        queue.submit(command.read(0, 512, nsid=2))
        queue.ok(READ)
        queue.close()
        other.wait_closed()


@tcp_case
def a_close_inside_a_pdu_ends_the_association(t):
    association = t.host.associate()
    queue, other = association.io_queue(1), association.io_queue(2)
    queue.connection.send(bytes(queue.prepare(READ).capsule)[:5])
    queue.close()
    other.wait_closed()


@ip_case
def strictly_any_close_ends_the_association_at_once(t):
    make_strict(t)
    association = t.host.associate()
    first, second = association.io_queue(1), association.io_queue(2)
    first.close()
    second.wait_closed()
    with suppress(Closed):
        shutdown = command.property_set(Property.CC, CC_ENABLE | CC_SHUTDOWN_NORMAL)
        association.admin.fails(shutdown, Status.ABORTED_SQ_DELETION)
        association.admin.submit(command.keep_alive())
        association.admin.wait_closed()

    association = t.host.associate(cattr=CATTR_QUEUE_DELETION)
    other = association.io_queue(2)
    for _ in range(3):
        association.io_queue(1).close()
    other.ok(READ)


@waits
@ip_case
def strictly_disconnect_is_answered_before_the_association_ends(t):
    make_strict(t)
    association = t.host.associate()
    association.io_queue().ok(command.disconnect())
    association.admin.wait_closed()


@case
def firmware_has_tiny_queues_and_no_keep_alive(t):
    for host in lenient_and_strict(t):
        association = host.associate(sqsize=1, kato=0)
        equal(association.feature(Feature.KEEP_ALIVE_TIMER), 0)
        queue, data = association.io_queue(sqsize=1), noise(4096)
        queue.ok(command.write(0, data))
        equal(queue.ok(command.read(0, 4096)).data, data)


@case
def firmware_has_no_host_identifier(t):
    t.host.hostid = bytes(16)
    t.host.discover().discovery_log()
    association = t.host.associate()
    association.io_queue().ok(READ)
    get = command.get_feature(Feature.HOST_IDENTIFIER, 1, length=16)
    equal(association.admin.ok(get).data, bytes(16))
    if TRANSPORT != "fc":
        make_strict(t)
        logs_once(t, lambda: invalid(t.host, t.host.connect_command(), HOSTID), "param_strict")


@tcp_case
def without_an_identifier_io_queues_come_from_the_same_address(t):
    named, nameless = t.host, t.new_host()
    nameless.hostid = bytes(16)
    associations = named.associate(), nameless.associate()
    named.source = nameless.source = "127.0.0.2"
    associations[0].io_queue().ok(READ)
    invalid(nameless, associations[1].connect_command(), HOSTID)


def authenticates_its_admin_queue_alone(t):
    member = Member(t)
    equal(member.node.get("dhchap_admin_only"), "0")
    association = member.associate()
    queue = member.connect_io(association).queue
    logs_once(t, lambda: queue.fails(READ, Status.AUTHENTICATION_REQUIRED), "dhchap_admin_only")

    member.node.set(dhchap_admin_only=1)
    queue.fails(READ, Status.AUTHENTICATION_REQUIRED)
    queue = association.io_queue(2)
    equal(queue.completed[0].result & ATR, 0)
    queue.ok(READ)
    member.transaction(queue).run()
    queue.ok(READ)


@case
def firmware_authenticates_its_admin_queue_alone(t):
    authenticates_its_admin_queue_alone(t)


@case
def strictness_does_not_bear_on_authentication(t):
    make_strict(t)
    authenticates_its_admin_queue_alone(t)


@ip_case
def the_waiver_is_for_the_io_queues_of_one_host(t):
    waived, other = Member(t, dhchap_admin_only=1), Member(t)
    other.connect_io(other.associate()).queue.fails(READ, Status.AUTHENTICATION_REQUIRED)

    association, transaction = waived.connect()
    association.admin.fails(command.property_get(Property.CAP), Status.AUTHENTICATION_REQUIRED)
    waived.host.open().fails(association.connect_command(), Status.CONNECT_INVALID_PARAMETERS)
    transaction.secret = Secret(noise(32))
    assert_refused(transaction.run(0, 3), Reason.FAILED)

    association = waived.associate()
    waived.node.set(dhchap_admin_only=0)
    waived.connect_io(association).queue.fails(READ, Status.AUTHENTICATION_REQUIRED)


@waits
@ip_case
def strictly_names_must_be_nqns(t):
    make_strict(t)
    bare = t.tree.subsystem("testnqn" + t.suffix)
    t.port.link("subsystems", bare)
    own, hostid = t.subsystem.name, t.host.hostid
    invalid(t.host, command.connect(bare.name, t.host.nqn, hostid), SUBNQN_FIELD)
    invalid(t.host, command.connect(own, "node1", hostid), HOSTNQN)
    uuid = "nqn.2014-08.org.nvmexpress:uuid:0c468c4d-a385-47e0-8299-6e95051277db"
    t.host.open().ok(command.connect(own, uuid, hostid))
    t.host.discover()


@tcp_case
def io_queues_may_come_to_another_address_of_the_port(t):
    for strict in 0, 1:
        service = t.address(1 + strict)[1]
        t.new_port(("0.0.0.0", service), param_strict=strict)
        host = t.new_host(address=("127.0.0.1", service))
        association = host.associate()
        association.io_queue(1).ok(READ)
        host.address = "127.0.0.2", service
        if strict:
            invalid(host, association.connect_command(2), CNTLID)
        else:
            association.io_queue(2).ok(READ)


if __name__ == "__main__":
    main()

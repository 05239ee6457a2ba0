#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""The Connect command and the controller models (NVMe-oF 1.1a §3.3, §4.2)."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import time

from lib.initiator import command
from lib.initiator.codes import (
    ANY_DYNAMIC_CONTROLLER,
    ANY_STATIC_CONTROLLER,
    NOTICE_ANA,
    NOTICE_NAMESPACE,
    SGL_IN_CAPSULE,
    Cns,
    Feature,
    Log,
    Property,
    Status,
)
from lib.initiator.fixture import SUBNQN, TRANSPORT, main, noise, tcp_case, transport_case, waits
from lib.initiator.host import Association
from lib.initiator.refusal import (
    CNTLID,
    HOSTID,
    HOSTNQN,
    QID,
    SQSIZE,
    SUBNQN_FIELD,
    invalid,
    logs_once,
)
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying

# On Fibre Channel a link service meets a wrong parameter before Connect does; fc_link.py has that.
parameter_case = transport_case("tcp", "rdma")
RESERVED_IDS = [] if TRANSPORT == "fc" else [0xFFF0]


def refused(host, connect, status):
    equal(host.open().fails(connect, status).result, 0)


def associate_when_free(host, cntlid):
    """Connects as soon as the target has noticed that the last association ended."""
    responses = []

    def attempt():
        queue = host.open()
        response = queue.execute(host.connect_command(cntlid=cntlid))
        responses[:] = queue, response.expect(Status.SUCCESS, Status.CONTROLLER_BUSY)
        if response.status != Status.SUCCESS:
            queue.close()
        return response.status == Status.SUCCESS

    wait_until(attempt, "the controller to be free")
    return Association(host, host.subnqn, responses[0], responses[1].result & 0xFFFF)


@case
def each_association_has_its_own_controller(t):
    t.subsystem.set(attr_cntlid_min=0xFFEC)
    associations = [host.associate() for host in (t.host, t.host, t.new_host())]
    assert len({association.cntlid for association in associations}) == 3
    for association in associations:
        assert 0xFFEC <= association.cntlid <= 0xFFEF
        equal(association.admin.completed[0].result, association.cntlid)  # AUTHREQ is 0
        controller = association.identify()
        equal((controller.cntlid, controller.fcatt & 1), (association.cntlid, 0))


@case
def controller_ids_end_below_the_reserved_ones(t):
    t.subsystem.set(attr_cntlid_max=0xFFFF, attr_cntlid_min=0xFFEE)
    equal([t.host.associate().cntlid for _ in range(2)], [0xFFEE, 0xFFEF])
    refused(t.host, t.host.connect_command(), Status.CONTROLLER_BUSY)


@case
def record_format(t):
    refused(t.host, t.host.connect_command(recfmt=1), Status.INCOMPATIBLE_FORMAT)
    connect = t.host.associate().connect_command(recfmt=0x100)
    refused(t.host, connect, Status.INCOMPATIBLE_FORMAT)


@parameter_case
def admin_queue_size(t):
    largest = t.host.discover().discovery_log().entries()[0].asqsz
    assert largest >= 32
    t.host.associate(sqsize=largest - 1)
    for sqsize in 0, largest, 0xFFFF:
        invalid(t.host, t.host.connect_command(sqsize=sqsize), SQSIZE)


@parameter_case
def io_queue_size(t):
    association = t.host.associate()
    mqes = association.get(Property.CAP) & 0xFFFF
    for sqsize in 0, mqes + 1:
        invalid(t.host, association.connect_command(sqsize=sqsize), SQSIZE)
    association.io_queue(1, sqsize=mqes).ok(command.flush())
    association.io_queue(2, sqsize=1).ok(command.flush())


@parameter_case
def queue_id(t):
    t.subsystem.set(attr_qid_max=4)
    association = t.host.associate()
    # RDMA rejects the connection for one that no subsystem can have.
    for qid in (5, 0xFFFE, 0xFFFF) if TRANSPORT == "tcp" else (5,):
        invalid(t.host, association.connect_command(qid), QID)
    association.io_queue(4).ok(command.flush())


@parameter_case
def discovery_has_no_io_queues(t):
    invalid(t.host, t.host.discover().connect_command(1), QID)


@case
def host_identifier(t):
    get = command.get_feature(Feature.HOST_IDENTIFIER, 1, length=16)
    equal(t.host.associate().admin.ok(get).data, t.host.hostid)


@waits
@parameter_case
def subsystem_name(t):
    own = t.subsystem.name
    elsewhere = t.tree.subsystem(own + "-elsewhere")
    for name in "", "x" * 256, own[:-1], own + "x", own.upper(), elsewhere.name:
        with trying(name):
            invalid(t.host, command.connect(name, t.host.nqn, t.host.hostid), SUBNQN_FIELD)


@parameter_case
def host_name(t):
    invalid(t.host, command.connect(SUBNQN, "x" * 256, t.host.hostid), HOSTNQN)


@case
def names_need_not_be_nqns(t):
    t.port.link("subsystems", t.tree.subsystem("testnqn"))
    for hostnqn in "node1", "n" * 223:
        t.host.open().ok(command.connect("testnqn", hostnqn, t.host.hostid))


@waits
@case
def host_not_allowed(t):
    t.subsystem.set(attr_allow_any_host=0)
    t.subsystem.link("allowed_hosts", t.tree.make(f"hosts/{t.host.nqn}"))
    stranger = t.new_host()
    refused(stranger, stranger.connect_command(), Status.CONNECT_INVALID_HOST)
    t.host.associate()


def connect_to_a_new_port(t, host, finish_configuration):
    """The Connect comes first. That counts only if all of it fits into the port's first 3 s."""

    def attempt():
        t.export.remove()
        started = time.monotonic()
        t.export = t.port.link("subsystems", t.subsystem)
        queue = host.open()
        request = queue.submit(host.connect_command())
        queue.stays_pending(request, 0.1)
        link = finish_configuration()
        in_time = time.monotonic() - started < 2.9
        response = queue.wait(request)
        if in_time:
            response.expect(Status.SUCCESS)
        link.remove()
        return in_time

    wait_until(attempt, "a configuration that is quick enough")


@waits
@case
def a_new_port_waits_for_the_host_to_be_allowed(t):
    t.subsystem.set(attr_allow_any_host=0)
    entry = t.tree.make(f"hosts/{t.host.nqn}")
    connect_to_a_new_port(t, t.host, lambda: t.subsystem.link("allowed_hosts", entry))


@waits
@case
def a_new_port_waits_for_its_other_subsystems(t):
    other = t.tree.subsystem(t.subsystem.name + "-other")
    connect_to_a_new_port(t, t.new_host(other.name), lambda: t.port.link("subsystems", other))


@case
def no_controller_left(t):
    t.subsystem.set(attr_cntlid_min=7, attr_cntlid_max=7)
    first = t.host.associate()
    refused(t.host, t.host.connect_command(), Status.CONTROLLER_BUSY)
    first.admin.close()
    equal(associate_when_free(t.new_host(), ANY_DYNAMIC_CONTROLLER).cntlid, 7)


@waits
@parameter_case
def io_queue_identity(t):
    own = t.subsystem.name
    other = t.tree.subsystem(own + "-other")
    t.port.link("subsystems", other)
    association, host = t.host.associate(), t.host
    fields = {"qid": 1, "cntlid": association.cntlid}
    invalid(host, command.connect(own, host.nqn, noise(16), **fields), HOSTID)
    invalid(host, command.connect(own, host.nqn + "x", host.hostid, **fields), HOSTNQN)
    invalid(host, command.connect(own + "x", host.nqn, host.hostid, **fields), SUBNQN_FIELD)
    invalid(host, command.connect(other.name, host.nqn, host.hostid, **fields), CNTLID)
    for cntlid in association.cntlid + 1, ANY_STATIC_CONTROLLER, ANY_DYNAMIC_CONTROLLER:
        invalid(host, association.connect_command(cntlid=cntlid), CNTLID)
    queue = association.io_queue()
    equal(queue.completed[0].result, association.cntlid)
    queue.ok(command.flush())


@parameter_case
def io_queue_through_another_port(t):
    invalid(t.host_of_new_port(1), t.host.associate().connect_command(), CNTLID)


@parameter_case
def io_queue_needs_a_ready_controller(t):
    association = t.host.associate(enable=False)
    t.host.open().fails(association.connect_command(), Status.CONNECT_INVALID_PARAMETERS)
    association.enable()
    association.reset()
    t.host.open().fails(association.connect_command(), Status.CONNECT_INVALID_PARAMETERS)
    association.enable()
    association.shut_down()
    t.host.open().fails(association.connect_command(), Status.CONNECT_INVALID_PARAMETERS)


@waits
@parameter_case
def queue_exists_already(t):
    association = t.host.associate()
    queue = association.io_queue(1)
    refused(t.host, association.connect_command(1), Status.COMMAND_SEQUENCE_ERROR)
    for connected in association.admin, queue:
        for connect in t.host.connect_command(), association.connect_command(2):
            connected.fails(connect, Status.COMMAND_SEQUENCE_ERROR)
    queue.ok(command.flush())
    association.io_queue(2)


@case
def connect_comes_first(t):
    queue = t.host.open()
    for early in (
        command.property_get(Property.CAP),
        command.property_set(Property.CC, 1),
        command.disconnect(),
        command.identify(Cns.CONTROLLER),
        command.write(0, noise(512)),
        command.write(0, bytes(16384)),
    ):
        with trying(early[:3]):
            queue.fails(early, Status.COMMAND_SEQUENCE_ERROR)
    queue.ok(t.host.connect_command())


@parameter_case
def retry_after_failure(t):
    queue = t.host.open()
    queue.fails(t.host.connect_command(sqsize=0), Status.CONNECT_INVALID_PARAMETERS)
    queue.fails(command.property_get(Property.CSTS), Status.COMMAND_SEQUENCE_ERROR)
    queue.ok(t.host.connect_command())
    queue.ok(command.property_get(Property.CSTS))


@tcp_case
def data_descriptor(t):
    connect = t.host.connect_command()
    for data in b"", connect.data[:512], connect.data + bytes(4):
        for in_capsule in True, False:
            with trying((len(data), in_capsule)):
                odd = connect._replace(data=data)
                t.host.open().fails(odd, Status.DATA_SGL_LENGTH_INVALID, in_capsule=in_capsule)
    odd = connect._replace(sgl=command.Sgl(SGL_IN_CAPSULE, 1024, address=16))
    t.host.open().fails(odd, Status.SGL_OFFSET_INVALID)
    odd = connect._replace(sgl=command.Sgl(0x40, 1024))
    t.host.open().fails(odd, Status.SGL_DESCRIPTOR_TYPE_INVALID)


@tcp_case
def data_by_r2t(t):
    t.host.open().ok(t.host.connect_command(), in_capsule=False)
    queue = t.host.open(digests=3)
    queue.ok(t.host.associate().connect_command(), in_capsule=False)
    queue.ok(command.flush())


@case
def unused_fields_are_ignored(t):
    connect = t.host.connect_command()
    data = bytearray(connect.data)
    data[18:256], data[768:] = noise(238), noise(256)
    t.host.open().ok(connect._replace(data=bytes(data), flags=0, cdw2_to_5=noise(16)))

    association = t.host.associate()
    queue = association.io_queue(cattr=3, kato=1)
    equal(association.feature(Feature.KEEP_ALIVE_TIMER), 0)
    assert not queue.has_input(0.3)
    queue.ok(command.flush())


@waits
@parameter_case
def failures_stay_out_of_the_error_log(t):
    association = t.host.associate()
    association.io_queue(1)
    for fields in {"sqsize": 0}, {"recfmt": 1}, {}:
        assert t.host.open().execute(association.connect_command(1, **fields)).status
    association.admin.fails(t.host.connect_command(), Status.COMMAND_SEQUENCE_ERROR)
    equal(association.log(Log.ERROR, 256), bytes(256))


@waits
@parameter_case
def each_refusal_logs_the_peer_and_the_cause(t):
    t.subsystem.set(attr_qid_max=2, attr_cntlid_min=1, attr_cntlid_max=2)
    host, own = t.host, t.subsystem.name
    association, disabled = host.associate(), host.associate(enable=False)
    association.io_queue(1)
    io = {"qid": 2, "cntlid": association.cntlid}
    for connect, cause in (
        (host.connect_command(recfmt=1), "record format"),
        (host.connect_command(sqsize=0), "a queue of one entry"),
        (host.connect_command(sqsize=256), "entries, not 257"),
        (host.connect_command(cntlid=7), "gives out no such ID"),
        (host.connect_command(), "no such controller is free"),
        (command.connect(own, "x" * 256, host.hostid), "host NQN is not terminated"),
        (command.connect("", host.nqn, host.hostid), "subsystem NQN is empty"),
        (command.connect(own + "x", host.nqn, host.hostid), f"no subsystem {own}x"),
        (command.connect(own, host.nqn + "x", host.hostid, **io), "another host NQN"),
        (command.connect(own, host.nqn, noise(16), **io), "another host identifier"),
        (association.connect_command(2, cntlid=9), "has no controller 9"),
        (association.connect_command(3), "has fewer queues"),
        (association.connect_command(1), "connected already"),
        (disabled.connect_command(), "not enabled"),
    ):

        def provoke(connect=connect):
            queue = host.open()
            assert queue.execute(connect).status
            queue.close()

        with trying(cause):
            assert f"refuses {t.address()[0]}: " in logs_once(t, provoke, cause)


@case
def dynamic_controller_id(t):
    existing = t.host.associate().cntlid
    for cntlid in 0, existing, existing + 1, *RESERVED_IDS, ANY_STATIC_CONTROLLER:
        invalid(t.host, t.host.connect_command(cntlid=cntlid), CNTLID)


@case
def dynamic_controllers_keep_no_state(t):
    t.subsystem.set(attr_cntlid_min=1, attr_cntlid_max=2)
    first, neighbour = t.host.associate(), t.host.associate()
    default = first.feature(Feature.ASYNC_EVENTS)
    first.admin.ok(command.set_feature(Feature.ASYNC_EVENTS, default ^ NOTICE_ANA))
    equal(neighbour.feature(Feature.ASYNC_EVENTS), default)
    first.admin.close()
    second = associate_when_free(t.host, ANY_DYNAMIC_CONTROLLER)
    second.enable()
    equal((second.cntlid, second.feature(Feature.ASYNC_EVENTS)), (first.cntlid, default))


def make_static(t, first=10, last=12):
    t.subsystem.set(attr_cntlid_min=first, attr_cntlid_max=last, attr_static_controllers=1)


@case
def static_model_is_announced(t):
    make_static(t)
    entries = t.host.discover().discovery_log().entries()
    equal([entry.cntlid for entry in entries], [ANY_STATIC_CONTROLLER])
    association = t.host.associate(cntlid=ANY_STATIC_CONTROLLER)
    assert 10 <= association.cntlid <= 12
    equal(association.identify().fcatt & 1, 1)
    association.io_queue().ok(command.read(0, 512))


@case
def static_controller_id(t):
    make_static(t)
    for cntlid in ANY_DYNAMIC_CONTROLLER, *RESERVED_IDS, 9, 13:
        invalid(t.host, t.host.connect_command(cntlid=cntlid), CNTLID)
    association = t.host.associate(cntlid=11)
    equal((association.cntlid, association.identify().cntlid), (11, 11))
    refused(t.host, t.host.connect_command(cntlid=11), Status.CONTROLLER_BUSY)
    association.identify()


@case
def static_controllers_belong_to_their_host(t):
    make_static(t, 10, 11)
    owner, other = t.host.associate(cntlid=10), t.new_host()
    same_name = command.connect(SUBNQN, t.host.nqn, other.hostid, cntlid=10)
    refused(other, other.connect_command(cntlid=10), Status.CONNECT_INVALID_HOST)
    owner.admin.close()
    refused(other, other.connect_command(cntlid=10), Status.CONNECT_INVALID_HOST)
    refused(other, same_name, Status.CONNECT_INVALID_HOST)
    equal(other.associate(cntlid=ANY_STATIC_CONTROLLER).cntlid, 11)
    refused(other, other.connect_command(cntlid=ANY_STATIC_CONTROLLER), Status.CONTROLLER_BUSY)
    equal(associate_when_free(t.host, ANY_STATIC_CONTROLLER).cntlid, 10)


@case
def static_controllers_keep_their_features(t):
    make_static(t)
    notices = NOTICE_NAMESPACE | NOTICE_ANA
    first = t.host.associate(cntlid=12, kato=600_000)
    default = first.feature(Feature.ASYNC_EVENTS)
    first.admin.ok(command.set_feature(Feature.ASYNC_EVENTS, default ^ notices))
    first.admin.close()

    again = associate_when_free(t.host, 12)
    equal((again.get(Property.CC), again.get(Property.CSTS)), (0, 0))
    again.enable()
    equal(again.feature(Feature.ASYNC_EVENTS), default ^ notices)
    equal(again.feature(Feature.KEEP_ALIVE_TIMER), 0)
    equal(t.host.associate(cntlid=11).feature(Feature.ASYNC_EVENTS), default)


if __name__ == "__main__":
    main()

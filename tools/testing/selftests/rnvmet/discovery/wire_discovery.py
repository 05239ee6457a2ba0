#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""The discovery service (NVMe-oF 1.1a §5)."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

from lib.initiator import command
from lib.initiator.codes import (
    ANY_DYNAMIC_CONTROLLER,
    ANY_STATIC_CONTROLLER,
    DISCOVERY_NQN,
    FABRICS_OPCODE,
    NOTICE_DISCOVERY,
    NOTICE_NAMESPACE,
    Admin,
    Cns,
    Feature,
    Log,
    Property,
    Status,
)
from lib.initiator.command import Command
from lib.initiator.counts import objects
from lib.initiator.fixture import PORTID, SUBNQN, TRANSPORT, main, tcp_case, transport_case
from lib.initiator.structures import DiscoveryEntry, DiscoveryLog
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying

LOG_CHANGED = Log.DISCOVERY << 16 | 0xF0 << 8 | 2
PERSISTENT = 600_000
UNKNOWN_LOG = Status.INVALID_LOG_PAGE, Status.INVALID_FIELD


def export(t, suffix, **attributes):
    subsystem = t.tree.subsystem(f"{SUBNQN}-{suffix}", **attributes)
    t.port.link("subsystems", subsystem)
    return subsystem


def add_referral(t):
    address = {"addr_adrfam": "ipv6", "addr_traddr": "2001:db8::1", "addr_trsvcid": 8009}
    return t.port.make("referrals/other", addr_trtype="tcp", addr_portid=9, **address)


def names(association):
    return sorted(entry.subnqn for entry in association.discovery_log().entries())


@case
def properties(t):
    association = t.host.discover(enable=False)
    cap = association.get(Property.CAP)
    # CQR, AMS, NSSRS, CSS, and MPSMIN with MPSMAX.
    fields = cap >> 16 & 1, cap >> 17 & 3, cap >> 36 & 1, cap >> 37 & 0xFF, cap >> 48 & 0xFF
    equal(fields, (1, 0, 0, 1, 0))
    equal(association.get(Property.NSSR), 0)
    association.enable()
    equal(association.get(Property.CC), 1)
    association.shut_down()


@case
def identify(t):
    association = t.host.discover()
    c = association.identify()
    equal((c.subnqn, c.cntrltype, c.cntlid), (DISCOVERY_NQN, 2, association.cntlid))
    equal((c.ver, c.oaes), (association.get(Property.VS), NOTICE_DISCOVERY))
    assert c.fr and c.maxcmd and c.sgls & 1 and c.lpa & 1 << 2
    equal((c.nn, c.fcatt, c.ofcs), (0, 0, 0))
    for cns in {*Cns, 0xFF} - {Cns.CONTROLLER}:
        with trying(cns):
            association.admin.fails(command.identify(cns, 1), Status.INVALID_FIELD)


@case
def controllers_are_dynamic(t):
    assert t.host.discover().cntlid != t.host.discover().cntlid
    connect = command.connect(
        DISCOVERY_NQN, t.host.nqn, t.host.hostid, cntlid=ANY_STATIC_CONTROLLER
    )
    t.host.open().fails(connect, Status.CONNECT_INVALID_PARAMETERS)


@case
def commands(t):
    admin = t.host.discover(kato=PERSISTENT).admin
    admin.ok(command.keep_alive())
    mandatory = {Admin.GET_LOG_PAGE, Admin.IDENTIFY, Admin.SET_FEATURES, Admin.GET_FEATURES}
    mandatory |= {Admin.ASYNC_EVENT_REQUEST, Admin.KEEP_ALIVE, FABRICS_OPCODE}
    others = sorted(set(range(256)) - mandatory)
    completions = admin.execute_all([Command(opcode) for opcode in others], depth=30)
    for opcode, completion in zip(others, completions, strict=True):
        with trying(opcode):
            completion.expect(Status.INVALID_OPCODE)
    refusals = Status.INVALID_OPCODE, Status.INVALID_FIELD, Status.INVALID_QUEUE_TYPE
    admin.fails(command.disconnect(), *refusals)


@case
def features(t):
    association = t.host.discover(kato=PERSISTENT)
    admin = association.admin
    equal(association.feature(Feature.KEEP_ALIVE_TIMER), PERSISTENT)
    for notices in 0, NOTICE_DISCOVERY:
        admin.ok(command.set_feature(Feature.ASYNC_EVENTS, notices))
        equal(association.feature(Feature.ASYNC_EVENTS), notices)
    admin.fails(command.set_feature(Feature.ASYNC_EVENTS, NOTICE_NAMESPACE), Status.INVALID_FIELD)
    for fid in Feature.VOLATILE_WRITE_CACHE, Feature.NUMBER_OF_QUEUES, Feature.WRITE_PROTECTION:
        admin.fails(command.get_feature(fid, nsid=1), Status.INVALID_FIELD)
        admin.fails(command.set_feature(fid, 0, nsid=1), Status.INVALID_FIELD)
    admin.ok(command.set_feature(Feature.KEEP_ALIVE_TIMER, 1000))
    admin.wait_closed()


@case
def log_belongs_to_discovery_controllers(t):
    t.host.associate().admin.fails(command.get_log(Log.DISCOVERY, 1024), *UNKNOWN_LOG)
    admin = t.host.discover().admin
    for lid in Log.SMART, Log.FIRMWARE, Log.CHANGED_NAMESPACES, Log.ANA, 0xC0:
        admin.fails(command.get_log(lid, 512), *UNKNOWN_LOG)
    for nsid in 0, 1:
        admin.ok(command.get_log(Log.DISCOVERY, 1024, nsid=nsid))


@case
def log_entries(t):
    log = t.host.discover().discovery_log()
    equal((log.numrec, log.recfmt, log.raw[18:1024]), (2, 0, bytes(1006)))
    (subsystem,), (itself,) = log.entries(), log.entries(DiscoveryEntry.CURRENT_DISCOVERY)
    equal((subsystem.subnqn, itself.subnqn), (SUBNQN, DISCOVERY_NQN))
    traddr, service = t.address()
    trtype, adrfam, trsvcid, tsas = {
        "tcp": (3, 1, str(service), b""),
        "rdma": (1, 1, str(service), b"\1\1\1"),
        "fc": (2, 4, "none", b""),
    }[TRANSPORT]
    for e in subsystem, itself:
        equal((e.trtype, e.adrfam, e.traddr, e.trsvcid), (trtype, adrfam, traddr, trsvcid))
        equal((e.portid, e.cntlid, e.treq & 3), (PORTID, ANY_DYNAMIC_CONTROLLER, 0))
        assert e.asqsz >= 32
        equal(e.raw[12:32] + e.raw[64:256], bytes(20 + 192))
        equal(e.raw[768:], tsas.ljust(256, b"\0"))


@tcp_case
def wildcard_port_reports_the_address_in_use(t):
    t.new_port(("0.0.0.0", 4471))
    for address in "127.0.0.1", "127.0.0.9":
        (entry,) = t.new_host(address=(address, 4471)).discover().discovery_log().entries()
        equal((entry.traddr, entry.trsvcid, entry.portid), (address, "4471", 4471))


@case
def referrals(t):
    referral, association = add_referral(t), t.host.discover()
    equal(association.discovery_log().entries(DiscoveryEntry.REFERRAL), [])
    referral.set(enable=1)
    (e,) = association.discovery_log().entries(DiscoveryEntry.REFERRAL)
    equal((e.subnqn, e.trtype, e.adrfam, e.portid), (DISCOVERY_NQN, 3, 2, 9))
    equal((e.traddr, e.trsvcid, e.cntlid), ("2001:db8::1", "8009", ANY_DYNAMIC_CONTROLLER))


@transport_case("tcp", "rdma")
def a_port_is_listed_in_decimal_where_it_listens(t):
    for n, form in enumerate(("{:#x}", "0{:o}", "+{}"), 1):
        address, log = t.address(n), t.kernel_log()
        written = form.format(address[1])
        with trying(written):
            equal(t.new_port(address, addr_trsvcid=written).get("addr_trsvcid"), written)
            equal(sum("is octal" in line for line in log.from_target()), int(form == "0{:o}"))
            listed = t.new_host(address=address).discover().discovery_log()
            entries = listed.entries() + listed.entries(DiscoveryEntry.CURRENT_DISCOVERY)
            equal([entry.trsvcid for entry in entries], [str(address[1])] * 2)


@case
def a_referral_is_listed_in_decimal(t):
    referral, association = add_referral(t), t.host.discover()
    for trtype in "tcp", "rdma":
        for written, listed in ("0x1144", "4420"), ("04420", "2320"), ("08009", "8009"):
            referral.set(enable=0, addr_trtype=trtype, addr_trsvcid=written)
            referral.set(enable=1)
            (entry,) = association.discovery_log().entries(DiscoveryEntry.REFERRAL)
            equal((referral.get("addr_trsvcid"), entry.trsvcid), (written, listed))


@case
def log_is_filtered_by_host(t):
    private = export(t, "private", attr_allow_any_host=0)
    private.link("allowed_hosts", t.tree.make(f"hosts/{t.host.nqn}"))
    equal(names(t.host.discover()), [SUBNQN, private.name])
    equal(names(t.new_host().discover()), [SUBNQN])


@case
def each_change_counts_and_is_announced(t):
    """A non-zero KATO alone enables the notices."""
    host = t.tree.make(f"hosts/{t.host.nqn}")
    public = t.tree.subsystem(SUBNQN + "-public")
    private = export(t, "private", attr_allow_any_host=0)
    referral = add_referral(t)
    listeners = [t.host.discover(kato=PERSISTENT) for _ in range(2)]
    equal(listeners[0].feature(Feature.ASYNC_EVENTS), NOTICE_DISCOVERY)
    before = listeners[0].discovery_log()
    for what, change, growth in (
        ("export", lambda: t.port.link("subsystems", public), 1),
        ("unexport", t.port.child(f"subsystems/{public.name}").remove, -1),
        ("allow", lambda: private.link("allowed_hosts", host), 1),
        ("disallow", private.child(f"allowed_hosts/{host.name}").remove, -1),
        ("allow any", lambda: private.set(attr_allow_any_host=1), 1),
        ("refer", lambda: referral.set(enable=1), 1),
        ("stop referring", lambda: referral.set(enable=0), -1),
    ):
        with trying(what):
            requests = [each.admin.submit(command.async_event_request()) for each in listeners]
            change()
            for listener, request in zip(listeners, requests, strict=True):
                equal(listener.admin.wait(request).expect(Status.SUCCESS).result, LOG_CHANGED)
                after = listener.discovery_log()
                equal((after.genctr, after.numrec), (before.genctr + 1, before.numrec + growth))
            before = after


@case
def no_notice_unless_enabled(t):
    transient, opted_out = t.host.discover(), t.host.discover(kato=PERSISTENT)
    opted_out.admin.ok(command.set_feature(Feature.ASYNC_EVENTS, 0))
    listeners = transient, opted_out
    requests = [each.admin.submit(command.async_event_request()) for each in listeners]
    export(t, "new")
    for listener, request in zip(listeners, requests, strict=True):
        assert listener.admin.stays_pending(request)


@case
def log_offset(t):
    association = t.host.discover()
    size = len(association.discovery_log().raw)
    equal(association.log(Log.DISCOVERY, 4096, size - 4), bytes(4096))
    for offset in 1, 2, 1026, size + 4, 1 << 32, (1 << 64) - 4:
        with trying(offset):
            association.admin.fails(command.get_log(Log.DISCOVERY, 8, offset), Status.INVALID_FIELD)


@case
def one_read_is_atomic(t):
    """Reads race with changes, and each shows one generation of the log."""
    subsystems = [t.tree.subsystem(f"{SUBNQN}-{index}") for index in range(8)]
    association = t.host.discover()
    first, requests = association.discovery_log(), []
    for subsystem in subsystems:
        for _ in range(3):
            requests.append(association.admin.submit(command.get_log(Log.DISCOVERY, 12 * 1024)))
        t.port.link("subsystems", subsystem)
    for request in requests:
        log = DiscoveryLog(association.admin.wait(request).expect(Status.SUCCESS).data)
        added = log.genctr - first.genctr
        expected = {SUBNQN, *(subsystem.name for subsystem in subsystems[:added])}
        equal({entry.subnqn for entry in log.entries()}, expected)
        assert not any(log.raw[1024 * (log.numrec + 1) :])


@case
def pieces_in_any_order_follow_each_change(t):
    subsystems = [export(t, index, attr_allow_any_host=int(index % 3 != 0)) for index in range(12)]
    add_referral(t).set(enable=1)
    association = t.host.discover()
    for subsystem in subsystems[:3]:
        subsystem.set(attr_allow_any_host=1 - int(subsystem.get("attr_allow_any_host")))
        whole = t.host.discover().discovery_log().raw + bytes(1536)
        starts = range(0, len(whole) - 1536, 1536)
        for at in [starts[-2], *starts, *starts[::-1], *starts[::3], starts[-3]]:
            with trying(f"at {at} after {subsystem.name} changed"):
                equal(association.log(Log.DISCOVERY, 1536, at), whole[at : at + 1536])


@case
def the_lowest_free_identifier_is_next(t):
    wait_until(lambda: not objects()["controllers"], "earlier controllers to go")
    associations = [t.host.discover() for _ in range(5)]
    equal([association.cntlid for association in associations], [1, 2, 3, 4, 5])
    associations[1].admin.close()
    associations[3].admin.close()
    wait_until(lambda: objects()["controllers"] == 3, "two controllers to go")
    equal([t.host.discover().cntlid for _ in range(3)], [2, 4, 6])


@case
def log_with_1024_subsystems(t):
    expected = sorted([SUBNQN, *(export(t, index).name for index in range(1023))])
    association = t.host.discover()
    mdts, size = association.identify().mdts, 1024 * (len(expected) + 2)
    if TRANSPORT == "rdma":
        # It moves 1 MiB at most.
        equal(mdts, 8)
        whole = association.log(Log.DISCOVERY, 1 << 20)
        whole += association.log(Log.DISCOVERY, size - len(whole), len(whole))
    else:
        assert not mdts or 4096 << mdts >= size
        whole = association.discovery_log().raw
    equal(sorted(entry.subnqn for entry in DiscoveryLog(whole).entries()), expected)

    spans = [(at, min(100_004, len(whole) - at)) for at in range(0, len(whole), 100_004)]
    spans += [(8, 8), (1020, 8), (1024 * 1000 + 256, 256), (len(whole) - 4, 4)]
    for at, length in spans:
        with trying(f"{length} bytes at {at}"):
            equal(association.log(Log.DISCOVERY, length, at), whole[at : at + length])


if __name__ == "__main__":
    main()

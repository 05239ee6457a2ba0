#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""What the discovery log says of other ports, and who may read how much of it."""

from lib.initiator import command
from lib.initiator.codes import ANY_STATIC_CONTROLLER, DISCOVERY_NQN, Log, Status
from lib.initiator.dhchap import ATR, Refused, Secret
from lib.initiator.fixture import PORTID, SUBNQN, main, noise
from lib.initiator.member import Member
from lib.initiator.mock_target import LOG_CHANGED
from lib.initiator.structures import DiscoveryEntry
from lib.initiator.system import run
from lib.initiator.tap import case, equal

PERSISTENT = 600_000


def paths(association):
    return [(e.subnqn, e.traddr, int(e.trsvcid)) for e in association.discovery_log().entries()]


def await_notice(association, action):
    association.discovery_log()
    request = association.admin.submit(command.async_event_request())
    association.admin.ok(command.keep_alive())
    equal(request.completion, None)
    action()
    equal(association.admin.wait(request).result, LOG_CHANGED)


def add_port(t, number, traddr, *subsystems):
    family = "ipv6" if ":" in traddr else "ipv4"
    address = {"addr_adrfam": family, "addr_traddr": traddr, "addr_trsvcid": number}
    port = t.tree.make(f"ports/{number}", addr_trtype="tcp", **address)
    return [port, *(port.link("subsystems", each) for each in subsystems or [t.subsystem])]


def discover_with_key(member):
    member.host.subnqn = DISCOVERY_NQN
    member.names = member.host.nqn, DISCOVERY_NQN
    return member.associate(kato=PERSISTENT)


@case
def other_ports_are_listed_on_request_with_notices(t):
    own, second = (SUBNQN, *t.address()), (SUBNQN, "127.0.0.2", 5001)
    hidden = t.tree.subsystem("hidden", attr_allow_any_host=0)
    t.port.link("subsystems", hidden)
    _, link, *_ = add_port(t, 5001, "127.0.0.2", t.subsystem, hidden, t.tree.subsystem("elsewhere"))
    association = t.host.discover(kato=PERSISTENT)
    equal((t.port.get("param_list_all_ports"), paths(association)), ("0", [own]))
    await_notice(association, lambda: t.port.set(param_list_all_ports=1))
    equal(paths(association), [own, second])
    equal([entry.portid for entry in association.discovery_log().entries()], [PORTID, 5001])
    await_notice(association, lambda: add_port(t, 5002, "::1"))
    await_notice(association, link.remove)
    equal(paths(association), [own, (SUBNQN, "::1", 5002)])


@case
def a_remote_host_gets_no_wildcard_loopback_or_interface(t):
    for address in "192.0.2.1/32", "fe80::1/64 nodad":
        run("ip", "address", "replace", *address.split(), "dev", "lo")
    try:
        for number, traddr in enumerate(["0.0.0.0", "::", "::1", "fe80::1%lo"], 5001):
            port, _ = add_port(t, number, traddr)
            port.set(param_list_all_ports=1)
        for name, traddr in ("near", "127.0.0.1"), ("any", "0.0.0.0"), ("far", "192.0.2.9"):
            address = {"addr_adrfam": "ipv4", "addr_traddr": traddr, "addr_trsvcid": 8009}
            t.tree.child("ports/5001").make(
                f"referrals/{name}", addr_trtype="tcp", **address, enable=1
            )
        association = t.new_host(address=("192.0.2.1", 5001)).discover()
        expected = [("192.0.2.1", 5001), ("192.0.2.1", 5002), ("fe80::1", 5004)]
        equal([path[1:] for path in paths(association)], expected)
        log = association.discovery_log()
        equal([entry.adrfam for entry in log.entries()], [1, 1, 2])
        equal([entry.traddr for entry in log.entries(DiscoveryEntry.REFERRAL)], ["192.0.2.9"])
        local = [path[1:] for path in paths(t.new_host(address=("::1", 5003)).discover())]
        equal(local, [t.address(), ("::1", 5002), ("::1", 5003), ("fe80::1", 5004)])
    finally:
        for address in "192.0.2.1/32", "fe80::1/64":
            run("ip", "address", "delete", address, "dev", "lo")


@case
def only_the_service_itself_offers_persistent_connections(t):
    log = t.host.discover().discovery_log()
    entries = log.entries(DiscoveryEntry.CURRENT_DISCOVERY) + log.entries()
    equal([entry.eflags for entry in entries], [1 << 1, 0])


@case
def discovery_can_require_authentication(t):
    member = Member(t, two_way=True)
    before = member.host.discover(kato=PERSISTENT)
    try:
        t.tree.set(discovery_auth=1)
        before.admin.wait_closed()
        stranger = t.new_host(DISCOVERY_NQN)
        stranger.open().fails(stranger.connect_command(), Status.CONNECT_INVALID_HOST)
        t.tree.make(f"hosts/{stranger.nqn}")
        stranger.open().fails(stranger.connect_command(), Status.CONNECT_INVALID_HOST)
        equal(paths(discover_with_key(member)), [(SUBNQN, *t.address())])

        member.secret = Secret(noise(32))
        association, transaction = member.connect()
        association.admin.fails(
            command.get_log(Log.DISCOVERY, 1024), Status.AUTHENTICATION_REQUIRED
        )
        try:
            transaction.run()
        except Refused:
            return
        raise AssertionError("a wrong key was accepted")
    finally:
        t.tree.set(discovery_auth=0)


@case
def a_central_controller_reads_all_and_reaches_no_data(t):
    member, central = Member(t), t.new_host()
    _, link = add_port(t, 5001, "127.0.0.2", t.tree.subsystem("elsewhere", attr_allow_any_host=0))
    everything = [("elsewhere", "127.0.0.2", 5001), (SUBNQN, *t.address())]
    before = central.discover(kato=PERSISTENT)
    equal(paths(before), [])
    try:
        t.tree.set(discovery_central_hosts=f"{central.nqn} {member.host.nqn}")
        before.admin.wait_closed()
        association = central.discover(kato=PERSISTENT)
        equal(paths(association), everything)
        central.open().fails(central.connect_command(), Status.CONNECT_INVALID_HOST)
        equal(paths(t.new_host().discover()), [])

        # One that has a key must use it, or anybody could claim its name.
        member.host.subnqn = DISCOVERY_NQN
        assert member.host.open().ok(member.host.connect_command()).result & ATR
        equal(paths(discover_with_key(member)), everything)
        await_notice(association, link.remove)
        equal(paths(association), everything[1:])
    finally:
        t.tree.set(discovery_central_hosts="-")
    association.admin.wait_closed()
    equal(paths(central.discover()), [])


@case
def a_static_controller_is_listed_for_its_host_at_its_port(t):
    def ids(association):
        return [entry.cntlid for entry in association.discovery_log().entries()]

    t.subsystem.set(attr_cntlid_min=10, attr_static_controllers=1)
    t.port.set(param_list_all_ports=1)
    t.new_port(t.address(1))
    association = t.host.discover(kato=PERSISTENT)
    equal(ids(association), [ANY_STATIC_CONTROLLER] * 2)
    path = t.same_host()
    await_notice(association, lambda: path.associate(cntlid=ANY_STATIC_CONTROLLER))
    equal(ids(association), [10, ANY_STATIC_CONTROLLER])
    path.address = t.address(1)
    await_notice(association, lambda: path.associate(cntlid=ANY_STATIC_CONTROLLER))
    path.close()
    equal((ids(association), ids(t.new_host().discover())), ([10, 11], [ANY_STATIC_CONTROLLER] * 2))
    await_notice(association, lambda: t.subsystem.set(attr_cntlid_min=11))
    equal(ids(association), [ANY_STATIC_CONTROLLER, 11])


main()

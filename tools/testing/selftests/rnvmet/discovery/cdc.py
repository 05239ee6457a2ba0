#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""The central discovery controller, between mock targets and hosts that can say anything."""

# selftest-guest: no
# selftest-prepare: tools/vm/stage-ctl

import json
import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, build_opener

from lib.guests import CHECKOUT
from lib.initiator import command, pdu, tap
from lib.initiator.central import (
    DEREGISTER,
    PERSISTENT,
    REGISTER,
    UPDATE,
    Central,
    HostEntry,
    host_log,
    information,
    record,
)
from lib.initiator.codes import Feature, Log, Status
from lib.initiator.connection import Closed, Terminated
from lib.initiator.mock_target import LOG_CHANGED, MockTarget, entry
from lib.initiator.structures import DiscoveryEntry
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying

# Addresses of this program's own network namespace.
FRIEND, OTHER_FRIEND, STRANGER = "192.0.2.1", "192.0.2.2", "198.51.100.1"
NETWORKS = {"networks": "192.0.2.0/24"}
ACCEPTED, UNEXPLAINED, NO_RESOURCES = (1, 0), (2, 1 << 1), (2, 1 << 6)
NO_CONNECTIVITY = 1 << 2
OPERATION_DENIED, INVALID_INFORMATION, INSUFFICIENT_RESOURCES = 0x15, 0x12F, 0x132


class Setting(ExitStack):
    def target(self, *names, address=("127.0.0.1", 0)):
        entries = [name if isinstance(name, bytes) else entry(name) for name in names]
        return self.enter_context(closing(MockTarget(entries, address)))

    def central(self, *targets, options=(), **config):
        directory = self.enter_context(TemporaryDirectory())
        config = {"targets": [target.text for target in targets], **config}
        central = self.enter_context(closing(Central(PROGRAM, directory, config, *options)))
        await_states(central, ["connected"] * len(targets))
        return central


def await_states(central, states):
    wait_until(lambda: [t["state"] for t in central.status()["targets"]] == states, f"{states}")


def names(association):
    return [each.subnqn for each in association.discovery_log().entries()]


def await_names(association, expected):
    wait_until(lambda: names(association) == expected, f"the entries {expected!r:.200}")


def await_notice(association, action):
    names(association)
    request = association.admin.submit(command.async_event_request())
    action()
    equal(association.admin.wait(request).result, LOG_CHANGED)


def zone(hosts, subsystems):
    return {"hosts": hosts, "subsystems": subsystems}


@case
def it_is_a_central_controller_that_keeps_connections(s):
    central = s.central(s.target("a"))
    host = central.host()
    for name, digests in (host.subnqn, 0), (central.nqn, pdu.BOTH_DIGESTS):
        host.subnqn = name
        association = host.associate(kato=PERSISTENT, digests=digests, hpda=digests)
        identity = association.identify()
        equal((identity.cntrltype, identity.raw[1806], identity.subnqn), (2, 2, name))
        await_names(association, ["a"])
        (own,) = association.discovery_log().entries(DiscoveryEntry.CURRENT_DISCOVERY)
        equal(
            (own.subnqn, own.eflags, own.traddr, int(own.trsvcid)),
            (central.nqn, 2, *central.address),
        )
    supported = association.log(Log.SUPPORTED, 1024)
    equal([lid for lid in range(256) if supported[4 * lid]], [0, 1, 0x70, 0x71])
    equal(association.feature(Feature.KEEP_ALIVE_TIMER), PERSISTENT)
    association.admin.fails(command.get_log(Log.DISCOVERY, 4, 4096), Status.INVALID_FIELD)
    association.admin.fails(
        command.read(0, 512), Status.INVALID_FIELD, Status.DATA_SGL_LENGTH_INVALID
    )
    association.admin.fails(command.flush(), Status.INVALID_OPCODE)
    association.reset()
    association.admin.fails(command.keep_alive(), Status.COMMAND_SEQUENCE_ERROR)
    host.subnqn = "a"
    host.open().fails(host.connect_command(), Status.CONNECT_INVALID_PARAMETERS)


@case
def a_long_log_is_the_same_in_any_pieces(s):
    all_names = [f"s{number:04}" for number in range(700)]
    seen = [name for name in all_names if name[2] in "125" or name == "s0333"]
    zones = [zone("host", ["s05*", "s01*", "s0333"]), zone("h*", ["s02*", "s012*", "t"])]
    central = s.central(s.target(*all_names[::2]), s.target(*all_names[1::2], "s0100"), zones=zones)
    association = central.associate()
    await_names(association, seen)
    whole = association.discovery_log().raw
    for piece in 4096, 1000, 20_004:
        pieces = [association.log(Log.DISCOVERY, piece, at) for at in range(0, len(whole), piece)]
        equal(b"".join(pieces).rstrip(b"\0"), whole.rstrip(b"\0"))


@case
def only_the_hosts_of_a_zone_hear_of_its_changes(s):
    target = s.target("a1", "b1")
    zones = [zone("a", "a*"), zone("b", "b*")]
    central = s.central(target, zones=zones)
    a, b, unzoned = (central.associate(name) for name in "abc")
    await_names(a, ["a1"])
    equal((names(b), names(unzoned)), (["b1"], []))
    generation = b.discovery_log().genctr
    request = b.admin.submit(command.async_event_request())
    await_notice(a, lambda: target.change([*target.entries, entry("a2")]))
    equal(
        (names(a), b.discovery_log().genctr, request.completion), (["a1", "a2"], generation, None)
    )

    config = {"targets": target.text, "zones": [*zones, zone("c", "a2")]}
    await_notice(unzoned, lambda: central.configure(config))
    equal((names(unzoned), b.discovery_log().genctr), (["a2"], generation))
    central.configure({"targets": target.text})
    equal(b.admin.wait(request).result, LOG_CHANGED)
    equal(names(b), ["a1", "a2", "b1"])


@case
def the_sample_gives_each_host_its_part(s):
    prefix, config = (
        "nqn.2026-12.org.example:",
        json.loads((CHECKOUT / "samples/cdc.json").read_text()),
    )
    subprocess.run(["ip", "address", "add", "192.0.2.7", "dev", "lo"], check=True)
    target = s.target(
        *(prefix + name for name in ("db-1", "install", "web")), address=("192.0.2.7", 4420)
    )
    central = s.central(target, **config)
    await_names(central.associate(prefix + "db2"), [prefix + "db-1", prefix + "install"])
    equal(names(central.associate()), [prefix + "install"])


@case
def a_file_that_is_faulty_or_gone_changes_nothing(s):
    target = s.target("a", "b")
    central = s.central(target, zones=zone("host", "a"))
    association, sound = central.associate(), central.file.read_text()
    for text, complaint in [
        ("", "is empty"),
        (sound.replace("zones", "zone"), "unknown key"),
        (None, "cannot read"),
    ]:
        with trying(text):
            central.file.unlink() if text is None else central.file.write_text(text)
            wait_until(lambda c=complaint: c in str(central.status()["problems"]), complaint)
            equal(names(association), ["a"])
    await_notice(
        association, lambda: central.file.write_text(sound.replace('"a"', '"b"'), "utf-16")
    )
    equal((names(association), central.status()["problems"]), (["b"], []))


@case
def entries_that_would_mislead_a_host_are_left_out(s):
    odd = [
        entry("referral", subtype=1),
        entry("loop", trtype=254),
        entry(b"\xff"),
        entry("", FRIEND),
    ]
    near = s.target(entry("local", "127.0.0.1"), entry("zone", "fe80::1%eth0"), *odd)
    far = s.target(entry("wild", "0.0.0.0"), entry("own", "127.0.0.1"), address=(OTHER_FRIEND, 0))
    central = s.central(near, far, **NETWORKS)
    await_names(central.associate(), ["local", "wild", "zone"])
    entries = central.associate(source=FRIEND).discovery_log().entries()
    equal([(e.subnqn, e.traddr) for e in entries], [("wild", OTHER_FRIEND), ("zone", "fe80::1")])


@case
def a_lost_target_is_marked_and_then_dropped(s):
    listed, registered = s.target("a"), s.target("b")
    central = s.central(listed)
    equal(central.kickstart(record(registered.address)), ACCEPTED)
    association = central.associate()
    await_names(association, ["a", "b"])

    def flags():
        return [each.eflags for each in association.discovery_log().entries()]

    await_notice(association, listed.close)
    equal(flags(), [NO_CONNECTIVITY, 0])
    listed = s.target("a", address=listed.address)
    wait_until(lambda: flags() == [0, 0], "the mark to go")
    central.configure({"targets": listed.text, "drop_after": 1})
    listed.close()
    registered.close()
    await_names(association, [])
    equal([each["address"] for each in central.status()["targets"]], [listed.text])


@case
def a_target_without_notices_is_polled(s):
    target = s.target("a")
    target.sends_notices = False
    association = s.central(target).associate()
    await_names(association, ["a"])
    await_notice(association, lambda: target.change([]))
    equal(names(association), [])


@case
def kickstart_with_each_digest_and_each_fault(s):
    central, target = s.central(), s.target("a")
    association, good = central.associate(), record(target.address)
    for digests in range(4):
        equal(central.kickstart(record(target.address, trtype=1), good, digests=digests), ACCEPTED)
        await_names(association, ["a"])
        equal(central.kickstart(good, entries=0, digests=digests), ACCEPTED)
        await_names(association, [])
    for bad, bit in [
        (record(target.address, trtype=2), 2),
        (record(target.address, adrfam=4), 3),
        (record(target.address, adrfam=2), 4),
        (record(("localhost", 1)), 4),
        (record(("127.0.0.1", "x")), 5),
    ]:
        equal(central.kickstart(bad), (2, 1 << bit))
    equal(central.kickstart(), UNEXPLAINED)
    equal(central.kickstart(good, digests=3, bad_data_digest=True), UNEXPLAINED)
    # These get C2HTermReq.
    equal(central.kickstart(good, digests=3, bad_header_digest=True), (-1, 3))
    equal(central.kickstart(good, specific=bytes([2, 0, 1, 0])), (-1, 1))
    equal(central.kickstart(*[good] * 65), (-1, 1))
    equal(central.status()["targets"], [])


@case
def only_the_networks_register_and_are_connected_to(s):
    local, friend, stranger = (
        s.target(ip, address=(ip, 0)) for ip in ("127.0.0.1", FRIEND, STRANGER)
    )
    central = s.central(**NETWORKS)
    for target, source in (friend, STRANGER), (stranger, FRIEND), (stranger, None), (local, FRIEND):
        equal(central.kickstart(record(target.address), source=source), UNEXPLAINED)
    equal(central.kickstart(record(("0.0.0.0", local.address[1])), source=FRIEND), UNEXPLAINED)
    equal(
        central.kickstart(*(record(t.address) for t in (local, friend, stranger)), source=FRIEND),
        ACCEPTED,
    )
    association = central.associate(source=STRANGER)
    await_names(association, [FRIEND])
    equal((local.connections, stranger.connections), ([], []))
    equal(central.kickstart(record(friend.address), entries=0, source=OTHER_FRIEND), UNEXPLAINED)

    central.associate("friend", FRIEND).admin.ok(information(REGISTER, HostEntry("friend")))
    association.admin.fails(information(REGISTER, HostEntry("host")), OPERATION_DENIED)
    equal(host_log(association), [])
    central.configure({})
    await_names(association, [])


@case
def hosts_register_update_and_deregister(s):
    central = s.central(zones=[zone(["a", "b"], []), zone("c", [])], **NETWORKS)
    a, b, c = (central.associate(name, FRIEND) for name in "abc")
    first, second = HostEntry("a", FRIEND, "first"), HostEntry("a", "192.0.2.9")
    a.admin.ok(information(REGISTER, first._replace(traddr=""), second))
    request = b.admin.submit(
        information(REGISTER, HostEntry("b", label="by R2T")), in_capsule=False
    )
    b.admin.wait(request).expect(Status.SUCCESS)
    of_b = HostEntry("b", FRIEND, "by R2T")
    equal(
        (host_log(b), host_log(a, 500), host_log(c)),
        ([first, second, of_b], [first, second, of_b], []),
    )

    moved = HostEntry("a", "192.0.2.10", "x" * 256)
    a.admin.ok(information(UPDATE, second, moved))
    a.admin.ok(information(UPDATE, first._replace(label="")))
    for refused in (
        information(UPDATE, second),
        information(DEREGISTER, of_b),
        information(REGISTER),
    ):
        a.admin.fails(refused, INVALID_INFORMATION)
    for refused in information(3, first), information(REGISTER, first, etype=2):
        a.admin.fails(refused, Status.INVALID_FIELD)
    b.admin.ok(information(DEREGISTER, HostEntry("b")))
    equal(host_log(b), [moved, first._replace(label="")])

    many = [HostEntry("c", f"192.0.2.{number}") for number in range(17)]
    for start in range(0, 16, 4):
        c.admin.ok(information(REGISTER, *many[start : start + 4]))
    c.admin.fails(information(REGISTER, many[16]), INSUFFICIENT_RESOURCES)
    equal(host_log(c), many[:16])


@case
def all_outlasts_a_crash_while_the_targets_are_silent(s):
    listed, registered = s.target("a"), s.target("b")
    central = s.central(listed)
    equal(central.kickstart(record(registered.address)), ACCEPTED)
    association = central.associate()
    await_names(association, ["a", "b"])
    association.admin.ok(information(REGISTER, HostEntry("host")))
    name, generation = central.nqn, association.discovery_log().genctr
    for target in listed, registered:
        target.flowing.clear()
    central.stop(signal.SIGKILL)
    central.start()
    association = central.associate()
    equal((central.nqn, names(association)), (name, ["a", "b"]))
    equal(host_log(association), [HostEntry("host", "127.0.0.1")])
    assert association.discovery_log().genctr > generation
    registered.change([entry("c")])
    registered.flowing.set()
    await_names(association, ["a", "c"])


@case
def a_state_that_cannot_be_read_or_written_is_not_passed_over(s):
    central, target = s.central(), s.target("a")
    path = central.state / "state.json"

    def assert_start_fails(complaint):
        result = subprocess.run(
            [*central.command, "--listen", "127.0.0.1:0"], capture_output=True, text=True
        )
        assert result.returncode == 1 and complaint in result.stderr, result.stderr

    assert_start_fails("another controller uses")
    blocker = central.state / ".state.json.new"
    wait_until(lambda: suppressed(blocker.mkdir), "the file to be written")
    equal(central.kickstart(record(target.address)), NO_RESOURCES)
    assert "cannot write" in central.status()["problems"][0]
    blocker.rmdir()
    equal(central.kickstart(record(target.address)), ACCEPTED)
    central.stop()
    sound = path.read_text()
    for text, complaint in (
        (sound[:-9], "cannot read"),
        (sound.replace('"version":1', '"version":2'), "later release"),
    ):
        path.write_text(text)
        assert_start_fails(complaint)
        equal(path.read_text(), text)
    path.write_text(sound)
    central.start()


def suppressed(action):
    with suppress(FileExistsError):
        action()
        return True


@case
def peers_that_stall_delay_no_other_and_are_ended(s):
    stuck, lively = s.target("a"), s.target(*(f"b{number}" for number in range(4000)))
    central = s.central(stuck, lively, zones=[zone("deaf", "*"), zone("host", "c")])
    stuck.flowing.clear()
    stuck.change([])
    deaf, silent, halting = central.associate("deaf"), central.host().dial(), central.host().dial()
    for _ in range(8):
        deaf.admin.submit(command.get_log(Log.DISCOVERY, 4 << 20))
    halting.send(bytes(pdu.ic_req())[:50])
    idle = central.host().discover(kato=1000)

    association, start = central.associate(), time.monotonic()
    await_notice(association, lambda: lively.change([entry("c")]))
    equal(names(association), ["c"])
    assert time.monotonic() - start < 9, "it has waited for a time-out"
    for connection in idle.admin, silent, halting:
        connection.wait_closed()
    wait_until(lambda: "it does not answer" in str(central.status()["targets"]), "the loss")


@case
def each_limit_has_a_quick_refusal(s):
    liar = s.target("a")
    central = s.central(liar, **NETWORKS)
    liar.claimed_records = 16_385
    liar.change([])
    wait_until(lambda: "more than 16384" in str(central.status()["targets"]), "the refusal")

    for _ in range(64):
        central.associate(source=FRIEND)
    central.host(source=FRIEND).dial().wait_closed()
    central.associate(source=OTHER_FRIEND)

    for first in range(1, 1024, 33):
        equal(central.kickstart(*(record(("127.0.0.9", first + n)) for n in range(33))), ACCEPTED)
    equal(central.kickstart(record(("127.0.0.9", 2000))), NO_RESOURCES)

    queue = central.associate().admin
    queue.fails(command.get_log(Log.DISCOVERY, 132 << 20), Status.INVALID_FIELD)
    queue.fails(information(REGISTER, *[HostEntry("host")] * 7), Status.INVALID_FIELD)
    queue.connection.send(pdu.capsule_cmd(bytes(64))._replace(plen=1 << 31))
    try:
        queue.step()
    except Terminated as termination:
        equal((termination.fes, termination.fei), (1, 4))
    else:
        raise AssertionError("the connection goes on")
    counters = central.status()["counters"]
    equal((counters["refused_connections"], counters["protocol_errors"]), (1, 1))


@case
def damaged_pdus_end_only_their_own_connection(s):
    central = s.central(s.target("a"))
    bystander = central.associate()
    commands = (
        command.get_log(Log.DISCOVERY, 2048),
        information(REGISTER, HostEntry("host", label="l")),
    )
    for each in commands:
        for index in [*range(72), *range(72, 72 + len(each.data), 97)]:
            host = central.host()
            queue = host.discover().admin
            sent = bytearray(bytes(queue.prepare(each).capsule))
            sent[index] ^= 0xFF
            with suppress(Closed):
                queue.connection.send(bytes(sent))
            host.close()
    equal(names(bystander), ["a"])
    assert "panicked" not in central.log.read_text()


@case
def what_peers_send_stays_plain_text(s):
    central = s.central(s.target("a\x1b[2J"), options=["--metrics", "127.0.0.1:9420"])
    name = 'h\x1b[2J"\n\u202e'
    association = central.associate(name)
    association.admin.ok(information(REGISTER, HostEntry(name, label="\x07"), name=b"\x9b"))
    await_names(association, ["a\x1b[2J"])
    with build_opener(ProxyHandler({})).open("http://127.0.0.1:9420/metrics") as response:
        metrics = response.read().decode()
    status = central.status()
    for text in (
        central.ask("status"),
        json.dumps(status, ensure_ascii=False),
        metrics,
        central.log.read_text(),
    ):
        assert text.isascii() and text.replace("\n", "").isprintable(), text
    equal(status["hosts"][0]["nqn"], r'h\x1b[2J"\x0a\xe2\x80\xae')
    for line in "rnvmet_cdc_hosts 1", "rnvmet_cdc_entries 1", "rnvmet_cdc_host_registrations 1":
        assert line in metrics.splitlines() and line in central.ask("metrics").splitlines()
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)


def run(function):
    with Setting() as setting:
        function(setting)


cases = tap.select(sys.argv[1:])
os.unshare(os.CLONE_NEWNET)
for words in (
    "link set lo up",
    *(f"address add {ip} dev lo" for ip in (FRIEND, OTHER_FRIEND, STRANGER)),
):
    subprocess.run(["ip", *words.split()], check=True)
resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))
with TemporaryDirectory() as staged:
    subprocess.run([CHECKOUT / "tools/vm/stage-ctl", staged], check=True)
    PROGRAM = str(Path(staged, "rnvmetctl"))
    passed = tap.run(cases, run)
sys.exit(0 if passed else 1)

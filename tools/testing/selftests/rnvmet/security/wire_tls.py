#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""TLS (NVMe/TCP 1.1 §3.6.1) from a host that can say anything.

wire_tls_offers.py has the choice of versions, suites and groups, and tls.sh has the Linux host.
"""

import errno
import socket
import sys
from contextlib import closing

from lib.initiator import command, pdu, tls
from lib.initiator.agent import Agent
from lib.initiator.codes import DISCOVERY_NQN, Status
from lib.initiator.dhchap import NEW_PSK, REPLACE_PSK, Reason, Secret
from lib.initiator.fixture import SUBNQN, noise, waits
from lib.initiator.member import Member, assert_refused
from lib.initiator.tap import case, equal, trying
from lib.initiator.tls import Handshake, Psk, TlsHost, alerts_until_closed, send_record
from lib.initiator.tls_fixture import (
    PERMITTED,
    assert_handshake_fails,
    main,
    one_log_line,
    retained,
    round_trip,
    secure,
    tls_case,
)

CLOSE_NOTIFY, UNEXPECTED_MESSAGE, BAD_RECORD_MAC, DECODE_ERROR, INTERNAL_ERROR = 0, 10, 20, 50, 80
INVALID = Status.CONNECT_INVALID_PARAMETERS
BLAMES_SUBNQN, BLAMES_HOSTNQN = 1 << 16 | 256, 1 << 16 | 512


def assert_ends_silently(host, data):
    connection = host.dial()
    connection.send(data)
    connection.wait_closed()


def advertised(host):
    entry = host.discover().discovery_log().entries()[0]
    return entry.sectype, entry.treq & 3


@case
def a_disabled_port_closes_on_a_client_hello(target):
    equal(advertised(target.host), (0, 0))
    connection = target.host.dial()
    connection.send(Handshake(connection, Psk("nobody", noise(32))).flight())
    connection.wait_closed()


@case
def a_port_without_tls_cannot_require_it(target):
    target.export.remove()
    target.port.set(addr_treq="required")
    try:
        target.port.link("subsystems", target.subsystem)
    except OSError as error:
        equal(error.errno, errno.EOPNOTSUPP)
    else:
        raise AssertionError("the port started")


@tls_case(PERMITTED)
def a_permitting_port_takes_both(target):
    equal(advertised(target.host), (2, 2))
    undecided = target.host.dial()
    round_trip(target.host.associate().io_queue())
    equal(undecided.has_input(0.1), False)
    round_trip(secure(target.host).associate().io_queue())
    assert_ends_silently(target.host, b"GET / HTTP/1.1\r\n\r\n")


@tls_case()
def a_requiring_port_takes_only_tls(target):
    equal(advertised(TlsHost(target.host, retained(target.host, DISCOVERY_NQN))), (2, 1))
    host = secure(target.host)
    with one_log_line(target, "requires TLS"):
        assert_ends_silently(target.host, pdu.ic_req())
    hello = Handshake(target.host.dial(), host.psk).flight()
    assert_ends_silently(target.host, bytes(pdu.ic_req()) + hello)
    round_trip(host.associate().io_queue())


@tls_case()
def batches_and_odd_records_carry_data(target):
    queue = secure(target.host).associate().io_queue(digests=pdu.HDGSTF, sqsize=127)
    round_trip(queue, 512 << 10)
    blocks = [noise(4096) for _ in range(96)]
    for done in queue.execute_all([command.write(8 * n, b) for n, b in enumerate(blocks)], 96):
        done.expect(Status.SUCCESS)
    # More than the socket takes, so that the target has to wait for room in mid-record.
    reads = [queue.submit(command.read(0, 96 * 4096)) for _ in range(16)]
    for request in reads:
        equal(queue.wait(request).data, b"".join(blocks))

    request = queue.prepare(command.write(0, blocks[1][:512]))
    capsule = bytes(request.capsule)
    for at in range(0, len(capsule), 7):
        queue.connection.send(capsule[at : at + 7])
    queue.wait(request).expect(Status.SUCCESS)
    equal(target.disk.read(0, 512), blocks[1][:512])


@tls_case()
def padded_and_empty_records_carry_data(target):
    queue, data = secure(target.host).associate().io_queue(), noise(8192)
    request = queue.prepare(command.write(0, data))
    capsule, application_data = bytes(request.capsule), b"\x17"
    # The kernel appends the content type, and one of 0 is the last byte of padding.
    send_record(queue.connection, 0, capsule[:5000] + application_data + bytes(300))
    send_record(queue.connection, 0, application_data)
    queue.connection.send(capsule[5000:])
    queue.wait(request).expect(Status.SUCCESS)
    equal(target.disk.read(0, len(data)), data)


@tls_case()
def one_record_carries_many_responses(target):
    queue = secure(target.host).associate().io_queue()

    def received():
        info = queue.connection.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)
        return int.from_bytes(info[128:], sys.byteorder)  # tcpi_bytes_received

    before = received()
    refused = queue.execute_all([command.Command(0xFE, 1)] * 30, 30)
    equal({done.status for done in refused}, {Status.INVALID_OPCODE})
    # A response has 24 bytes, and a record adds 22.
    equal(received() - before, 30 * 24 + 22)


@waits
@tls_case(PERMITTED)
def a_key_opens_only_its_own_host_and_subsystem(target):
    other = target.tree.subsystem(f"{target.subsystem.name}2")
    target.port.link("subsystems", other)
    host, neighbour = secure(target.host), secure(target.new_host())
    association = neighbour.associate()

    queue = host.open()
    for connect, blamed in (
        (neighbour.connect_command(), BLAMES_HOSTNQN),
        (association.connect_command(), BLAMES_HOSTNQN),
        (command.connect(host.nqn[:-1], host.nqn, host.hostid), BLAMES_SUBNQN),
        (command.connect(other.name, host.nqn, host.hostid), BLAMES_SUBNQN),
        (command.connect(DISCOVERY_NQN, host.nqn, host.hostid), BLAMES_SUBNQN),
        (command.connect(target.subsystem.name, host.nqn[:-1], host.hostid), BLAMES_HOSTNQN),
    ):
        equal(queue.fails(connect, INVALID).result, blamed)
    queue.ok(host.connect_command())

    # Nor does the lack of a key: the association's I/O queues need TLS as its admin queue did.
    target.host.open().fails(association.connect_command(), INVALID)
    round_trip(association.io_queue())


@waits
@tls_case()
def a_key_does_not_replace_the_allow_list_or_a_secret(target):
    member = Member(target)
    stranger = secure(target.host)
    stranger.open().fails(stranger.connect_command(), Status.CONNECT_INVALID_HOST)
    member.host = secure(member.host)
    round_trip(member.io_queue(member.associate()))
    for sc_c in (NEW_PSK, REPLACE_PSK):
        assert_refused(member.connect(sc_c)[1].run(0, 1), Reason.CONCATENATION_MISMATCH)


@tls_case()
def unknown_wrong_and_malformed_keys_are_refused(target):
    host = secure(target.host)
    queue = host.associate().io_queue()
    with one_log_line(target, "unknown identity"):
        error = assert_handshake_fails(target.host, Psk.derive("R", host.nqn, SUBNQN, noise(32)))
    equal(getattr(error, "reason", error), "TLSV1_ALERT_UNKNOWN_PSK_IDENTITY")
    assert_handshake_fails(target.host, host.psk._replace(key=noise(32)))
    with one_log_line(target, "not that of an NVMe PSK"):
        nameless = Handshake(target.host.dial(), Psk("some name", noise(32)).retain()).run()
        alerts_until_closed(nameless.connection)

    tls.keyctl("unlink", str(host.psk.serial), "%:.nvme")
    assert_handshake_fails(target.host, host.psk)
    round_trip(queue)


@tls_case()
def a_stalled_handshake_ends_while_others_go_on(target):
    host = secure(target.host)
    with one_log_line(target, "timed out"):
        stalled = target.host.dial()
        stalled.send(Handshake(stalled, host.psk).flight()[:20])
        round_trip(host.associate().io_queue())
        stalled.wait_closed()


@tls_case(PERMITTED, daemon=False)
def a_missing_tlshd_ends_only_that_connection(target):
    with one_log_line(target, "tlshd is not running"):
        assert_handshake_fails(target.host, retained(target.host))
    round_trip(target.host.associate().io_queue())


@tls_case(PERMITTED, daemon=False)
def a_deaf_agent_holds_up_nothing(target):
    with closing(Agent()) as agent:
        # More than the kernel lets wait for an agent.
        waiting = [target.host.dial() for _ in range(55)]
        for connection in waiting:
            connection.send(bytes([tls.HANDSHAKE]))
        agent.await_request()
        with agent.accept():
            round_trip(target.host.associate().io_queue())
            target.export.remove()
            for connection in waiting:
                connection.wait_closed()


@tls_case(PERMITTED)
def pdus_within_a_handshake_are_never_answered(target):
    psk = retained(target.host)
    for finish in (False, True):
        handshake = Handshake(target.host.dial(), psk)
        connection, received = handshake.connection, b""
        connection.send(handshake.flight())
        finished = handshake.flight()
        connection.send(pdu.ic_req(), finished if finish else b"")
        try:
            while data := connection.socket.recv(4096):
                received += data
        except ConnectionResetError:
            pass
        equal(received, b"")


@tls_case(PERMITTED)
def clear_text_after_a_handshake_gets_an_alert(target):
    psk = retained(target.host)
    for data, alert, cause in (
        (bytes(pdu.ic_req()), DECODE_ERROR, "not a TLS record"),
        (b"\x17\3\3\0\x91" + bytes(pdu.ic_req()) + bytes(17), BAD_RECORD_MAC, "integrity"),
    ):
        with one_log_line(target, cause):
            connection = Handshake(target.host.dial(), psk).run((tls.RECEIVE,)).connection
            connection.send(data)
            equal(alerts_until_closed(connection), [alert])


@tls_case()
def control_records_end_the_connection_and_are_never_pdus(target):
    host = secure(target.host)
    before, write = target.disk.read(0, 512), command.write(0, noise(512))
    association = host.associate(cattr=8)
    for qid, (content_type, content, alerts) in enumerate(
        (
            (tls.ALERT, b"\1\0", [CLOSE_NOTIFY]),
            (tls.ALERT, b"\2\x28", []),
            (tls.HANDSHAKE, b"\x18\0\0\1\1", [INTERNAL_ERROR]),
            (tls.HANDSHAKE, None, [UNEXPECTED_MESSAGE]),
            (tls.ALERT, None, [UNEXPECTED_MESSAGE]),
            (tls.CHANGE_CIPHER_SPEC, None, [UNEXPECTED_MESSAGE]),
        ),
        1,
    ):
        queue = association.io_queue(qid)
        send_record(queue.connection, content_type, content or bytes(queue.prepare(write).capsule))
        with trying(f"record {content_type} with {content}"):
            equal(alerts_until_closed(queue.connection), alerts)
    equal(target.disk.read(0, 512), before)

    # One that arrives together with data brings no wake-up of its own.
    queue = association.io_queue(9)
    queue.connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
    queue.connection.send(bytes(queue.prepare(write).capsule)[:40])
    send_record(queue.connection, tls.HANDSHAKE, b"\x18\0\0\1\0")
    queue.connection.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
    equal(alerts_until_closed(queue.connection), [INTERNAL_ERROR])


@tls_case()
def the_target_says_close_notify(target):
    admin = secure(target.host).associate().admin
    target.export.remove()
    equal(alerts_until_closed(admin.connection), [CLOSE_NOTIFY])


def generate(member, transaction):
    return Psk.derive("G", *member.names, transaction.run().generated_psk())


def associate_without_authentication(member, psk):
    host = TlsHost(member.host, psk)
    equal(host.open().ok(host.connect_command()).result >> 16, 0)
    return host.associate()


@tls_case(PERMITTED)
def a_generated_psk_stands_for_authentication(target):
    member = Member(target)
    psk = generate(member, member.connect(NEW_PSK)[1])
    association = associate_without_authentication(member, psk)
    queue = association.host.open()
    equal(queue.ok(association.connect_command()).result >> 16, 0)
    round_trip(queue)
    member.host.open().fails(association.connect_command(2), INVALID)

    other = Member(target).host
    equal(TlsHost(other, psk).open().fails(other.connect_command(), INVALID).result, BLAMES_HOSTNQN)


@tls_case(PERMITTED)
def a_replaced_psk_opens_nothing_new(target):
    member = Member(target, two_way=True, dhchap_dhgroup="ffdhe3072")
    old = generate(member, member.connect(NEW_PSK)[1])
    association = associate_without_authentication(member, old)
    first = association.io_queue(1)
    for _ in range(2):
        association.host.psk = generate(member, member.transaction(association.admin, REPLACE_PSK))
        assert_handshake_fails(member.host, old)
        old = association.host.psk
    round_trip(first)
    round_trip(association.io_queue(2))


@tls_case(PERMITTED)
def concatenation_has_its_place(target):
    member = Member(target)
    assert_refused(member.connect(REPLACE_PSK)[1].run(0, 1), Reason.CONCATENATION_MISMATCH)
    on_io_queue = member.connect_io(member.associate())
    on_io_queue.sc_c = NEW_PSK
    assert_refused(on_io_queue.run(0, 1), Reason.CONCATENATION_MISMATCH)

    guessing = member.connect(NEW_PSK)[1]
    guessing.secret = Secret(noise(32))
    assert_refused(guessing.run(0, 3), Reason.FAILED)
    assert_handshake_fails(member.host, Psk.derive("G", *member.names, guessing.generated_psk()))

    psk = generate(member, member.connect(NEW_PSK)[1])
    over_tls = member.transaction(associate_without_authentication(member, psk).admin, NEW_PSK)
    assert_refused(over_tls.run(0, 1), Reason.CONCATENATION_MISMATCH)


@tls_case(PERMITTED)
def a_new_secret_withdraws_the_psks_of_the_old(target):
    member = Member(target)
    psk = generate(member, member.connect(NEW_PSK)[1])
    queue = associate_without_authentication(member, psk).io_queue()
    member.configure()
    associate_without_authentication(member, psk)
    member.secret = Secret(noise(32))
    member.configure()
    assert_handshake_fails(member.host, psk)
    round_trip(queue)


main()

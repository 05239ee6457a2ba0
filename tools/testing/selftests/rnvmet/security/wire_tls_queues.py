#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""How I/O queues with TLS join and leave their association (NVMe/TCP 1.1 §3.6.1.4)."""

from lib.initiator.dhchap import NEW_PSK, REPLACE_PSK
from lib.initiator.member import Member
from lib.initiator.refusal import CNTLID, invalid
from lib.initiator.tap import trying
from lib.initiator.tls import ALERT, Psk, TlsHost, send_record
from lib.initiator.tls_fixture import PERMITTED, main, retained, round_trip, secure, tls_case

CLOSE_NOTIFY, INTERNAL_ERROR = b"\1\0", b"\2\x50"


def generate(member, transaction=None):
    transaction = transaction or member.connect(NEW_PSK)[1]
    return Psk.derive("G", *member.names, transaction.run().generated_psk())


@tls_case(PERMITTED)
def io_queues_use_the_generated_psk_of_their_admin_queue(target):
    member = Member(target)
    own, other = (TlsHost(member.host, generate(member)) for _ in range(2))
    association = own.associate()
    for host in other, TlsHost(member.host, retained(member.host)):
        with trying(host.psk.identity):
            invalid(host, association.connect_command(), CNTLID)
    round_trip(association.io_queue())


@tls_case()
def a_retained_psk_may_change_under_an_association_unless_strict(target):
    for strict in 0, 1:
        target.export.remove()
        target.port.set(param_strict=strict)
        target.export = target.port.link("subsystems", target.subsystem)
        association, renewed = secure(target.host).associate(), secure(target.host)
        round_trip(association.io_queue(1))
        if strict:
            invalid(renewed, association.connect_command(2), CNTLID)
        else:
            renewed.open().ok(association.connect_command(2))


@tls_case(PERMITTED)
def a_generated_psk_opens_no_queue_of_another_association(target):
    member = Member(target)
    generated = TlsHost(member.host, generate(member))
    invalid(generated, member.associate().connect_command(), CNTLID)
    member.host = secure(member.host)
    invalid(generated, member.associate().connect_command(), CNTLID)


@tls_case(PERMITTED)
def a_channel_from_before_a_replacement_still_connects(target):
    member = Member(target)
    association = TlsHost(member.host, generate(member)).associate()
    queue = association.host.open()
    generate(member, member.transaction(association.admin, REPLACE_PSK))
    queue.ok(association.connect_command())
    round_trip(queue)


@tls_case()
def an_orderly_close_frees_one_queue(target):
    association = secure(target.host).associate()
    other = association.io_queue(2)
    for says_goodbye in True, False:
        queue = association.io_queue(1)
        round_trip(queue)
        if says_goodbye:
            send_record(queue.connection, ALERT, CLOSE_NOTIFY)
        queue.close()
    queue = association.io_queue(1)
    round_trip(other)
    send_record(queue.connection, ALERT, INTERNAL_ERROR)
    other.wait_closed()


main()

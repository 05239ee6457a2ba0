#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Connections are cut at every stage of an association, while a Linux host verifies its I/O.

A session runs again and again, and is cut in each of its messages in turn: before it, within its
header, in its middle, before its last byte, and without waiting for the answer.
"""

# selftest-timeout: 1500

import itertools
from contextlib import suppress

from lib.bystander import assert_nothing_is_left, bystander
from lib.initiator import command, pdu, tls
from lib.initiator.codes import Status
from lib.initiator.connection import Connection
from lib.initiator.fixture import SUBNQN, main, noise
from lib.initiator.member import Member
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, one_of, trying
from lib.initiator.tcp import TcpHost

PLACES = (lambda n: 0), (lambda n: 5), (lambda n: n // 2), (lambda n: n - 1), (lambda n: n)
LENGTH = 4096


class Cut(Exception):
    pass


class Scissors:
    """Lets `messages` pass, and of the next only as much as `place` says."""

    def __init__(self, messages, place, close):
        self.messages, self.place, self.close = messages, place, close

    def attach(self, connection):
        send = connection.send

        def send_or_cut(*parts):
            message = b"".join(map(bytes, parts))
            self.messages -= 1
            if self.messages >= 0:
                return send(message)
            send(message[: self.place(len(message))])
            self.close(connection)
            raise Cut

        connection.send = send_or_cut
        return connection


class CutHost(TcpHost):
    scissors = None

    def dial(self):
        return self.scissors.attach(super().dial())


class Writes:
    """Follows what the start of the disk may hold. A write lands whole or not at all."""

    def __init__(self, disk):
        self.disk = disk
        self.allowed = [disk.read(0, LENGTH)]

    def attempt(self, data, run):
        self.allowed.append(data)
        run(data)
        self.allowed = [data]

    def settle(self):
        found = self.disk.read(0, LENGTH)
        one_of(found, *self.allowed)
        self.allowed = [found]


def write_both_ways(queue, writes):
    def in_capsule(data):
        queue.ok(command.write(0, data), in_capsule=True)

    def in_two_parts(data):
        request = queue.submit(command.write(0, data), in_capsule=False, hold=True)
        for part in queue.data_pdus(queue.next_r2t(request), [LENGTH // 2]):
            queue.connection.send(part)
        queue.wait(request).expect(Status.SUCCESS)

    writes.attempt(noise(LENGTH), in_capsule)
    writes.attempt(noise(LENGTH), in_two_parts)


def swap(queue, writes):
    def fused(data):
        halves = command.compare_and_write(0, writes.allowed[0], data)
        for request in [queue.submit(half) for half in halves]:
            queue.wait(request).expect(Status.SUCCESS)

    writes.attempt(noise(LENGTH), fused)


def controllers():
    with open("/sys/kernel/debug/rnvmet/objects") as objects:
        return int(dict(line.split() for line in objects)["controllers"])


def is_cut(host, scissors, session, writes):
    """Runs the session once, and returns when the bystander's is the only controller."""
    host.scissors = scissors
    with suppress(Cut):
        session(writes)
    host.close()
    wait_until(lambda: controllers() == 1, "the controller to go")
    writes.settle()
    return scissors.messages < 0


def cut_everywhere(target, host, session, least_messages):
    writes, cuts = Writes(target.disk), 0
    ways = list(itertools.product(PLACES, (Connection.close, Connection.reset)))
    with bystander(target.port):
        for messages, (place, close) in ((n, way) for n in itertools.count() for way in ways):
            with trying(f"message {messages}, byte {place(100)} of 100, {close.__name__}"):
                if not is_cut(host, Scissors(messages, place, close), session, writes):
                    break
            cuts += 1
    print(f"# {cuts} cuts in {messages} messages")
    assert messages >= least_messages
    assert_nothing_is_left(target)


def new_host(address):
    return CutHost("nqn.2026-01.org.example:cut", noise(16), SUBNQN, address)


@case
def from_connect_to_shutdown(t):
    host = new_host(t.address())

    def session(writes):
        association = host.associate()
        association.admin.submit(command.async_event_request())
        queue = association.io_queue()
        write_both_ways(queue, writes)
        swap(queue, writes)
        # Large, so that a cut finds the target sending.
        reads = [queue.submit(command.read(0, 256 << 10)) for _ in range(2)]
        queue.ok(command.flush())
        for request in reads:
            equal(queue.wait(request).data[:LENGTH], writes.allowed[0])
        association.shut_down()

    cut_everywhere(t, host, session, 18)


@case
def with_digests(t):
    host = new_host(t.address())

    def session(writes):
        write_both_ways(host.associate().io_queue(digests=pdu.BOTH_DIGESTS), writes)

    cut_everywhere(t, host, session, 10)


@case
def during_authentication(t):
    member = Member(t, two_way=True)
    member.host = CutHost(member.host.nqn, member.host.hostid, SUBNQN, t.address())

    def session(_):
        member.io_queue(member.associate())

    cut_everywhere(t, member.host, session, 16)


@case
def during_and_under_tls(t):
    address = t.address(1)
    t.new_port(address, addr_tsas="tls1.3", addr_treq="required")
    host = new_host(address)
    psk = tls.Psk.derive("R", host.nqn, SUBNQN, noise(32)).retain()
    try:
        with tls.tlshd():
            cut_everywhere(t, host, lambda _: tls.TlsHost(host, psk).associate(), 6)
    finally:
        tls.keyctl("clear", "%:.nvme")


if __name__ == "__main__":
    main()

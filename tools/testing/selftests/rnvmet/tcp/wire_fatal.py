#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Fatal transport errors (NVMe/TCP 1.1 §3.5.1, §3.6.2.5)."""

import errno
import random
import socket

from lib.initiator import command, pdu
from lib.initiator.codes import ADMIN_IN_CAPSULE_LIMIT, Fatal, PduType
from lib.initiator.command import Command
from lib.initiator.connection import Terminated
from lib.initiator.fixture import main, noise
from lib.initiator.pdu import BOTH_DIGESTS, DATA_DIGEST, HEADER_DIGEST, Pdu
from lib.initiator.queue import Closed
from lib.initiator.system import PATIENCE, wait_until
from lib.initiator.tap import case, equal, one_of, trying


def field(offset):
    return Fatal.INVALID_HEADER_FIELD, offset


TYPE, FLAGS, HLEN, PDO, PLEN = map(field, (0, 1, 2, 3, 4))
CCCID, TTAG, DATAO, DATAL = map(field, (8, 10, 12, 16))
SEQUENCE = Fatal.SEQUENCE_ERROR, 0
OUT_OF_RANGE = Fatal.OUT_OF_RANGE, 0
LIMIT = Fatal.LIMIT_EXCEEDED, 0
IN_COMMON_HEADER = TYPE, FLAGS, HLEN, PDO, PLEN


def terminates(connection, culprit, *errors, then=b""):
    """Sends `culprit` and expects a C2HTermReq with one of `errors`, and nothing after it."""
    header = culprit.header()
    with trying(header[:24].hex(" ")):
        connection.send(culprit, then)
        try:
            raise AssertionError(f"answered by PDU type {connection.receive().type}")
        except Terminated as request:
            error, echoed = (request.fes, request.fei), request.echoed
        one_of(error, *errors)
        if error in IN_COMMON_HEADER:
            # The rest may not have arrived, and a wrong HLEN may claim more than there is.
            assert 8 <= len(echoed) <= max(len(header), header[2])
            equal(echoed, bytes(culprit)[: len(echoed)])
        else:
            equal(echoed, header)
        connection.socket.shutdown(socket.SHUT_WR)
        connection.wait_closed()


def opened(t, digests=0):
    return t.host.open(digests=digests).connection


def io_queue(t, digests=0):
    return t.host.associate().io_queue(digests=digests)


def capsule(sent, digests=0):
    return pdu.capsule_cmd(sent.sqe(7, bool(sent.data)), sent.data, digests)


def solicit(t, length=2048, digests=0):
    """A connection on which a write waits for its data, and a maker of its H2CData."""
    queue = io_queue(t, digests)
    request = queue.submit(command.write(0, bytes(length)), in_capsule=False, hold=True)
    r2t = queue.next_r2t(request)

    def data(offset, size, cid=r2t.cid, ttag=r2t.ttag, **options):
        return pdu.h2c_data(cid, ttag, offset, noise(size), **{"digests": digests, **options})

    return queue.connection, r2t, data


@case
def ic_req_fields(t):
    good = pdu.ic_req()
    for culprit, error in (
        (good._replace(hlen=127), HLEN),
        (good._replace(hlen=24), HLEN),
        (good._replace(plen=127), PLEN),
        (good._replace(plen=132), PLEN),
        (good._replace(plen=0xFFFFFFFF), PLEN),
        (pdu.ic_req(hpda=32), field(10)),
        (pdu.ic_req(hpda=255), field(10)),
    ):
        terminates(t.host.dial(), culprit, error)


@case
def ic_req_format_version(t):
    for pfv in 1, 0x100:
        terminates(t.host.dial(), pdu.ic_req(pfv=pfv), (Fatal.UNSUPPORTED_PARAMETER, 8))


@case
def kickstart_discovery(t):
    kickstart = pdu.ic_req()._replace(flags=pdu.KDCONN)
    terminates(t.host.dial(), kickstart, (Fatal.UNSUPPORTED_PARAMETER, 1))
    terminates(opened(t), Pdu(PduType.KD_REQ, bytes(4), bytes(296)), TYPE, SEQUENCE)


@case
def ic_req_comes_first_and_once(t):
    terminates(t.host.dial(), capsule(t.host.connect_command()), SEQUENCE)
    terminates(t.host.dial(), pdu.h2c_data(0, 0, 0, bytes(128)), SEQUENCE)
    terminates(opened(t), pdu.ic_req(), SEQUENCE)
    terminates(t.host.associate().admin.connection, pdu.ic_req(), SEQUENCE)


@case
def pdu_type(t):
    for kind in 0x01, 0x03, 0x05, 0x07, 0x09, 0x0B, 0x08, 0x0C, 0xFE, 0xFF:
        culprit = Pdu(kind, bytes(120 if kind == PduType.IC_RESP else 16))
        terminates(opened(t), culprit, TYPE)
    terminates(t.host.dial(), Pdu(PduType.IC_RESP, bytes(120)), TYPE)


@case
def capsule_header_length(t):
    for hlen in 0, 7, 24, 71, 73, 255:
        terminates(opened(t), capsule(command.keep_alive())._replace(hlen=hlen), HLEN)


@case
def capsule_data_offset(t):
    connect = t.host.connect_command()
    for digests, pdo in (0, 0), (0, 68), (0, 74), (HEADER_DIGEST, 72):
        terminates(opened(t, digests), capsule(connect, digests)._replace(pdo=pdo), PDO)
    short = capsule(connect._replace(data=bytes(16)))
    terminates(opened(t), short._replace(pdo=252), PDO, PLEN)


@case
def capsule_length(t):
    for digests, plen in (0, 0), (0, 8), (0, 71), (HEADER_DIGEST, 72):
        culprit = capsule(command.keep_alive(), digests)._replace(plen=plen)
        terminates(opened(t, digests), culprit, PLEN)
    # Too short for the data digest that it announces.
    culprit = capsule(t.host.connect_command(), DATA_DIGEST)._replace(plen=74)
    terminates(opened(t, DATA_DIGEST), culprit, PLEN)


@case
def capsule_too_large(t):
    association = t.host.associate()
    room = association.identify().ioccsz * 16 - 64
    too_much = capsule(command.write(0, bytes(room + 512)))
    terminates(association.io_queue().connection, too_much, PLEN, LIMIT)
    too_much = capsule(Command(0xC1, data=bytes(ADMIN_IN_CAPSULE_LIMIT + 4)))
    terminates(t.host.associate().admin.connection, too_much, PLEN, LIMIT)
    terminates(opened(t), too_much, PLEN, LIMIT)
    endless = capsule(t.host.connect_command())._replace(plen=0xFFFFFFFC)
    terminates(opened(t), endless, PLEN, LIMIT)


@case
def lowest_offset_is_reported(t):
    good = capsule(t.host.connect_command())
    terminates(opened(t), good._replace(flags=pdu.HDGSTF, hlen=70, pdo=3, plen=9), FLAGS)
    terminates(opened(t), good._replace(hlen=70, pdo=3, plen=9), HLEN)
    terminates(opened(t), good._replace(pdo=3, plen=0xFFFFFFFC), PDO)
    terminates(t.host.dial(), pdu.ic_req(hpda=32)._replace(plen=0), PLEN)


@case
def digest_flags(t):
    for negotiated in range(4):
        for sent in set(range(4)) - {negotiated}:
            terminates(opened(t, negotiated), capsule(t.host.connect_command(), sent), FLAGS)
    for negotiated, sent in (0, 1), (0, 2), (3, 1), (3, 2):
        connection, _, data = solicit(t, 512, negotiated)
        terminates(connection, data(0, 512, digests=sent), FLAGS)


@case
def header_digest(t):
    before = t.disk.read(0, 512)
    connection, _, data = solicit(t, 512, BOTH_DIGESTS)
    for where, good in (
        (connection, data(0, 512)),
        (io_queue(t, HEADER_DIGEST).connection, capsule(command.write(0, noise(512)), 1)),
    ):
        received = int.from_bytes(pdu.digest(good.header(), corrupt=True), "little")
        culprit = good._replace(bad_header_digest=True)
        terminates(where, culprit, (Fatal.HEADER_DIGEST_ERROR, received))
    equal(t.disk.read(0, 512), before)


@case
def h2c_data_tags(t):
    connection, r2t, data = solicit(t)
    terminates(connection, data(0, 2048, ttag=r2t.ttag ^ 1), TTAG)
    connection, r2t, data = solicit(t)
    terminates(connection, data(0, 2048, ttag=r2t.ttag ^ 0xFF00), TTAG)
    connection, r2t, data = solicit(t)
    terminates(connection, data(0, 2048, cid=r2t.cid ^ 1), CCCID)


@case
def h2c_data_unsolicited(t):
    for ttag in 0, 1:
        stray = pdu.h2c_data(0, ttag, 0, bytes(512))
        terminates(opened(t), stray, TTAG)
        terminates(io_queue(t).connection, stray, TTAG)


@case
def h2c_data_after_the_last(t):
    for flags in 0, pdu.LAST_PDU:
        for tag_is_reused in False, True:
            queue = io_queue(t)
            request = queue.submit(command.write(0, noise(512)), in_capsule=False, hold=True)
            (last,) = queue.data_pdus(queue.next_r2t(request))
            queue.connection.send(last)
            queue.wait(request)
            if tag_is_reused:
                queue.withhold(command.write(0, noise(512)))
            terminates(queue.connection, last._replace(flags=flags), SEQUENCE)


@case
def h2c_data_right_behind_the_last(t):
    disk = t.mapped_disk()
    t.tree.namespace(t.subsystem, 2, disk.path)
    queue = io_queue(t)
    with disk.suspended():
        request = queue.submit(command.write(0, noise(512), nsid=2), in_capsule=False, hold=True)
        (last,) = queue.data_pdus(queue.next_r2t(request))
        queue.connection.send(last)
        terminates(queue.connection, last._replace(flags=0), SEQUENCE)


@case
def h2c_data_out_of_order(t):
    connection, _, data = solicit(t)
    terminates(connection, data(1024, 1024), SEQUENCE)
    for offset in 0, 508, 516:
        connection, _, data = solicit(t)
        connection.send(data(0, 512, last=False))
        terminates(connection, data(offset, 512, last=False), SEQUENCE)


@case
def h2c_data_out_of_range(t):
    before = t.disk.read(0, 4096)
    for offset, size in (0, 2052), (2048, 4), (0xFFFFFFFC, 8):
        connection, _, data = solicit(t)
        terminates(connection, data(offset, size), OUT_OF_RANGE)
    connection, _, data = solicit(t)
    connection.send(data(0, 1024, last=False))
    terminates(connection, data(1024, 1028), OUT_OF_RANGE)
    equal(t.disk.read(0, 4096), before)


@case
def h2c_data_above_the_limit(t):
    connection, _, data = solicit(t, 1 << 20)
    size = connection.maxh2cdata + 4
    terminates(connection, data(0, 4, datal=size, last=False)._replace(plen=24 + size), LIMIT)


@case
def h2c_data_lengths(t):
    for make, errors in (
        (lambda data: data(0, 2048)._replace(hlen=28), [HLEN]),
        (lambda data: data(0, 2048)._replace(pdo=20), [PDO]),
        (lambda data: data(0, 2048)._replace(pdo=0), [PDO]),
        (lambda data: data(0, 2048)._replace(plen=20), [PDO, PLEN]),
        (lambda data: data(0, 1024, datal=2048), [PLEN, DATAL]),
        (lambda data: data(0, 2048, datal=1024, last=False), [PLEN, DATAL]),
        (lambda data: data(0, 1022, last=False), [PLEN, DATAL]),
        (lambda data: data(0, 0, last=False)._replace(pdo=24), [PLEN, DATAL]),
        (lambda data: data(2, 1024, last=False), [DATAO, SEQUENCE]),
    ):
        connection, _, data = solicit(t)
        terminates(connection, make(data), *errors)


@case
def h2c_data_last_flag(t):
    for size, last in (1024, True), (2048, False):
        connection, _, data = solicit(t)
        terminates(connection, data(0, size, last=last), FLAGS, SEQUENCE)


@case
def nothing_is_processed_after_the_error(t):
    before = t.disk.read(0, 512)
    following = bytes(capsule(command.write(0, noise(512)))) * 40
    terminates(io_queue(t).connection, Pdu(0x08, bytes(16)), TYPE, then=following)
    equal(t.disk.read(0, 512), before)


@case
def termination_waits_for_a_pdu_boundary(t):
    """The initiator would take a C2HTermReq inside C2HData for data, and lose its framing."""
    queue = io_queue(t)
    for _ in range(12):
        queue.submit(command.read(0, 1 << 20))
    assert queue.has_input(PATIENCE)
    queue.connection.send(Pdu(0x08, bytes(16)))
    try:
        while True:
            queue.step()
    except Terminated as termination:
        equal((termination.fes, termination.fei), TYPE)


@case
def reset_when_the_request_cannot_be_sent(t):
    """The host reads nothing. Stopping the port spares the test the target's 30 seconds."""
    association = t.host.associate()
    queue, sibling = association.io_queue(1), association.io_queue(2)
    for _ in range(12):
        queue.submit(command.read(0, 1 << 20))
    assert queue.has_input(PATIENCE)
    queue.connection.send(Pdu(0x08, bytes(16)))
    sibling.wait_closed()
    t.export.remove()
    pending = queue.connection.socket.getsockopt
    wait_until(lambda: pending(socket.SOL_SOCKET, socket.SO_ERROR) == errno.ECONNRESET, "a reset")


@case
def host_terminates(t):
    request = pdu.h2c_term_req(Fatal.SEQUENCE_ERROR, echoed=bytes(24))
    for connection, sent in (
        (t.host.dial(), request),
        (opened(t), request._replace(data=bytes(128))),
        (opened(t), request._replace(data=b"")),
        (io_queue(t, BOTH_DIGESTS).connection, request),
        (opened(t), request._replace(plen=153)),
        (opened(t), request._replace(plen=0xFFFFFFFF)),
        (opened(t), request._replace(plen=23)),
    ):
        with trying(sent.header().hex(" ")):
            connection.send(sent)
            connection.wait_closed()


@case
def only_the_guilty_association_ends(t):
    bystanders = [host.associate() for host in (t.host, t.new_host())]
    queues = [bystander.io_queue() for bystander in bystanders]
    association = t.host.associate()
    sibling = association.io_queue(2)
    terminates(association.io_queue(1).connection, Pdu(0xFF, bytes(16)), TYPE)
    sibling.wait_closed()
    for bystander, queue in zip(bystanders, queues, strict=True):
        queue.ok(command.read(0, 512))
        assert not bystander.has_failed()


@case
def damaged_streams(t):
    """Whatever the damage, what comes back is well-formed and others are served."""
    generator = random.Random(3)
    bystander = io_queue(t)
    for _ in range(40):
        connection, _, data = solicit(t, 1024)
        parts = [capsule(command.read(0, 512)), data(0, 512, last=False), data(512, 512)]
        parts.insert(generator.randrange(3), capsule(command.write(8, noise(512))))
        streams = [bytearray(bytes(part)) for part in parts]
        for _ in range(generator.randint(1, 3)):
            victim = generator.choice(streams)
            victim[generator.randrange(victim[2] % 73 or 8)] = generator.randrange(256)
        with trying(b"|".join(stream[:24].hex().encode() for stream in streams)):
            connection.send(*streams)
            connection.socket.shutdown(socket.SHUT_WR)
            try:
                while True:
                    connection.receive()
            except Closed:
                bystander.ok(command.read(0, 512))


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""NVMe/TCP connection set-up and data transfer (NVMe/TCP 1.1 §3.1 to §3.3, §3.5.2)."""

import random
import time

from lib.initiator import command, pdu
from lib.initiator.codes import ADMIN_IN_CAPSULE_LIMIT, Property, Status
from lib.initiator.command import Command
from lib.initiator.fixture import main, noise
from lib.initiator.pdu import BOTH_DIGESTS, DATA_DIGEST, DDGSTF
from lib.initiator.tap import case, equal, trying
from lib.initiator.tcp import TcpQueue


def write_in_pieces(queue, lba, data, sizes):
    request = queue.submit(command.write(lba, data), in_capsule=False, hold=True)
    while request.solicited < len(data) or request.r2ts:
        queue.connection.send(*queue.data_pdus(queue.next_r2t(request), sizes))
    queue.wait(request).expect(Status.SUCCESS)


def send_split(connection, stream, cuts):
    """Sends each piece on its own, with a pause in which the target may read it."""
    for start, end in zip([0, *cuts], [*cuts, len(stream)], strict=True):
        connection.send(stream[start:end])
        time.sleep(0.001)


@case
def digest_algorithm(t):
    """The examples of RFC 3720 §B.4 vouch for the initiator, and it for the target."""
    equal(pdu.digest(bytes(32)).hex(), "aa36918a")
    equal(pdu.digest(bytes(range(32))).hex(), "4e79dd46")
    t.host.associate(digests=BOTH_DIGESTS).identify()


@case
def digests_are_negotiated(t):
    association = t.host.associate()
    for digests in range(4):
        queue = association.io_queue(digests + 1, digests=digests)
        equal(queue.connection.digests, digests)
        data = noise(5120)
        queue.ok(command.write(0, data[:512]), in_capsule=True)
        queue.ok(command.write(1, data[512:]), in_capsule=False)
        queue.ok(command.flush())
        equal(queue.ok(command.read(0, len(data))).data, data)


@case
def reserved_fields_are_ignored(t):
    connection = t.host.dial()
    request = pdu.ic_req(dgst=0xFC)
    connection.send(request._replace(specific=request.specific[:8] + noise(112), flags=0x7F, pdo=9))
    connection.receive_ic_resp()
    queue = TcpQueue(connection)
    connect = queue.prepare(t.host.associate().connect_command())
    connection.send(connect.capsule._replace(flags=0xFC))
    queue.wait(connect).expect(Status.SUCCESS)

    write = queue.submit(command.write(0, noise(512)), in_capsule=False, hold=True)
    (data,) = queue.data_pdus(queue.next_r2t(write))
    connection.send(data._replace(specific=data.specific[:12] + noise(4), flags=0xFC))
    queue.wait(write).expect(Status.SUCCESS)


@case
def every_host_alignment(t):
    """The initiator checks PDO and the padding of each PDU against HPDA."""
    data = noise(512)
    association = t.host.associate()
    for hpda in range(32):
        for header_digest in 0, 1:
            with trying(f"HPDA {hpda}, header digest {header_digest}"):
                digests = header_digest | (DATA_DIGEST if hpda % 3 == 1 else 0)
                queue = association.io_queue(
                    1 + 2 * hpda + header_digest, digests=digests, hpda=hpda
                )
                queue.ok(command.write(0, data), in_capsule=False)
                for completion in queue.execute_all([command.read(0, 512)] * 2):
                    equal(completion.data, data)


@case
def padding_before_data(t):
    association = t.host.associate()
    for digests in 0, BOTH_DIGESTS:
        queue = association.io_queue(digests + 1, digests=digests)
        for pad in 4, 52, 176:
            data = noise(1024)
            first = queue.prepare(command.write(0, data[:512]))
            queue.connection.send(first.capsule._replace(pad=noise(pad)))
            second = queue.submit(command.write(1, data[512:]), in_capsule=False, hold=True)
            pieces = queue.data_pdus(queue.next_r2t(second), [256])
            queue.connection.send(*(piece._replace(pad=noise(pad)) for piece in pieces))
            for request in first, second:
                queue.wait(request).expect(Status.SUCCESS)
            equal(queue.ok(command.read(0, 1024)).data, data)


@case
def capsule_without_data(t):
    """Hosts differ in what they put in PDO and DDGSTF when nothing follows the header."""
    queue = t.host.associate().io_queue(digests=BOTH_DIGESTS)
    for fields in {"pdo": 0}, {"pdo": 76}, {"flags": DDGSTF}:
        request = queue.prepare(command.flush())
        queue.connection.send(request.capsule._replace(**fields))
        queue.wait(request).expect(Status.SUCCESS)


@case
def capsule_sizes(t):
    for port, inline in (4471, 0), (4472, 4096), (4473, 32768):
        t.new_port(("127.0.0.1", port), param_inline_data_size=inline)
        association = t.new_host(address=("127.0.0.1", port)).associate()
        controller = association.identify()
        equal((controller.ioccsz * 16, controller.iorcsz), (64 + inline, 1))
        equal(controller.icdoff, 0)
        queue, data = association.io_queue(), noise(inline or 512)
        queue.ok(command.write(0, data), in_capsule=bool(inline))
        equal(t.disk.read(0, len(data)), data)
        # No admin command takes this much, but its capsule must still be received.
        largest = Command(0xC1, data=bytes(ADMIN_IN_CAPSULE_LIMIT))
        association.admin.fails(largest, Status.INVALID_OPCODE, in_capsule=True)
        association.identify()


@case
def h2c_data_of_any_size(t):
    association = t.host.associate()
    for digests in 0, BOTH_DIGESTS:
        queue = association.io_queue(digests + 1, digests=digests)
        for length, sizes in (512, [4]), (12288, [1000, 2000, 4]), (12288, [4092, 4096, 8]):
            with trying(sizes):
                data = noise(length)
                write_in_pieces(queue, 0, data, sizes)
                equal(t.disk.read(0, length), data)


@case
def the_largest_transfer(t):
    association = t.host.associate()
    length = 4096 << association.identify().mdts
    equal(length, 4 << 20)
    for qid, maxr2t in (1, 0), (2, 3), (3, 0xFFFFFFFF):
        queue, data = association.io_queue(qid, maxr2t=maxr2t), noise(length)
        queue.ok(command.write(8, data))
        equal(t.disk.read(4096, length), data)
        equal(queue.ok(command.read(8, length)).data, data)


@case
def transfers_interleave(t):
    """In-capsule writes, reads, and the H2CData of several writes in a shuffled order."""
    generator = random.Random(1)
    association = t.host.associate()
    for digests in 0, BOTH_DIGESTS:
        queue = association.io_queue(digests + 1, digests=digests)
        image = noise(16 * 2048)
        writes = [command.write(4 * n, image[2048 * n : 2048 * (n + 1)]) for n in range(16)]
        solicited = [queue.submit(write, in_capsule=False, hold=True) for write in writes[::2]]
        streams = [
            queue.data_pdus(queue.next_r2t(request), [4 * generator.randint(32, 400)])
            for request in solicited
        ]
        others = [queue.prepare(write) for write in writes[1::2]]
        others += [queue.prepare(command.read(1000, 512)) for _ in range(4)]
        streams += [[request.capsule] for request in others]
        turns = [stream for stream in streams for _ in stream]
        generator.shuffle(turns)
        queue.connection.send(*(stream.pop(0) for stream in turns))
        for request in solicited + others:
            queue.wait(request).expect(Status.SUCCESS)
        equal(t.disk.read(0, len(image)), image)


@case
def set_up_in_single_bytes(t):
    connection = t.host.dial()
    send_split(connection, bytes(pdu.ic_req(dgst=BOTH_DIGESTS)), range(1, 128))
    connection.receive_ic_resp(digests=BOTH_DIGESTS)
    queue = TcpQueue(connection)
    request = queue.prepare(t.host.connect_command())
    stream = bytes(request.capsule)
    send_split(connection, stream, [*range(1, 90), *range(len(stream) - 8, len(stream))])
    queue.wait(request).expect(Status.SUCCESS)


@case
def set_up_in_one_segment(t):
    connection = t.host.dial()
    queue = TcpQueue(connection)
    request = queue.prepare(t.host.connect_command())
    connection.send(pdu.ic_req(), request.capsule)
    connection.receive_ic_resp()
    queue.wait(request).expect(Status.SUCCESS)
    queue.ok(command.property_get(Property.CAP))


@case
def pdus_split_anywhere(t):
    """A cut at each byte of the headers, padding and digests of two adjacent PDUs."""
    queue = t.host.associate().io_queue(digests=BOTH_DIGESTS)
    image = b""
    for cut in *range(1, 42), *range(550, 646), *range(1154, 1160):
        with trying(f"a cut at byte {cut}"):
            data, lba = noise(1024), len(image) // 512
            first = queue.submit(command.write(lba, data[:512]), in_capsule=False, hold=True)
            (piece,) = queue.data_pdus(queue.next_r2t(first))
            second = queue.prepare(command.write(lba + 1, data[512:]))
            stream = b"".join(
                bytes(each._replace(pad=bytes(12))) for each in (piece, second.capsule)
            )
            send_split(queue.connection, stream, [cut])
            for request in first, second:
                queue.wait(request).expect(Status.SUCCESS)
            image += data
    equal(t.disk.read(0, len(image)), image)


@case
def large_pdus_split_at_random(t):
    generator = random.Random(2)
    queue = t.host.associate().io_queue()
    for _ in range(4):
        lengths = [512 * generator.randint(1, 32) for _ in range(12)]
        requests, image = [], b""
        for length in lengths:
            write = command.write(len(image) // 512, noise(length))
            requests.append(queue.prepare(write, in_capsule=True))
            image += write.data
        stream = b"".join(bytes(request.capsule) for request in requests)
        send_split(queue.connection, stream, sorted(generator.sample(range(1, len(stream)), 12)))
        for request in requests:
            queue.wait(request).expect(Status.SUCCESS)
        equal(t.disk.read(0, len(image)), image)


@case
def slow_reader(t):
    """More data than the sockets hold waits until the host takes it."""
    data = noise(1 << 20)
    t.disk.write(0, data)
    association = t.host.associate()
    queue = association.io_queue()
    requests = [queue.submit(command.read(0, len(data))) for _ in range(12)]
    association.io_queue(2).ok(command.read(0, 512))
    time.sleep(0.5)
    for request in requests:
        equal(queue.wait(request).data, data)


@case
def ipv6(t):
    t.new_port(("::1", 4471))
    data = noise(512)
    t.new_host(address=("::1", 4471)).associate().io_queue().ok(command.write(0, data))
    equal(t.disk.read(0, 512), data)


def is_transient(completion):
    assert not completion.expect(Status.TRANSIENT_TRANSPORT_ERROR).do_not_retry


@case
def bad_digest_of_in_capsule_data(t):
    before, good = t.disk.read(0, 512), noise(512)
    queue = t.host.associate().io_queue(digests=DATA_DIGEST)
    bad, next_one = (queue.prepare(command.write(lba, good)) for lba in (0, 1))
    queue.connection.send(bad.capsule._replace(bad_data_digest=True), next_one.capsule)
    is_transient(queue.wait(bad))
    queue.wait(next_one).expect(Status.SUCCESS)
    equal(t.disk.read(0, 1024), before + good)


@case
def bad_digest_of_h2c_data(t):
    before = t.disk.read(0, 3072)
    queue = t.host.associate().io_queue(digests=BOTH_DIGESTS)
    write = command.write(0, noise(3072))
    for damaged in range(3):
        request = queue.submit(write, in_capsule=False, hold=True)
        pieces = queue.data_pdus(queue.next_r2t(request), [1024])
        pieces[damaged] = pieces[damaged]._replace(bad_data_digest=True)
        queue.connection.send(*pieces)
        is_transient(queue.wait(request))
        equal(t.disk.read(0, 3072), before)
    queue.ok(write, in_capsule=False)
    equal(t.disk.read(0, 3072), write.data)


@case
def bad_digest_of_connect_data(t):
    queue = t.host.open(digests=DATA_DIGEST)
    request = queue.prepare(t.host.connect_command())
    queue.connection.send(request.capsule._replace(bad_data_digest=True))
    is_transient(queue.wait(request))
    queue.ok(t.host.connect_command())


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""NVMe/RDMA as the Linux host never speaks it (NVMe-oF 1.1a §7.3)."""
# selftest-transports: rdma
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

from contextlib import contextmanager

from lib.initiator import command
from lib.initiator.codes import CATTR_NO_FLOW_CONTROL, CATTR_QUEUE_DELETION, Status
from lib.initiator.fixture import PORTID, main, noise
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying
from lib.verbs.endpoint import IWARP, Access, Opcode
from lib.verbs.queue import (
    IN_CAPSULE,
    KEYED,
    KEYED_INVALIDATE,
    LAST_SEGMENT,
    Pointer,
    descriptor,
    inline,
    keyed,
    listed,
    private_data,
    whole,
)
from lib.verbs.rdma import IPV6_ADDRESS, resources, roce_case

INVALID_SEGMENT, INVALID_DESCRIPTOR_COUNT = 0x0D, 0x0E
GUARD = b"\xa5" * 24
KIB = 1024


class Scattered:
    """Data in pieces of `sizes`, which lie in reverse order between guard bytes."""

    def __init__(self, queue, sizes, data=None):
        self.sizes = sizes
        self.region = queue.endpoint.register(self.image(data or bytes(sum(sizes))))
        end, blocks = self.region.address + len(self.region.bytes), []
        for size in sizes:
            end -= size + len(GUARD)
            blocks.append(keyed(end, size, self.region.key))
        self.pointer = listed(*blocks)

    def image(self, data):
        image, at = GUARD, 0
        for size in self.sizes:
            image = GUARD + data[at : at + size] + image
            at += size
        return image

    def holds(self, data):
        equal(self.region.bytes[:], self.image(data))


def round_trip(target, queue, sizes, lba=0):
    data = noise(sum(sizes))
    queue.ok_with(command.write(lba, data), Scattered(queue, sizes, data).pointer)
    equal(target.disk.read(lba * 512, len(data)), data)
    buffer = Scattered(queue, sizes)
    queue.ok_with(command.read(lba, len(data)), buffer.pointer)
    buffer.holds(data)


@contextmanager
def bystander(target, host=None):
    """Another host's association and the start of the disk come through unharmed."""
    queue, data = (host or target.new_host()).associate().io_queue(), noise(8 * KIB)
    queue.ok(command.write(0, data))
    yield
    equal(queue.ok(command.read(0, len(data))).data, data)


@contextmanager
def doomed_queue(host, idle=False, **options):
    """An I/O queue that the target must end, and its association, without another response.

    siw reports a protection error as a disconnection, so there an `idle` queue goes alone.
    """
    association = host.associate()
    queue, sibling = (association.io_queue(qid, **options) for qid in (1, 2))
    yield queue
    queue.wait_closed()
    if not (IWARP and idle):
        sibling.wait_ended()
    host.close()


@case
def compare_and_write(target):
    queue, old, new = target.host.associate().io_queue(), noise(KIB), noise(KIB)
    queue.ok(command.write(0, old))
    lost = [Status.COMPARE_FAILURE, Status.FAILED_FUSED_COMMAND]
    for data, expected in (new, [Status.SUCCESS] * 2), (noise(KIB), lost):
        first, second = command.compare_and_write(0, old, data)
        # The second half has its data before the first.
        pointers = whole(queue.endpoint.register(first.data)), inline(second.data)
        requests = list(map(queue.submit_with, (first, second), pointers))
        equal([queue.wait(request).status for request in requests], expected)
        equal(target.disk.read(0, KIB), new)
    orphan = queue.submit_with(first, pointers[0])
    queue.ok(command.flush())
    queue.wait(orphan).expect(Status.MISSING_FUSED_COMMAND)


@case
def abort_stops_a_delayed_command(target):
    association, old = target.host.associate(), noise(KIB)
    queue = association.io_queue()
    target.namespace.set(device_bps_limit=1)
    queue.ok(command.write(0, old))
    delayed = command.write(0, noise(KIB))
    request = queue.submit_with(delayed, inline(delayed.data))
    queue.ok(command.flush())
    equal(association.admin.ok(command.abort(1, request.cid)).result & 1, 0)
    queue.wait(request).expect(Status.ABORT_REQUESTED)
    equal(target.disk.read(0, KIB), old)


@case
def identify(target):
    controller = target.host.associate().identify()
    equal((controller.ioccsz, controller.iorcsz, controller.icdoff), ((64 + 4096) // 16, 1, 0))
    equal((controller.msdbd, controller.sgls), (16, 1 << 20 | 1 << 2 | 1))
    assert controller.kas != 0


@case
def discovery_entries(target):
    target.new_port((IPV6_ADDRESS, 4471))
    target.new_port(("0.0.0.0", 4472))
    target.new_port(("::", 4473))
    for family, address in [
        (1, target.address()),
        (2, (IPV6_ADDRESS, 4471)),
        (1, (target.address()[0], 4472)),
        (2, (IPV6_ADDRESS, 4473)),
    ]:
        with trying(address):
            host = target.new_host(address=address)
            entries = host.discover().discovery_log().entries()
            portid = PORTID if address == target.address() else address[1]
            (entry,) = (entry for entry in entries if entry.portid == portid)
            equal((entry.trtype, entry.adrfam), (1, family))
            equal((entry.traddr, entry.trsvcid), (address[0], str(address[1])))
            equal(entry.raw[768:], b"\1\1\1".ljust(256, b"\0"))
            round_trip(target, host.associate().io_queue(), [512])


@case
def several_descriptors(target):
    queue = target.host.associate().io_queue()
    for sizes in [
        [4096],
        [1, 511],
        [4095, 2, 4095],
        [0, 512, 0, 512, 0],
        [32] * 16,
        [4097] * 15 + [4081],
        [65535] * 15 + [65551],
    ]:
        with trying(sizes):
            round_trip(target, queue, sizes, lba=3)


@case
def descriptors_with_keys_of_their_own(target):
    queue, data = target.host.associate().io_queue(), noise(3 * KIB)
    target.disk.write(0, data)
    regions = [queue.endpoint.register(bytes(KIB)) for _ in range(3)]
    queue.ok_with(command.read(0, len(data)), listed(*(whole(region).sgl for region in regions)))
    equal(b"".join(region.bytes[:] for region in regions), data)


@case
def in_capsule_data(target):
    for number, size in enumerate((512, 4096, 5120, 16 * KIB), 1):
        host = target.host_of_new_port(number, param_inline_data_size=size)
        association = host.associate()
        equal(association.identify().ioccsz * 16, 64 + size)
        queue = association.io_queue()
        for length, offset in (size, 0), (512, size - 512), (512, (size - 512) // 2 + (size > 512)):
            with trying((size, length, offset)):
                data = noise(length)
                queue.ok_with(command.write(1, data), inline(data, offset))
                equal(target.disk.read(512, length), data)


@case
def no_in_capsule_data(target):
    host = target.host_of_new_port(1, param_inline_data_size=0)
    association = host.associate()
    equal(association.identify().ioccsz, 4)
    queue, data = association.io_queue(), noise(512)
    queue.ok(command.write(0, data))
    equal(queue.ok(command.read(0, 512)).data, data)


@case
def bad_descriptors(target):
    queue, old = target.host.associate().io_queue(), noise(4 * KIB)
    queue.ok_with(command.write(0, old), inline(old))
    region = queue.endpoint.register(GUARD * 200)
    address, key = region.address, region.key
    half, data = keyed(address, 256, key), noise(512)
    length, offset = Status.DATA_SGL_LENGTH_INVALID, Status.SGL_OFFSET_INVALID
    kind = Status.SGL_DESCRIPTOR_TYPE_INVALID
    both = [
        *((Pointer(keyed(address, 512, key, i)), kind) for i in (0, 0x10, 0x21, 0x30, 0x41, 0x5A)),
        (Pointer(keyed(address, 511, key)), length),
        (Pointer(keyed(address, 1024, key)), length),
        (Pointer(keyed(address, 0, key)), length),
        (Pointer(keyed(2**64 - 511, 512, key)), length),
        (listed(half), length),
        (listed(half, half, half), length),
        (listed(half, descriptor(IN_CAPSULE, 0, 256)), kind),
        (listed(half, descriptor(LAST_SEGMENT, 0, 16)), INVALID_SEGMENT),
        (listed(*[keyed(address, 32, key)] * 16, keyed(address, 0, key)), INVALID_DESCRIPTOR_COUNT),
        (listed(), INVALID_SEGMENT),
        (Pointer(descriptor(LAST_SEGMENT, 0, 24), half * 2), INVALID_SEGMENT),
        (Pointer(descriptor(LAST_SEGMENT, 0, 32), half), INVALID_SEGMENT),
        (Pointer(descriptor(LAST_SEGMENT, 16, 32), half * 3), offset),
    ]
    writes = [
        (Pointer(descriptor(IN_CAPSULE, 0, 512)), length),
        (Pointer(descriptor(IN_CAPSULE, 1, 512), data), length),
        (Pointer(descriptor(IN_CAPSULE, 0, 2**32 - 1), data), length),
        (Pointer(descriptor(IN_CAPSULE, 513, 512), data), offset),
        (Pointer(descriptor(IN_CAPSULE, 2**64 - 256, 512), data), offset),
    ]
    for attempt, cases in [
        (command.write(1, data), both + writes),
        (command.read(1, 512), [*both, (inline(data), kind)]),
    ]:
        for pointer, status in cases:
            with trying((attempt.opcode, pointer.sgl.hex(" "), pointer.tail[:48].hex())):
                queue.execute_with(attempt, pointer).expect(status)
    too_long = listed(*[keyed(address, 2**24 - 512, key)] * 2)
    queue.execute_with(command.read(0, 2**25 - 1024), too_long).expect(Status.INVALID_FIELD)
    queue.execute_with(command.read(2**40, 512), listed(half, half)).expect(Status.LBA_OUT_OF_RANGE)
    equal(region.bytes[:], GUARD * 200)
    equal(queue.ok(command.read(0, len(old))).data, old)


@roce_case
def remote_invalidation(target):
    queue = target.host.associate().io_queue()
    region = queue.endpoint.register(bytes(KIB))
    for attempt in command.read(0, KIB), command.write(0, bytes(KIB)):
        for marks, invalidates in [
            ([KEYED], False),
            ([KEYED_INVALIDATE], True),
            ([KEYED_INVALIDATE, KEYED_INVALIDATE], True),
            ([KEYED, KEYED_INVALIDATE], True),
            ([KEYED_INVALIDATE, KEYED], False),
        ]:
            keys = [queue.endpoint.bind_window(region) for _ in marks]
            blocks = [keyed(region.address, KIB // len(keys), *pair) for pair in zip(keys, marks)]
            pointer = listed(*blocks) if len(blocks) > 1 else Pointer(blocks[0])
            with trying((attempt.opcode, marks)):
                cid = queue.ok_with(attempt, pointer).cid
                equal(queue.invalidated[cid], keys[-1] if invalidates else None)


@roce_case
def full_send_queue(target):
    """31 commands of 16 descriptors need 500 requests and registrations; a queue has far fewer."""
    queue, sizes = target.host.associate().io_queue(ird=1), [256] * 16
    blocks = [noise(4 * KIB) for _ in range(31)]
    sources = [Scattered(queue, sizes, data) for data in blocks]
    sinks = [Scattered(queue, sizes) for _ in blocks]
    for request in [
        queue.submit_with(command.write(8 * i, blocks[i]), source.pointer)
        for i, source in enumerate(sources)
    ]:
        queue.wait(request).expect(Status.SUCCESS)
    # With no receive for the first response, nothing behind it leaves the target's send queue.
    queue.withhold_receives()
    for _ in range(32):
        queue.ok(command.flush())
    sectors = sectors_read(target) + 8 * len(sinks)
    requests = [
        queue.submit_with(command.read(8 * i, 4 * KIB), sink.pointer)
        for i, sink in enumerate(sinks)
    ]
    wait_until(lambda: sectors_read(target) >= sectors, "the disk to have served every read")
    round_trip(target, target.new_host().associate().io_queue(), [512], lba=1000)
    queue.post_receives()
    for request, sink, data in zip(requests, sinks, blocks):
        queue.wait(request).expect(Status.SUCCESS)
        sink.holds(data)


def sectors_read(target):
    return target.disk.stat()[2]


@case
def without_flow_control(target):
    association = target.host.associate()
    queue = target.host.open()
    queue.establish(private_data(1, cntlid=association.cntlid))
    equal(queue.ok(association.connect_command(cattr=CATTR_NO_FLOW_CONTROL)).sqhd, 0xFFFF)
    equal(queue.ok(command.read(0, 512)).sqhd, 0)


@case
def disconnect_command(target):
    association = target.host.associate(cattr=CATTR_QUEUE_DELETION)
    queue = association.io_queue()
    queue.ok(command.disconnect())
    round_trip(target, association.io_queue(), [512])


@case
def bad_keys(target):
    read, write = command.read(0, KIB), command.write(0, noise(KIB))
    read_only, write_only = Access.REMOTE_READ, Access.LOCAL_WRITE | Access.REMOTE_WRITE
    with bystander(target):
        for attempt, access, shift, flip in [
            (read, Access.ALL, 0, 0x5500),
            (write, Access.ALL, 0, 0x5500),
            (read, Access.ALL, 1, 0),
            (write, Access.ALL, -1, 0),
            (read, read_only, 0, 0),
            # The host's siw lets a region be read whatever its rights.
            *([] if IWARP else [(write, write_only, 0, 0)]),
        ]:
            with trying((attempt.opcode, access, shift, flip)):
                with doomed_queue(target.new_host(), idle=attempt is read) as queue:
                    data = noise(KIB)
                    region = queue.endpoint.register(data, access)
                    sgl = keyed(region.address + shift, KIB, region.key ^ flip)
                    queue.submit_with(attempt, Pointer(sgl))
                equal(region.bytes[:], data)


@case
def bad_key_in_the_last_descriptor(target):
    with bystander(target), doomed_queue(target.host) as queue:
        region = queue.endpoint.register(noise(512))
        pointer = listed(whole(region).sgl, keyed(region.address, 512, region.key ^ 0x5500))
        queue.submit_with(command.write(0, bytes(KIB)), pointer)


@case
def key_of_another_host(target):
    other, secret = target.new_host().associate().io_queue(), noise(512)
    region = other.endpoint.register(secret)
    with bystander(target):
        for attempt in command.read(0, 512), command.write(0, secret):
            with doomed_queue(target.new_host(), idle=not attempt.data) as queue:
                queue.submit_with(attempt, whole(region))
    equal(region.bytes[:], secret)
    other.ok(command.flush())


@case
def capsules_of_a_wrong_size(target):
    with bystander(target):
        for size in 0, 63, 64 + 4096 + 1:
            with trying(size), doomed_queue(target.new_host()) as queue:
                queue.send(command.flush().sqe(1, False).ljust(size, b"\0")[:size])
        admin = target.host.associate().admin
        admin.submit_with(command.keep_alive(), Pointer(keyed(0, 0, 0), b"\0"))
        admin.wait_closed()


@case
def rdma_from_the_host(target):
    with bystander(target):
        with_immediate = [] if IWARP else [(Opcode.WRITE_WITH_IMMEDIATE, 0)]
        for opcode, length in (Opcode.WRITE, 64), *with_immediate:
            with trying(opcode), doomed_queue(target.new_host(), idle=True) as queue:
                region = queue.endpoint.register(bytes(64))
                queue.endpoint.post(opcode, region, 0, length, remote=(0x1000, 0x100))


@roce_case
def receiver_not_ready(target):
    """A host that asks for no RNR retries loses its connection when it has no receive."""
    with bystander(target), doomed_queue(target.host, rnr_retries=0) as queue:
        queue.withhold_receives()
        for _ in range(32):
            queue.ok(command.flush())
        queue.submit(command.flush())


@case
def host_that_vanishes(target):
    with bystander(target):
        before = resources()["qp"]
        association = target.host.associate(kato=4000)
        queue = association.io_queue()
        association.admin.ok(command.keep_alive())
        for silent in association.admin, queue:
            silent.endpoint.fall_silent()
        # The host's own two queue pairs stay.
        wait_until(lambda: resources()["qp"] == before + 2, "Keep Alive to expire")


@case
def shared_receive_queue(target):
    # iWARP drops a connection that finds no buffer.
    first = target.host_of_new_port(1, param_srq_size=40 if IWARP else 4)
    equal(resources()["srq"], 0)
    association = first.associate()
    queues = [association.io_queue(qid) for qid in range(1, 5)]
    queues.append(target.new_host(address=first.address).associate().io_queue())
    assert 1 <= resources()["srq"] < len(queues)
    blocks = [noise(4 * KIB) for _ in range(40)]
    submitted = [
        (queues[i % 5], queues[i % 5].submit_with(command.write(8 * i, data), inline(data)))
        for i, data in enumerate(blocks)
    ]
    for queue, request in submitted:
        queue.wait(request).expect(Status.SUCCESS)
    equal(target.disk.read(0, 160 * KIB), b"".join(blocks))
    round_trip(target, queues[0], [256] * 16)


@case
def shared_buffers_outlast_bad_hosts(target):
    """With one buffer in each queue, losing it or showing its old bytes would be noticed."""
    host = target.host_of_new_port(1, param_srq_size=1)
    association = host.associate()
    queues = [association.io_queue(qid) for qid in range(1, 5)]
    with bystander(target, target.new_host(address=host.address)):
        for size in 63, 0, 64 + 4096 + 1:
            with trying(size), doomed_queue(target.new_host(address=host.address)) as queue:
                stale = Pointer(descriptor(IN_CAPSULE, 0, 512))
                write = command.write(0, bytes(512))
                queue.execute_with(write, stale).expect(Status.DATA_SGL_LENGTH_INVALID)
                queue.send(bytes(size))
            for queue in queues:
                data = noise(512)
                queue.ok_with(command.write(100, data), inline(data))


if __name__ == "__main__":
    main("rdma")

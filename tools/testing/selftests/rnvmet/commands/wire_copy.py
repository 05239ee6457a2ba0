#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Copy between namespaces, and the feature that allows it."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import struct
from pathlib import Path
from tempfile import NamedTemporaryFile

from lib.initiator import command, reservation
from lib.initiator.codes import Feature, Nvm, Status
from lib.initiator.command import Command
from lib.initiator.fixture import DISK_BLOCKS, main, noise, tcp_case
from lib.initiator.system import Background, run, wait_until
from lib.initiator.tap import case, equal, trying

INCOMPATIBLE_NAMESPACE, OVERLAPPING_RANGE = 0x185, 0x187


def behavior(cdfe, acre=0):
    data = struct.pack("<B3xH506x", acre, cdfe)
    return command.set_feature(Feature.HOST_BEHAVIOR, 0, data=data)


def behavior_of(association, select=0):
    get = command.get_feature(Feature.HOST_BEHAVIOR | select << 8, length=512)
    return association.admin.ok(get).data


def copy(lba, *ranges, nsid=1):
    """Each range is a namespace, a first block and a number of blocks."""
    data = b"".join(struct.pack("<I4xQH14x", n, first, count - 1) for n, first, count in ranges)
    return Command(Nvm.COPY, nsid, (lba, 0, len(ranges) - 1 | 2 << 8), data)


def copying_queue(host):
    association = host.associate()
    association.admin.ok(behavior(1 << 2))
    return association.io_queue()


def second_disk(t, **attributes):
    disk = t.new_disk(2, memory_backed=1, blocksize=512)
    namespace = t.subsystem.child("namespaces/2")
    namespace.set(enable=0, **attributes)
    namespace.set(enable=1)
    return disk, namespace


@case
def the_host_has_to_enable_it_after_each_reset(t):
    association = t.host.associate()
    equal(association.identify().ocfs, 0b101)
    equal(behavior_of(association), bytes(512))
    association.io_queue().fails(copy(0, (1, 8, 1)), Status.INVALID_FIELD)

    association.admin.fails(behavior(1 << 2, acre=2), Status.INVALID_FIELD)
    association.admin.fails(behavior(4)._replace(data=bytes(8)), Status.DATA_SGL_LENGTH_INVALID)
    association.admin.ok(behavior(0b11100, acre=1))
    equal(behavior_of(association), behavior(0b100, acre=1).data)
    equal(behavior_of(association, select=1), bytes(512))
    association.io_queue(2).ok(copy(0, (1, 8, 1)))
    equal(behavior_of(t.new_host().associate()), bytes(512))

    association.reset()
    association.enable()
    equal(behavior_of(association), bytes(512))


@case
def ranges_of_disks_and_files_arrive_in_order(t):
    disk, _ = second_disk(t)
    own, other, filed = noise(1024), noise(600 << 10), noise(8192)
    t.disk.write(0, own)
    disk.write(4096, other)
    with NamedTemporaryFile() as first, NamedTemporaryFile() as second:
        first.write(filed)
        first.flush()
        second.truncate(16384)
        for nsid, file in (3, first), (4, second):
            t.tree.namespace(t.subsystem, nsid, file.name, device_block_size=512)
        queue = copying_queue(t.host)
        queue.ok(copy(100, (2, 8, 1200), (1, 0, 2), (3, 1, 3), (2, 8, 1)))
        expected = other + own + filed[512:2048] + other[:512]
        equal(t.disk.read(100 * 512, len(expected)), expected)
        queue.ok(copy(8, (3, 0, 16), (1, 0, 2), nsid=4))
        equal(queue.ok(command.read(8, 9216, nsid=4)).data, filed + own)


@case
def no_host_copies_what_it_may_not_read(t):
    disk, source = second_disk(t, resv_enable=1)
    secret, before = noise(512), noise(1024)
    disk.write(0, secret)
    t.disk.write(0, before)
    owner = t.new_host()
    queue, owners_queue = copying_queue(t.host), copying_queue(owner)

    def is_refused_like_a_read(status):
        queue.fails(command.read(0, 512, nsid=2), status)
        queue.fails(copy(0, (1, 8, 1), (2, 0, 1)), status)
        equal(t.disk.read(0, 1024), before)

    source.set(device_hosts=owner.nqn)
    is_refused_like_a_read(Status.INVALID_NAMESPACE)
    source.set(device_hosts="*", ana_grpid=2)
    is_refused_like_a_read(Status.ANA_INACCESSIBLE)
    source.set(ana_grpid=1)

    exclusive, shared = reservation.Type.EXCLUSIVE_ACCESS, reservation.Type.WRITE_EXCLUSIVE
    owners_queue.ok(reservation.register(7, nsid=2))
    owners_queue.ok(reservation.acquire(7, exclusive, nsid=2))
    is_refused_like_a_read(Status.RESERVATION_CONFLICT)
    owners_queue.ok(reservation.preempt(7, 7, shared, nsid=2))
    queue.ok(copy(4, (2, 0, 1)))
    equal(t.disk.read(2048, 512), secret)

    source.set(enable=0)
    is_refused_like_a_read(Status.INTERNAL_PATH_ERROR)


@case
def a_bad_range_copies_nothing(t):
    second_disk(t)
    t.new_disk(3, memory_backed=1, blocksize=4096)
    queue, before = copying_queue(t.host), noise(2048)
    t.disk.write(0, before)
    for bad, status in (
        ((0, 0, 1), Status.INVALID_NAMESPACE),
        ((9, 0, 1), Status.INVALID_NAMESPACE),
        ((0xFFFFFFFF, 0, 1), Status.INVALID_NAMESPACE),
        ((2, DISK_BLOCKS, 1), Status.LBA_OUT_OF_RANGE),
        ((3, 0, 1), INCOMPATIBLE_NAMESPACE),
        ((1, 1, 2), OVERLAPPING_RANGE),
    ):
        with trying(bad):
            queue.fails(copy(0, (2, 0, 1), bad), status)
            equal(t.disk.read(0, 2048), before)


@case
def masking_the_source_stops_a_copy_that_is_under_way(t):
    disk, source = second_disk(t)
    disk.write(0, noise(1024))
    before, destination = noise(1024), t.mapped_disk()
    t.disk.write(0, before)
    t.tree.namespace(t.subsystem, 3, destination.path)
    queue = copying_queue(t.host)
    reads = disk.stat()[0]
    with destination.suspended():
        request = queue.submit(copy(0, (2, 0, 1), (2, 1, 1), nsid=3))
        # On Fibre Channel, the host sends the ranges only while it waits for the command.
        wait_until(lambda: queue.stays_pending(request) and disk.stat()[0] > reads, "a read")
        source.set(device_hosts=t.new_host().nqn)
        disabling = Background(lambda: source.set(enable=0))
    completion = queue.wait(request).expect(Status.INVALID_NAMESPACE)
    disabling.finish()
    equal(completion.result, 1)
    equal(t.disk.read(512, 512), before[512:])


@tcp_case
def the_sample_lets_a_host_clone_its_template(t):
    nqn, data = "nqn.2026-12.org.example:clone", noise(1 << 20)
    t.disk.write(0, data)
    with NamedTemporaryFile() as volume:
        volume.truncate(len(data))
        run(
            str(Path(__file__).resolve().parents[5] / "samples/clone-export.sh"),
            t.disk.path,
            volume.name,
        )
        made = [f"subsystems/{nqn}{path}" for path in ("", "/namespaces/1", "/namespaces/2")]
        made += ["ports/1", f"ports/1/subsystems/{nqn}"]
        t.tree.made += [t.tree.child(path).path for path in made]
        queue = copying_queue(t.new_host(nqn, ("127.0.0.1", 4420)))
        queue.ok(copy(0, (1, 0, 2048), nsid=2))
        equal(volume.read(), data)


main()

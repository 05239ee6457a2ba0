#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""NVM commands: their data descriptors, namespaces and block ranges."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

from lib.initiator import command
from lib.initiator.codes import (
    ALL_NAMESPACES,
    SGL_IN_CAPSULE,
    SGL_TRANSPORT,
    Cns,
    Fabrics,
    Feature,
    Nvm,
    Status,
)
from lib.initiator.command import Command, Sgl
from lib.initiator.fixture import DISK_BLOCKS, TRANSPORT, main, noise, tcp_case, transport_case
from lib.initiator.tap import case, equal, trying

LAST_LBA = (1 << 64) - 1


def refuses(t, queue, sent, *statuses, in_capsule=None):
    """The command fails for good, moves no data, and leaves disk and queue as they were."""
    before = t.disk.read(0, 2048)
    with trying((sent[:3], sent.sgl, len(sent.data), sent.length, in_capsule)):
        request = queue.submit(sent, in_capsule=in_capsule)
        completion = queue.wait(request).expect(*statuses)
        assert completion.do_not_retry
        equal(completion.data, b"")
        equal(t.disk.read(0, 2048), before)
    return request


def io_queue(t):
    return t.host.associate().io_queue()


def each_block_command(lba, blocks, nsid=1):
    return [
        command.read(lba, 512 * blocks, nsid=nsid),
        command.write(lba, noise(512 * blocks), nsid=nsid),
        command.write_zeroes(lba, blocks, nsid=nsid),
        command.deallocate((lba, blocks), nsid=nsid),
    ]


@case
def commands_reach_the_disk(t):
    queue, data = io_queue(t), noise(16384)
    queue.ok(command.write(0, data[:8192]))
    queue.ok(command.write(16, data[8192:], fua=True))
    queue.ok(command.write_zeroes(3, 2))
    queue.ok(command.deallocate((8, 8), (24, 8)))
    queue.ok(command.flush())
    on_disk = t.disk.read(0, len(data))
    equal(on_disk[:4096], data[:1536] + bytes(1024) + data[2560:4096])
    equal(on_disk[4096:], bytes(4096) + data[8192:12288] + bytes(4096))
    equal(queue.ok(command.read(0, len(data))).data, on_disk)


@tcp_case
def sgl_descriptor_type(t):
    association = t.host.associate()
    queue = association.io_queue()
    wrong = Status.SGL_DESCRIPTOR_TYPE_INVALID
    # Data block by address, bit bucket, segments, keyed, and other transport subtypes.
    for identifier in 0x00, 0x0A, 0x10, 0x21, 0x31, 0x40, 0x4F, 0x50, 0x51, 0xF0:
        sgl = Sgl(identifier, 512)
        refuses(t, queue, command.read(0, 512)._replace(sgl=sgl), wrong)
        for in_capsule in True, False:
            write = command.write(0, noise(512))._replace(sgl=sgl)
            equal(refuses(t, queue, write, wrong, in_capsule=in_capsule).solicited, 0)
    identify = command.identify(Cns.CONTROLLER)._replace(sgl=Sgl(0x40, 4096))
    association.admin.fails(identify, wrong)
    # A response capsule has no room for data.
    read = command.read(0, 512)._replace(sgl=Sgl(SGL_IN_CAPSULE, 512))
    refuses(t, queue, read, wrong, Status.INVALID_FIELD)
    refuses(t, queue, read._replace(data=bytes(512)), wrong, Status.INVALID_FIELD)


@case
def prps_are_refused(t):
    association = t.host.associate()
    queue = association.io_queue()
    for sent in command.read(0, 512), command.write(0, noise(512)):
        refuses(t, queue, sent._replace(flags=0), Status.INVALID_FIELD)
    association.admin.fails(
        command.identify(Cns.CONTROLLER)._replace(flags=0), Status.INVALID_FIELD
    )


@tcp_case
def sgl_offset(t):
    queue = io_queue(t)
    for offset in 4, 512, 16384, 1 << 32, (1 << 64) - 256:
        write = command.write(0, noise(512))._replace(sgl=Sgl(SGL_IN_CAPSULE, 512, offset))
        refuses(t, queue, write, Status.SGL_OFFSET_INVALID)


@case
def sgl_length(t):
    association = t.host.associate()
    queue, wrong = association.io_queue(), Status.DATA_SGL_LENGTH_INVALID
    for length in 0, 512, 1020, 1023, 1028:
        refuses(t, queue, command.read(0, 1024)._replace(length=length), wrong)
        write = command.write(0, bytes(1024))._replace(data=noise(length))
        equal(refuses(t, queue, write, wrong, in_capsule=False).solicited, 0)
        refuses(t, queue, write._replace(data=noise(length & ~3)), wrong, in_capsule=True)
        association.admin.fails(command.identify(Cns.CONTROLLER)._replace(length=length), wrong)
    ranges = command.deallocate((0, 1), (1, 1))
    refuses(t, queue, ranges._replace(data=ranges.data[:16]), wrong)


@tcp_case
def sgl_disagrees_with_the_capsule(t):
    queue, wrong = io_queue(t), Status.DATA_SGL_LENGTH_INVALID
    write = command.write(0, bytes(1024))
    for present in 0, 512, 1028:
        sent = write._replace(data=noise(present), sgl=Sgl(SGL_IN_CAPSULE, 1024))
        refuses(t, queue, sent, wrong, in_capsule=True)
    sent = write._replace(data=noise(1024), sgl=Sgl(SGL_TRANSPORT, 1024))
    refuses(t, queue, sent, wrong, in_capsule=True)
    queue.ok(command.flush())


@transport_case("rdma", "fc")
def transfer_of_mdts(t):
    """wire_transfer has TCP's."""
    association = t.host.associate()
    queue, data = association.io_queue(), noise(4096 << association.identify().mdts)
    queue.ok(command.write(0, data))
    equal(t.disk.read(0, len(data)), data)
    equal(queue.ok(command.read(0, len(data))).data, data)


@case
def transfer_above_mdts(t):
    association = t.host.associate()
    queue, length = association.io_queue(), (4096 << association.identify().mdts) + 512
    refuses(t, queue, command.read(0, length), Status.INVALID_FIELD)
    write = command.write(0, bytes(length))
    equal(refuses(t, queue, write, Status.INVALID_FIELD).solicited, 0)
    if TRANSPORT == "tcp":
        huge = command.write(0, bytes(512))._replace(sgl=Sgl(SGL_TRANSPORT, 0xFFFFFFFC))
        wrong = Status.INVALID_FIELD, Status.DATA_SGL_LENGTH_INVALID
        refuses(t, queue, huge, *wrong, in_capsule=False)


@case
def lba_range(t):
    queue = io_queue(t)
    end = noise(512)
    queue.ok(command.write(DISK_BLOCKS - 1, end))
    # 2^55 blocks are 2^64 bytes: the last three wrap to the start of the disk.
    for lba in DISK_BLOCKS - 1, DISK_BLOCKS, 1 << 32, 1 << 55, 1 << 63, LAST_LBA:
        for sent in each_block_command(lba, 2):
            refuses(t, queue, sent, Status.LBA_OUT_OF_RANGE)
    refuses(t, queue, command.deallocate((1, 0xFFFFFFFF)), Status.LBA_OUT_OF_RANGE)
    equal(queue.ok(command.read(DISK_BLOCKS - 1, 512)).data, end)


@case
def large_blocks(t):
    disk = t.new_disk(2, blocksize=4096, memory_backed=1)
    queue, data, last = io_queue(t), noise(4096), DISK_BLOCKS // 8 - 1
    queue.ok(command.write(last, data, nsid=2, block=4096))
    equal(disk.read(last * 4096, 4096), data)
    for lba in last + 1, 1 << 52, 1 << 61:
        queue.fails(command.read(lba, 4096, nsid=2, block=4096), Status.LBA_OUT_OF_RANGE)
    queue.fails(command.read(0, 512, nsid=2), Status.DATA_SGL_LENGTH_INVALID)


@case
def namespace_id(t):
    association = t.host.associate()
    queue, last = association.io_queue(), association.identify().nn
    for nsid in 0, last + 1, 0x10001, ALL_NAMESPACES:
        for sent in each_block_command(0, 1, nsid):
            refuses(t, queue, sent, Status.INVALID_NAMESPACE)
    for sent in [*each_block_command(0, 1, 2), command.flush(2)]:
        refuses(t, queue, sent, Status.INVALID_NAMESPACE, Status.INVALID_FIELD)


@case
def disabled_namespace_is_a_path_error(t):
    """As with nvmet, so that a multipath host tries another path and fails no I/O."""
    queue = io_queue(t)
    t.namespace.set(enable=0)
    for sent in [*each_block_command(0, 1), command.flush()]:
        assert not queue.fails(sent, Status.INTERNAL_PATH_ERROR).do_not_retry
    t.namespace.set(enable=1)
    queue.ok(command.read(0, 512))


@case
def flush_of_all_namespaces_is_as_advertised(t):
    association = t.host.associate()
    status = association.io_queue().execute(command.flush(ALL_NAMESPACES))
    supported = association.identify().vwc >> 1 & 3 == 3
    status.expect(Status.SUCCESS if supported else Status.INVALID_NAMESPACE)


@case
def fused_commands_are_as_advertised(t):
    association = t.host.associate()
    equal(association.identify().fuses, 1)  # Compare and Write, and nothing else
    queue = association.io_queue()
    write, read = command.write(0, noise(512)), command.read(0, 512)
    # Fibre Channel keeps a half from the queue until it has the other.
    halves = [] if TRANSPORT == "fc" else [(write, 1), (read, 1), (read, 2)]
    for sent, fuse in (write, 3), (read, 3), *halves:
        refuses(t, queue, sent._replace(flags=sent.flags | fuse), Status.INVALID_FIELD)


@tcp_case
def fabrics_commands_may_carry_more_than_ioccsz(t):
    queue = t.host_of_new_port(1, param_inline_data_size=0).associate().io_queue()
    sent = command.fabrics(Fabrics.AUTHENTICATION_SEND, data=noise(8192))
    assert queue.execute(sent, in_capsule=True).status != Status.SUCCESS
    queue.ok(command.read(0, 512))


@case
def unknown_opcode_with_data(t):
    queue = io_queue(t)
    for in_capsule in True, False:
        sent = Command(0x81, 1, data=noise(1024))
        equal(refuses(t, queue, sent, Status.INVALID_OPCODE, in_capsule=in_capsule).solicited, 0)
    refuses(t, queue, Command(0x82, 1, length=512), Status.INVALID_OPCODE)
    queue.ok(Command(Nvm.FLUSH, 1))


@case
def write_protection(t):
    association = t.host.associate()
    equal(association.identify().nwpc & 1, 1)
    other = t.new_host().associate().io_queue()
    read, *changes = each_block_command(0, 1)
    association.admin.ok(command.set_feature(Feature.WRITE_PROTECTION, 1, nsid=1))
    equal(association.feature(Feature.WRITE_PROTECTION, 1), 1)
    equal(association.namespace().nsattr & 1, 1)
    for sent in changes:
        refuses(t, other, sent, Status.NAMESPACE_WRITE_PROTECTED)
    other.ok(read)
    association.admin.ok(command.set_feature(Feature.WRITE_PROTECTION, 0, nsid=1))
    other.ok(changes[0])


@case
def reads_show_nothing_of_other_hosts(t):
    """Without memory behind it, null_blk completes a read and leaves the pages untouched."""
    t.new_disk(2, memory_backed=0)
    lengths = [512, 4096, 8192, 65536] * 2
    for leaves_first in False, True:
        writer = t.new_host().associate()
        queue = writer.io_queue()
        queue.execute_all([command.write(0, b"\xa5" * length) for length in lengths])
        queue.execute_all([command.read(0, length) for length in lengths])
        if leaves_first:
            writer.admin.close()
            queue.wait_closed()
        association = t.new_host().associate()
        reader, own = association.io_queue(), association.connect_command().data
        for completion in reader.execute_all([command.read(0, n, nsid=2) for n in lengths]):
            # A queue reuses its pages unwiped. This one has carried only its Connect data.
            data = completion.expect(Status.SUCCESS).data
            rest = data.replace(own[: len(data)], b"")
            equal(rest, bytes(len(rest)))


if __name__ == "__main__":
    main()

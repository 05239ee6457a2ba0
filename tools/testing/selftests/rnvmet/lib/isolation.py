# SPDX-License-Identifier: GPL-2.0
"""What the isolation tests of all transports share.

A `run` argument is a function that executes a command, which must succeed, and returns its data.
"""

import fcntl
import mmap
import os
from contextlib import closing

from .initiator import command
from .initiator.codes import Cns, Feature, Log
from .initiator.system import NullDisk
from .initiator.tap import equal, trying

KIB = 1024
FREED, FOREIGN = b"\xf7FREED!\xf8", b"\xf9OTHERS\xfa"
SIZES = (512, 4 * KIB, 5 * KIB, 64 * KIB, 256 * KIB)

# Commands of an I/O controller, each with the length beyond which its answer has only zeroes.
ADMIN_ANSWERS = [
    (command.identify(Cns.CONTROLLER), 3072),
    (command.identify(Cns.NAMESPACE, 1), 384),
    (command.identify(Cns.NAMESPACE, 9), 0),
    (command.identify(Cns.ACTIVE_NAMESPACES), 4),
    (command.identify(Cns.NAMESPACE_DESCRIPTORS, 1), 64),
    (command.identify(Cns.COMMAND_SET_NAMESPACE, 1), 384),
    (command.identify(Cns.COMMAND_SET_CONTROLLER), 16),
    (command.identify(Cns.INDEPENDENT_NAMESPACE, 1), 32),
    (command.identify(Cns.ENDURANCE_GROUPS), 4),
    (command.get_feature(Feature.HOST_IDENTIFIER, 1, length=16), 16),
    (command.get_log(Log.SUPPORTED, 8 * KIB), 1024),
    (command.get_log(Log.ERROR, 8 * KIB), 0),
    (command.get_log(Log.SMART, 8 * KIB), 512),
    (command.get_log(Log.SMART, 8 * KIB, 512), 0),
    (command.get_log(Log.FIRMWARE, 8 * KIB), 64),
    (command.get_log(Log.CHANGED_NAMESPACES, 8 * KIB), 0),
    (command.get_log(Log.EFFECTS, 8 * KIB), 2048),
    (command.get_log(Log.ENDURANCE_GROUP, 8 * KIB, lsi=1), 512),
    (command.get_log(Log.ANA, 8 * KIB), 52),
    (command.get_log(Log.FEATURES, 8 * KIB), 1024),
    (command.get_log(Log.RESERVATION_NOTIFICATION, 8 * KIB), 0),
]


def mark_free_memory():
    """Puts FREED in the pages that each CPU hands out next.

    Through pipes, because the pages of a process come from other lists than the kernel's.
    """
    with open("/proc/cmdline") as arguments:
        assert "init_on_alloc=0" in arguments.read(), "the kernel would wipe pages for the target"
    cpus = os.sched_getaffinity(0)
    contents = FREED * (4096 * KIB // len(FREED))
    for cpu in cpus:
        os.sched_setaffinity(0, {cpu})
        reader, writer = os.pipe()
        fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, len(contents))
        equal(os.write(writer, contents), len(contents))
        os.close(reader)
        os.close(writer)
    os.sched_setaffinity(0, cpus)


def assert_unmarked(data):
    for marker in FREED, FOREIGN:
        for half in marker[:4], marker[4:]:
            assert half not in data, f"{marker} at byte {data.find(half)} of {len(data)}"


def idle_disk(name):
    """A disk that completes a read without touching the buffer."""
    disk = NullDisk(name, size=8, blocksize=512)
    with mmap.mmap(-1, 4 * KIB) as buffer, open(os.open(disk.path, os.O_DIRECT), "rb") as file:
        buffer[:8] = FREED
        os.preadv(file.fileno(), [buffer], 0)
        equal(buffer[:8], FREED)
    return closing(disk)


def pass_foreign_data(run):
    """Takes FOREIGN through buffers of every size, in both directions. It stays in namespace 1."""
    for size in SIZES:
        run(command.write(0, FOREIGN * (size // 8)))
        equal(run(command.read(0, size)), FOREIGN * (size // 8))


def check_unfilled_reads(target, new_host):
    """`new_host()` returns `run` for an I/O queue of another association."""
    with idle_disk("idle") as disk:
        namespace = target.tree.namespace(target.subsystem, 2, disk.path)
        try:
            other, reader = new_host(), new_host()
            for size in SIZES:
                with trying(size):
                    mark_free_memory()
                    assert_unmarked(reader(command.read(0, size, nsid=2)))
            pass_foreign_data(other)
            for run in reader, new_host():
                for size in reversed(SIZES):
                    with trying(size):
                        assert_unmarked(run(command.read(0, size, nsid=2)))
        finally:
            namespace.remove()


def soil_admin_queue(run, byte):
    """Fills the queue's own buffers, with data that Set Features ignores."""
    run(command.set_feature(Feature.KEEP_ALIVE_TIMER, 0, data=bytes([byte]) * 16 * KIB))


def check_answers(run, answers, soil=soil_admin_queue):
    """Not one bit of an answer depends on what its buffer held, and zeroes follow its content."""
    mark_free_memory()
    for request, content in answers:
        with trying(request):
            soil(run, 0xA5)
            first = run(request)
            soil(run, 0x5A)
            equal(run(request), first)
            equal(first[content:], bytes(request.length - content))
            assert_unmarked(first)

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Each allocation of an operation fails in turn, while another host checks its data.

A command is delayed and succeeds. A connection may be refused, but not for good. A change of the
configuration may fail with ENOMEM, and then works when it is made again.
"""

# selftest-kernel: debug
# selftest-transports: tcp rdma fc
# selftest-kernel-args: swiotlb=force
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs
# selftest-timeout: 900

import errno
import os
import tempfile
from contextlib import closing, contextmanager

from lib.initiator import command, faults, reservation
from lib.initiator.codes import Cns, Log, Status
from lib.initiator.configfs import Tree
from lib.initiator.counts import census
from lib.initiator.dhchap import Secret
from lib.initiator.faults import each_allocation
from lib.initiator.fc_host import INSUFFICIENT_RESOURCES
from lib.initiator.fixture import TRANSPORT, main, noise, tcp_case
from lib.initiator.queue import Closed, Rejected, WrongStatus
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, one_of, trying

OTHER_NQN = "nqn.2026-01.org.example:other"
WITNESS_LBA = 8192
IWARP = os.environ.get("RNVMET_RDMA_DRIVER") == "siw"
# Small queues have few buffers.
SQSIZE = 3


class Refused(Exception):
    """The target has turned a connection away or ended it, and the host may try again."""


@contextmanager
def refusable(statuses=True):
    """With `statuses`, a command may also fail without Do Not Retry."""
    try:
        yield
    except WrongStatus as error:
        if error.completion.do_not_retry or not statuses:
            raise
        raise Refused from error
    except Closed as error:
        if isinstance(error, Rejected) and TRANSPORT == "fc":
            equal(error.args[0], INSUFFICIENT_RESOURCES)
        raise Refused from error


class Session:
    """An association of the target's host, with one I/O queue."""

    def __init__(self, host):
        self.host = host
        self.admin = self.io = None

    def start(self):
        with refusable():
            association = self.host.associate(enable=False)
        with refusable(statuses=False):
            association.enable()
        with refusable():
            self.admin, self.io = association.admin, association.io_queue(sqsize=SQSIZE)
        return self

    def close(self):
        self.host.close()


def round_trip(session, length=512, lba=0, nsid=1):
    data = noise(length)
    session.io.ok(command.write(lba, data, nsid=nsid))
    equal(session.io.ok(command.read(lba, length, nsid=nsid)).data, data)


def turns(target, what):
    """`each_allocation`. No turn may leave an association behind, or harm the witness."""
    # null_blk allocates a block when it is first written, and would fail the write itself.
    target.disk.write(0, bytes(260 << 10))
    with closing(Session(target.same_host()).start()) as witness:
        idle = census()
        for fault in each_allocation(what):
            data = noise(512)
            witness.io.ok(command.write(WITNESS_LBA, data))
            yield fault
            with trying(fault):
                wait_until(lambda: census() == idle, "the turn's association to go")
                equal(witness.io.ok(command.read(WITNESS_LBA, 512)).data, data)
    wait_until(lambda: not any(census()), "the witness to go")


def sweep_commands(target, what, commands):
    """Each turn has a new association, which has nothing in its pools yet."""
    for fault in turns(target, what):
        with closing(Session(target.host).start()) as session, fault:
            commands(session)


@case
def connecting(target):
    for fault in turns(target, "connecting"):
        with closing(Session(target.host)) as session, trying(fault):
            try:
                with fault:
                    session.start()
            except Refused:
                assert fault.struck
            else:
                round_trip(session)


@case
def admin_commands(target):
    requests = [command.identify(Cns.NAMESPACE, 1), command.identify(Cns.ACTIVE_NAMESPACES)]
    requests += [command.get_log(Log.ANA, 64), command.get_log(Log.EFFECTS, 4096)]
    expected = []

    def commands(session):
        answers = [session.admin.ok(request).data for request in requests]
        expected[:] = expected or answers
        equal(answers, expected)
        session.admin.execute(command.identify(0x7F)).expect(Status.INVALID_FIELD)
        session.admin.ok(command.get_log(Log.ERROR, 64))
        session.admin.ok(command.keep_alive())

    sweep_commands(target, "admin commands", commands)


@case
def reads_and_writes(target):
    def commands(session):
        round_trip(session, 512)
        round_trip(session, 20 << 10)
        session.io.ok(command.flush())

    sweep_commands(target, "reads and writes", commands)


def other_commands(session, nsid):
    data = noise(1024)
    # In two pages, so that the page cache can fail part of the way.
    round_trip(session, 1024, lba=511, nsid=nsid)
    session.io.ok(command.write(0, data, nsid=nsid, fua=True))
    session.io.ok(command.copy(8, (0, 2), nsid=nsid))
    session.io.ok(command.write_zeroes(0, 1, nsid=nsid))
    session.io.ok(command.deallocate((1024, 8), nsid=nsid))
    equal(session.io.ok(command.read(0, 1024, nsid=nsid)).data, bytes(512) + data[512:])
    equal(session.io.ok(command.read(8, 1024, nsid=nsid)).data, data)


@contextmanager
def file_namespace(target, **attributes):
    """Namespace 2, on a file whose blocks exist."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(bytes(1 << 20))
        file.flush()
        os.fsync(file.fileno())
        tree = target.tree
        namespace = tree.namespace(target.subsystem, 2, file.name, device_block_size=512, **attributes)
        yield file
        namespace.remove()


@tcp_case
def offloads_on_a_block_device(target):
    sweep_commands(target, "offloads", lambda session: other_commands(session, 1))


@tcp_case
def commands_on_a_direct_file(target):
    with file_namespace(target):
        sweep_commands(target, "a direct file", lambda session: other_commands(session, 2))


@tcp_case
def commands_on_a_buffered_file(target):
    def commands(session):
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        other_commands(session, 2)

    with file_namespace(target, buffered_io=1) as file:
        sweep_commands(target, "a buffered file", commands)


@tcp_case
def fused_commands(target):
    def commands(session):
        before, after = target.disk.read(0, 512), noise(512)
        for completion in session.io.execute_all(command.compare_and_write(0, before, after)):
            completion.expect(Status.SUCCESS)
        equal(target.disk.read(0, 512), after)

    sweep_commands(target, "fused commands", commands)


@tcp_case
def reservations(target):
    def commands(session):
        session.io.ok(reservation.register(7, nsid=2))
        session.io.ok(reservation.acquire(7, reservation.Type.WRITE_EXCLUSIVE, nsid=2))
        session.io.ok(reservation.report(nsid=2))
        session.io.ok(reservation.clear(7, nsid=2))

    target.tree.namespace(target.subsystem, 2, target.disk.path, resv_enable=1)
    sweep_commands(target, "reservations", commands)


def persistently(change):
    """The change succeeds, at once or after one ENOMEM."""
    try:
        return change()
    except OSError as error:
        # The kernel gives the other two when it cannot allocate a socket, or the record of a bind.
        one_of(errno.errorcode[error.errno], "ENOMEM", "ENFILE", "EADDRINUSE")
        return change()


def make(parent, path, **attributes):
    node = persistently(lambda: parent.make(path))
    for name, value in attributes.items():
        persistently(lambda name=name, value=value: node.set(**{name: value}))
    return node


@case
def starting_a_port(target):
    """A witness would lose its port, so there is none here."""
    link = target.export.path
    # iw_cm and siw each allocate the listener's backlog of 1,024, one entry at a time.
    for fault in each_allocation("starting a port", step=128 if IWARP else 1):
        with trying(fault):
            with fault:
                os.unlink(link)
                persistently(lambda: os.symlink(target.subsystem.path, link))
            with closing(Session(target.host).start()) as session:
                round_trip(session)


@tcp_case
def configuring_hosts_and_ports(target):
    for fault in turns(target, "hosts and ports"):
        with closing(Tree()) as tree, fault:
            host = make(tree, f"hosts/{OTHER_NQN}", dhchap_key=Secret(noise(32)))
            subsystem = make(tree, f"subsystems/{OTHER_NQN}", attr_host_limits=f"{OTHER_NQN}=9/0")
            persistently(lambda host=host, owner=subsystem: owner.link("allowed_hosts", host))
            port = make(tree, "ports/2")
            make(port, "ana_groups/2", ana_state="optimized")
            make(port, "referrals/next", addr_trtype="tcp", addr_adrfam="ipv4", enable=1)
            tree.close()


@tcp_case
def configuring_namespaces(target):
    with tempfile.NamedTemporaryFile() as file, tempfile.TemporaryDirectory() as state:
        file.truncate(1 << 20)
        on_file = {"device_path": file.name, "device_block_size": 512, "device_iops_limit": 9999}
        on_file |= {"resv_enable": 1, "resv_state_file": f"{state}/2", "device_hosts": "*"}
        for fault in turns(target, "namespaces"):
            with fault:
                first = make(target.subsystem, "namespaces/2", **on_file, enable=1)
                second = make(target.subsystem, "namespaces/3", device_path=target.disk.path, enable=1)
                persistently(lambda second=second: second.set(enable=0))
            with closing(Session(target.host).start()) as session, trying(fault):
                round_trip(session, nsid=2)
                session.io.execute(command.read(0, 512, nsid=3)).expect(Status.INTERNAL_PATH_ERROR)
            first.remove()
            second.remove()


if __name__ == "__main__":
    if IWARP:
        # Stops short of a queue pair's pool of memory regions: in Linux 7.3, siw_alloc_mr()
        # leaks its page list when siw_mr_add_mem() fails.
        faults.aim(depth=6)
    else:
        faults.aim()
    main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Reservations between hosts: rights, fencing, notices and the state file."""

# selftest-transports: tcp rdma fc
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import errno
import os
import struct
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from lib import stores
from lib.initiator import command
from lib.initiator.codes import ALL_NAMESPACES, Cns, Feature, Log, Status
from lib.initiator.counts import await_stats
from lib.initiator.fixture import SUBNQN, TRANSPORT, main, noise
from lib.initiator.reservation import (
    FORGET,
    IGNORE_KEY,
    PERSIST,
    LogPage,
    Notice,
    Report,
    Type,
    acquire,
    clear,
    preempt,
    register,
    release,
    replace,
    report,
    unregister,
)
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying

CONFLICT = Status.RESERVATION_CONFLICT
NO_ID = bytes(16)
NO_NOTICE = LogPage(0, 0, 0, 0)


class Member:
    """A controller of a host with one I/O queue, registered if it is given a key."""

    def __init__(self, host, key=None):
        self.id = host.hostid
        self.association = host.associate()
        self.admin = self.association.admin
        self.queue = self.association.io_queue()
        self.ok, self.fails = self.queue.ok, self.queue.fails
        if key is not None:
            self.ok(register(key))

    def report(self):
        return Report.parse(self.ok(report()).data)

    def notice(self):
        return LogPage.parse(self.association.log(Log.RESERVATION_NOTIFICATION, 64))

    def rights(self):
        """Gives "rw", "r" or "", after checking that each group of commands is treated alike."""
        writes = command.write(0, bytes(512)), command.write_zeroes(0, 1), command.flush()
        commands = [command.read(0, 512), *writes, command.deallocate((0, 1))]
        completions = self.queue.execute_all(commands)
        read, *written = (not c.expect(Status.SUCCESS, CONFLICT).status for c in completions)
        equal(len(set(written)), 1)
        return "r" * read + "w" * written[0]


def restart(t, **attributes):
    t.namespace.set(enable=0, resv_enable=1, **attributes)
    t.namespace.set(enable=1)


def members(t, *keys):
    return [Member(t.new_host(), key) for key in keys]


@contextmanager
def scratch(t):
    with TemporaryDirectory() as directory:
        try:
            yield Path(directory)
        finally:
            t.namespace.set(enable=0)


@contextmanager
def file_system(t):
    """Gives the root of an ext4 of its own, and the device whose suspension freezes it."""
    with stores.mapped_store(t) as (_, device), stores.new_file_system(device) as root:
        try:
            yield Path(root), device
        finally:
            t.namespace.set(enable=0)


def refused(change, code):
    try:
        change()
    except OSError as error:
        equal(errno.errorcode[error.errno], errno.errorcode[code])
    else:
        raise AssertionError("it was not refused")


@case
def advertised_only_where_they_work(t):
    (a,) = members(t, None)

    def capabilities():
        independent = a.admin.ok(command.identify(Cns.INDEPENDENT_NAMESPACE, 1)).data
        equal(a.admin.ok(command.identify(Cns.NAMESPACE, 1)).data[31], independent[2])
        return independent[2]

    assert a.association.identify().oncs & 1 << 5
    equal(capabilities(), 0)
    for each in register(1), acquire(1, 1), release(1, 1), report():
        a.fails(each, Status.INVALID_OPCODE)
    for fid in Feature.RESERVATION_NOTIFICATION_MASK, Feature.RESERVATION_PERSISTENCE:
        a.admin.fails(command.get_feature(fid, nsid=1), Status.INVALID_FIELD)
        a.admin.fails(command.set_feature(fid, 0, nsid=1), Status.INVALID_FIELD)
    restart(t)
    equal(capabilities(), 0xFE)
    with scratch(t) as directory:
        restart(t, resv_state_file=directory / "state")
        equal(capabilities(), 0xFF)


@case
def rights_under_each_type(t):
    restart(t)
    holder, registrant, stranger = members(t, 1, 2, None)
    second_path = Member(holder.association.host)
    expected = [("r", "r"), ("", ""), ("rw", "r"), ("rw", ""), ("rw", "r"), ("rw", "")]
    for rtype, others in zip(Type, expected, strict=True):
        with trying(rtype.name):
            holder.ok(acquire(1, rtype))
            equal((second_path.rights(), registrant.rights(), stranger.rights()), ("rw", *others))
            registrants = [(holder.id, 1, True), (registrant.id, 2, rtype >= 5)]
            equal(stranger.report(), Report(2, rtype, False, registrants))
            second_path.ok(release(1, rtype))
            equal(stranger.rights(), "rw")


@case
def bad_commands_change_nothing(t):
    restart(t)
    a, b, stranger = members(t, 1, 2, None)
    a.ok(acquire(1, 1))
    before = a.report()
    for each in register(9), unregister(9), replace(9, 8), acquire(1, 2), clear(2), release(2, 1):
        a.fails(each, CONFLICT)
    b.fails(acquire(2, 1), CONFLICT)
    b.fails(preempt(2, 9, 1), CONFLICT)
    b.ok(release(2, 1))
    for each in unregister(0, IGNORE_KEY), acquire(0, 1), preempt(0, 1, 1), clear(0):
        stranger.fails(each, CONFLICT)
    invalid = [register(1, 3), register(1, 1 << 30), acquire(1, 0), acquire(1, 7), acquire(1, 1, 3)]
    invalid += [acquire(1, 1, IGNORE_KEY), release(1, 1, IGNORE_KEY), release(1, 1, 2)]
    for each in *invalid, release(1, 2), preempt(1, 0, 1):
        a.fails(each, Status.INVALID_FIELD)
    a.fails(clear(1)._replace(data=bytes(4)), Status.DATA_SGL_LENGTH_INVALID)
    a.fails(report(extended=False), Status.HOST_ID_INCONSISTENT)
    equal(a.report(), before)
    whole = a.ok(report(8192)).data
    equal(whole[192:], bytes(8000))
    for length in 4, 64, 100:
        equal(a.ok(report(length)).data, whole[:length])


def check_fence(t, block, device, read_media):
    """Writes are in the backend, and one awaits its data, when their host is preempted."""
    victim, winner = members(t, 1, 2)
    victim.ok(acquire(1, Type.WRITE_EXCLUSIVE))
    data = [noise(4096) for _ in range(4)]
    # The target fetches an RDMA host's data without asking.
    withholds = TRANSPORT != "rdma"
    if withholds:
        late, send_data = victim.queue.withhold(command.write(0, noise(4096), block=block))
    with device.suspended():
        writes = [
            victim.queue.submit(command.write(n * 4096 // block, data[n], block=block))
            for n in range(4)
        ]
        # Reservations go on meanwhile.
        victim.report()
        await_stats(t.namespace, in_flight=len(writes))
        fence = winner.queue.submit(preempt(2, 1, Type.WRITE_EXCLUSIVE, abort=True))
        wait_until(lambda: winner.report().registrants == [(winner.id, 2, True)], "preemption")
        assert winner.queue.stays_pending(fence)
        assert victim.queue.stays_pending(writes[0])
    winner.queue.wait(fence).expect(Status.SUCCESS)
    at_the_fence = read_media()

    if withholds:
        send_data()
        victim.queue.wait(late).expect(CONFLICT)
    victim.queue.wait(writes[0]).expect(Status.SUCCESS)
    # One that was still waiting for a worker has been judged by the new rights.
    statuses = [victim.queue.wait(write).expect(Status.SUCCESS, CONFLICT).status for write in writes]
    landed = [bytes(4096) if s == CONFLICT else d for s, d in zip(statuses, data, strict=True)]
    victim.fails(command.write(0, noise(4096), block=block), CONFLICT)
    equal((at_the_fence, read_media()), (b"".join(landed),) * 2)


@case
def preempt_and_abort_fences_a_device(t):
    device = t.mapped_disk()
    restart(t, device_path=device.path)
    check_fence(t, 512, device, lambda: t.disk.read(0, 16384))


@case
def preempt_and_abort_fences_a_file(t):
    with file_system(t) as (root, device):
        (root / "disk").write_bytes(bytes(16384))
        restart(t, device_path=root / "disk")
        check_fence(t, stores.BLOCK, device, (root / "disk").read_bytes)


@case
def notices_reach_those_concerned(t):
    restart(t)
    a, b, c, stranger = members(t, 1, 2, 3, None)
    second_path = Member(b.association.host)

    def check(change, *expected):
        event = b.admin.submit(command.async_event_request())
        a.ok(change)
        equal(b.admin.wait(event).expect(Status.SUCCESS).result, 0x800006)
        pages = [each.notice() for each in (b, second_path, c, a, stranger)]
        equal([page.notice for page in pages], [expected[0], *expected, 0, 0])
        equal((pages[0].nsid, b.notice()), (1, NO_NOTICE))

    a.ok(acquire(1, Type.WRITE_EXCLUSIVE))
    a.ok(release(1, Type.WRITE_EXCLUSIVE))
    equal(b.notice(), NO_NOTICE)
    released = Notice.RESERVATION_RELEASED
    for ending in release(1, Type.WRITE_EXCLUSIVE_REGISTRANTS_ONLY), unregister(1):
        a.ok(acquire(1, Type.WRITE_EXCLUSIVE_REGISTRANTS_ONLY))
        check(ending, released, released)
    a.ok(register(1))
    b.ok(acquire(2, Type.WRITE_EXCLUSIVE))
    check(preempt(1, 2, Type.EXCLUSIVE_ACCESS), Notice.REGISTRATION_PREEMPTED, released)
    b.ok(register(2))
    check(clear(1), Notice.RESERVATION_PREEMPTED, Notice.RESERVATION_PREEMPTED)


@case
def notices_queue_up_and_can_be_masked(t):
    restart(t)
    a, b = members(t, 1, 2)
    fid, released = Feature.RESERVATION_NOTIFICATION_MASK, Notice.RESERVATION_RELEASED

    def cause_notice():
        a.ok(acquire(1, Type.WRITE_EXCLUSIVE_ALL_REGISTRANTS))
        a.ok(release(1, Type.WRITE_EXCLUSIVE_ALL_REGISTRANTS))

    b.admin.fails(command.set_feature(fid, 1, nsid=1), Status.INVALID_FIELD)
    b.admin.ok(command.set_feature(fid, 1 << released, nsid=ALL_NAMESPACES))
    equal(b.association.feature(fid, 1), 1 << released)
    cause_notice()
    equal(b.notice(), NO_NOTICE)
    b.admin.ok(command.set_feature(fid, 0b1010, nsid=1))
    cause_notice()
    cause_notice()
    for page in LogPage(1, released, 1, 1), LogPage(2, released, 0, 1):
        b.admin.ok(command.async_event_request())
        equal(b.notice(), page)
    equal(b.notice(), NO_NOTICE)


@case
def debugfs_shows_the_state(t):
    shown = Path(f"/sys/kernel/debug/nvmet/{SUBNQN}/ns1/reservation")
    equal(shown.read_text(), "enable=0\n")
    restart(t)
    equal(shown.read_text(), "enable=1\ngeneration=0\nnotify_mask=none\nrtype=none\nholder=none\n")
    host = t.new_host()
    host.hostid = bytes(range(16))
    a = Member(host, 0xABC)
    a.ok(acquire(0xABC, Type.EXCLUSIVE_ACCESS_REGISTRANTS_ONLY))
    a.admin.ok(command.set_feature(Feature.RESERVATION_NOTIFICATION_MASK, 0b1010, nsid=1))
    entry = "00010203-0405-0607-0809-0a0b0c0d0e0f,0xabc"
    lines = ["enable=1", "generation=1", "notify_mask=reg_preempted,resv_preempted"]
    lines += ["rtype=exclusive_access_reg_only", f"holder={entry}", f"reg={entry}"]
    equal(shown.read_text().splitlines(), lines)
    t.namespace.set(enable=0)
    assert not shown.parent.exists()


@case
def persistence_without_a_file_is_ignored_and_logged_once(t):
    restart(t)
    (a, b), log = members(t, None, None), t.kernel_log()
    a.ok(register(1, PERSIST))
    b.ok(register(2, PERSIST))
    a.ok(replace(1, 3, PERSIST))
    equal(sum("resv_state_file is not set" in line for line in log.from_target()), 1)
    equal(a.report(), Report(3, 0, False, [(a.id, 3, False), (b.id, 2, False)]))
    fid = Feature.RESERVATION_PERSISTENCE
    a.admin.fails(command.set_feature(fid, 1, nsid=1), Status.INVALID_FIELD)
    equal(a.association.feature(fid, 1), 0)


@case
def persistence_without_a_file_is_refused_on_a_strict_port(t):
    restart(t)
    a, log = Member(t.host_of_new_port(1, param_strict=1)), t.kernel_log()
    a.fails(register(1, PERSIST), Status.INVALID_FIELD)
    assert any("resv_state_file is not set" in line for line in log.from_target())
    persist = command.set_feature(Feature.RESERVATION_PERSISTENCE, 1, nsid=1)
    a.admin.fails(persist, Status.INVALID_FIELD)
    equal(a.report(), Report(0, 0, False, []))
    a.ok(register(1, FORGET))
    Member(t.new_host()).ok(register(2, PERSIST))


@case
def only_a_persistent_state_outlasts_disabling(t):
    fid, empty = Feature.RESERVATION_PERSISTENCE, Report(0, 0, False, [])
    with scratch(t) as directory:
        restart(t, resv_state_file=directory / "state")
        a, b = members(t, 1, 2)
        restart(t)
        equal(a.report(), empty)

        a.ok(register(1))
        b.ok(register(2, PERSIST))
        b.ok(acquire(2, Type.EXCLUSIVE_ACCESS))
        restart(t)
        equal((a.rights(), b.rights(), a.association.feature(fid, 1)), ("", "rw", 1))
        equal(a.report(), Report(2, 2, True, [(a.id, 1, False), (b.id, 2, True)]))

        a.admin.ok(command.set_feature(fid, 0, nsid=1))
        restart(t)
        equal(a.report(), empty)
        a.ok(register(1))
        a.admin.ok(command.set_feature(fid, 1, nsid=1))
        restart(t)
        equal(a.report(), Report(1, 0, True, [(a.id, 1, False)]))
        equal(os.listdir(directory), ["state"])


def anonymous(t, *keys):
    """Hosts that have a name in common, and no identifier."""
    hosts = [t.same_host() for _ in keys]
    for host in hosts:
        host.hostid = NO_ID
    return [Member(host, key) for host, key in zip(hosts, keys, strict=True)]


@case
def hosts_without_an_identifier_are_kept_apart(t):
    restart(t)
    a, b, stranger = anonymous(t, 1, 2, None)
    a.ok(acquire(1, Type.EXCLUSIVE_ACCESS))
    equal((a.rights(), b.rights(), stranger.rights()), ("rw", "", ""))
    for each in release(1, Type.EXCLUSIVE_ACCESS), clear(1), unregister(1, IGNORE_KEY):
        stranger.fails(each, CONFLICT)
    equal(b.report(), Report(2, 2, False, [(NO_ID, 1, True), (NO_ID, 2, False)]))
    shown = Path(f"/sys/kernel/debug/nvmet/{SUBNQN}/ns1/reservation").read_text()
    assert "holder=00000000-0000-0000-0000-000000000000,0x1\n" in shown, shown
    b.ok(preempt(2, 1, Type.EXCLUSIVE_ACCESS, abort=True))
    equal((a.rights(), b.rights()), ("", "rw"))
    notices = [each.notice().notice for each in (a, b, stranger)]
    equal(notices, [Notice.REGISTRATION_PREEMPTED, 0, 0])


@case
def a_registration_without_an_identifier_ends_with_its_controller(t):
    restart(t)
    (a, b), (named, stranger) = anonymous(t, 1, 2), members(t, 3, None)
    a.ok(acquire(1, Type.EXCLUSIVE_ACCESS_REGISTRANTS_ONLY))
    equal(stranger.rights(), "")
    a.association.host.close()
    wait_until(lambda: stranger.rights() == "rw", "the end of the reservation")
    equal(named.report(), Report(4, 0, False, [(NO_ID, 2, False), (named.id, 3, False)]))
    notices = [each.notice().notice for each in (b, named, stranger)]
    equal(notices, [Notice.RESERVATION_RELEASED] * 2 + [0])
    Member(a.association.host).fails(acquire(1, Type.EXCLUSIVE_ACCESS), CONFLICT)


@case
def a_registration_without_an_identifier_is_not_saved(t):
    with scratch(t) as directory:
        restart(t, resv_state_file=directory / "state")
        (a,), (named,) = anonymous(t, 1), members(t, None)
        named.ok(register(2, PERSIST))
        a.ok(acquire(1, Type.EXCLUSIVE_ACCESS))
        restart(t)
        equal(a.report(), Report(3, 0, True, [(named.id, 2, False)]))


@case
def a_host_that_leaves_during_an_update_stays_away(t):
    with file_system(t) as (root, device):
        restart(t, resv_state_file=root / "state")
        (a,), (named,) = anonymous(t, 1), members(t, None)
        a.ok(acquire(1, Type.EXCLUSIVE_ACCESS))
        with device.suspended():
            update = named.queue.submit(register(2, PERSIST))
            assert named.queue.stays_pending(update)
            a.association.host.close()
            wait_until(lambda: not named.report().registrants, "the host to be forgotten")
        named.queue.wait(update).expect(Status.SUCCESS)
        equal((named.report(), named.rights()), (Report(3, 0, True, [(named.id, 2, False)]), "rw"))


def sealed(contents):
    crc = 0xFFFFFFFF
    for byte in contents:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return contents + struct.pack("<I", crc ^ 0xFFFFFFFF)


@case
def a_damaged_file_is_refused_and_kept(t):
    with scratch(t) as directory:
        state = directory / "state"
        restart(t, resv_state_file=state)
        (a,) = members(t, None)
        a.ok(register(7, PERSIST))
        a.ok(acquire(7, Type.EXCLUSIVE_ACCESS))
        t.namespace.set(enable=0)

        def documented(version=1, nsid=1):
            header = b"RNVMETPR", version, nsid, SUBNQN.encode(), 1, 1, 1, 2, a.id
            return sealed(struct.pack("<8sII256sIHBB16s16sQ", *header, a.id, 7))

        good = documented()
        equal(state.read_bytes(), good)
        damaged = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in (0, 8, 312, 323)]
        damaged += [b"", good[:-1], good + b"\0", bytes(len(good)), bytes(1 << 16)]
        faults = [(contents, errno.EBADMSG, "damaged") for contents in damaged]
        faults += [(documented(version=3), errno.EINVAL, "unknown version")]
        faults += [(documented(nsid=2), errno.EINVAL, "another namespace")]
        log = t.kernel_log()
        for contents, code, cause in faults:
            state.write_bytes(contents)
            refused(lambda: t.namespace.set(enable=1), code)
            (message,) = log.from_target()
            assert cause in message and str(state) in message, message
            equal((t.namespace.get("enable"), state.read_bytes()), ("0", contents))

        state.write_bytes(good)
        (directory / "state.new").write_bytes(noise(5000))
        restart(t)
        equal(a.report(), Report(1, 2, True, [(a.id, 7, True)]))
        equal(state.read_bytes(), good)


@case
def the_name_of_the_file_is_checked(t):
    t.namespace.set(resv_state_file=t.namespace.get("resv_state_file"))
    refused(lambda: t.namespace.set(resv_state_file="/tmp/state"), errno.EBUSY)
    with scratch(t) as directory:
        for name in "state", "/", f"{directory}/":
            refused(lambda name=name: restart(t, resv_state_file=name), errno.EINVAL)
        os.mkfifo(directory / "fifo")
        (directory / "link").symlink_to("elsewhere")
        codes = {"missing/state": errno.ENOENT, "fifo": errno.EINVAL, "link": errno.ELOOP}
        for name, code in {**codes, ".": errno.EINVAL, "..": errno.EINVAL}.items():
            with trying(name):
                refused(lambda name=name: restart(t, resv_state_file=f"{directory}/{name}"), code)
        restart(t, resv_state_file="")
        equal(t.namespace.get("resv_state_file"), "")


@case
def an_update_takes_effect_only_once_it_is_saved(t):
    with file_system(t) as (root, device):
        restart(t, resv_state_file=root / "state")
        a, b = members(t, None, None)
        a.ok(register(1, PERSIST))
        before = a.report()
        (root / "state.new").mkdir()
        a.fails(acquire(1, Type.EXCLUSIVE_ACCESS), Status.INTERNAL_ERROR)
        (root / "state.new").rmdir()
        with device.suspended():
            update = a.queue.submit(acquire(1, Type.EXCLUSIVE_ACCESS))
            assert a.queue.stays_pending(update)
            equal((a.report(), b.rights()), (before, "rw"))
        a.queue.wait(update).expect(Status.SUCCESS)
        equal(b.rights(), "")


if __name__ == "__main__":
    main()

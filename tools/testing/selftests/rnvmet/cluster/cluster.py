#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Two servers that share a subsystem, while both are well. The cases share the guests."""

# selftest-guest: no
# selftest-kernel: stock debug
# selftest-timeout: 1200
# selftest-prepare: tools/vm/stage-ctl

import json
import sys
from contextlib import contextmanager
from tempfile import TemporaryDirectory

from lib.cluster import INACCESSIBLE, OPTIMIZED, Cluster
from lib.initiator import command, reservation, tap
from lib.initiator.codes import Feature, Log, Status
from lib.initiator.reservation import Notice, Type
from lib.initiator.system import Background, wait_until
from lib.initiator.tap import case, equal

CONFLICT = Status.RESERVATION_CONFLICT
UUID = "5c0ffee0-0000-4000-8000-000000000001"
MIB = 2048


def block(number):
    return number.to_bytes(512, "little")


def spread(c, count):
    """So many hosts, which take turns in their choice of server."""
    return [c.route(c.servers[index % 2], index + 1) for index in range(count)]


def winners_of_races(c, rounds):
    """Returns how many hosts have got the reservation in each round."""
    hosts, counts = spread(c, 4), []
    for host in hosts:
        host.register()
    for _ in range(rounds):
        asked = [h.io.submit(reservation.acquire(h.key, Type.WRITE_EXCLUSIVE)) for h in hosts]
        answers = [h.io.wait(r).expect(Status.SUCCESS, CONFLICT) for h, r in zip(hosts, asked)]
        winners = [host for host, answer in zip(hosts, answers) if answer.status != CONFLICT]
        counts.append(len(winners))
        for host in winners:
            host.io.ok(reservation.release(host.key, Type.WRITE_EXCLUSIVE))
    return counts


def lost_increments(c, each):
    """Four hosts raise a counter so many times. Returns by how much it falls short."""
    hosts = spread(c, 4)
    hosts[0].io.ok(command.write(0, block(0)))

    def count(host):
        done = 0
        for _ in range(200 * each):
            old = int.from_bytes(host.read(0), "little")
            done += host.end_swap(host.start_swap(0, block(old), block(old + 1)))
            if done == each:
                return
        raise AssertionError(f"host {host.key} has had {done} turns")

    for racer in [Background(lambda host=host: count(host)) for host in hosts]:
        racer.finish(None)
    return 4 * each - int.from_bytes(hosts[1].read(0), "little")


@contextmanager
def held_write(server, route, lba, data):
    """Within `with`, a write is in the server's disk. The server has the lock for it."""
    route.io.ok(command.write(lba, block(0)))
    server.run("dmsetup suspend --nolockfs shared")
    try:
        write = route.io.submit(command.write(lba, data))
        server.run("wait_until grep -qx 'in_flight 1' $NS/stats")
        yield write
    finally:
        server.run("dmsetup resume shared")


def messages(c, action):
    c.on_both("count_messages")
    action()
    return sum(int(server.run("counted_messages")) for server in c.servers)


@case
def of_racing_hosts_one_wins_and_no_increment_is_lost(c):
    c.export()
    equal(winners_of_races(c, 10), [1] * 10)
    equal(lost_increments(c, 25), 0)


@case
def without_a_cluster_the_races_go_wrong(c):
    c.export(f"--reservations --uuid {UUID}")
    equal(winners_of_races(c, 10), [2] * 10)
    lost = lost_increments(c, 100)
    print(f"# {lost} of 400 increments were lost")
    assert lost > 0


@case
def a_compare_waits_for_a_write_in_the_other_servers_disk(c):
    c.export()
    a, b = spread(c, 2)
    a.io.ok(command.write(MIB, block(0)))
    with held_write(c.two, b, 0, block(7)) as write:
        halves = a.start_swap(0, block(0), block(1))
        assert a.io.stays_pending(halves[0], 2)
        # The other stripes, and reads, go on.
        a.io.ok(command.write(MIB, block(2)))
        equal(a.read(0), block(0))
    b.io.wait(write).expect(Status.SUCCESS)
    assert not a.end_swap(halves)
    equal(a.read(0), block(7))


@case
def a_command_that_waits_for_the_other_server_can_be_aborted(c):
    c.export()
    a, b = spread(c, 2)
    assert b.end_swap(b.start_swap(0, b.read(0), block(0)))
    with held_write(c.two, b, 0, block(7)):
        write = a.io.submit(command.write(0, block(8)))
        assert a.io.stays_pending(write, 1)
        equal(a.association.admin.ok(command.abort(1, write.cid)).result & 1, 0)
        a.io.wait(write).expect(Status.ABORT_REQUESTED)
    a.io.ok(command.write(1, block(0)))
    equal(a.read(0), block(7))


@case
def a_fenced_hosts_writes_fail_on_both_servers(c):
    c.export()
    judge, far, near = c.route(c.one, 1), c.route(c.two, 2), c.route(c.one, 2)
    judge.register()
    far.register()
    kind = Type.WRITE_EXCLUSIVE_REGISTRANTS_ONLY
    near.io.ok(reservation.acquire(2, kind))
    with held_write(c.two, far, 0, block(7)) as write:
        preempt = judge.io.submit(reservation.preempt(1, 2, kind, abort=True))
        assert judge.io.stays_pending(preempt, 3)
        for route in far, near:
            route.io.fails(command.write(0, block(8)), CONFLICT)
    judge.io.wait(preempt).expect(Status.SUCCESS)
    equal(c.image.read_bytes()[:512], block(7))
    far.io.wait(write).expect(Status.SUCCESS)
    judge.io.ok(command.write(0, block(9)))
    for route in far, near:
        route.io.fails(command.write(0, block(8)), CONFLICT)
        equal(route.notice(), Notice.REGISTRATION_PREEMPTED)
        equal(route.read(0), block(9))


@case
def reports_notices_and_features_agree_on_all_paths(c):
    c.export()
    a, b = spread(c, 2)
    kind = Type.EXCLUSIVE_ACCESS_REGISTRANTS_ONLY
    for route, step in (
        (a, reservation.register(1)),
        (b, reservation.register(2)),
        (a, reservation.acquire(1, kind)),
        (a, reservation.release(1, kind)),
        (b, reservation.replace(2, 5, reservation.PERSIST)),
    ):
        route.io.ok(step)
        equal(a.report(), b.report())
    equal(a.report(), (3, 0, True, [(a.id, 1, False), (b.id, 5, False)]))
    equal((a.notice(), b.notice(), b.notice()), (0, Notice.RESERVATION_RELEASED, 0))

    a.association.admin.ok(command.set_feature(Feature.RESERVATION_PERSISTENCE, 0, nsid=1))
    assert not b.report().persistent
    mask = Feature.RESERVATION_NOTIFICATION_MASK
    a.association.admin.ok(command.set_feature(mask, 1 << Notice.RESERVATION_PREEMPTED, nsid=1))
    a.io.ok(reservation.clear(1))
    equal((b.association.feature(mask, 1), b.notice(), b.keys()), (8, 0, []))

    nameless = c.route(c.one, 0)
    nameless.io.fails(reservation.register(9), Status.HOST_ID_NOT_INITIALIZED)
    nameless.io.ok(command.write(0, block(0)))


@case
def plain_io_sends_no_message(c):
    c.export()
    a, b = hosts = spread(c, 2)
    both = [(h, n * MIB) for h in hosts for n in range(4)]

    def read_and_write():
        for host, lba in both:
            host.io.ok(command.write(lba, host.read(lba)))

    def swap(*swappers):
        for host in swappers:
            assert host.end_swap(host.start_swap(0, block(0), block(0)))

    def replace_keys():
        for host in hosts * 10:
            host.io.ok(reservation.replace(host.key, host.key))

    a.io.ok(command.write(0, block(0)))
    assert messages(c, read_and_write) > 0
    equal(messages(c, lambda: [read_and_write() for _ in range(10)]), 0)
    swap(b)
    equal(messages(c, lambda: swap(*[b] * 10)), 0)
    print(
        f"# a contended Compare and Write: {messages(c, lambda: swap(*hosts * 10)) / 20} messages"
    )
    a.register()
    b.register()
    print(f"# a reservation command: {messages(c, replace_keys) / 20} messages")


@case
def mistakes_are_refused_and_name_the_other_server(c):
    c.export()
    c.two.run(
        """
        subsystem=${NS%/namespaces/1}
        refused() {
            dmesg -C
            assert_fails "Invalid argument" set_attrs $NS enable=1
            assert_match "the log" "$(dmesg)" "$1"
        }
        # mistake DIRECTORY NAME=VALUE CAUSE
        mistake() {
            local old=$(<$1/${2%%=*})
            set_attrs $1 $2
            refused "$3"
            set_attrs $1 "${2%%=*}=${old%% *}"
        }
        assert_fails busy set_attrs $subsystem attr_cntlid_min=1
        assert_fails busy set_attrs $subsystem attr_serial=other
        assert_fails busy set_attrs $subsystem attr_cluster=0
        rm $CONFIG/ports/1/subsystems/*
        assert_fails busy set_attrs $subsystem attr_cluster=0
        set_attrs $NS enable=0
        mistake $subsystem attr_cntlid_min=1023 "overlaps the range of node 1"
        mistake $subsystem attr_serial=other "attr_serial .* of node 1"
        mistake $NS device_uuid=5c0ffee0-0000-4000-8000-000000000001 "UUID.* of node 1"
        mistake $NS resv_enable=0 "resv_enable.* of node 1"
        mistake $NS buffered_io=1 "buffered_io"
        map_disk 3
        refused "size differs from that of node 1"
        assert_fails "size differs from that of node 1" rnvmetctl restore
        map_disk 4
        modprobe loop
        big=$(losetup --find --show --sector-size 4096 --sizelimit 4M /dev/vdb)
        set_attrs $NS device_exclusive=0
        mistake $NS device_path=$big "block size differs from that of node 1"
        losetup -d $big
        rnvmetctl restore
        await_members '1 2'
        """
    )
    c.one.run(
        """
        truncate -s 1M $SCRATCH/file
        assert_fails "is a file" rnvmetctl export $SCRATCH/file --any-host --cluster
        make_disk
        assert_fails "same --uuid" rnvmetctl export $DISK --any-host --cluster
        assert_fails "add --cluster" rnvmetctl export $DISK --any-host --nqn $CLUSTER_NQN
        assert_fails "none of the addresses" export_disk --cluster -a 192.0.2.2
        """
    )


@case
def a_resize_reaches_the_hosts_of_both_once_both_disks_have_grown(c):
    c.export()
    hosts = spread(c, 2)

    def await_size(mib):
        for host in hosts:
            changed = bytes([1, 0, 0, 0])
            log = host.association.log
            wait_until(lambda log=log: log(Log.CHANGED_NAMESPACES, 4096)[:4] == changed, "a notice")
            equal(host.association.namespace().nsze, mib * MIB)
            host.io.ok(command.write(mib * MIB - 1, block(0)))

    c.on_both("map_disk 6")
    c.one.run("rnvmetctl resize $SHARED")
    await_size(6)
    c.one.run("map_disk 8; rnvmetctl resize $SHARED; pause 1")
    hosts[0].io.fails(command.read(6 * MIB, 512), Status.LBA_OUT_OF_RANGE)
    c.two.run("map_disk 8; rnvmetctl resize $SHARED")
    await_size(8)


@case
def one_command_gives_a_linux_host_every_path_and_status_shows_the_holder(c):
    for server in c.servers:
        line = server.run("rnvmetctl export $SHARED --any-host --cluster -a 192.0.2.1 -a 192.0.2.2")
        assert " --keep-alive-tmo 15" in line, line
    output = c.one.run(
        """
        modprobe nvme-tcp
        defer disconnect_all
        nvme connect-all -t tcp -a 192.0.2.2 -s 4420 "${HOST_A[@]}" >/dev/null
        NQN=$(ls $CONFIG/subsystems)
        wait_for_namespace 1
        assert_eq "the controller IDs" "$(cat /sys/class/nvme/*/cntlid | sort -n | xargs)" "1 1024"
        assert_eq "the host's disks" "$(echo /dev/nvme*n*)" $DEV
        nvme resv-register $DEV --nrkey 7 >/dev/null
        nvme resv-acquire $DEV --crkey 7 --rtype 1 >/dev/null
        rnvmetctl status
        """
    )
    assert "write_exclusive  nqn.2026-12.test:host-a" in output, output
    status = json.loads(c.two.run("rnvmetctl status --json"))
    equal(status["differences"], [])
    own = status["subsystems"][0]["namespaces"][0]["cluster"]
    equal([own[name] for name in ("state", "node", "members")], ["serving", 2, [1, 2]])
    equal([holder["key"] for holder in own["holders"]], ["0x7"])
    assert "rnvmet_namespace_cluster_members" in c.two.run("rnvmetctl metrics")

    c.two.run("rnvmetctl reservations $SHARED --clear --force")
    equal(json.loads(c.one.run("rnvmetctl reservations --json"))["namespaces"][0]["type"], None)
    c.two.run("rnvmetctl unexport $SHARED; assert_eq 'the ports' \"$(ls $CONFIG/ports)\" ''")
    c.one.run("doctor() { rnvmetctl doctor | grep -q 'no other server'; }; wait_until doctor")


@case
def a_single_servers_reservations_are_taken_over_in_the_order_of_nvmetcli(c):
    c.one.run(f"export_disk --reservations --uuid {UUID}")
    a = c.route(c.one, 1)
    a.register()
    c.close_routes()
    serial = c.one.run("rm $CONFIG/ports/1/subsystems/*; cat ${NS%/namespaces/1}/attr_serial")
    c.two.run(f"export_disk --reservations --uuid {UUID}; rm $CONFIG/ports/1/subsystems/*")
    for server, first in (c.two, 101), (c.one, 1):
        server.run(
            f"""
            subsystem=${{NS%/namespaces/1}}
            wait_until set_attrs $subsystem attr_cluster=1 2>/dev/null
            set_attrs $subsystem attr_cntlid_max={first + 99} attr_cntlid_min={first}
            ((NODE == 1)) || set_attrs $subsystem attr_serial={serial}
            wait_until cluster_says state serving
            ln -s $subsystem $CONFIG/ports/1/subsystems
            """
        )
    c.on_both("await_members '1 2'")
    equal(c.route(c.two, 2).keys(), [1])


@case
def a_server_that_cannot_write_its_file_stands_aside_and_comes_back(c):
    c.two.run(
        "mkdir -p /full; mount -t tmpfs -o size=16k full /full; export_disk --cluster --state-file /full/state"
    )
    c.one.run("export_disk --cluster")
    a, b = spread(c, 2)
    c.two.run("! cat /dev/zero >/full/filler")
    a.register()
    equal(b.ana_state(), INACCESSIBLE)
    b.io.fails(command.read(0, 512), Status.ANA_INACCESSIBLE)
    c.two.run("cluster_says state failed; rm /full/filler")
    b.await_ana_state(OPTIMIZED)
    equal(b.keys(), [1])


@case
def the_module_can_go_and_leaves_the_lockspace(c):
    c.export()
    a, b = spread(c, 2)
    a.register()
    assert b.end_swap(b.start_swap(0, b.read(0), block(0)))
    c.two.run(
        """
        rnvmetctl clear
        assert_eq "the lockspaces" "$(ls /sys/kernel/dlm)" ""
        assert_no_leak
        modprobe -r rnvmet
        rnvmetctl restore
        await_members '1 2'
        """
    )
    a.io.ok(command.write(0, block(1)))
    equal(c.route(c.two, 2).keys(), [1])


def main():
    cases = tap.select(sys.argv[1:])
    with TemporaryDirectory() as directory, Cluster(directory) as cluster:
        cluster.boot()

        def run(function):
            try:
                function(cluster)
            except Exception as error:
                error.add_note("\n".join(s.run("dmesg | tail -n 15") for s in cluster.servers))
                raise
            finally:
                cluster.close_routes()
                if function != cases[-1]:
                    cluster.on_both("rnvmetctl clear; rm -f /{etc,var/lib}/nvmet/*.*; map_disk 4")

        passed = tap.run(cases, run)
    sys.exit(0 if passed else 1)


main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Two servers that share a subsystem, and die, lose each other and come back."""

# selftest-guest: no
# selftest-timeout: 1800
# selftest-prepare: tools/vm/stage-ctl

from lib.cluster import INACCESSIBLE, OPTIMIZED, Cluster
from lib.guests import assert_nothing_lost, main
from lib.initiator import command, reservation
from lib.initiator.codes import Status
from lib.initiator.reservation import Type
from lib.initiator.tap import case, equal

KIND = Type.WRITE_EXCLUSIVE_REGISTRANTS_ONLY
# Beyond what the Linux host writes, each in a stripe of its own.
HELD, FREE = 2 * 2048, 3 * 2048
LINUX, JUDGE, VICTIM = 9, 1, 2
RESTART = "start_corosync; start_dlm; rnvmetctl restore"

# The host is in a server's guest, and its path to the other is the cluster's cable. As the manual
# asks, it waits for longer than the cluster takes to notice a cut, which is 20 seconds here.
START_LOAD = f"""
    modprobe nvme-tcp
    NQN=$CLUSTER_NQN
    for node in 1 2; do
        connect 1 $NQN --traddr 192.0.2.$node --trsvcid 4420 "${{HOST_A[@]}}" \\
            --keep-alive-tmo $((35 * SLOWNESS))
    done
    wait_for_namespace 1
    echo round-robin >$(echo /sys/class/nvme-subsystem/*/iopolicy)
    nvme resv-register $DEV --nrkey {LINUX}
"""


def prepare(c, survivor, asked, slow):
    """Returns a host on the survivor, a host on `asked`, and its Preempt and Abort that waits.

    It waits for a write in the disk of `slow`. A Linux host does verified I/O on both paths.
    """
    c.export()
    survivor.keep(START_LOAD)
    witness, judge, victim = c.route(survivor, JUDGE), c.route(asked, JUDGE), c.route(slow, VICTIM)
    judge.register()
    victim.register()
    victim.io.ok(reservation.acquire(VICTIM, KIND))
    victim.io.ok(command.write(HELD, bytes(512)))
    survivor.keep("start_load $DEV; await_load successes 200")
    slow.run("dmsetup suspend --nolockfs shared")
    victim.io.submit(command.write(HELD, bytes([1] * 512)))
    slow.run("wait_until eval '! grep -qx \"in_flight 0\" $NS/stats'")
    preempt = judge.io.submit(reservation.preempt(JUDGE, VICTIM, KIND, abort=True))
    c.on_both(
        "wait_until eval '! grep -q ,0x2$ /sys/kernel/debug/nvmet/$CLUSTER_NQN/ns1/reservation'"
    )
    assert judge.io.stays_pending(preempt, 1)
    return witness, judge, preempt


def assert_goes_on_alone(c, survivor, witness):
    witness.await_ana_state(OPTIMIZED)
    survivor.run(f"await_members {survivor.node}")
    survivor.keep("await_load successes 200; stop_load; assert_nothing_lost $DEV; disconnect_all")
    assert_nothing_lost(c.directory, c.image)
    equal([(k, held) for _, k, held in witness.report().registrants], [(LINUX, 0), (JUDGE, 1)])
    c.route(survivor, VICTIM).io.fails(command.write(HELD, bytes(512)), Status.RESERVATION_CONFLICT)
    assert witness.end_swap(witness.start_swap(HELD, witness.read(HELD), bytes([2] * 512)))


def assert_rejoins(c, server, witness):
    c.cable.is_cut = False
    c.boot(server, then=RESTART)
    c.on_both("await_members '1 2'")
    equal(c.route(server, JUDGE).report(), witness.report())


@case
def a_server_dies_while_another_waits_for_it_to_fence_a_host(directory):
    with Cluster(directory) as c:
        c.boot()
        witness, judge, preempt = prepare(c, c.one, asked=c.one, slow=c.two)
        c.two.kill()
        c.await_wish_to_fence(c.two)
        # Nobody can tell the host yet that its victim has no write left.
        judge.io.wait(preempt).expect(Status.ANA_INACCESSIBLE)
        c.fence(c.two)
        assert_goes_on_alone(c, c.one, witness)
        assert_rejoins(c, c.two, witness)


@case
def a_server_dies_in_the_middle_of_its_own_command(directory):
    with Cluster(directory) as c:
        c.boot()
        witness, *_ = prepare(c, c.two, asked=c.one, slow=c.two)
        c.one.kill()
        c.two.run("dmsetup resume shared")
        c.fence(c.one)
        assert_goes_on_alone(c, c.two, witness)
        assert_rejoins(c, c.one, witness)


@case
def a_server_that_is_cut_off_stops_and_nothing_is_granted_until_it_is_fenced(directory):
    with Cluster(directory, votes=2) as c:
        c.boot()
        witness, judge, preempt = prepare(c, c.one, asked=c.two, slow=c.two)
        c.cable.is_cut = True
        swap = witness.start_swap(HELD, bytes(512), bytes([3] * 512))
        judge.await_ana_state(INACCESSIBLE)
        judge.io.wait(preempt).expect(Status.ANA_INACCESSIBLE)
        for refused in command.read(FREE, 512), reservation.register(5), reservation.report():
            judge.io.fails(refused, Status.ANA_INACCESSIBLE)
        c.two.run(
            """
            cluster_says state stopped
            assert_match "the status" "$(rnvmetctl status)" "is inaccessible .* no quorum"
            make_disk
            timeout 60 rnvmetctl export $DISK --any-host --nqn $NQN --no-save -a 127.0.0.1 -p 4421
            modprobe nvme-tcp
            connect 1 $NQN --traddr 127.0.0.1 --trsvcid 4421
            wait_for_namespace 1
            dd if=/dev/zero of=$DEV bs=4K count=1 oflag=direct
            disconnect_all
            timeout 60 rnvmetctl unexport $NQN --no-save
            dmsetup resume shared
            """
        )
        c.await_wish_to_fence(c.two)
        assert not (c.directory / "fence1").exists()
        # The late write has landed, and the other server has not touched the block.
        witness.io.wait(swap[0]).expect(Status.ANA_INACCESSIBLE)
        equal(c.image.read_bytes()[HELD * 512], 1)
        equal(witness.ana_state(), INACCESSIBLE)
        c.fence(c.two)
        assert_goes_on_alone(c, c.one, witness)
        assert_rejoins(c, c.two, witness)


@case
def all_is_back_after_both_restart_and_an_old_file_brings_nothing_back(directory):
    with Cluster(directory) as c:
        c.boot()
        c.export()
        a, b = c.route(c.one, 1), c.route(c.two, 2)
        a.register()
        b.register()
        b.io.ok(reservation.acquire(2, KIND))
        c.two.run("rnvmetctl clear")
        a.io.ok(reservation.preempt(1, 2, KIND))
        before = a.report()
        for server in c.servers:
            server.kill()

        # It waits for a quorum, and then for the lock manager, and joins by itself.
        c.boot(then=":")
        c.two.keep("start_corosync; rnvmetctl restore --skip-faulty --follow &")
        c.two.run(
            "left_out() { rnvmetctl status | grep -q 'left out.*no quorum'; }; wait_until left_out"
        )
        c.one.keep("start_corosync")
        c.two.run("wait_until cluster_says state stopped; [[ ! -e /sys/module/dlm ]]")
        b = c.route(c.two, 2)
        for server in c.servers:
            server.keep("start_dlm")
        c.two.run("wait_until cluster_says state waiting; grep -q 'for node 1' $NS/cluster")
        equal(b.ana_state(), INACCESSIBLE)
        b.io.fails(command.write(0, bytes(512)), Status.ANA_INACCESSIBLE)
        c.one.run("rnvmetctl restore")
        b.await_ana_state(OPTIMIZED)
        equal(b.report(), before)
        b.io.fails(command.write(0, bytes(512)), Status.RESERVATION_CONFLICT)

        # Both die at once, and one never comes back with its disks.
        for server in c.servers:
            server.kill()
        c.boot()
        c.two.run("rnvmetctl restore; cluster_says state waiting; echo 1 >$NS/force_cluster")
        c.two.run("await_members 2")
        equal(c.route(c.two, 2).report(), before)


main()

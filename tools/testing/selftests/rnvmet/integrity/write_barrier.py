#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""A host's writes do not overtake those of a connection that it has lost, on any transport."""

# selftest-transports: tcp rdma fc
# selftest-kernel-args: swiotlb=force
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import time

from lib.gate import GATED, OPEN, gated_namespace
from lib.initiator import command
from lib.initiator.codes import Status
from lib.initiator.counts import objects, stats
from lib.initiator.fixture import main, noise
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal


def lose(host):
    """Ends its connections, and returns once the target knows."""
    queues = objects()["queues"]
    host.close()
    wait_until(lambda: objects()["queues"] < queues, "the admin queue to go")


@case
def a_later_write_waits_until_the_device_has_finished_the_old_one(t):
    data = noise(4096)
    with gated_namespace(t) as gate:
        old, new = (host.associate().io_queue() for host in (t.host, t.same_host()))
        new.ok(command.write(OPEN, data, nsid=GATED))
        with gate.half.suspended():
            old.submit(command.write_zeroes(0, 8, nsid=GATED))
            gate.await_held()
            lose(t.host)
            later = new.submit(command.write_zeroes(OPEN, 8, nsid=GATED))
            time.sleep(0.5)
            equal(new.ok(command.read(OPEN, len(data), nsid=GATED)).data, data)
            new.ok(command.write(OPEN + 8, data))
            equal(stats(gate.namespace)["other_commands"], 0)
        new.wait(later).expect(Status.SUCCESS)
        equal(t.disk.read(OPEN * 512, len(data)), bytes(len(data)))


@case
def a_lost_connection_that_only_read_holds_no_write_back(t):
    with gated_namespace(t) as gate:
        old, new = (host.associate().io_queue() for host in (t.host, t.same_host()))
        with gate.half.suspended():
            old.submit(command.verify(0, 8, nsid=GATED))
            gate.await_held()
            lose(t.host)
            new.ok(command.write(OPEN, noise(4096), nsid=GATED))
            equal(stats(gate.namespace)["in_flight"], 1)


main()

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""A host's writes do not overtake those of a connection that it has lost, on any transport."""

# selftest-transports: all
# selftest-kernel-args: swiotlb=force
# selftest-module: fc_adapter
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

import time

from lib.any_transport import Session, main
from lib.gate import GATED, OPEN, gated_namespace
from lib.initiator import command
from lib.initiator.counts import await_stats, objects, stats
from lib.initiator.fixture import noise
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal


def lose(session):
    """Ends its connections, and returns once the target knows."""
    queues = objects()["queues"]
    session.close()
    wait_until(lambda: objects()["queues"] < queues, "the admin queue to go")


@case
def a_later_write_waits_until_the_device_has_finished_the_old_one(t):
    data = noise(4096)
    with gated_namespace(t) as gate:
        old, new = Session(t).start(), Session(t).start()
        new.ok(1, command.write(OPEN, data, nsid=GATED))
        with gate.shut():
            old.submit(1, command.write_zeroes(0, 8, nsid=GATED))
            await_stats(gate.namespace, in_flight=1)
            lose(old)
            finish = new.submit(1, command.write_zeroes(OPEN, 8, nsid=GATED))
            time.sleep(0.5)
            equal(new.ok(1, command.read(OPEN, len(data), nsid=GATED)).data, data)
            new.ok(1, command.write(OPEN + 8, data))
            equal(stats(gate.namespace)["other_commands"], 0)
        finish()
        equal(t.disk.read(OPEN * 512, len(data)), bytes(len(data)))
        new.close()


@case
def a_lost_connection_that_only_read_holds_no_write_back(t):
    with gated_namespace(t) as gate:
        old, new = Session(t).start(), Session(t).start()
        with gate.shut():
            old.submit(1, command.verify(0, 8, nsid=GATED))
            await_stats(gate.namespace, in_flight=1)
            lose(old)
            new.ok(1, command.write(OPEN, noise(4096), nsid=GATED))
            equal(stats(gate.namespace)["in_flight"], 1)
        new.close()


main()

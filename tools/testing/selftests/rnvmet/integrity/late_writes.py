#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Once a controller is reported reset or gone, none of its writes lands later.

Each case ends a controller while a stalled backend holds its writes, on each kind of backend.
"""

import functools
import os
import threading
import time

from lib import stores
from lib.initiator import command
from lib.initiator.codes import (
    ANY_STATIC_CONTROLLER,
    CATTR_QUEUE_DELETION,
    CC_ENABLE,
    CC_SHUTDOWN_ABRUPT,
    CSTS_READY,
    CSTS_SHUTDOWN_COMPLETE,
    CSTS_SHUTDOWN_MASK,
    Feature,
    Property,
    Status,
)
from lib.initiator.counts import stats
from lib.initiator.fixture import SUBNQN, main, noise
from lib.initiator.system import wait_until
from lib.initiator.tap import case, equal, trying
from lib.stores import BLOCK, NSID, new_store

# More than a namespace has workers, so that some have yet to start.
WRITES = 24
LENGTH = (WRITES + 4) * BLOCK
# Writes still take a while after the stall, so a report that came too early would overtake them.
SLOW_WRITES = "delay {0} 0 0 {0} 0 50"


def submit_writes(queue, old):
    where = {"nsid": NSID, "block": BLOCK}
    commands = [
        command.write_zeroes(1, 1, nsid=NSID),
        command.copy(2, (0, 1), nsid=NSID),
        *(command.write(4 + n, noise(BLOCK), fua=n % 2, **where) for n in range(WRITES)),
        *command.compare_and_write(3, old[3 * BLOCK :][:BLOCK], noise(BLOCK), **where),
    ]
    queue.submit_all(commands)


def check(t, store, end, fields):
    """`end` starts to end the controller, and returns a function that tells whether it has."""
    association = t.new_host().associate(**fields)
    queue = association.io_queue(sqsize=63)
    old = noise(LENGTH)
    queue.ok(command.write(0, old, nsid=NSID, block=BLOCK))
    with store.device.suspended():
        submit_writes(queue, old)
        # The fused pair waits for the writes before it, and the Copy may wait for the pair.
        wait_until(lambda: stats(store.namespace)["in_flight"] > WRITES, "the writes to start")
        is_reported = end(t, association, queue)
        time.sleep(0.3)
        assert not is_reported(), "the end is reported while the backend holds writes"
    wait_until(is_reported, "the end to be reported")
    at_the_report = store.read(0, LENGTH)
    # A device has been given writes, but a frozen file system has taken none.
    equal(at_the_report == old, store.kind.is_file)
    # This waits for whatever is left.
    store.namespace.set(enable=0)
    equal(store.read(0, LENGTH), at_the_report)
    association.host.close()


def ending(static=False, **fields):
    """Registers a way to end a controller that has connected with `fields`."""

    def register(end):
        @functools.wraps(end)
        def run(t):
            t.subsystem.set(attr_static_controllers=int(static))
            for kind, mapping in (
                (stores.BLOCK_DEVICE, SLOW_WRITES),
                (stores.DIRECT_FILE, "linear {} 0"),
                (stores.BUFFERED_FILE, "linear {} 0"),
            ):
                with trying(kind), new_store(t, kind, mapping) as store:
                    check(t, store, end, fields)

        return case(run)

    return register


def debugfs_forgets(association):
    directory = f"/sys/kernel/debug/nvmet/{SUBNQN}/ctrl{association.cntlid}"
    assert os.path.isdir(directory)
    return lambda: not os.path.exists(directory)


@ending()
def a_reset(_target, association, _queue):
    association.configure(0)
    return lambda: not association.get(Property.CSTS) & CSTS_READY


@ending()
def an_abrupt_shutdown(_target, association, _queue):
    association.configure(CC_ENABLE | CC_SHUTDOWN_ABRUPT)
    return lambda: association.get(Property.CSTS) & CSTS_SHUTDOWN_MASK == CSTS_SHUTDOWN_COMPLETE


@ending(cattr=CATTR_QUEUE_DELETION)
def a_disconnect_of_the_queue(_target, _association, queue):
    request = queue.submit(command.disconnect())
    return lambda: not queue.stays_pending(request, 0.01)


@ending()
def an_eviction(target, association, _queue):
    eviction = {"evict_host": association.host.nqn}
    writer = threading.Thread(target=target.subsystem.set, kwargs=eviction)
    writer.start()
    return lambda: not writer.is_alive()


@ending()
def a_keep_alive_timeout(_target, association, _queue):
    is_gone = debugfs_forgets(association)
    association.admin.ok(command.set_feature(Feature.KEEP_ALIVE_TIMER, 1000))
    association.admin.wait_ended()
    return is_gone


@ending(static=True, cntlid=ANY_STATIC_CONTROLLER)
def a_lost_connection_before_the_identifier_is_used_again(_target, association, _queue):
    host = association.host
    host.close()

    def connects():
        response = host.open().execute(host.connect_command(cntlid=association.cntlid))
        return response.expect(Status.SUCCESS, Status.CONTROLLER_BUSY).status == Status.SUCCESS

    return connects


if __name__ == "__main__":
    main()

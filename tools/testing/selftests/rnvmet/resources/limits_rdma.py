#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""The limits on pending connections over RDMA."""
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

from lib.initiator import command
from lib.initiator.counts import await_stats
from lib.initiator.fixture import main, waits
from lib.initiator.queue import Rejected
from lib.initiator.tap import case, equal
from lib.verbs.queue import private_data

NO_RESOURCES = b"\0\0\6\0"


@case
def one_connection_too_many_is_rejected(target):
    target.port.set(param_max_pending=4, param_connect_timeout=3600)
    queue = target.host.associate().io_queue()
    pending = [target.host.open() for _ in range(3)]
    try:
        for each in pending:
            each.establish(private_data())
    except Rejected as rejected:
        equal(rejected.args[0][:4], NO_RESOURCES)
    else:
        raise AssertionError("all were accepted")
    await_stats(target.port, pending=2, pending_refusals=1)
    queue.ok(command.read(0, 512))
    pending[0].ok(target.host.connect_command())
    target.new_host().associate().io_queue().ok(command.read(0, 512))


@waits
@case
def a_connection_without_connect_times_out(target):
    queue = target.host.associate().io_queue()
    target.port.set(param_connect_timeout=5)
    silent = target.host.open()
    silent.establish(private_data())
    silent.wait_ended()
    await_stats(target.port, pending=0)
    queue.ok(command.read(0, 512))


main("rdma")

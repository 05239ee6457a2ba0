#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# selftest-kernel-args: swiotlb=force
# selftest-prepare: make -s -C "$KDIR" M="$PWD/tools/testing/selftests/rnvmet/fc_adapter" modules
"""The limits on pending connections over Fibre Channel."""

from lib.initiator import command, fc
from lib.initiator.counts import await_stats
from lib.initiator.fc import Association
from lib.initiator.fc_fixture import Target, main
from lib.initiator.fixture import SUBNQN
from lib.initiator.tap import case, equal

INSUFFICIENT_RESOURCES = 0x43


@case
def one_connection_too_many_is_rejected(target: Target):
    port = target.tree.child("ports/1")
    port.set(param_max_pending=4, param_connect_timeout=3600)
    connected = target.associate()
    queue = connected.queue()
    pending = Association(target.port, SUBNQN)
    connected.create_connection(2)
    for request in fc.create_association(SUBNQN), fc.create_connection(connected.id, 3):
        equal(target.port.link_service(request, 0), fc.reject(request, INSUFFICIENT_RESOURCES))
    await_stats(port, pending=2, pending_refusals=2)
    equal(fc.status(queue.run(command.read(0, 512))), 0)
    pending.start()
    equal(fc.status(connected.queue(3).run(command.read(0, 512))), 0)


@case
def an_association_without_connect_times_out(target: Target):
    port = target.tree.child("ports/1")
    connected = target.associate()
    port.set(param_connect_timeout=1)
    Association(target.port, SUBNQN).expect_termination()
    await_stats(port, pending=0)
    connected.expect_alive()


main()

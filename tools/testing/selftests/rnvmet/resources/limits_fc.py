#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# selftest-kernel-args: swiotlb=force
# selftest-module: fc_adapter
"""The limits on pending connections over Fibre Channel."""

from lib.initiator import command, fc
from lib.initiator.counts import await_stats
from lib.initiator.fc import Association
from lib.initiator.fixture import SUBNQN, Target, main
from lib.initiator.tap import case, equal

INSUFFICIENT_RESOURCES = 0x43


@case
def one_connection_too_many_is_rejected(target: Target):
    port = target.port
    port.set(param_max_pending=4, param_connect_timeout=3600)
    connected = target.transport.associate(SUBNQN)
    queue = connected.queue()
    pending = Association(target.transport.adapter, SUBNQN)
    connected.create_connection(2)
    for request in fc.create_association(SUBNQN), fc.create_connection(connected.id, 3):
        response = target.transport.adapter.link_service(request, 0)
        equal(response, fc.reject(request, INSUFFICIENT_RESOURCES))
    await_stats(port, pending=2, pending_refusals=2)
    equal(fc.status(queue.run(command.read(0, 512))), 0)
    pending.start()
    equal(fc.status(connected.queue(3).run(command.read(0, 512))), 0)


@case
def an_association_without_connect_times_out(target: Target):
    port = target.port
    connected = target.transport.associate(SUBNQN)
    port.set(param_connect_timeout=1)
    Association(target.transport.adapter, SUBNQN).expect_termination()
    await_stats(port, pending=0)
    connected.expect_alive()


main("fc")

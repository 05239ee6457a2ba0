#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# selftest-kernel-args: swiotlb=force
# selftest-module: fc_adapter
"""The limits on pending connections over Fibre Channel, and the room that admission brings."""

from functools import partial

from lib.initiator import command, fc
from lib.initiator.codes import Property, Status
from lib.initiator.counts import await_stats
from lib.initiator.fc import Association
from lib.initiator.fc_adapter import Op
from lib.initiator.fixture import SUBNQN, Target, main
from lib.initiator.member import Member
from lib.initiator.tap import case, equal, trying

INSUFFICIENT_RESOURCES = 0x43
KIB = 1024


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


def kernel_memory() -> int:
    with open("/proc/meminfo") as lines:
        fields = dict(line.split()[:2] for line in lines)
    return (int(fields["SUnreclaim:"]) + int(fields["VmallocUsed:"])) * KIB


@case
def a_large_admin_queue_costs_nothing_before_admission(target: Target):
    port, member, count = target.transport.attach(), Member(target), 16
    target.port.set(param_connect_timeout=3600)

    def cost(action, sqsize: int) -> tuple[int, int]:
        """Bytes of memory and slots of the bounce buffers, for each."""
        memory, (mapped,) = kernel_memory(), target.transport.held()
        for _ in range(count):
            action(sqsize=sqsize)
        return (kernel_memory() - memory) // count, (target.transport.held()[0] - mapped) // count

    # Slabs that were half empty blur the figures by some KiB. The 224 further entries take 64.
    for what, action, grows in (
        ("unconnected", partial(Association, port, SUBNQN), False),
        ("unauthenticated", member.connect, False),
        ("admitted", member.associate, True),
    ):
        small, large = cost(action, 31), cost(action, 255)
        with trying((what, small, large)):
            equal((large[0] > small[0] + 40 * KIB, large[1] > small[1]), (grows, grows))


@case
def an_admitted_host_can_fill_an_admin_queue_of_256(target: Target):
    association = Association(target.transport.attach(), SUBNQN, sqsize=255).start()
    admin, identify = association.admin, command.identify(1)
    held = [admin.send(identify, hold=[Op.READ]).wait_for_operation() for _ in range(255)]
    for exchange in reversed(held):
        exchange.complete()
    equal([fc.status(exchange) for exchange in held], [0] * 255)
    equal({exchange.received for exchange in held}, {admin.run(identify).received})


@case
def the_admin_queue_grows_with_authentication(target: Target):
    admin = Member(target, two_way=True).associate(sqsize=255).admin
    # The adapter moves nothing until the host waits, so all are outstanding at once.
    for request in admin.submit_all([command.keep_alive()] * 255):
        admin.wait(request).expect(Status.SUCCESS)


@case
def commands_that_were_deferred_enter_the_grown_queue(target: Target):
    association = Association(target.transport.attach(defer=True), SUBNQN, sqsize=255)
    admin, early = association.admin, command.property_get(Property.CSTS)
    connect = admin.send(admin.connect_command(), hold=[Op.WRITE]).wait_for_operation()
    for _ in range(31):
        admin.send(early, hold=[Op.RESPOND]).wait_for_operation()
    deferred = [admin.send(early) for _ in range(3)]
    assert all(exchange.deferred for exchange in deferred)
    connect.hold = list(Op)
    connect.complete()
    equal([fc.status(exchange) for exchange in deferred], [0] * 3)


main("fc")

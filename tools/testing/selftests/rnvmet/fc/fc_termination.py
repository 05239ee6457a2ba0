#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
#
# selftest-kernel-args: swiotlb=force
# selftest-module: fc_adapter
"""FC-NVMe-2: the target's own Disconnect, and adapters that die."""

import errno
import time

from lib.initiator import command, fc
from lib.initiator.counts import objects
from lib.initiator.fc import Association
from lib.initiator.fc_adapter import Event, Op, Port
from lib.initiator.fixture import SUBNQN, Target, alone, main, noise, waits
from lib.initiator.system import SLOWNESS, Background, wait_until
from lib.initiator.tap import case, equal, trying

# Twice R_A_TOV.
LINK_TIMEOUT = 20
# Well below that.
PROMPTLY = 4 * SLOWNESS


def mute_port(target: Target) -> Port:
    port = target.transport.attach()
    port.accepts = False
    return port


def ended(port: Port, subnqn: str, host: int = 0) -> tuple[Association, int]:
    """An association that the target has ended, and the number of its Disconnect."""
    association = Association(port, subnqn, host).start()
    association.admin.send(command.async_event_request()).abort()
    port.wait(association.is_disconnected, "the target's Disconnect")
    return association, len(port.link_requests)


def is_known(association: Association) -> bool:
    """Sends the host's Disconnect, which ends any wait."""
    port, request = association.port, fc.disconnect(association.id)
    # A round trip, after which the target has seen all that came before.
    association.expect_unknown()
    response = port.link_service(request, association.host)
    assert response in (fc.accept(request), fc.reject(request, 0x40))
    return response == fc.accept(request)


@case
def the_target_waits_until_the_host_confirms(target: Target):
    port, request = mute_port(target), fc.disconnect(0)
    for answer, error, waits_on in (
        (None, 0, True),
        (b"", errno.ETIMEDOUT, True),
        (b"no answer at all", 0, True),
        (fc.reject(request, 0x09), 0, True),
        (fc.reject(request, 0x40), 0, False),
        (fc.accept(request), 0, False),
    ):
        with trying((answer, error)):
            association, number = ended(port, SUBNQN)
            if answer is not None:
                port.answer(number, answer, error)
            equal(is_known(association), waits_on)
            assert not is_known(association)
            equal(len(port.link_requests), number)


@case
def an_answer_after_the_end_is_ignored(target: Target):
    port = mute_port(target)
    association, number = ended(port, SUBNQN)
    assert is_known(association)
    successor = Association(port, SUBNQN).start()
    port.answer(number, fc.accept(fc.disconnect(0)))
    successor.expect_alive()


@alone
@case
def waiting_holds_up_no_port_host_or_adapter(target: Target):
    port = mute_port(target)
    waiting, _ = ended(port, SUBNQN)
    ended(port, SUBNQN, host=1)
    start = time.monotonic()
    port.lose_host(1)
    port.wait(lambda: (Event.HOST_RELEASED, 1) in port.log, "the release of the host")
    Association(port, SUBNQN).start().queue().run(command.flush())
    target.export.remove()
    kinds = "listeners", "controllers", "queues"
    wait_until(lambda: not any(objects()[kind] for kind in kinds), "the port's objects to go")
    assert is_known(waiting)
    port.unregister()
    assert time.monotonic() - start < LINK_TIMEOUT - 2


@waits
@case
def an_unanswered_disconnect_is_repeated_once(target: Target):
    port, subnqn = mute_port(target), target.subsystem.name
    start = time.monotonic()
    (mute, first), (late, _), (lost, failed), (rejecting, rejected) = (
        ended(port, subnqn) for _ in range(4)
    )
    port.answer(failed, error=errno.ETIMEDOUT)
    port.answer(rejected, fc.reject(fc.disconnect(0), 0x09))
    port.wait(lambda: len(port.link_requests) > 4, "the second Disconnect")
    assert time.monotonic() - start >= LINK_TIMEOUT
    port.wait(lambda: len(port.link_requests) == 7, "the other repetitions")
    equal(port.link_requests[4:], [(0, fc.disconnect(a.id)) for a in (mute, late, lost)])
    equal(port.log[-5:-3], [(Event.LINK_ABORTED, first), (Event.LINK_REQUEST, 0)])
    port.answer(6, fc.accept(fc.disconnect(0)))
    assert not is_known(late)
    port.wait(lambda: (Event.LINK_ABORTED, 5) in port.log, "the end of the wait")
    assert time.monotonic() - start >= 2 * LINK_TIMEOUT
    assert not port.comes_within(lambda: len(port.link_requests) > 7, PROMPTLY)
    equal([is_known(a) for a in (mute, lost, rejecting)], [False] * 3)


@case
def only_so_many_associations_wait(target: Target):
    port = mute_port(target)
    associations = [Association(port, SUBNQN) for _ in range(1026)]
    target.export.remove()
    port.wait(lambda: len(port.link_requests) == len(associations), "the Disconnects")
    wait_until(lambda: not objects()["queues"], "the queues to go")
    equal([is_known(associations[n]) for n in (0, 1, 2, 1025)], [False, False, True, True])


def unregister_within(port: Port, seconds: float) -> None:
    Background(port.unregister).finish(seconds)


@case
def a_dead_adapter_may_keep_its_link_responses(target: Target):
    association = target.transport.associate(SUBNQN)
    port = target.transport.adapter
    port.die()
    for request in fc.create_association(SUBNQN), fc.disconnect(association.id), b"junk":
        port.send_link_service(request)
    unregister_within(port, PROMPTLY)
    port.reset()
    target.transport.associate(SUBNQN).queue().run(command.flush())


@waits
@case
def a_dead_adapter_may_keep_its_operations(target: Target):
    association = target.transport.associate(target.subsystem.name, defer=True)
    port, queue = target.transport.adapter, association.queue(sqsize=3, ratio=1)
    log, before = target.kernel_log(), target.disk.read(0, 8192)
    kept = [
        queue.send(request, hold=[op]).wait_for_operation()
        for request, op in (
            (command.flush(), Op.RESPOND),
            (command.flush(), Op.RESPOND),
            (command.read(0, 8192), Op.READ),
            (command.write(0, noise(8192)), Op.WRITE),
        )
    ]
    deferred = queue.send(command.flush())
    assert deferred.deferred
    port.die()
    unregister_within(port, 5 + 2 * PROMPTLY)
    assert deferred.released and not any(exchange.released for exchange in kept)
    assert any(f"{port.address} has gone without ending 4 " in m for m in log.from_target())
    port.reset()
    # This frees their mappings, which the fixture counts.
    target.transport.associate(target.subsystem.name).queue().run(command.flush())
    equal(target.disk.read(0, 8192), before)


main("fc")

# SPDX-License-Identifier: GPL-2.0
"""What subsystems and connections cost, apart from I/O."""

import resource
import time
from contextlib import ExitStack

import initiator
from counting import HOST_NQN, PORT
from machine import GUEST_ADDRESS, Machine
from sample import Effort

GUEST = "tools/bench/guest/control_plane.py"
ADDRESS = f"{GUEST_ADDRESS}:{PORT}"
FEW, MANY = 100, 1000
CONNECTIONS = 1000
QUEUES_PER_CONTROLLER = 125
# Longer than a queue keeps the memory that it no longer uses.
SETTLE_SECONDS = 10


def _nqn(number: int) -> str:
    """As the guest's program names its subsystems."""
    return f"nqn.2026-12.test:subsystem{number}"


def _allow_many_sockets() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _configure(guest: Machine, verb: str, count: int) -> int:
    """Returns the instructions between the two marks of the guest's program."""
    marks: list[int] = []
    arguments = (verb, count, GUEST_ADDRESS, PORT, HOST_NQN)
    guest.call(GUEST, *arguments, mark=lambda: marks.append(guest.instructions()))
    return marks[1] - marks[0]


def _count_steps(guest: Machine, count: int) -> dict[str, int]:
    costs = {"create": _configure(guest, "create", count)}
    for step in ("discover", "connect"):
        before = guest.instructions()
        with initiator.step(step, ADDRESS, *map(_nqn, range(count))):
            costs[step] = guest.instructions() - before
    _configure(guest, "remove", count)
    return costs


def subsystems(guest: Machine, _target: str, _effort: Effort) -> dict[str, float]:
    _allow_many_sockets()
    # The first round pays for what happens only once.
    _count_steps(guest, 10)
    few, many = (_count_steps(guest, count) for count in (FEW, MANY))
    figures = {}
    for step in few:
        figures[f"Million instructions to {step} {FEW}"] = few[step] / 1e6
        figures[f"to {step} {MANY:,}"] = many[step] / 1e6
        figures[f"Cost of {MANY:,} over {FEW}, {step}"] = many[step] / few[step]
    return figures


def _free_kib(guest: Machine) -> int:
    time.sleep(SETTLE_SECONDS)
    guest.call(GUEST, "free", "/share/free")
    return int((guest.share / "free").read_text())


def connections(guest: Machine, _target: str, _effort: Effort) -> dict[str, float]:
    controllers = [_nqn(0)] * (CONNECTIONS // QUEUES_PER_CONTROLLER)
    steps = {
        "half-open": ["half-open", ADDRESS, str(CONNECTIONS)],
        "idle": ["connect", ADDRESS, "--queues", str(QUEUES_PER_CONTROLLER - 1), *controllers],
    }
    figures = {}
    _allow_many_sockets()
    _configure(guest, "create", 1)
    _free_kib(guest)
    # The first connections stay, so that the next ones reuse nothing that they have freed.
    with ExitStack() as stack:
        before = _free_kib(guest)
        for kind, step in steps.items():
            stack.enter_context(initiator.step(*step))
            after = _free_kib(guest)
            figures[f"MiB for {CONNECTIONS:,} {kind} connections"] = (before - after) / 1024
            before = after
    _configure(guest, "remove", 1)
    return figures

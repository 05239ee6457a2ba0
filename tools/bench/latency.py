# SPDX-License-Identifier: GPL-2.0
"""Counts the guest's instructions from a read's arrival at the adapter to its response's departure.

The marks are trace events of QEMU's devices, so nothing is added to the guest.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from statistics import median

import counting
import initiator
import machine
import profiling
import report
from rows import Row
from sample import BenchError, Effort
from symbols import Symbols

TICK = 101
ROW = Row("read-4k", "read", depth=1, backend="slow_drive")
# By the wall clock. Both leave the guest time to go idle, as it would beside a real drive and host.
DRIVE_NANOSECONDS = 3_000_000
PAUSE_MICROSECONDS = 3000
# By the guest's clock, which runs slower while it polls.
POLL_MICROSECONDS = 5000

EVENTS = {
    # Only the network adapter takes a buffer for the guest during a run.
    "arrival": re.compile(r"virtqueue_pop .* out_num 0"),
    "submission": re.compile(r"pci_nvme_mmio_doorbell_sq "),
    "completion": re.compile(r"pci_nvme_irq_(msix|masked)"),
    "departure": re.compile(r"virtio_queue_notify vdev \S+ n 1 "),
}
TRACED = "virtqueue_pop", "pci_nvme_mmio_doorbell_sq", "pci_nvme_irq_m*", "virtio_queue_notify"
QEMU = (
    *machine.COUNTED,
    f"-plugin {initiator.PROGRAM.with_name('libbench_ticker.so')}",
    # The event is then raised by the instruction that notifies the adapter.
    "-global virtio-net-pci.ioeventfd=off",
    f"-blockdev null-co,node-name=slow,latency-ns={DRIVE_NANOSECONDS}",
    "-device nvme,drive=slow,serial=slow,addr=0x12",
)


@dataclass(frozen=True)
class Way:
    """The addresses of the ticks before the drive has a command, and after it has completed that."""

    down: list[int]
    up: list[int]

    @property
    def length(self) -> int:
        return len(self.down) + len(self.up)


def ways(log: Iterable[str]) -> Iterator[Way]:
    stages: list[list[int]] = []
    for line in log:
        if line.startswith("."):
            if stages:
                stages[-1].append(int(line[1:], 16))
            continue
        event = next((name for name, text in EVENTS.items() if text.search(line)), None)
        due = list(EVENTS)[len(stages)]
        # An acknowledgement may come before the command.
        if event == "arrival" and due == "submission":
            stages = [[]]
        elif event == due == "departure":
            yield Way(down=stages[0], up=stages[2])
            stages = []
        elif event == due:
            stages.append([])


def measure(guest: machine.Machine, target: str, polls: bool, seconds: float) -> list[Way]:
    log, items = guest.share / "qemu.log", ",".join(f"trace:{name}" for name in TRACED)
    switches = [f"log plugin,{items}", "log trace:-*"]
    guest.call("export_backend", counting.NQN, ROW.backend)
    guest.call("listen_and_poll", counting.NQN, counting.PORT, POLL_MICROSECONDS if polls else 0)
    guest.command(f"logfile {log}")
    options = counting.endpoint(counting.PORT) + ["--think", str(PAUSE_MICROSECONDS)]
    sample = initiator.drive(ROW, seconds, options, lambda: guest.command(switches.pop(0)))
    guest.call("unexport")
    with log.open() as lines:
        found = list(ways(lines))
    log.unlink()
    if not 0.9 * sample.ios <= len(found) <= sample.ios:
        raise BenchError(f"{target}: QEMU's log shows {len(found)} of {sample.ios} commands")
    return found


def run(targets: list[str], effort: Effort, build: bool) -> str:
    results: dict[str, list[Way]] = {}
    profiles = {}
    with machine.boot(build, QEMU) as guest:
        for _ in range(effort.repeats):
            for target in targets:
                counting.load(guest, target, [])
                for polls in False, True:
                    name = target + ", polling" * polls
                    found = measure(guest, target, polls, effort.seconds)
                    results.setdefault(name, []).extend(found)
                    if effort.profile:
                        ticks = [address for way in found for address in way.down + way.up]
                        table = profiling.table(Symbols(guest), target, ticks, TICK / len(found))
                        profiles[name] = f"{name}:\n\n{table}"
    lines = [["Instructions of latency", "To the drive", "From the drive", "Both"]]
    for name, found in results.items():
        counts = zip(*((len(way.down), len(way.up), way.length) for way in found), strict=True)
        lines.append([name, *(f"{round(median(each) * TICK, -2):,.0f}" for each in counts)])
    return "\n\n".join([*profiles.values(), report.table(lines)])

# SPDX-License-Identifier: GPL-2.0
"""Two queues on two CPUs, each CPU a NUMA node."""

import json
import socket
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import report
from counting import NQN
from machine import Machine
from sample import Effort
from symbols import Symbols, demangle

from .memory import QUEUES, queue_memory

CACHE_MODEL = Path(__file__).resolve().parents[3] / "target/release/libbench_cache_model.so"
# In the abstract namespace, which belongs to the benchmark's network namespace.
CACHE_MODEL_SOCKET = "cache-model"
TWO_NODES = (
    "-smp 2,sockets=2",
    *(f"-object memory-backend-ram,id=node{n},size=1G" for n in (0, 1)),
    *(f"-numa node,memdev=node{n},cpus={n}" for n in (0, 1)),
    f"-plugin {CACHE_MODEL},socket={CACHE_MODEL_SOCKET}",
)
MODULES = {"nvmet": ("[nvmet]", "[nvmet_tcp]"), "rnvmet": ("[rnvmet]",)}
SHOWN = 25


@contextmanager
def _connected(guest: Machine) -> Iterator[None]:
    """The Linux host has a queue for each CPU, and loopback keeps its packets on that CPU."""
    guest.call("export_backend", NQN, "null")
    guest.call("stop_disk_statistics")
    guest.call("connect_over", NQN, "tcp")
    yield
    guest.call("disconnect_all")
    guest.call("unexport")


def _fio(
    guest: Machine, mode: str, cpus: int, seconds: float, mark: Callable[[], None] = lambda: None
) -> tuple[int, float]:
    """Returns the number of I/Os and their rate."""
    guest.call("run_fio_on_cpus", mode, cpus, round(seconds * 1000), mark=mark)
    job = json.loads((guest.share / "fio.json").read_text())["jobs"][0]
    both = job["read"], job["write"]
    return sum(each["total_ios"] for each in both), sum(each["iops"] for each in both)


def speed_up(guest: Machine, _target: str, effort: Effort) -> dict[str, float]:
    with _connected(guest):
        _fio(guest, "randread", 2, 1)
        rates = [
            [_fio(guest, "randread", cpus, 2 * effort.seconds)[1] for cpus in (1, 2)]
            for _ in range(effort.repeats)
        ]
    one, two = map(median, zip(*rates, strict=True))
    return {"I/O per s, one queue": one, "two queues": two, "Ratio": two / one}


def placement(guest: Machine, _target: str, _effort: Effort) -> dict[str, float]:
    """Packets arrive on CPU 0, and are handled on CPU 1."""
    guest.call("steer_packets", 0b10)
    new, busy, _ = queue_memory(guest)
    guest.call("steer_packets", 0)
    return {
        f"KiB for {label} queue, {where} node": kib[node] / QUEUES
        for label, kib in (("an idle", new), ("a busy", busy))
        for node, where in ((1, "worker's"), (0, "other"))
    }


def line_transfers(guest: Machine, target: str, effort: Effort) -> dict[str, float]:
    """Counts the cache lines that one CPU takes from the other, by cache_model/."""
    answers = []
    with _connected(guest), socket.socket(socket.AF_UNIX) as connection:
        connection.connect(f"\0{CACHE_MODEL_SOCKET}")
        with connection.makefile("rw") as model:

            def toggle() -> None:
                print(file=model, flush=True)
                answers.append(model.readline())

            _fio(guest, "randrw", 2, 1)
            ios, _ = _fio(guest, "randrw", 2, 6 * effort.seconds, toggle)
    symbols = Symbols(guest)
    transfers: Counter[str] = Counter()
    for entry in answers[-1].split():
        address, count = map(int, entry.split(":"))
        transfers[symbols.function(address)] += count
    own = Counter({name: n for name, n in transfers.items() if name.endswith(MODULES[target])})
    if effort.profile:
        for part in (own, transfers):
            top = dict(part.most_common(SHOWN))
            lines = [[target, "Lines"]]
            for name, count in zip(demangle(list(top)), top.values(), strict=True):
                lines.append([name[:110], f"{count:,}"])
            print(report.table(lines), end="\n\n", file=sys.stderr)
    return {
        "I/Os": ios,
        "Cache line transfers": own.total(),
    }

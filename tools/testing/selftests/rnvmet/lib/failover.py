# SPDX-License-Identifier: GPL-2.0
"""Verified I/O from two hosts, whose connections are cut at random. failover.sh runs it.

    failover.py run SEED ROUNDS MODEL STORE DEVICE DEVICE    one multipath DEVICE for each host
    failover.py check MODEL STORE                            STORE holds what the run left

In a round, one host sends long commands beside the load, and then loses connections; the other may
too. Each writer stops soon after. Once the target has let go of the lost controllers, the backing
store must hold what was acknowledged. A load that never paused would write over most stale data
before anyone read it.

The seed chooses the commands and the cuts, but cannot repeat their timing. With FAILOVER_CUTS=0
nothing is cut. FAILOVER_SCRAMBLES=1 says that a discarded block may read as noise.
"""

import ctypes
import errno
import fcntl
import itertools
import json
import mmap
import os
import random
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from glob import glob
from pathlib import Path

from .initiator.system import wait_until
from .stores import read_direct
from .verified_io import BLOCK, LABEL, contents

CUTS = os.environ.get("FAILOVER_CUTS") != "0"
SCRAMBLES = os.environ.get("FAILOVER_SCRAMBLES") == "1"

WRITERS = 12
# Those of the other host. More would leave no tag for the commands that are sent again.
OTHER_WRITERS = 2
# The blocks of each writer. Nobody else touches them, so the order of their writes is known.
SHARE = 32
# In blocks: some fit in a capsule, some are split, and some cover a thin pool's chunks.
LENGTHS = 1, 1, 2, 4, 16, 32
# In bytes, behind the writers' blocks: what the long commands deallocate, and what they verify.
SCRAP = range(3 << 20, 4 << 20, 2 * BLOCK)
BALLAST = range(4 << 20, 8 << 20)
# Enough to hold 16 workers, so that whatever else needs one is still waiting at the cut.
LONG_COMMANDS = 16

# What a block may hold besides the stamp of a write.
ZEROES, NOISE = 0, -1

BLKDISCARD, BLKZEROOUT = 0x1277, 0x127F
NVME_IOCTL_IO_CMD = 0xC0484E43
# Of struct nvme_passthru_cmd: the opcode, the NSID, the data and its length, and CDW10 to CDW12.
PASSTHRU = struct.Struct("<B3xI16xQ4xI3I20x")
DATASET_RANGE = struct.Struct("<4xIQ")
DATASET_MANAGEMENT, VERIFY = 0x09, 0x0C
DEALLOCATE = 1 << 2
PATH_ERRORS = 0x370, 0x371

stamps = itertools.count(1)


def attribute(directory, name):
    return Path(directory, name).read_text().strip()


def describe(stamp):
    return {ZEROES: "zeroes", NOISE: "noise"}.get(stamp, f"write {stamp}")


def compare(model, first, data, source):
    for block in range(first, first + len(data) // BLOCK):
        found = data[(block - first) * BLOCK :][:BLOCK]
        stamp = LABEL.unpack_from(found)[1]
        if found != contents(block, stamp):
            stamp = NOISE
        if stamp not in model[block]:
            raise AssertionError(
                f"{'wrong' if stamp == NOISE else 'stale'} data in {source}: block {block} holds "
                f"{describe(stamp)}, not {' or '.join(map(describe, model[block]))}"
            )


def check_store(model, store):
    compare(model, 0, read_direct(store, 0, len(model) * BLOCK), "the backing store")


class Writer:
    """No command may fail, since the host sends it again on its other path."""

    def __init__(self, host, model):
        self.host, self.model = host, model
        self.blocks = range(len(model), len(model) + SHARE)
        model += [[ZEROES]] * SHARE
        self.memory = memoryview(mmap.mmap(-1, SHARE * BLOCK))

    def write(self, blocks, flags=0):
        stamp, buffer = next(stamps), self.memory[: len(blocks) * BLOCK]
        buffer[:] = b"".join(contents(block, stamp) for block in blocks)
        assert os.pwritev(self.host.disk, [buffer], blocks.start * BLOCK, flags) == len(buffer)
        self.model[blocks.start : blocks.stop] = [[stamp]] * len(blocks)

    def write_through(self, blocks):
        self.write(blocks, os.RWF_DSYNC)

    def read(self, blocks):
        buffer = self.memory[: len(blocks) * BLOCK]
        buffer[:] = b"\xee" * len(buffer)
        assert os.preadv(self.host.disk, [buffer], blocks.start * BLOCK) == len(buffer)
        compare(self.model, blocks.start, bytes(buffer), f"a read of {self.host.device}")

    def clear(self, request, blocks):
        span = struct.pack("QQ", blocks.start * BLOCK, len(blocks) * BLOCK)
        fcntl.ioctl(self.host.disk, request, span)

    def zero(self, blocks):
        self.clear(BLKZEROOUT, blocks)
        self.model[blocks.start : blocks.stop] = [[ZEROES]] * len(blocks)

    def discard(self, blocks):
        """A backend may ignore it, in whole or in part."""
        self.clear(BLKDISCARD, blocks)
        for block in blocks:
            self.model[block] = sorted({*self.model[block], NOISE if SCRAMBLES else ZEROES})

    def flush(self, _blocks):
        os.fdatasync(self.host.disk)

    def work(self, generator, cutting, was_cut):
        commands = self.write, self.read, self.write_through, self.zero, self.discard, self.flush
        while not was_cut.is_set():
            length = generator.choice(LENGTHS)
            blocks = self.blocks[generator.randrange(0, SHARE, length) :][:length]
            generator.choices(commands, weights=(20, 6, 1, 1, 1, 1))[0](blocks)
            if cutting.is_set():
                # That command may have been sent twice. Its first copy must not undo this write.
                block = generator.choice(blocks)
                self.write(range(block, block + 1))


class Host:
    def __init__(self, device, model):
        self.device, self.disk = device, os.open(device, os.O_RDWR | os.O_DIRECT)
        sysfs = f"/sys/block/{os.path.basename(device)}"
        self.nsid = int(attribute(sysfs, "nsid"))
        self.block_size = int(attribute(sysfs, "queue/logical_block_size"))
        self.subsystem = attribute(sysfs, "device/subsysnqn")
        paths = sorted(glob(f"{sysfs}/multipath/*"))
        self.paths = [path for path in paths if attribute(path, "ana_state") == "optimized"]
        assert len(self.paths) == 2, f"the paths of {device} are {self.paths}"
        self.writers = [Writer(self, model) for _ in range(WRITERS)]

    def verify_ballast(self):
        first, count = BALLAST.start // self.block_size, len(BALLAST) // self.block_size
        self.pass_through(VERIFY, 0, 0, first, 0, count - 1)

    def deallocate_scrap(self):
        size = self.block_size
        ranges = b"".join(DATASET_RANGE.pack(BLOCK // size, start // size) for start in SCRAP)
        data = ctypes.create_string_buffer(ranges)
        address = ctypes.addressof(data)
        self.pass_through(DATASET_MANAGEMENT, address, len(ranges), len(SCRAP) - 1, DEALLOCATE, 0)

    def pass_through(self, opcode, *fields):
        """The host does not send such a command again, so a cut may fail it."""
        command = bytearray(PASSTHRU.pack(opcode, self.nsid, *fields))
        try:
            status = fcntl.ioctl(self.disk, NVME_IOCTL_IO_CMD, command)
        except OSError as error:
            if not CUTS or error.errno not in (errno.EINTR, errno.EWOULDBLOCK):
                raise
        else:
            was_lost = CUTS and status & 0x7FF in PATH_ERRORS
            assert not status or was_lost, f"opcode {opcode:#x} has failed with {status:#x}"

    def failovers(self):
        return sum(int(attribute(path, "diag/multipath_failover_count")) for path in self.paths)


def connections(path):
    """The target's port, and the host's port of each connection to it."""
    address = dict(field.split("=") for field in attribute(path, "device/address").split(","))
    port = int(address["trsvcid"])
    rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
    established = ((int(row[1][-4:], 16), int(row[2][-4:], 16)) for row in rows if row[3] == "01")
    return port, sorted(peer for local, peer in established if local == port)


def choose_cut(generator, victim, other):
    """Returns some paths, and a filter of ss for all or one of the connections of each.

    It matches the target's ends. A target can keep writes in order only once it knows of the loss.
    """
    first, second = generator.sample(victim.paths, 2)
    paths = [first, *generator.choice([[], [], [second], [generator.choice(other.paths)]])]
    filters = []
    for port, peers in map(connections, paths):
        one = f" and dport = :{generator.choice(peers)}"
        filters.append(f"( sport = :{port}{generator.choice(['', one])} )")
    return paths, " or ".join(filters)


@contextmanager
def cutter():
    """Gives a function that destroys the sockets of a filter. Under load, ss is slow to start."""
    # With the bracket open, no input is an error, and not a filter that matches every socket.
    command = ["ss", "--kill", "-Htn", "--filter=-", "state", "established", "("]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as ss:

        def cut(sockets):
            assert ss.communicate(f"{sockets} )\n")[0], f"ss has destroyed no socket of {sockets}"

        try:
            yield cut
        finally:
            ss.kill()


def has_drained(hosts, resets_before):
    """All paths are back. A lost controller leaves debugfs after the last of its commands."""
    paths = [path for host in hosts for path in host.paths]
    return (
        all(resets(path) > before for path, before in resets_before.items())
        and all(attribute(path, "device/state") == "live" for path in paths)
        and len(glob(f"/sys/kernel/debug/nvmet/{hosts[0].subsystem}/ctrl*")) == len(paths)
    )


def resets(path):
    return int(attribute(path, "device/diag/reset_count"))


def run_round(generator, hosts, pool, long_command):
    victim, other = generator.sample(hosts, 2)
    paths, sockets = choose_cut(generator, victim, other)
    resets_before = {path: resets(path) for path in paths if CUTS}
    cutting, was_cut, under_way = threading.Event(), threading.Event(), threading.Semaphore(0)

    def send_long_command():
        under_way.release()
        long_command(victim)

    with cutter() as cut:
        tasks = [
            pool.submit(writer.work, random.Random(generator.random()), cutting, was_cut)
            for writer in victim.writers + generator.sample(other.writers, OTHER_WRITERS)
        ]
        try:
            time.sleep(generator.uniform(0.3, 0.8))
            tasks += [pool.submit(send_long_command) for _ in range(LONG_COMMANDS)]
            for _ in range(LONG_COMMANDS):
                under_way.acquire()
            time.sleep(generator.uniform(0.1, 0.5))
            cutting.set()
            if CUTS:
                cut(sockets)
        finally:
            was_cut.set()
    for task in tasks:
        task.result()
    wait_until(lambda: has_drained(hosts, resets_before), "the lost controllers to be replaced")


def run(seed, rounds, model_file, store, *devices):
    model = []
    hosts = [Host(device, model) for device in devices]
    assert len(model) * BLOCK <= SCRAP.start
    writers = [writer for host in hosts for writer in host.writers]
    threads = WRITERS + OTHER_WRITERS + LONG_COMMANDS
    with ThreadPoolExecutor(threads) as pool:
        # Under load, threads take seconds to start.
        started = threading.Barrier(threads)
        list(pool.map(lambda _: started.wait(), range(threads)))
        # A new dm-crypt device does not read as zeroes.
        list(pool.map(lambda writer: writer.write(writer.blocks), writers))
        for number in itertools.count(1):
            print(f"round {number} of seed {seed}", flush=True)
            long_command = Host.deallocate_scrap if number % 3 else Host.verify_ballast
            run_round(random.Random(f"{seed}/{number}"), hosts, pool, long_command)
            check_store(model, store)
            # A cut may find its path idle, and then proves nothing.
            if number >= int(rounds) and (not CUTS or any(host.failovers() for host in hosts)):
                break
            assert number < int(rounds) + 10, "no cut has made a host send a command again"
    Path(model_file).write_text(json.dumps(model))


if __name__ == "__main__":
    if sys.argv[1] == "run":
        run(*sys.argv[2:])
    else:
        check_store(json.loads(Path(sys.argv[2]).read_text()), sys.argv[3])

# SPDX-License-Identifier: GPL-2.0
"""A load that knows what each block must hold, and goes on after errors, which fio cannot.

    verified_io.py run DEVICE DIRECTORY PAUSE    until SIGTERM, or until it reads wrong data
    verified_io.py check DIRECTORY               standard input holds what the run left

Each write has a stamp of its own, so that a lost or a late one shows. After a write that failed,
a block may hold the old data or the new. DIRECTORY gets three files: `progress` has the counts of
commands that succeeded and that failed, `errors` the names of the errors, and `model` the stamps.
"""

import errno
import itertools
import json
import mmap
import os
import random
import signal
import struct
import sys
import threading
import time

BLOCK = 4096
BLOCKS = 512
THREADS = 8
# In blocks: some fit in a capsule, and some do not.
LENGTHS = 1, 1, 2, 4, 9, 32
LABEL = struct.Struct("<QQ")


def contents(block, stamp):
    """Stamp 0 is that of a disk as it is made."""
    return LABEL.pack(block, stamp) * (BLOCK // LABEL.size) if stamp else bytes(BLOCK)


def verify(model, first, data):
    for block in range(first, first + len(data) // BLOCK):
        found = data[(block - first) * BLOCK :][:BLOCK]
        owner, stamp = LABEL.unpack_from(found)
        if stamp not in model[block] or found != contents(block, stamp):
            raise AssertionError(
                f"block {block} starts as write {stamp} of block {owner}, "
                f"and is not one of the writes {model[block]}"
            )


class Load:
    def __init__(self, device, directory):
        self.device = os.open(device, os.O_RDWR | os.O_DIRECT)
        self.progress = os.open(f"{directory}/progress", os.O_WRONLY | os.O_CREAT)
        self.model = [[0] for _ in range(BLOCKS)]
        self.stamps = itertools.count(1)
        self.succeeded, self.errors = 0, []
        self.stopping = self.broken = False
        self.lock = threading.Lock()

    def attempt(self, call, buffer, first):
        try:
            error = None if call(self.device, [buffer], first * BLOCK) == len(buffer) else "short"
        except OSError as failure:
            error = errno.errorcode[failure.errno]
        with self.lock:
            if error:
                self.errors.append(error)
            else:
                self.succeeded += 1
            os.pwrite(self.progress, b"%9d %9d\n" % (self.succeeded, len(self.errors)), 0)
        return not error

    def write(self, buffer, first):
        stamp, blocks = next(self.stamps), range(first, first + len(buffer) // BLOCK)
        buffer[:] = b"".join(contents(block, stamp) for block in blocks)
        acknowledged = self.attempt(os.pwritev, buffer, first)
        for block in blocks:
            self.model[block] = [stamp] if acknowledged else [*self.model[block], stamp]

    def read(self, buffer, first):
        buffer[:] = b"\xee" * len(buffer)
        if self.attempt(os.preadv, buffer, first):
            verify(self.model, first, bytes(buffer))

    def work(self, index, pause):
        """Each thread has its own blocks, so that the order of their writes is known."""
        generator, share = random.Random(index), BLOCKS // THREADS
        memory = memoryview(mmap.mmap(-1, max(LENGTHS) * BLOCK))
        try:
            while not self.stopping:
                length = generator.choice(LENGTHS)
                first = index * share + generator.randrange(share - length + 1)
                generator.choice([self.write, self.read])(memory[: length * BLOCK], first)
                time.sleep(pause)
        except Exception:
            self.stopping = self.broken = True
            raise


def run(device, directory, pause):
    load = Load(device, directory)
    signal.signal(signal.SIGTERM, lambda *_: setattr(load, "stopping", True))
    threads = [threading.Thread(target=load.work, args=[n, float(pause)]) for n in range(THREADS)]
    # The signal has to wake the main thread.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    for thread in threads:
        thread.start()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
    for thread in threads:
        thread.join()
    with open(f"{directory}/errors", "w") as errors, open(f"{directory}/model", "w") as model:
        print(*sorted(set(load.errors)), file=errors)
        json.dump(load.model, model)
    sys.exit(load.broken)


def check(directory, data):
    assert len(data) == BLOCKS * BLOCK, f"there are only {len(data)} bytes to check"
    with open(f"{directory}/model") as model:
        verify(json.load(model), 0, data)


if __name__ == "__main__":
    if sys.argv[1] == "run":
        run(*sys.argv[2:])
    else:
        check(sys.argv[2], sys.stdin.buffer.read())

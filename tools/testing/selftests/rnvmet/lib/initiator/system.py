# SPDX-License-Identifier: GPL-2.0
"""What the tests use of the kernel besides the target: disks, its log, time."""

import mmap
import os
import threading
import time
from collections.abc import Callable
from io import FileIO

# By how much deadlines and Keep Alive times are stretched, for a slow kernel.
SLOWNESS = int(os.environ.get("RNVMET_SLOWNESS", "1"))
# How many seconds to wait for something that must happen.
PATIENCE = float(os.environ.get("WIRE_PATIENCE", "45")) * SLOWNESS

_NULL_BLK = "/sys/kernel/config/nullb"


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    pause = 0.005
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(pause)
        pause = min(2 * pause, 0.05)


def write_file(path: str, value: object) -> None:
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.write(descriptor, f"{value}\n".encode())
    except OSError as error:
        error.filename = path
        raise
    finally:
        os.close(descriptor)


def test_module(name: str) -> str:
    """The path of what a "selftest-module" line has built for the running kernel."""
    checkout = os.path.realpath(f"{__file__}/../../../../../../..")
    build = os.environ.get("RNVMET_BUILD", ".")
    return f"{checkout}/{build}/tools/testing/selftests/rnvmet/{name}/{name}.ko"


def run(*command: str) -> None:
    """Not through `subprocess`, whose import is slow under emulation."""
    child = os.posix_spawnp(command[0], command, os.environ)
    if os.waitpid(child, 0)[1]:
        raise OSError(f"{' '.join(command)} failed")


class Background(threading.Thread):
    """An action that may block."""

    def __init__(self, action: Callable[[], object]) -> None:
        super().__init__(daemon=True)
        self._action = action
        self._error: Exception | None = None
        self.start()

    def run(self) -> None:
        try:
            self._action()
        except Exception as error:
            self._error = error

    def finish(self, seconds: float | None = PATIENCE) -> None:
        """Waits for the action, and raises what it raised."""
        self.join(seconds)
        if self.is_alive():
            raise TimeoutError(f"{self._action.__name__} is blocked")
        if self._error:
            raise self._error


class Disk:
    def __init__(self, name: str) -> None:
        self.name = name
        self.path = f"/dev/{name}"

    def stat(self) -> list[int]:
        """The block layer's counters."""
        with open(f"/sys/block/{self.name}/stat", "rb") as file:
            return [int(field) for field in file.read().split()]

    def read(self, offset: int, length: int) -> bytes:
        """Reads past the page cache, which the target does not use."""
        with mmap.mmap(-1, length) as buffer, self._open(os.O_RDONLY) as disk:
            os.preadv(disk.fileno(), [buffer], offset)
            return bytes(buffer)

    def write(self, offset: int, data: bytes) -> None:
        with mmap.mmap(-1, len(data)) as buffer, self._open(os.O_WRONLY) as disk:
            buffer[:] = data
            os.pwritev(disk.fileno(), [buffer], offset)

    def _open(self, mode: int) -> FileIO:
        return FileIO(os.open(self.path, mode | os.O_DIRECT))


class NullDisk(Disk):
    """A null_blk device. `settings` are its configfs attributes; `size` is in MiB."""

    def __init__(self, name: str, **settings: int) -> None:
        if not os.path.isdir(_NULL_BLK):
            run("modprobe", "null_blk", "nr_devices=0")
        super().__init__(name)
        self._directory = f"{_NULL_BLK}/{name}"
        os.mkdir(self._directory)
        for attribute, value in {**settings, "power": 1}.items():
            write_file(f"{self._directory}/{attribute}", value)
        wait_until(lambda: os.path.exists(self.path), self.path)

    def close(self) -> None:
        os.rmdir(self._directory)


class KernelLog:
    """The messages that the kernel logs from now on."""

    def __init__(self) -> None:
        self._descriptor = os.open("/dev/kmsg", os.O_RDONLY | os.O_NONBLOCK)
        os.lseek(self._descriptor, 0, os.SEEK_END)

    def close(self) -> None:
        os.close(self._descriptor)

    def from_target(self) -> list[str]:
        """The target's messages since the last call."""
        return [message for message in self.since_last() if "nvmet" in message]

    def since_last(self) -> list[str]:
        messages: list[str] = []
        while True:
            try:
                record = os.read(self._descriptor, 8192).decode(errors="replace")
            except BlockingIOError:
                return messages
            messages.append(record.partition(";")[2].partition("\n")[0])

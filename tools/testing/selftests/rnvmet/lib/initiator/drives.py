# SPDX-License-Identifier: GPL-2.0
"""The drives of lib/machine_drives.sh, and SCSI disks."""

import os
import re
from glob import glob

from .system import Disk, run, wait_until


def _text(path: str) -> str:
    with open(path) as file:
        return file.read().strip()


def _controller(serial: str) -> str | None:
    for path in glob("/sys/class/nvme/nvme*"):
        if _text(f"{path}/transport") == "pcie" and _text(f"{path}/state") == "live":
            if _text(f"{path}/serial") == serial:
                return path
    return None


def drive(serial: str = "quick") -> str:
    """The path of its character device."""
    if not os.path.isdir("/sys/module/nvme"):
        run("modprobe", "nvme")
    wait_until(lambda: _controller(serial), f"the drive {serial}")
    return f"/dev/{os.path.basename(_controller(serial) or '')}"


def drive_namespace(nsid: int) -> Disk:
    paths = f"/sys/class/nvme/{os.path.basename(drive())}/nvme*n*"

    def names() -> list[str]:
        found = (path for path in glob(paths) if _text(f"{path}/nsid") == str(nsid))
        return [re.sub(r"c\d+n", "n", os.path.basename(path)) for path in found]

    wait_until(lambda: names() and os.path.exists(f"/dev/{names()[0]}"), f"namespace {nsid}")
    return Disk(names()[0])


class ScsiDisk(Disk):
    """A scsi_debug disk of 8 MiB. `parameters` are those of the module."""

    def __init__(self, **parameters: int) -> None:
        run("modprobe", "scsi_debug", "delay=0", *(f"{k}={v}" for k, v in parameters.items()))
        blocks = "/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/sd*"
        wait_until(lambda: glob(blocks), "the SCSI disk")
        super().__init__(os.path.basename(glob(blocks)[0]))
        wait_until(lambda: os.path.exists(self.path), self.path)

    def close(self) -> None:
        wait_until(lambda: _text("/sys/module/scsi_debug/refcnt") == "0", "the disk to be closed")
        run("rmmod", "scsi_debug")

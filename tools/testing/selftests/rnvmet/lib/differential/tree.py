# SPDX-License-Identifier: GPL-2.0
"""Operations on the configfs tree of whichever target is loaded, and what they leave behind.

Paths are plain strings, since pathlib and os.path would take much of the time under emulation.
"""

import errno
import os
import re
from typing import NamedTuple

ROOT = "/sys/kernel/config/nvmet"
DISCOVERY_NQN = "nqn.2014-08.org.nvmexpress.discovery"
DRIVE = "/tmp/differential/drive"
HOST_ID = "64696666-6572-456e-b469-616c00000000"

# Defaults that are drawn at random, of which only the form can be compared.
RANDOM = {
    "attr_serial": r"[0-9a-f]{20}\n",
    "device_uuid": r"[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}\n",
}
# The default of attr_firmware, which changes with the kernel.
RELEASE = f"{os.uname().release[:8]}\n"
SET_TOGETHER = ["addr_trtype", "addr_tsas", "addr_treq"]
SET_BY_EXPORT = ["param_inline_data_size", "param_max_queue_size", "param_mdts"]
DECIDE_EXPORT = ["addr_tsas", "addr_treq"]
# The path of an object that mkdir has made.
OBJECT = re.compile(r"(.*/)?(hosts|subsystems|namespaces|ports|referrals|ana_groups)/[^/]+")


class Op(NamedTuple):
    """verb names a method of Tree. path is relative to ROOT."""

    verb: str
    path: str
    value: str = ""

    def __str__(self):
        value = self.value if len(self.value) < 70 else f"{self.value[:9]}... ({len(self.value)})"
        return f"{self.verb} {self.path[:70]} {value!r}"

    def watched(self):
        """The attributes that bear on it. Reading them all at every step takes too long."""
        directory, _, name = self.path.rpartition("/")
        if self.verb == "link" and directory.endswith("/subsystems"):
            port = directory.removesuffix("/subsystems")
            return [f"{port}/{name}" for name in (*SET_BY_EXPORT, *DECIDE_EXPORT)]
        if self.verb == "write" and name in SET_TOGETHER:
            return [f"{directory}/{name}" for name in SET_TOGETHER]
        if self.verb == "write" and name == "enable" and "/namespaces/" in directory:
            return [f"{directory}/{name}" for name in ("enable", "device_path", "buffered_io")]
        return [self.path] if self.verb == "write" else []


def read(path):
    fd = os.open(f"{ROOT}/{path}", os.O_RDONLY)
    try:
        return os.read(fd, 4096).decode("latin-1")
    finally:
        os.close(fd)


class Tree:
    def __init__(self):
        self._random_values = set()

    def apply(self, op):
        """Returns "ok" or the name of an errno."""
        try:
            getattr(self, op.verb)(f"{ROOT}/{op.path}", op.value)
        except OSError as error:
            # Two names share this number.
            return "EOPNOTSUPP" if error.errno == errno.EOPNOTSUPP else errno.errorcode[error.errno]
        return "ok"

    def write(self, path, value):
        fd = os.open(path, os.O_WRONLY)
        try:
            os.write(fd, value.encode("latin-1"))
        finally:
            os.close(fd)

    def mkdir(self, path, _):
        os.mkdir(path)
        for name, form in RANDOM.items():
            file = f"{path.removeprefix(ROOT)}/{name}"
            if re.fullmatch(form, value := self._text(file)):
                self._random_values.add(value)

    def rmdir(self, path, _):
        os.rmdir(path)

    def link(self, path, target):
        os.symlink(f"{ROOT}/{target}", path)

    def unlink(self, path, _):
        os.unlink(path)

    def visit(self, subsystem, port):
        """Lets the Linux host connect to a subsystem and leave again."""
        self.attach(subsystem, port)
        self.detach(subsystem, "")

    def attach(self, subsystem, port):
        """Lets it connect, so that DRIVE is a controller which can be passed through."""
        with open("/dev/nvme-fabrics", "r+b", buffering=0) as fabrics:
            fabrics.write(
                f"transport=tcp,traddr=127.0.0.1,trsvcid={port},nqn={os.path.basename(subsystem)},"
                f"hostnqn=h1,hostid={HOST_ID},nr_io_queues=1".encode()
            )
            instance = re.match(rb"instance=(\d+)", fabrics.read(100))[1].decode()
        os.symlink(f"/dev/nvme{instance}", DRIVE)

    def detach(self, *_):
        name = os.path.basename(os.readlink(DRIVE))
        os.unlink(DRIVE)
        self.write(f"/sys/class/nvme/{name}/delete_controller", "1")

    def texts(self, paths):
        return {path: self._text(path) for path in paths}

    def listing(self, directory=""):
        """The type, mode and content of everything below a directory, parents first."""
        found = {}
        for entry in list(os.scandir(f"{ROOT}/{directory}")):
            path = directory + entry.name
            mode = f"{entry.stat(follow_symlinks=False).st_mode:o}"
            if entry.is_symlink():
                found[path] = (mode, os.readlink(entry.path))
            elif entry.is_dir():
                found[path] = (mode, "")
                found |= self.listing(f"{path}/")
            else:
                found[path] = (mode, self._text(path))
        return found

    def clear(self, listing=None):
        """Empties the tree, whose present listing the caller may have."""
        listing = listing or self.listing()
        for path, (mode, _) in listing.items():
            if mode.startswith("12"):
                os.unlink(f"{ROOT}/{path}")
        for path, (mode, _) in reversed(listing.items()):
            if mode[0] == "4" and OBJECT.fullmatch(path) and not path.endswith("ana_groups/1"):
                os.rmdir(f"{ROOT}/{path}")
        self.write(f"{ROOT}/discovery_nqn", DISCOVERY_NQN)

    def _text(self, path):
        try:
            text = read(path)
        except OSError as error:
            return f"<{errno.errorcode[error.errno]}>"
        if text == RELEASE:
            return "<release>"
        return "<random>" if text in self._random_values else text

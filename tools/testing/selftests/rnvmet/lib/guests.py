# SPDX-License-Identifier: GPL-2.0
"""Guests of a test that runs outside one. Each ends with its `with` block."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from . import verified_io
from .initiator import tap
from .initiator.system import SLOWNESS

CHECKOUT = Path(__file__).resolve().parents[5]

# Makes a script fail as a case in shell does. The load keeps its files in /share.
PRELUDE = """
LOAD=/share/load
. tools/testing/selftests/rnvmet/lib/lib.sh
. $LIB/verified_io.sh
mkdir $SCRATCH
modprobe virtio_net
# use_link INTERFACE ADDRESS
use_link() {
    ip address add $2/24 dev $1
    ip link set $1 up
}
"""


class Program:
    """A command in a process group of its own, as a shell would start it."""

    def __init__(self, *command):
        self.lines = []
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "TERM", *command],
            cwd=CHECKOUT,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            process_group=0,
        )

    def await_line(self, start):
        """Returns the next line that starts so."""
        for line in self.process.stdout:
            self.lines.append(line)
            if line.startswith(start):
                return line.strip()
        raise AssertionError(f"it ended before {start!r}:\n{''.join(self.lines)}")

    def finish(self):
        """Waits for the end, and returns the status and all the output."""
        self.lines += self.process.stdout
        return self.process.wait(), "".join(self.lines)

    def succeed(self):
        status, output = self.finish()
        assert status == 0, f"status {status}:\n{output}"

    def send(self, number):
        os.killpg(self.process.pid, number)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            self.send(signal.SIGTERM)
        self.finish()


@contextmanager
def guest(directory, script, *qemu, target="rnvmet", forward=None):
    """Runs `script` with `directory` at /share."""
    kernel = os.environ.get("RNVMET_KERNEL", "stock")
    options = ["--no-build", "--timeout", str(900 * SLOWNESS), "--kernel", kernel]
    options += ["--target", target, "--share", directory]
    for argument in "-m", "768M" if kernel == "stock" else "2G", *qemu:
        options += ["--qemu", argument]
    if forward:
        options += ["--forward", forward]
    script = f"RNVMET_SLOWNESS={SLOWNESS}\n{PRELUDE}\nscript() {{\n{script}\n}}\nrun_strictly script"
    with Program("tools/vm/run", *options, "--", "bash", "-c", script) as program:
        yield program


def link(name, backend, mac=None):
    """QEMU's arguments for a network interface."""
    device = f"virtio-net,netdev={name},romfile=" + (f",mac={mac}" if mac else "")
    return "-netdev", f"{backend},id={name}", "-device", device


def new_image(directory):
    image = Path(directory, "image")
    image.write_bytes(bytes(8 << 20))
    return image


def assert_nothing_lost(directory, image):
    length = verified_io.BLOCKS * verified_io.BLOCK
    verified_io.check(f"{directory}/load", image.read_bytes()[:length])


def main():
    """Runs the calling program's cases, each with an empty directory."""

    def run(case):
        with TemporaryDirectory() as directory:
            case(directory)

    sys.exit(0 if tap.run(tap.select(sys.argv[1:]), run) else 1)

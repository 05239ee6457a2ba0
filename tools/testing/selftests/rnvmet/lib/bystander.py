# SPDX-License-Identifier: GPL-2.0
"""A Linux host that verifies its I/O while a test misbehaves, and the check for leaks after it."""

import os
import subprocess
from contextlib import contextmanager

LIB = os.path.dirname(__file__)

# It has a subsystem and a disk of its own, on the fixture's port.
BYSTANDER = """
make_disk
defer rmdir $NULL_BLK/${DISK##*/}
add_subsystem $NQN
defer rmdir $SUBSYSTEM/namespaces/1 $SUBSYSTEM
add_namespace $NQN 1 $DISK
link_subsystem $1 $NQN
defer unlink_subsystem $1 $NQN
connect 1 $NQN --trsvcid $2 --keep-alive-tmo 60
defer disconnect $CTRL
wait_for_namespace 1
# Gently, to leave the CPU to the test.
start_load $DEV 0.5
echo ready
read -r
await_load successes 20
stop_load
assert_nothing_lost $DEV $DISK
assert_undisturbed $CTRL
"""


def shell(script, *arguments):
    """The command that runs `script` as a case in shell is run."""
    wrapped = f"""
        . {LIB}/lib.sh
        . {LIB}/verified_io.sh
        arguments=("$@")
        script() {{ set -- "${{arguments[@]}}"\n{script}\n}}
        run_strictly before_case script
    """
    return ["bash", "-c", wrapped, "bash", *map(str, arguments)]


@contextmanager
def bystander(port):
    """Its I/O sees no error and no wrong data, and its controller is never reset."""
    command = shell(BYSTANDER, port.name, port.get("addr_trsvcid"))
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"ready\n", "the bystander did not start"
        yield
        process.communicate(b"\n")
    assert process.returncode == 0, "the bystander was disturbed"


def assert_nothing_is_left(target):
    """Removes the configuration. Every object count comes to zero, and the module unloads."""
    target.tree.close()
    subprocess.run(shell("assert_no_leak; swap_target none; swap_target rnvmet"), check=True)

#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""Two guests export one disk with samples/tcp-two-targets.sh, to a Linux host in a third."""

# selftest-guest: no
# selftest-timeout: 1200

import os
import signal
from contextlib import ExitStack
from pathlib import Path

from lib.guests import assert_nothing_lost, guest, link, main, new_image
from lib.initiator.tap import case

TARGET = """
use_link eth0 10.0.{number}.1
samples/tcp-two-targets.sh {number} /dev/vdb 5c0ffee0-0000-4000-8000-000000000001 10.0.{number}.1
echo ready
until [[ -e /share/done ]]; do pause 1; done
"""

HOST = """
NQN=nqn.2026-12.org.example:two-targets
modprobe nvme-tcp
for number in 1 2; do
    use_link eth$((number - 1)) 10.0.$number.2
    connect 1 $NQN --traddr 10.0.$number.1 --keep-alive-tmo 15
    wait_until compgen -G "/sys/class/nvme/$CTRL/nvme*c*n1"
    controllers[number]=$CTRL paths[number]=$(echo /sys/class/nvme/$CTRL/nvme*c*n1)
done
wait_for_namespace 1
assert_eq "the host's list of disks" "$(echo /dev/nvme*n*)" $DEV
assert_eq "the controller IDs" "$(cat /sys/class/nvme/*/cntlid | xargs)" "1 32768"

# Each target now reads what the other wrote.
echo round-robin >$(echo /sys/class/nvme-subsystem/*/iopolicy)
start_load $DEV
path_is_used() { (($(disk_stat ${paths[$1]} writes) >= 100)); }
wait_until path_is_used 1
wait_until path_is_used 2
assert_undisturbed ${controllers[1]}
echo loaded

# The host hears nothing of the kill, so its commands to that target stay outstanding.
wait_until test -e /share/killed
wait_until grep -qv '^ *0  *0$' ${paths[1]}/inflight
wait_for_loss ${controllers[1]}
await_load successes 500
stop_load
assert_nothing_lost $DEV
assert_undisturbed ${controllers[2]}
echo "counted $(load_count successes) commands"
"""


def cable(directory, number, *, server):
    end = f"stream,server={'on' if server else 'off'}"
    return link(f"cable{number}", f"{end},addr.type=unix,addr.path={directory}/cable{number}")


def target(directory, number, image):
    return guest(
        directory,
        TARGET.format(number=number),
        *cable(directory, number, server=True),
        *("-drive", f"file={image},format=raw,if=virtio,file.locking=off"),
        *("-pidfile", f"{directory}/pid{number}"),
    )


@case
def the_host_loses_nothing_when_one_is_killed(directory):
    image = new_image(directory)
    with ExitStack() as stack:
        victim, survivor = (stack.enter_context(target(directory, n, image)) for n in (1, 2))
        victim.await_line("ready")
        survivor.await_line("ready")
        cables = *cable(directory, 1, server=False), *cable(directory, 2, server=False)
        host = stack.enter_context(guest(directory, HOST, *cables, target="none"))

        host.await_line("loaded")
        os.kill(int(Path(directory, "pid1").read_text()), signal.SIGKILL)
        Path(directory, "killed").touch()
        output = victim.finish()[1]
        assert "the guest ended before the command did" in output, output

        print("#", host.await_line("counted"))
        host.succeed()
        Path(directory, "done").touch()
        survivor.succeed()
    assert_nothing_lost(directory, image)


if __name__ == "__main__":
    main()

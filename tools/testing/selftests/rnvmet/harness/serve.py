#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""`make serve`, with a Linux host in a second guest. It needs port 4420 of 127.0.0.1."""

# selftest-guest: no
# selftest-timeout: 900

import signal

from lib.guests import Program, assert_nothing_lost, guest, link, main, new_image
from lib.initiator.tap import case

# The guest reaches nothing but the served port, and that at its own 127.0.0.1:4420.
RELAY = "user,restrict=on,guestfwd=tcp:10.0.2.100:4420-cmd:busybox nc 127.0.0.1 4420"

HOST = """
use_link eth0 10.0.2.15
echo 1 >/proc/sys/net/ipv4/conf/eth0/route_localnet
nft "table ip relay {{
    chain out {{ type nat hook output priority -100; tcp dport 4420 dnat to 10.0.2.100; }}
    chain source {{ type nat hook postrouting priority srcnat; oif eth0 masquerade; }}
}}"
{modprobe}
assert_eq "the discovery log" \
    "$(discover 1 | jq -r '.records[-1] | "\\(.subnqn) \\(.traddr) \\(.trsvcid)"')" \
    "{nqn} 127.0.0.1 4420"
{connect}
wait_for_namespace 1 {nqn}
assert_eq "the size in sectors" $(<$DEV_SYSFS/size) 16384
start_load $DEV
await_load successes 200
stop_load
assert_nothing_lost $DEV
nvme disconnect -n {nqn}
"""


@case
def a_host_that_follows_the_instructions_writes_to_the_image(directory):
    image = new_image(directory)
    with Program("make", "serve", f"DISK={image}") as server:
        modprobe = server.await_line("    modprobe ")
        connect = server.await_line("    nvme connect ")
        script = HOST.format(modprobe=modprobe, connect=connect, nqn=connect.split()[-1])
        with guest(directory, script, *link("relay", RELAY), target="none") as host:
            host.succeed()
        server.send(signal.SIGINT)
        server.finish()
    assert_nothing_lost(directory, image)


if __name__ == "__main__":
    main()

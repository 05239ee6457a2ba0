#!/usr/bin/env python3
# SPDX-License-Identifier: GPL-2.0
"""nvme-stas is given no address, and finds its disks on two servers through the central controller."""

# selftest-guest: no
# selftest-timeout: 900
# selftest-prepare: tools/vm/stage-ctl

from lib.guests import guest, link, main
from lib.initiator.tap import case

# Each step of one guest that the other waits for leaves a file in /share.
COMMON = """
. $LIB/ctl.sh
PREFIX=nqn.2026-12.test
await_step() { until [[ -e /share/$1 ]]; do pause 0.1; done; }
# offer NAME ADDRESS
offer() {
    make_disk
    echo $1 | dd of=$DISK bs=4K conv=sync oflag=direct status=none
    rnvmetctl export $DISK --nqn $PREFIX:$1 --host $HOST -a $2 >/dev/null
}
"""

FAR = """
use_link eth0 192.0.2.2
offer ours.far 192.0.2.2
offer theirs.far 192.0.2.2
await_step listening
rnvmetctl kickstart 192.0.2.1 --trust --timeout 90
for name in later last; do
    await_step $name
    offer ours.$name 192.0.2.2
    touch /share/$name.done
done
await_step done
"""

NEAR = r"""
use_link eth0 192.0.2.1
modprobe nvme-tcp
mkdir -p /etc/nvmet /etc/nvme /run/dbus /tmp/cdc
chown nobody /tmp/cdc
jq -n --arg host $HOST --arg prefix $PREFIX '{networks: "192.0.2.0/24", zones: [
    {hosts: $host, subsystems: "\($prefix):ours.*"},
    {hosts: "another", subsystems: "\($prefix):theirs.*"}]}' >/etc/nvmet/cdc.json
start_cdc() {
    setpriv --reuid nobody --regid nogroup --clear-groups \
        rnvmetctl cdc --listen '[::]:8009' --state /tmp/cdc &
    cdc=$!
    wait_until rnvmetctl cdc status --state /tmp/cdc >/dev/null 2>&1
}
cdc_is() { [[ $(rnvmetctl cdc status --state /tmp/cdc --json | jq -rc "$1") == "$2" ]]; }
controllers() { grep -l "^$PREFIX:" /sys/class/nvme/*/subsysnqn | cut -d/ -f5; }
disks_are() {
    [[ $(for disk in /dev/nvme*n1; do head -n1 $disk; done 2>/dev/null | sort | xargs) == "$1" ]]
}

offer ours.near 192.0.2.1
offer theirs.near 192.0.2.1
start_cdc
rnvmetctl kickstart 192.0.2.1 --trust --timeout 90
touch /share/listening
wait_until cdc_is .entries 4

echo $HOST >/etc/nvme/hostnqn
echo ${HOST_A[3]} >/etc/nvme/hostid
printf '[Global]\nkato=60\nreconnect-delay=1\nnr-io-queues=1\n' | tee /etc/stas/sta{f,c}d.conf >/dev/null
dbus-daemon --system --nofork --nopidfile &
wait_until dbus-send --system --print-reply --dest=org.freedesktop.DBus / org.freedesktop.DBus.GetId
printf '[server]\nallow-interfaces=eth0\nuse-ipv6=no\n' >$SCRATCH/avahi.conf
avahi-daemon --file $SCRATCH/avahi.conf &
mkdir -p /run/sta{f,c}d
RUNTIME_DIRECTORY=/run/stafd stafd &
RUNTIME_DIRECTORY=/run/stacd stacd &
wait_until cdc_is '[.registrations[].address]' '["192.0.2.1"]'
wait_until disks_are "ours.far ours.near"

touch /share/later
await_step later.done
start=$SECONDS
wait_until disks_are "ours.far ours.later ours.near"
echo "figure: the new disk came after $((SECONDS - start)) s"

kept=$(controllers)
kill -KILL $cdc
pause 5
start_cdc
touch /share/last
wait_until disks_are "ours.far ours.last ours.later ours.near"
for controller in $kept; do
    assert_undisturbed $controller
done
assert_eq "the controllers that were removed" "$(dmesg | grep -c "Removing ctrl.*$PREFIX")" 0
assert_eq "the number of controllers" "$(controllers | wc -l)" 4
touch /share/done
"""


@case
def it_follows_its_zone_and_keeps_its_disks_through_a_restart(directory):
    def cable(own, other):
        ends = [
            f"{side}.type=unix,{side}.path={directory}/{name}"
            for side, name in (("local", own), ("remote", other))
        ]
        return link("cable", ",".join(["dgram", *ends]), mac=f"52:54:00:00:00:0{own}")

    with guest(directory, COMMON + FAR, *cable(2, 1)) as far:
        with guest(directory, COMMON + NEAR, *cable(1, 2)) as near:
            print("#", near.await_line("figure:"))
            near.succeed()
        far.succeed()


main()

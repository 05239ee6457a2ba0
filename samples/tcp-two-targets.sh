#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: tcp-two-targets.sh 1|2 DEVICE UUID ADDRESS
#
# Exports a disk that two servers share, so that hosts outlast the loss of either. Run it on both:
# with 1 on one and 2 on the other, the same UUID (from uuidgen), and each server's own IPv4
# address. A host that connects to both sees one disk with two paths:
#
#   nvme connect -t tcp -a ADDRESS -s 4420 -n nqn.2026-12.org.example:two-targets
#
# The servers do not talk to each other. Reservations are not shared, so they stay off, and a fused
# Compare and Write is atomic only against commands to the same server. Neither server may cache
# the disk's data: no buffered_io, and no write cache that the other cannot see.

set -eu
usage="usage: $0 1|2 DEVICE UUID ADDRESS"
number=${1:?$usage}
disk=$(realpath -e "${2:?$usage}")
uuid=${3:?$usage}
address=${4:?$usage}
nqn=nqn.2026-12.org.example:two-targets

# A host refuses a second controller with an identifier that it knows from the first.
case $number in
1) first_id=1 last_id=32767 ;;
2) first_id=32768 last_id=65519 ;;
*) echo "$usage" >&2 && exit 2 ;;
esac
[ -b "$disk" ] || { echo "$0: $disk is not a block device" >&2 && exit 1; }

modprobe rnvmet
cd /sys/kernel/config/nvmet

mkdir subsystems/$nqn
echo 1 >subsystems/$nqn/attr_allow_any_host
echo "$first_id" >subsystems/$nqn/attr_cntlid_min
echo "$last_id" >subsystems/$nqn/attr_cntlid_max
# By default the serial number and the UUID are random, and the firmware is the kernel's release.
printf '%.18s\n' "$uuid" >subsystems/$nqn/attr_serial
echo 1 >subsystems/$nqn/attr_firmware

mkdir subsystems/$nqn/namespaces/1
echo "$uuid" >subsystems/$nqn/namespaces/1/device_uuid
echo "$disk" >subsystems/$nqn/namespaces/1/device_path
echo 1 >subsystems/$nqn/namespaces/1/enable

# The ports of one subsystem have different identifiers too.
port=ports/$number
mkdir "$port"
echo tcp >"$port/addr_trtype"
echo ipv4 >"$port/addr_adrfam"
echo "$address" >"$port/addr_traddr"
echo 4420 >"$port/addr_trsvcid"
ln -s "$PWD/subsystems/$nqn" "$port/subsystems/"

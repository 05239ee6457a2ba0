#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: passthru-export.sh /dev/nvmeN
#
# Exports a whole NVMe drive over TCP, to any host that can reach 127.0.0.1. On the host:
#
#   nvme connect -t tcp -a 127.0.0.1 -s 4420 -n nqn.2026-12.org.example:drive

set -eu
drive=${1:?usage: $0 /dev/nvmeN}
nqn=nqn.2026-12.org.example:drive

modprobe rnvmet
cd /sys/kernel/config/nvmet

mkdir subsystems/$nqn
echo 1 >subsystems/$nqn/attr_allow_any_host
echo "$drive" >subsystems/$nqn/passthru/device_path
# Only for a host on this machine, which knows the drive's namespaces already.
echo 1 >subsystems/$nqn/passthru/clear_ids
echo 1 >subsystems/$nqn/passthru/enable

mkdir ports/1
echo tcp >ports/1/addr_trtype
echo ipv4 >ports/1/addr_adrfam
echo 127.0.0.1 >ports/1/addr_traddr
echo 4420 >ports/1/addr_trsvcid
ln -s "$PWD/subsystems/$nqn" ports/1/subsystems/

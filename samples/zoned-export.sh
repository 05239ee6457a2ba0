#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: zoned-export.sh
#
# Makes a zoned disk in memory, and exports it over TCP to any host that can reach 127.0.0.1. A real
# zoned disk is exported just like any other. On the host:
#
#   nvme connect -t tcp -a 127.0.0.1 -s 4420 -n nqn.2026-12.org.example:disk
#   nvme zns report-zones /dev/nvmeXn1

set -eu
disk=/sys/kernel/config/nullb/zoned

modprobe null_blk nr_devices=0
mkdir $disk
echo 1 >$disk/zoned
# In MiB.
echo 64 >$disk/size
echo 4 >$disk/zone_size
echo 1 >$disk/memory_backed
echo 1 >$disk/power

"$(dirname "$0")/tcp-export.sh" /dev/zoned

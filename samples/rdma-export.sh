#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: rdma-export.sh DEVICE|FILE ADDRESS
#
# Exports one disk over NVMe/RDMA to any host that can reach ADDRESS, an IP address of an RDMA
# adapter. With no such adapter, make one in software from an Ethernet interface first:
#
#   rdma link add rxe0 type rxe netdev eth0
#
# On the host:
#
#   nvme connect -t rdma -a ADDRESS -s 4420 -n nqn.2026-12.org.example:disk

set -eu
disk=$(realpath -e "${1:?usage: $0 DEVICE|FILE ADDRESS}")
address=${2:?usage: $0 DEVICE|FILE ADDRESS}
nqn=nqn.2026-12.org.example:disk

modprobe rnvmet
cd /sys/kernel/config/nvmet

mkdir subsystems/$nqn
echo 1 >subsystems/$nqn/attr_allow_any_host

mkdir subsystems/$nqn/namespaces/1
echo "$disk" >subsystems/$nqn/namespaces/1/device_path
echo 1 >subsystems/$nqn/namespaces/1/enable

mkdir ports/1
echo rdma >ports/1/addr_trtype
case $address in
*:*) echo ipv6 ;;
*) echo ipv4 ;;
esac >ports/1/addr_adrfam
echo "$address" >ports/1/addr_traddr
echo 4420 >ports/1/addr_trsvcid

# The port starts to listen with its first subsystem.
ln -s "$PWD/subsystems/$nqn" ports/1/subsystems/

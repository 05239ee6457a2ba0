#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: fc-export.sh DEVICE|FILE [NODE-NAME PORT-NAME]
#
# Exports one disk over Fibre Channel to any host that can reach the adapter's port of those names,
# which are 0x and 16 digits each. Without names it links this machine to itself with nvme-fcloop,
# and prints the command that connects.

set -eu
disk=$(realpath -e "${1:?usage: $0 DEVICE|FILE [NODE-NAME PORT-NAME]}")
node=${2:-0x1000000000000002}
port=${3:-0x2000000000000002}
nqn=nqn.2026-12.org.example:disk

modprobe rnvmet
cd /sys/kernel/config/nvmet

mkdir subsystems/$nqn
echo 1 >subsystems/$nqn/attr_allow_any_host

mkdir subsystems/$nqn/namespaces/1
echo "$disk" >subsystems/$nqn/namespaces/1/device_path
echo 1 >subsystems/$nqn/namespaces/1/enable

mkdir ports/1
echo fc >ports/1/addr_trtype
echo fc >ports/1/addr_adrfam
echo "nn-$node:pn-$port" >ports/1/addr_traddr

# The port serves hosts once it has a subsystem and the adapter has registered it, in either order.
ln -s "$PWD/subsystems/$nqn" ports/1/subsystems/

[ $# -eq 1 ] || exit 0
host_node=0x1000000000000001
host_port=0x2000000000000001
modprobe nvme-fcloop
cd /sys/class/fcloop/ctl
echo "wwnn=$node,wwpn=$port" >add_target_port
echo "wwnn=$host_node,wwpn=$host_port" >add_local_port
# To the host, the roles are those of an NVMe target and of a discovery service.
echo "wwnn=$node,wwpn=$port,lpwwnn=$host_node,lpwwpn=$host_port,roles=0x60" >add_remote_port
echo "nvme connect -t fc -a nn-$node:pn-$port -w nn-$host_node:pn-$host_port -n $nqn"

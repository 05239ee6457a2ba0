#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: protection-export.sh DEVICE ADDRESS
#
# Exports a disk that has protection information to any host that can reach ADDRESS, an IPv4 address
# of an RDMA adapter. Hosts get the protection information over RDMA, and plain blocks over TCP:
#
#   nvme connect -t rdma -a ADDRESS -s 4420 -n nqn.2026-12.org.example:protected

set -eu
disk=$(realpath -e "${1:?usage: $0 DEVICE ADDRESS}")
address=${2:?usage: $0 DEVICE ADDRESS}
nqn=nqn.2026-12.org.example:protected

modprobe rnvmet
cd /sys/kernel/config/nvmet

mkdir subsystems/$nqn subsystems/$nqn/namespaces/1
echo 1 >subsystems/$nqn/attr_allow_any_host
echo 1 >subsystems/$nqn/attr_pi_enable
echo "$disk" >subsystems/$nqn/namespaces/1/device_path
echo 1 >subsystems/$nqn/namespaces/1/enable

# add_port ID TRANSPORT PROTECTION
add_port() {
	mkdir "ports/$1"
	echo "$2" >"ports/$1/addr_trtype"
	echo ipv4 >"ports/$1/addr_adrfam"
	echo "$address" >"ports/$1/addr_traddr"
	echo 4420 >"ports/$1/addr_trsvcid"
	echo "$3" >"ports/$1/param_pi_enable"
	ln -s "$PWD/subsystems/$nqn" "ports/$1/subsystems/"
}

add_port 1 rdma 1
add_port 2 tcp 0

#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: clone-export.sh TEMPLATE VOLUME
#
# Exports two disks or files over TCP to any host that can reach 127.0.0.1, so that a hypervisor can
# have the target copy the first to the second. For that they have to be in one subsystem, and have
# one block size. The template is write-protected.

set -eu
template=$(realpath -e "${1:?usage: $0 TEMPLATE VOLUME}")
volume=$(realpath -e "${2:?usage: $0 TEMPLATE VOLUME}")
nqn=nqn.2026-12.org.example:clone

modprobe rnvmet
cd /sys/kernel/config/nvmet

mkdir subsystems/$nqn
echo 1 >subsystems/$nqn/attr_allow_any_host

# add_namespace NSID PATH READ-ONLY
add_namespace() {
	namespace=subsystems/$nqn/namespaces/$1
	mkdir "$namespace"
	echo "$2" >"$namespace/device_path"
	echo "$3" >"$namespace/device_read_only"
	echo 512 >"$namespace/device_block_size"
	echo 1 >"$namespace/device_nguid_from_uuid"
	echo 1 >"$namespace/enable"
}

add_namespace 1 "$template" 1
add_namespace 2 "$volume" 0

mkdir ports/1
echo tcp >ports/1/addr_trtype
echo ipv4 >ports/1/addr_adrfam
echo 127.0.0.1 >ports/1/addr_traddr
echo 4420 >ports/1/addr_trsvcid
ln -s "$PWD/subsystems/$nqn" ports/1/subsystems/

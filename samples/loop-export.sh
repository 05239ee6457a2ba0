#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: loop-export.sh DEVICE|FILE...
#
# Makes disks the namespaces of an NVMe controller of this machine, without a network.

set -eu
: "${1:?usage: $0 DEVICE|FILE...}"
nqn=nqn.2026-12.org.example:local
config=/sys/kernel/config/nvmet

modprobe nvme-loop
mkdir $config/subsystems/$nqn
echo 1 >$config/subsystems/$nqn/attr_allow_any_host

nsid=0
for disk; do
	nsid=$((nsid + 1))
	namespace=$config/subsystems/$nqn/namespaces/$nsid
	mkdir $namespace
	realpath -e "$disk" >$namespace/device_path
	echo 1 >$namespace/enable
done

mkdir $config/ports/1
echo loop >$config/ports/1/addr_trtype
ln -s $config/subsystems/$nqn $config/ports/1/subsystems/

nvme connect --transport loop --nqn $nqn

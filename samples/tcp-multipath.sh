#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: tcp-multipath.sh DEVICE|FILE HOSTNQN [PREFERRED-ADDRESS STANDBY-ADDRESS]
#
# Exports one disk to one host over two IPv4 addresses (127.0.0.1 and 127.0.0.2). The host,
# whose NQN is in its /etc/nvme/hostnqn, uses the second path only when the first is gone:
#
#   nvme connect-all -t tcp -a PREFERRED-ADDRESS -s 4420

set -eu
usage="usage: $0 DEVICE|FILE HOSTNQN [PREFERRED-ADDRESS STANDBY-ADDRESS]"
disk=$(realpath -e "${1:?$usage}")
host=${2:?$usage}
preferred=${3:-127.0.0.1}
standby=${4:-127.0.0.2}
nqn=nqn.2026-12.org.example:multipath

modprobe rnvmet
cd /sys/kernel/config/nvmet

mkdir subsystems/$nqn "hosts/$host"
ln -s "$PWD/hosts/$host" subsystems/$nqn/allowed_hosts/

mkdir subsystems/$nqn/namespaces/1
echo "$disk" >subsystems/$nqn/namespaces/1/device_path
echo 1 >subsystems/$nqn/namespaces/1/enable

# set_address DIRECTORY ADDRESS
set_address() {
	echo tcp >"$1/addr_trtype"
	echo ipv4 >"$1/addr_adrfam"
	echo "$2" >"$1/addr_traddr"
	echo 4420 >"$1/addr_trsvcid"
}

mkdir ports/1 ports/2
set_address ports/1 "$preferred"
set_address ports/2 "$standby"
echo non-optimized >ports/2/ana_groups/1/ana_state

# A discovery log lists its own port alone; the referral leads the host to the other.
mkdir ports/1/referrals/standby
set_address ports/1/referrals/standby "$standby"
echo 2 >ports/1/referrals/standby/addr_portid
echo 1 >ports/1/referrals/standby/enable

ln -s "$PWD/subsystems/$nqn" ports/1/subsystems/
ln -s "$PWD/subsystems/$nqn" ports/2/subsystems/

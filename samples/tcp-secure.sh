#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: tcp-secure.sh DEVICE|FILE HOSTNQN [ADDRESS]
#
# Exports one disk over NVMe/TCP to one host, with TLS and two-way authentication, and prints the
# three secrets that the host needs. tlshd must run on both machines. On the host:
#
#   nqn=nqn.2026-12.org.example:secure
#   nvme check-tls-key --keydata TLS-KEY --subsysnqn $nqn --identity 1 --insert
#   nvme connect -t tcp -a ADDRESS -s 4420 -n $nqn --tls \
#           --dhchap-secret HOST-SECRET --dhchap-ctrl-secret CONTROLLER-SECRET

set -eu
usage="usage: $0 DEVICE|FILE HOSTNQN [ADDRESS]"
disk=$(realpath -e "${1:?$usage}")
hostnqn=${2:?$usage}
address=${3:-127.0.0.1}
nqn=nqn.2026-12.org.example:secure

modprobe rnvmet
cd /sys/kernel/config/nvmet

host_secret=$(nvme gen-dhchap-key --hmac 1 --nqn "$hostnqn")
controller_secret=$(nvme gen-dhchap-key --hmac 1 --nqn $nqn)
mkdir "hosts/$hostnqn"
echo "$host_secret" >"hosts/$hostnqn/dhchap_key"
echo "$controller_secret" >"hosts/$hostnqn/dhchap_ctrl_key"
echo ffdhe2048 >"hosts/$hostnqn/dhchap_dhgroup"

# The keyring gets a key that is derived from this one, and is good for this pair of names alone.
tls_key=$(nvme gen-tls-key --hostnqn "$hostnqn" --subsysnqn $nqn --hmac 1 --identity 1 --insert)
tls_key=$(echo "$tls_key" | grep ^NVMeTLSkey)

mkdir subsystems/$nqn
ln -s "$PWD/hosts/$hostnqn" subsystems/$nqn/allowed_hosts/

mkdir subsystems/$nqn/namespaces/1
echo "$disk" >subsystems/$nqn/namespaces/1/device_path
echo 1 >subsystems/$nqn/namespaces/1/enable

mkdir ports/1
echo tcp >ports/1/addr_trtype
case $address in
*:*) echo ipv6 ;;
*) echo ipv4 ;;
esac >ports/1/addr_adrfam
echo "$address" >ports/1/addr_traddr
echo 4420 >ports/1/addr_trsvcid
echo tls1.3 >ports/1/addr_tsas
echo required >ports/1/addr_treq
ln -s "$PWD/subsystems/$nqn" ports/1/subsystems/

echo "host secret:       $host_secret"
echo "controller secret: $controller_secret"
echo "TLS key:           $tls_key"

# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# NVMe over Fibre Channel through nvme-fcloop: one port for the host, and one for each target port.
# transport_tcp.sh describes the functions.

FCLOOP=/sys/class/fcloop/ctl
FC_HOST_NODE=0x1000110011000001
FC_HOST_PORT=0x2000110011000001
FC_TARGET_NODE=0x1000110022000001
# Has a file for each port that nvme-fcloop has been given, which it cannot list itself.
FC_PORTS=/run/selftest-fcloop

transport_setup() {
	[[ ! -d $FCLOOP ]] || return 0
	rm -rf $FC_PORTS
	mkdir -p $FC_PORTS
	modprobe nvme-fcloop
	echo "wwnn=$FC_HOST_NODE,wwpn=$FC_HOST_PORT" >$FCLOOP/add_local_port
}

# fc_names ID: port ID in nvme-fcloop's terms.
fc_names() {
	printf 'wwnn=%s,wwpn=0x200011002200%04x' $FC_TARGET_NODE "$1"
}

# fc_add_target_port ID, fc_delete_target_port ID: the adapter's port, as the target sees it.
fc_add_target_port() {
	fc_names "$1" >$FCLOOP/add_target_port
	: >"$FC_PORTS/target-$1"
}

fc_delete_target_port() {
	fc_names "$1" >$FCLOOP/del_target_port
	rm "$FC_PORTS/target-$1"
}

# fc_add_remote_port ID, fc_delete_remote_port ID: the same port, as the host sees it.
fc_add_remote_port() {
	local -r target_and_discovery=0x60
	echo "$(fc_names "$1"),lpwwnn=$FC_HOST_NODE,lpwwpn=$FC_HOST_PORT,roles=$target_and_discovery" \
		>$FCLOOP/add_remote_port
	: >"$FC_PORTS/remote-$1"
}

fc_delete_remote_port() {
	fc_names "$1" >$FCLOOP/del_remote_port
	rm "$FC_PORTS/remote-$1"
}

transport_add_port() {
	[[ -e $FC_PORTS/target-$1 ]] || fc_add_target_port "$1"
	[[ -e $FC_PORTS/remote-$1 ]] || fc_add_remote_port "$1"
}

# fc_delete_ports target|remote
fc_delete_ports() {
	local port
	for port in "$FC_PORTS/$1"-*; do
		[[ ! -e $port ]] || "fc_delete_$1_port" "${port##*-}"
	done
}

# After a notice, nvme-fc can mark its next Asynchronous Event Request as idle. It then frees that
# at a disconnect without aborting it, and nvme-fcloop oopses when the target gives the exchange
# back. So the target gives all back first.
transport_end_case() {
	[[ ! -d $FCLOOP ]] || fc_delete_ports target
}

transport_cleanup() {
	[[ -d $FCLOOP ]] || return 0
	fc_delete_ports target
	fc_delete_ports remote
	wait_until rmmod nvme_fcloop
}

fc_address() {
	printf 'nn-%s:pn-0x200011002200%04x' $FC_TARGET_NODE "$1"
}

transport_address() {
	echo "addr_trtype=fc addr_adrfam=fc addr_traddr=$(fc_address "$1") addr_trsvcid=none"
}

transport_host_options() {
	echo "--transport fc --traddr $(fc_address "$1") --host-traddr nn-$FC_HOST_NODE:pn-$FC_HOST_PORT"
}

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What is particular to RDMA with the Linux host: adapters and addresses that come and go, shared
# receive queues, and multipath together with TCP.
#
# selftest-transports: rdma

RNVMET_TRANSPORT=rdma
. "$(dirname "$0")/lib/lib.sh"

OTHER_ADDRESS=198.51.100.1

# owned KIND: how many such objects the target has on all adapters. Queue pairs bear the
# connection manager's name, but each has a protection domain that outlives it.
owned() {
	rdma resource show "$1" | grep -c '\[rnvmet\]' || true
}

owns() {
	(($(owned "$1") == $2))
}

holds_nothing() {
	owns pd 0 && owns mr 0 && owns srq 0
}

# listens_on ADAPTER
listens_on() {
	[[ $(rdma resource show cm_id link "$1/1") == *LISTEN* ]]
}

is_deaf_on() {
	! listens_on "$1"
}

# A second subsystem, on port 2 of a second adapter. Sets OTHER_CTRL, OTHER_DEV and OTHER_DISK.
connect_through_another_adapter() {
	add_adapter 1
	defer remove_adapter 1
	add_address 1 $OTHER_ADDRESS/24
	make_disk
	add_subsystem "$NQN-2"
	add_namespace "$NQN-2" 1 "$DISK"
	add_port 2 addr_traddr=$OTHER_ADDRESS
	link_subsystem 2 "$NQN-2"
	connect 2 "$NQN-2" --traddr $OTHER_ADDRESS --nr-io-queues 1
	wait_for_namespace 1 "$NQN-2"
	OTHER_CTRL=$CTRL OTHER_DEV=$DEV OTHER_DISK=$DISK
}

# Only its two connections exist, and it has never had to reconnect.
assert_only_the_other_is_left() {
	wait_until owns pd 2
	round_trip "$OTHER_DEV" "$OTHER_DISK" 64
	[[ $(kernel_log) != *"$OTHER_CTRL: starting error recovery"* ]] || fail "$OTHER_CTRL was reset"
}

test_port_needs_an_adapter_and_an_ip_address() {
	add_subsystem "$NQN"
	add_port 1 addr_traddr=192.0.2.99
	assert_fails 'No such device|Cannot assign' link_subsystem 1 "$NQN"
	set_attrs "$CONFIG/ports/1" addr_traddr="$RDMA_ADDRESS" addr_adrfam=ib
	assert_fails 'Invalid argument' link_subsystem 1 "$NQN"
	set_attrs "$CONFIG/ports/1" addr_adrfam=ipv4
	link_subsystem 1 "$NQN"
	add_port 2 addr_trsvcid=4420
	assert_fails 'Address already in use' link_subsystem 2 "$NQN"
	unlink_subsystem 1 "$NQN"
	link_subsystem 2 "$NQN"
}

test_parameters_are_fitted_to_the_transport() {
	add_subsystem "$NQN"
	add_port 1
	add_port 2 param_inline_data_size=65536 param_max_queue_size=1024
	assert_fails 'Invalid argument' set_attrs "$CONFIG/ports/1" param_srq_size=-1
	link_subsystem 1 "$NQN"
	link_subsystem 2 "$NQN"
	assert_eq "the defaults" "$(cat "$CONFIG"/ports/1/param_{inline_data,max_queue,srq}_size | xargs)" '4096 128 0'
	assert_eq "the limits" "$(cat "$CONFIG"/ports/2/param_{inline_data,max_queue}_size | xargs)" '16384 256'
	assert_fails 'Permission denied' set_attrs "$CONFIG/ports/1" param_srq_size=64
}

test_mixed_io_through_a_small_shared_receive_queue() {
	export_and_connect param_srq_size=64 param_inline_data_size=16384
	assert_that "$(owned srq) > 0"
	verify_mixed "$DEV" "$DISK" 512
	disconnect "$CTRL"
	wait_until holds_nothing
}

# Exports $DISK through adapter 2, and connects to it from adapter 3 at the other end of a cable.
# On an adapter that the two shared, the host would be the first to hear of a removal.
export_and_connect_by_cable() {
	local end
	ip link add fabric2 mtu 9000 type veth peer fabric3 mtu 9000
	for end in 2 3; do
		echo 1 >/proc/sys/net/ipv4/conf/fabric$end/accept_local
		ip link set fabric$end addrgenmode none up
		add_adapter $end
		defer remove_adapter $end
		add_address $end 203.0.113.$end/24
	done
	export_and_connect "$DISK" "$@" --traddr 203.0.113.2 --host-traddr 203.0.113.3
}

remove_adapter_of_the_target() {
	rdma link delete soft2
	assert_match "the log" "$(kernel_log)" 'its adapter is being removed'
}

test_adapter_is_removed_under_io_and_returns() {
	connect_through_another_adapter
	make_disk
	export_and_connect_by_cable addr_traddr=203.0.113.2
	start_io "$DEV"
	remove_adapter_of_the_target
	assert_only_the_other_is_left
	add_adapter 2
	finish_io
}

test_adapter_is_removed_while_the_disk_is_stuck() {
	make_suspendable_disk
	export_and_connect_by_cable addr_traddr=0.0.0.0 param_srq_size=64
	start_io "$DEV"
	suspend_disk "$DISK"
	remove_adapter_of_the_target
	resume_disk "$DISK"
	add_adapter 2
	finish_io
}

test_address_moves_to_another_adapter_under_io() {
	connect_through_another_adapter
	export_and_connect --keep-alive-tmo 600
	start_io "$DEV"
	defer remove_adapter 0
	ip address delete "$RDMA_ADDRESS/24" dev fabric0
	wait_until is_deaf_on soft0
	assert_only_the_other_is_left
	add_address 1 "$RDMA_ADDRESS/24"
	finish_io
}

test_multipath_fails_over_between_rdma_and_tcp() {
	local over_rdma over_tcp
	modprobe nvme-tcp
	export_and_connect
	over_rdma=$CTRL
	add_port 2 addr_trtype=tcp addr_traddr=127.0.0.1
	link_subsystem 2 "$NQN"
	connect 2 "$NQN" --transport tcp --traddr 127.0.0.1
	over_tcp=$CTRL
	wait_until has_paths 2
	start_io "$DEV"
	for _ in 1 2; do
		unlink_subsystem 1 "$NQN"
		wait_for_state "$over_rdma" connecting
		wait_for_io
		link_subsystem 1 "$NQN"
		wait_for_state "$over_rdma" live
		unlink_subsystem 2 "$NQN"
		wait_for_state "$over_tcp" connecting
		wait_for_io
		link_subsystem 2 "$NQN"
		wait_for_state "$over_tcp" live
	done
	finish_io
}

has_paths() {
	local paths=("$DEV_SYSFS"/multipath/*)
	((${#paths[@]} == $1))
}

test_sample() {
	make_disk
	"$CHECKOUT/samples/rdma-export.sh" "$DISK" "$RDMA_ADDRESS"
	connect 1 nqn.2026-12.org.example:disk
	wait_for_namespace 1 nqn.2026-12.org.example:disk
	round_trip "$DEV" "$DISK" 64
}

run_tests

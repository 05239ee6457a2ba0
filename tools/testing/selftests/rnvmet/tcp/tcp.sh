#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What is particular to NVMe/TCP: digests, addresses and a silent network.

. "$(dirname "$0")/lib/lib.sh"

verify_with() {
	make_disk "blocksize=$1"
	export_and_connect "$DISK" "${@:2}"
	verify_mixed "$DEV" "$DISK" "$1"
}

test_header_digests() {
	verify_with 512 --hdr-digest
}

test_data_digests() {
	verify_with 4096 --data-digest
}

test_both_digests_without_sq_flow_control() {
	verify_with 512 --hdr-digest --data-digest --disable-sqflow
}

test_both_digests_in_small_segments() {
	ip link set lo mtu 1283
	defer ip link set lo mtu 65536
	verify_with 4096 --hdr-digest --data-digest
}

export_on() {
	make_disk
	export_disk "$DISK" "addr_adrfam=$1" "addr_traddr=$2"
}

reported_addresses() {
	discover 1 --traddr "$1" | jq -r '[.records[] | "\(.adrfam) \(.traddr)"] | unique[]'
}

test_ipv6() {
	export_on ipv6 ::1
	assert_eq "the address" "$(reported_addresses ::1)" "ipv6 ::1"
	connect 1 "$NQN" --traddr ::1
	wait_for_namespace 1
	round_trip "$DEV" "$DISK" 2048
}

test_an_ipv4_wildcard_reports_the_address_that_the_host_used() {
	export_on ipv4 0.0.0.0
	assert_eq "the address" "$(reported_addresses 127.0.0.1)" "ipv4 127.0.0.1"
	assert_eq "the address" "$(reported_addresses 127.0.0.9)" "ipv4 127.0.0.9"
}

test_an_ipv6_wildcard_reports_the_address_that_the_host_used() {
	ip address add fd00::9/128 dev lo nodad
	defer ip address del fd00::9/128 dev lo
	export_on ipv6 ::
	assert_eq "the address" "$(reported_addresses ::1)" "ipv6 ::1"
	assert_eq "the address" "$(reported_addresses fd00::9)" "ipv6 fd00::9"
}

test_a_port_that_cannot_listen_refuses_the_link_and_can_be_mended() {
	export_on ipv4 127.0.0.1
	add_port 2 addr_trsvcid=4420
	assert_fails 'Address already in use' link_subsystem 2 "$NQN"
	set_attrs "$CONFIG/ports/2" addr_trsvcid=4421 addr_traddr=192.0.2.1
	assert_fails 'Cannot assign requested address' link_subsystem 2 "$NQN"
	set_attrs "$CONFIG/ports/2" addr_traddr=127.0.0.1
	link_subsystem 2 "$NQN"
	connect 2 "$NQN"
}

test_a_port_listens_only_while_it_has_a_subsystem() {
	export_on ipv4 127.0.0.1
	assert_match "the listener" "$(ss -Hltn sport 4420)" 127.0.0.1:4420
	unlink_subsystem 1 "$NQN"
	wait_until target_has_no listening
}

test_many_hosts_with_many_queues() {
	local host controllers=()
	export_on ipv4 127.0.0.1
	for host in 1 2 3 4; do
		connect 1 "$NQN" --hostnqn "host-$host" --hostid "0000000$host-0000-4000-8000-000000000000" \
			--nr-write-queues 2 --nr-poll-queues 2
		controllers+=("$CTRL")
	done
	wait_for_namespace 1
	assert_eq "the number of connections" "$(ss -Htn state established sport 4420 | wc -l)" $((4 * 7))
	echo round-robin >"$DEV_SYSFS/device/iopolicy"
	verify_mixed "$DEV" "$DISK" 512
	for host in "${controllers[@]}"; do
		assert_that "$(disk_stat /sys/class/nvme/"$host"/nvme*c*n1 writes) > 0"
	done
}

target_has_no() {
	[[ -z $(ss -Htn state "$1" sport 4420) ]]
}

test_keep_alive_holds_an_idle_host_and_drops_a_silent_one() {
	export_and_connect --keep-alive-tmo 5
	pause 12
	assert_undisturbed "$CTRL"

	# The target sees not even the host's own closing, so only its timer can end the association.
	nft "table ip mute { chain in { type filter hook input priority 0; tcp dport 4420 drop; }; }"
	defer nft destroy table ip mute
	wait_until target_has_no established
	wait_for_loss "$CTRL"
	nft destroy table ip mute
	wait_for_state "$CTRL" live
	round_trip "$DEV" "$DISK"
}

test_connections_that_break_under_io() {
	export_and_connect
	start_io "$DEV"
	for _ in 1 2 3; do
		ss --kill -Htn state established dport 4420
		wait_for_loss "$CTRL"
		wait_for_state "$CTRL" live
		wait_for_io
	done
	finish_io
}

# assert_largest_transfer KIB: single commands of that size work.
assert_largest_transfer() {
	assert_eq "the host's limit" "$(<"$DEV_SYSFS/queue/max_hw_sectors_kb")" "$1"
	write_blocks "$DEV" 0 "$1"
	assert_holds "$DISK" "$1"
	nvme read "$DEV" --block-count $(($1 * 2 - 1)) --data-size $(($1 * 1024)) --data "$SCRATCH/read$1"
	cmp "$SCRATCH/read$1" "$SCRATCH/data"
}

test_mdts_is_4_mib_by_default() {
	export_and_connect
	assert_eq param_mdts "$(<"$CONFIG/ports/1/param_mdts")" 0
	assert_largest_transfer 4096
}

test_mdts_can_be_set() {
	local mdts
	make_disk
	export_disk "$DISK"
	for mdts in 3 8; do
		unlink_subsystem 1 "$NQN"
		set_attrs "$CONFIG/ports/1" param_mdts=$mdts
		link_subsystem 1 "$NQN"
		connect 1 "$NQN"
		wait_for_namespace 1
		assert_largest_transfer $((4 << mdts))
		disconnect "$CTRL"
	done
}

# For such transfers nvme-cli wants huge pages, which the debug kernel lacks.
only_on stock test_mdts_is_4_mib_by_default test_mdts_can_be_set

run_tests

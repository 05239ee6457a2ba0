#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Compare, Verify and Copy, and control over tenants, with the Linux host on every transport.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

OTHER_HOST=nqn.2026-12.org.example:other
OTHER_HOST_ID=7f0d3c5e-52a1-4c44-9e0b-1d2f3a4b5c6d

namespace() {
	echo "/sys/kernel/config/nvmet/subsystems/$NQN/namespaces/$1"
}

# counter FILE NAME
counter() {
	awk -v name="$2" '$1 == name { print $2 }' "$1"
}

# check_offloads NSID BACKING: the namespace has blocks of 512 bytes.
check_offloads() {
	wait_for_namespace "$1"
	# From 512 KiB on, nvme-cli wants huge pages, which the debug kernel lacks.
	write_blocks "$DEV" 0 504
	nvme compare "$DEV" --block-count 1007 --data-size 516096 --data "$SCRATCH/data"
	assert_status 0x285 compare "$DEV" --start-block 1 --data-size 512 --data "$SCRATCH/data"
	nvme verify "$DEV" --block-count 2047
	nvme copy "$DEV" --sdlba 4096 --slbs 512,0,3 --blocks 495,2,508 --force-unit-access
	cmp <(read_direct "$2" 504 2048) <(tail -c 248K "$SCRATCH/data" && head -c 256K "$SCRATCH/data")
}

test_compare_verify_and_copy_on_each_backend() {
	make_disk
	local block=$DISK direct
	export_disk "$block"
	make_file 16M
	direct=$DISK
	add_namespace "$NQN" 2 "$direct" device_block_size=512
	truncate -s 16M "$SCRATCH/buffered"
	add_namespace "$NQN" 3 "$SCRATCH/buffered" device_block_size=512 buffered_io=1
	connect 1 "$NQN"
	assert_eq "what is advertised" \
		"$(query '[.oncs % 2, (.oncs / 128 | floor) % 4, .fuses, .ocfs] | join(",")' id-ctrl "/dev/$CTRL")" 1,3,1,5
	check_offloads 1 "$block"
	check_offloads 2 "$direct"
	check_offloads 3 "$SCRATCH/buffered"
	assert_status 0x80 verify "$DEV" --start-block 32767 --block-count 1
}

# check_read_only NSID
check_read_only() {
	wait_for_namespace "$1"
	assert_eq "the host's flag" "$(<"$DEV_SYSFS/ro")" 1
	read_direct "$DEV" 4 >/dev/null
	assert_status 0x20 write "$DEV" --data-size 512 --data /dev/urandom
	assert_status 0x20 write-zeroes "$DEV"
	assert_status 0x20 dsm "$DEV" --ad --slbs 0 --blocks 8
	assert_status 0x20 copy "$DEV" --sdlba 0 --slbs 8 --blocks 0
	assert_status 0x10e set-feature "$DEV" --namespace-id "$1" --feature-id 0x84 --value 0
}

test_read_only_by_attribute_and_by_itself() {
	make_disk
	export_disk "$DISK" device_read_only=1
	make_loop --read-only
	add_namespace "$NQN" 2 "$DISK"
	truncate -s 1M "$SCRATCH/snapshot"
	chmod a-w "$SCRATCH/snapshot"
	add_namespace "$NQN" 3 "$SCRATCH/snapshot" device_block_size=512
	connect 1 "$NQN"
	for nsid in 1 2 3; do
		check_read_only $nsid
	done
}

test_masking_limits_and_eviction_tell_two_hosts_apart() {
	export_and_connect
	local own=$CTRL own_nqn
	own_nqn=$(<"/sys/class/nvme/$own/hostnqn")
	RECONNECT_DELAY=600 connect 1 "$NQN" --hostnqn $OTHER_HOST --hostid $OTHER_HOST_ID
	local other=$CTRL
	wait_until paths_are "$other" 1

	echo "$own_nqn" >"$(namespace 1)/device_hosts"
	wait_until paths_are "$other" 0
	paths_are "$own" 1
	echo "$own_nqn $OTHER_HOST" >"$(namespace 1)/device_hosts"
	wait_until paths_are "$other" 1

	# 16 commands at 8 a second cannot be done within one.
	echo 8 >"$(namespace 1)/device_iops_limit"
	local start=$SECONDS
	dd if="$DEV" of=/dev/null bs=4K count=16 iflag=direct status=none
	assert_that "$((SECONDS - start)) >= 1"
	echo 0 >"$(namespace 1)/device_iops_limit"

	# A host that is still allowed comes back, over Fibre Channel at once.
	echo 0 >"$CONFIG/subsystems/$NQN/attr_allow_any_host"
	allow_host "$NQN" "$own_nqn"
	echo $OTHER_HOST >"$(namespace 1)/../../evict_host"
	assert_eq "the hosts that are left" "$(cat /sys/kernel/debug/nvmet/"$NQN"/ctrl*/hostnqn)" "$own_nqn"
	round_trip "$DEV" "$DISK" 64
	assert_undisturbed "$own"
}

# paths_are CTRL COUNT
paths_are() {
	[[ $(find "/sys/class/nvme/$1/" -maxdepth 1 -name 'nvme*n*' | wc -l) == "$2" ]]
}

write_once_and_fail_once() {
	export_and_connect
	write_blocks "$DEV" 7 64
	assert_status 0x80 write-zeroes "$DEV" --start-block 32768
}

test_counters_follow_the_traffic() {
	write_once_and_fail_once
	for stats in "$(namespace 1)/stats" /sys/kernel/debug/nvmet/"$NQN"/ctrl1/stats; do
		assert_eq "writes" "$(counter "$stats" write_commands) $(counter "$stats" write_bytes)" "1 65536"
		assert_that "$(counter "$stats" errors) >= 1"
	done
	assert_eq "the SMART log's writes" "$(query '.host_write_commands | tonumber' smart-log "$DEV" -n 1)" 1
}

test_tracepoints_follow_the_traffic() {
	local tracing=/sys/kernel/tracing
	echo >$tracing/trace
	echo 1 >$tracing/events/rnvmet/enable
	defer sh -c "echo 0 >$tracing/events/rnvmet/enable"
	write_once_and_fail_once
	disconnect "$CTRL"
	wait_until grep -q "event=removed" $tracing/trace
	local trace
	trace=$(<$tracing/trace)
	assert_match "the write" "$trace" 'rnvmet_command: cntlid=1 qid=[1-9].* opcode=0x01 nsid=1 cdw10=0x7 '
	assert_match "the failure" "$trace" 'rnvmet_completion: cntlid=1 qid=[1-9].* status=0x080'
	assert_match "the controller's life" "$(grep -o 'event=[a-z_]*' <<<"$trace" | tr -d '\n')" \
		'^event=createdevent=enabled.*event=removed$'
}

run_tests

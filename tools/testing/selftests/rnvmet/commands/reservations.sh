#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Two Linux hosts share a namespace under reservations.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

CONFLICT=0x83

# Both hosts are paths of one disk here, so commands go to their controllers, A and B.
connect_hosts() {
	local options=(--nr-io-queues 1 --keep-alive-tmo 120)
	export_disk "$DISK" resv_enable=1 "$@"
	connect 1 "$NQN" "${HOST_A[@]}" "${options[@]}"
	A=("/dev/$CTRL" --namespace-id 1)
	wait_for_namespace 1
	connect 1 "$NQN" "${HOST_B[@]}" "${options[@]}"
	B=("/dev/$CTRL" --namespace-id 1)
	wait_until compgen -G "/sys/class/nvme/$CTRL/nvme*n*"
	head -c 4096 /dev/urandom >"$SCRATCH/data"
	# 4 KiB at block 0, whatever the size of a block.
	BLOCKS=(--cdw12 $((4096 / $(<"$DEV_SYSFS/queue/logical_block_size") - 1)) --data-len 4096)
	WRITE=(--opcode 1 --write --input-file "$SCRATCH/data" "${BLOCKS[@]}")
	READ=(--opcode 2 --read "${BLOCKS[@]}")
}

# assert_report 'TYPE PTPLS KEY:HOLDS...'
assert_report() {
	local filter='[.rtype, .ptpls, (.regctlext[] | "\(.rkey):\(.rcsts)")] | join(" ")'
	assert_eq "the report" "$(query "$filter" resv-report "${A[@]}" --eds)" "$1"
}

fail_over() {
	nvme resv-register "${A[@]}" --nrkey 10 "$@"
	nvme resv-register "${B[@]}" --nrkey 11
	nvme resv-acquire "${A[@]}" --crkey 10 --rtype 1
	assert_status $CONFLICT io-passthru "${B[@]}" "${WRITE[@]}"
	assert_zeroes "$DISK" 4

	nvme resv-acquire "${B[@]}" --crkey 11 --prkey 10 --rtype 2 --racqa 2
	assert_status $CONFLICT io-passthru "${A[@]}" "${READ[@]}"
	nvme io-passthru "${B[@]}" "${WRITE[@]}"
	assert_holds "$DISK" 4
}

test_a_host_takes_over_a_device() {
	make_disk
	connect_hosts
	udevadm monitor --kernel --property --subsystem-match nvme >"$SCRATCH/events" &
	wait_until grep -q KERNEL "$SCRATCH/events"
	fail_over
	assert_report "2 0 11:1"
	wait_until grep -q NVME_AEN=0x800006 "$SCRATCH/events"
	assert_eq "the notice" "$(query .rn_log_type resv-notif-log "${A[0]}")" 1
	nvme resv-release "${B[@]}" --crkey 11 --rtype 2
	nvme io-passthru "${A[@]}" "${WRITE[@]}"
}

test_blkpr_needs_no_state_file() {
	make_disk
	export_and_connect "$DISK" resv_enable=1
	A=("/dev/$CTRL" --namespace-id 1)
	blkpr -c register -k 7 "$DEV"
	blkpr -c reserve -k 7 -t write-exclusive "$DEV"
	assert_report "1 0 7:1"
}

test_a_host_takes_over_a_file_for_good() {
	make_file
	connect_hosts "resv_state_file=$SCRATCH/state"
	fail_over --cptpl 3
	disconnect_all
	clear_target
	connect_hosts "resv_state_file=$SCRATCH/state"
	assert_report "2 1 11:1"
	assert_status $CONFLICT io-passthru "${A[@]}" "${WRITE[@]}"
	nvme resv-release "${B[@]}" --crkey 11 --rrela 1
	assert_report "0 1"
}

run_tests

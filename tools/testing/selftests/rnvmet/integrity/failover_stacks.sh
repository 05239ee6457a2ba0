#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What failover.sh does, on the other stacks. QEMU keeps the drive's data in a temporary file.
#
# selftest-timeout: 1800
# selftest-qemu-args: -drive if=none,id=slow,file=null-co://,snapshot=on,discard=unmap,throttling.iops-total=800
# selftest-qemu-args: -device nvme,drive=slow,serial=failover,addr=0x10,max_ioqpairs=1

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/failover.sh
. "$LIB/failover.sh"

ROUNDS=9

# make_slow_array LEVEL MEMBERS
make_slow_array() {
	local members=()
	while ((${#members[@]} < $2)); do
		make_slow_disk
		members+=("$DISK")
	done
	make_array "$1" "${members[@]}"
}

test_raid_1() {
	make_slow_array 1 2
	assert_survives_cuts $ROUNDS
}

test_raid_5() {
	make_slow_array 5 3
	assert_survives_cuts $ROUNDS
}

test_dm_crypt() {
	make_slow_disk
	make_mapped secret "0 32768 crypt aes-xts-plain64 $(openssl rand -hex 32) 0 $DISK 0 1 allow_discards"
	FAILOVER_SCRAMBLES=1 assert_survives_cuts $ROUNDS
}

test_an_nvme_drive() {
	modprobe nvme io_queue_depth=8
	DISK=/dev/disk/by-id/nvme-QEMU_NVMe_Ctrl_failover
	wait_until can_open $DISK
	assert_survives_cuts $ROUNDS
}

test_a_file_on_xfs() {
	make_file_on xfs
	assert_survives_cuts $ROUNDS
}

test_a_buffered_file_on_xfs() {
	make_file_on xfs
	assert_survives_cuts $ROUNDS buffered_io=1
}

test_a_file_on_ext4() {
	make_file_on ext4
	assert_survives_cuts $ROUNDS
}

test_a_buffered_file_on_ext4() {
	make_file_on ext4
	assert_survives_cuts $ROUNDS buffered_io=1
}

run_tests

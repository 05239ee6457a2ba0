#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The data path from the Linux host to a block device.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

verify_with_block_size() {
	make_disk "blocksize=$1"
	export_and_connect "$DISK"
	assert_eq "the block size" "$(<"$DEV_SYSFS/queue/logical_block_size")" "$1"
	assert_eq "the size in sectors" "$(<"$DEV_SYSFS/size")" 32768
	verify_mixed "$DEV" "$DISK" "$1"
	write_random "$DEV" 4 16380
	assert_holds "$DISK" 4 16380
}

test_mixed_io_on_512_byte_blocks() {
	verify_with_block_size 512
}

test_mixed_io_on_4096_byte_blocks() {
	verify_with_block_size 4096
}

# The device takes two small requests at a time and completes them late, from a timer.
test_mixed_io_on_a_device_with_a_short_queue() {
	make_disk hw_queue_depth=2 max_sectors=64 irqmode=2 completion_nsec=200000
	export_and_connect "$DISK" --queue-size 16
	verify_mixed "$DEV" "$DISK" 512
}

test_file_system_survives_a_reconnect() {
	export_and_connect
	mkdir "$SCRATCH/mnt"
	mkfs.ext4 -q "$DEV"
	mount "$DEV" "$SCRATCH/mnt"
	head -c 2M /dev/urandom | tee "$SCRATCH/data" >"$SCRATCH/mnt/file"
	umount "$SCRATCH/mnt"
	disconnect "$CTRL"
	connect 1 "$NQN"
	wait_for_namespace 1
	e2fsck -fn "$DEV"
	mount "$DEV" "$SCRATCH/mnt"
	cmp "$SCRATCH/data" "$SCRATCH/mnt/file"
}

test_two_hosts_and_two_subsystems_keep_their_data_apart() {
	local first_disk first_dev
	export_and_connect "${HOST_A[@]}"
	first_disk=$DISK first_dev=$DEV
	make_disk
	add_subsystem "$NQN-2"
	add_namespace "$NQN-2" 7 "$DISK"
	link_subsystem 1 "$NQN-2"
	connect 1 "$NQN-2" "${HOST_B[@]}"
	wait_for_namespace 7 "$NQN-2"
	"${FIO[@]}" --rw=randwrite --size=1m --bs=16k --iodepth=16 --verify=pattern \
		--name=a --filename="$first_dev" --verify_pattern='"a"%o' \
		--name=b --filename="$DEV" --verify_pattern='"b"%o'
	cmp <(read_direct "$first_dev" 1024) <(read_direct "$first_disk" 1024)
	cmp <(read_direct "$DEV" 1024) <(read_direct "$DISK" 1024)
}

run_tests

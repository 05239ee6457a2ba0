#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Namespaces on files, with and without the page cache.
#
# selftest-transports: tcp rdma

. "$(dirname "$0")/lib/lib.sh"

# use_file BUFFERED [NAME=VALUE]...: exports the file DISK.
use_file() {
	export_and_connect "$DISK" "buffered_io=$1" "${@:2}"
}

cached_pages() {
	fincore --noheadings --output PAGES "$DISK"
}

test_direct_io_keeps_out_of_the_page_cache() {
	make_file
	use_file 0
	write_random "$DEV" 256
	assert_holds "$DEV" 256
	assert_that "$(cached_pages) == 0"
	verify_mixed "$DEV" "$DISK" 4096
}

test_buffered_io_goes_through_it() {
	make_file
	use_file 1
	write_random "$DEV" 256
	assert_that "$(cached_pages) >= 64"
	verify_mixed "$DEV" "$DISK" 4096
	# Reads that have to wait for the disk take another path.
	dd if=/dev/null of="$DISK" oflag=nocache conv=notrunc,fdatasync status=none
	assert_holds "$DEV" 8192
}

test_buffered_io_on_a_block_device() {
	make_disk
	use_file 1
	round_trip "$DEV" "$DISK"
}

test_a_file_on_tmpfs() {
	mkdir "$SCRATCH/mnt"
	mount -t tmpfs tmpfs "$SCRATCH/mnt"
	DISK=$SCRATCH/mnt/file
	truncate -s 16M "$DISK"
	use_file 1
	round_trip "$DEV" "$DISK" 2048
}

# Like zram, dm-flakey refuses a bio that must not wait. This one never fails otherwise.
test_a_file_on_a_device_without_nowait() {
	make_disk
	make_mapped waiting "0 32768 flakey $DISK 0 1 0"
	mkdir "$SCRATCH/mnt"
	mkfs.ext4 -q -b 4096 "$DISK"
	mount "$DISK" "$SCRATCH/mnt"
	defer umount --lazy "$SCRATCH/mnt"
	DISK=$SCRATCH/mnt/file
	head -c 1M /dev/zero >"$DISK"
	sync "$DISK"
	use_file 0
	round_trip "$DEV" "$DISK" 4
	round_trip "$DEV" "$DISK"
}

# check_durability BUFFERED COMMAND...: what COMMAND writes outlives a crash of the file system.
check_durability() {
	local device
	make_disk size=32
	device=$DISK DISK=$SCRATCH/mnt/file
	mkdir "$SCRATCH/mnt"
	mkfs.ext4 -q -b 4096 "$device"
	mount -o commit=600 "$device" "$SCRATCH/mnt"
	truncate -s 8M "$DISK"
	sync "$DISK"
	use_file "$1"
	"${@:2}"
	xfs_io -x -c shutdown "$SCRATCH/mnt"
	# In the other order, the host would wait five seconds for a shutdown whose flush has failed.
	clear_target
	disconnect_all
	wait_until umount "$SCRATCH/mnt"
	mount "$device" "$SCRATCH/mnt"
	assert_holds "$DISK" 64
}

write_and_flush() {
	write_random "$DEV" 64
	nvme flush "$DEV"
}

write_with_fua() {
	head -c 64K /dev/urandom >"$SCRATCH/data"
	nvme write "$DEV" --block-count 15 --data-size 65536 --data "$SCRATCH/data" --force-unit-access
}

test_flush_makes_direct_writes_durable() {
	check_durability 0 write_and_flush
}

test_flush_makes_buffered_writes_durable() {
	check_durability 1 write_and_flush
}

test_fua_makes_direct_writes_durable() {
	check_durability 0 write_with_fua
}

test_fua_makes_buffered_writes_durable() {
	check_durability 1 write_with_fua
}

check_discard_and_zeroing() {
	local range
	make_file
	use_file "$1"
	write_random "$DEV" 1024
	nvme flush "$DEV"
	nvme dsm "$DEV" --ad --slbs 16,128 --blocks 32,64
	assert_eq "the allocated KiB" $(($(stat -c %b "$DISK") / 2)) $((1024 - 96 * 4))
	nvme write-zeroes "$DEV" --start-block 1 --block-count 2
	for range in 1+3 16+32 128+64; do
		dd if=/dev/zero of="$SCRATCH/data" bs=4K seek=${range%+*} count=${range#*+} conv=notrunc status=none
	done
	assert_holds "$DEV" 1024
	assert_holds "$DISK" 1024
	assert_eq "the file's size" "$(stat -c %s "$DISK")" $((16 << 20))
}

test_discard_and_zeroing_with_direct_io() {
	check_discard_and_zeroing 0
}

test_discard_and_zeroing_with_buffered_io() {
	check_discard_and_zeroing 1
}

# zero_expected FIRST COUNT: in blocks of 512 bytes.
zero_expected() {
	dd if=/dev/zero of="$SCRATCH/data" seek="$1" count="$2" conv=notrunc status=none
}

# The runs are single blocks, lie inside one of the disk's, cross a boundary, and span whole ones.
check_partial_blocks() {
	local run first count
	use_file 1 device_block_size=512
	write_random "$DEV" 256
	for run in 0+1 11+1 17+6 30+4 45+30 80+11; do
		first=${run%+*} count=${run#*+}
		nvme write-zeroes "$DEV" --start-block "$first" --block-count $((count - 1))
		zero_expected "$first" "$count"
		nvme write-zeroes "$DEV" --start-block $((128 + first)) --block-count $((count - 1)) --deac
		zero_expected $((128 + first)) "$count"
		nvme dsm "$DEV" --ad --slbs $((256 + first)) --blocks "$count"
		# What deallocated blocks hold is open.
		dd if="$DEV" of="$SCRATCH/data" iflag=direct skip=$((256 + first)) seek=$((256 + first)) \
			count="$count" conv=notrunc status=none
	done
	assert_holds "$DEV" 256
	assert_holds "$DISK" 256
}

test_zeroing_parts_of_the_blocks_of_a_disk_that_can_zero() {
	make_loop --sector-size 4096
	check_partial_blocks
}

test_zeroing_parts_of_the_blocks_of_a_disk_that_cannot() {
	make_disk blocksize=4096
	check_partial_blocks
}

test_the_size_is_the_whole_blocks_of_the_file() {
	make_file $(((1 << 20) + 1000))
	use_file 0
	assert_eq "the size in sectors" "$(<"$DEV_SYSFS/size")" 2048
	assert_status 0x80 write "$DEV" --start-block 256 --data-size 4096 --data /dev/urandom
}

test_the_host_follows_a_file_that_grows() {
	make_file 1M
	use_file 0
	truncate -s 4M "$DISK"
	set_attrs "$SUBSYSTEM/namespaces/1" revalidate_size=1
	wait_until file_is "$DEV_SYSFS/size" 8192
	round_trip "$DEV" "$DISK" 4096
}
resizes_under_the_host test_the_host_follows_a_file_that_grows

test_reading_what_was_cut_off_the_file_fails() {
	make_file
	use_file 1
	write_random "$DEV" 1024
	truncate -s 4K "$DISK"
	assert_fails 'NVMe status' nvme io-passthru "$DEV" --namespace-id 1 --opcode 2 --read --cdw12 15 \
		--data-len 65536
}

# Sets DISK to a sparse file on a new XFS in IMAGE, which is as small as mkfs allows.
make_xfs_file() {
	make_file 300M
	IMAGE=$DISK DISK=$SCRATCH/mnt/file
	mkfs.xfs -q -m reflink=1 -s size=512 "$IMAGE"
	mkdir "$SCRATCH/mnt"
	mount -o loop "$IMAGE" "$SCRATCH/mnt"
	truncate -s 16M "$DISK"
}

# overwrite_block BLOCK: on the device, and in what is expected of it.
overwrite_block() {
	head -c 512 /dev/urandom >"$SCRATCH/block"
	dd if="$SCRATCH/block" of="$DEV" seek="$1" oflag=direct status=none
	dd if="$SCRATCH/block" of="$SCRATCH/data" seek="$1" conv=notrunc status=none
}

# Once a file shares blocks, XFS asks for direct writes of whole blocks of its own.
test_small_blocks_still_work_after_a_copy_on_xfs() {
	make_xfs_file
	use_file 0 device_block_size=512
	write_random "$DEV" 128
	nvme copy "$DEV" --slbs 0 --blocks 127 --sdlba 128
	dd if="$SCRATCH/data" of="$SCRATCH/data" bs=64K count=1 seek=1 conv=notrunc status=none
	overwrite_block 3
	overwrite_block 141
	assert_holds "$DEV" 128

	disconnect "$CTRL"
	set_attrs "$SUBSYSTEM/namespaces/1" enable=0
	wait_until umount "$SCRATCH/mnt"
	mount -o loop "$IMAGE" "$SCRATCH/mnt"
	set_attrs "$SUBSYSTEM/namespaces/1" enable=1
	connect 1 "$NQN"
	wait_for_namespace 1
	overwrite_block 37
	overwrite_block 207
	assert_holds "$DEV" 128
	assert_holds "$DISK" 128
}

# Before it gives up, XFS waits for work of its own, which a worker for memory reclaim must not do.
check_full_xfs() {
	make_xfs_file
	fallocate --length $(($(stat -f -c '%a * %S' "$DISK") - (1 << 20))) "$SCRATCH/mnt/filler"
	use_file "$1"
	assert_fails 'No space left on device' dd if=/dev/zero of="$DEV" bs=256K count=32 oflag=direct
	[[ $(kernel_log) != *WQ_MEM_RECLAIM* ]] || fail "the kernel warned"
	rm "$SCRATCH/mnt/filler"
	write_random "$DEV" 256 12288
	assert_holds "$DEV" 256 12288
}

test_a_full_xfs_with_direct_io() {
	check_full_xfs 0
}

test_a_full_xfs_with_buffered_io() {
	check_full_xfs 1
}

test_removal_under_io_closes_the_file() {
	mkdir "$SCRATCH/mnt"
	mount -t tmpfs tmpfs "$SCRATCH/mnt"
	DISK=$SCRATCH/mnt/file
	truncate -s 16M "$DISK"
	use_file 1
	start_io "$DEV"
	rmdir "$SUBSYSTEM/namespaces/1"
	abandon_io
	wait_until umount "$SCRATCH/mnt"
}

run_tests

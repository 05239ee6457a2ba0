#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The block backend: its limits, its cache, zeroing, discarding and errors.
#
# selftest-transports: tcp rdma

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/scsi.sh
. "$LIB/scsi.sh"

assert_read_status() {
	assert_status "$1" read "$DEV" --start-block "$2" --data-size 512 --data /dev/null
}

assert_write_status() {
	assert_status "$1" write "$DEV" --start-block "$2" --data-size 512 --data /dev/urandom
}

test_identify_shows_the_geometry_of_the_device() {
	make_scsi_disk physblk_exp=3 opt_blks=256 lbpu=1 unmap_granularity=16
	export_and_connect "$DISK"
	assert_eq "NSZE, NCAP, LBADS, NPWG, NPDG and NOWS" \
		"$(query '[.nsze, .ncap, .lbafs[0].ds, .npwg, .npdg, .nows] | join(" ")' id-ns "$DEV")" \
		"32768 32768 9 7 15 255"
	assert_eq "the physical block size" "$(<"$DEV_SYSFS/queue/physical_block_size")" 4096
}

test_flush_empties_the_write_cache() {
	make_disk cache_size=8
	export_and_connect "$DISK"
	assert_eq "the host's view of the cache" "$(<"$DEV_SYSFS/queue/write_cache")" "write back"
	write_random "$DEV" 64
	nvme flush "$DEV"
	cut_power "$DISK"
	assert_holds "$DISK" 64
}

test_disconnecting_empties_the_write_cache() {
	make_disk cache_size=8
	export_and_connect "$DISK"
	write_random "$DEV" 64
	disconnect "$CTRL"
	cut_power "$DISK"
	assert_holds "$DISK" 64
}

test_fua_passes_the_write_cache_and_a_plain_write_does_not() {
	make_disk cache_size=8
	export_and_connect "$DISK"
	write_random "$DEV" 64 64
	write_blocks "$DEV" 0 64 --force-unit-access
	cut_power "$DISK"
	assert_holds "$DISK" 64
	assert_zeroes "$DISK" 64 64
}

test_fua_on_a_device_that_has_only_flush() {
	make_disk cache_size=8 fua=0
	export_and_connect "$DISK"
	write_blocks "$DEV" 0 64 --force-unit-access
	cut_power "$DISK"
	assert_holds "$DISK" 64
}

# Zeroes 1500 KiB from 1 KiB on, which is more than RDMA's MDTS, and nothing around them.
check_write_zeroes() {
	write_random "$DEV" 2048
	nvme write-zeroes "$DEV" --start-block 2 --block-count 2999 "$@"
	dd if=/dev/zero of="$SCRATCH/data" bs=1500K count=1 seek=1K oflag=seek_bytes conv=notrunc status=none
	assert_holds "$DISK" 2048
	assert_holds "$DEV" 2048
}

test_write_zeroes_on_a_device_that_has_the_command() {
	make_loop
	export_and_connect "$DISK"
	check_write_zeroes
	check_write_zeroes --deac
}

test_write_zeroes_on_a_device_that_lacks_it() {
	make_disk discard=0
	export_and_connect "$DISK"
	check_write_zeroes
}

test_write_zeroes_on_a_device_that_refuses_the_command_when_it_comes() {
	local rules limit opcode
	make_scsi_disk
	rules=$(echo /sys/kernel/debug/scsi_debug/[0-9]*/error)
	limit=/sys/block/${DISK##*/}/queue/write_zeroes_max_bytes
	# Both sizes of WRITE SAME get Invalid Command Operation Code.
	for opcode in 0x41 0x93; do
		echo "2 1 $opcode 0 0 0x2 0x5 0x20 0" >"$rules"
	done
	export_and_connect "$DISK"
	assert_match "the limit at first" "$(<"$limit")" '^[1-9]'
	check_write_zeroes
	assert_eq "the limit afterwards" "$(<"$limit")" 0
}

test_the_host_zeroes_32_mib_with_one_command() {
	local file before
	make_file 0
	file=$DISK
	head -c 41M /dev/zero | tr '\0' x >"$file"
	export_and_connect "$(losetup --find --show "$file")"
	assert_eq "the host's limit" "$(<"$DEV_SYSFS/queue/write_zeroes_max_bytes")" $((32 << 20))
	before=$(disk_stat "$DEV" writes)
	blkdiscard --zeroout --length 40M "$DEV"
	assert_eq "the count of commands" $(($(disk_stat "$DEV" writes) - before)) 2
	cmp "$file" <(head -c 40M /dev/zero && head -c 1M /dev/zero | tr '\0' x)
}

# check_longest_zeroing BLOCK-SIZE: there is data on both sides of each end of the range.
check_longest_zeroing() {
	local end=$((4 + 64 * $1))
	make_file $((end + 4))K
	export_and_connect "$(losetup --find --show --sector-size "$1" "$DISK")"
	write_random "$DEV" 8
	dd if="$SCRATCH/data" of="$DEV" bs=8K seek=$((end - 4))K oflag=direct,seek_bytes status=none
	nvme write-zeroes "$DEV" --start-block $((4096 / $1)) --block-count 65535
	cmp <(read_direct "$DEV" 8) <(head -c 4K "$SCRATCH/data" && head -c 4K /dev/zero)
	cmp <(read_direct "$DEV" 8 $((end - 4))) <(head -c 4K /dev/zero && tail -c 4K "$SCRATCH/data")
}

test_write_zeroes_of_65536_small_blocks() {
	check_longest_zeroing 512
}

test_write_zeroes_of_65536_large_blocks() {
	check_longest_zeroing 4096
}

test_deallocation_is_only_a_hint() {
	make_disk discard=0
	export_and_connect "$DISK"
	nvme dsm "$DEV" --ad --slbs 0 --blocks 64
}

test_dataset_hints_destroy_nothing() {
	export_and_connect
	write_random "$DEV" 64
	nvme dsm "$DEV" --idr --idw --slbs 0 --blocks 64 || true # nvmet refuses them
	assert_holds "$DISK" 64
}

test_io_errors_fail_their_own_commands_only() {
	local before
	make_disk badblocks=+20000-20007
	export_and_connect "$DISK"
	before=$(query '.errors[0].error_count' error-log "/dev/$CTRL")
	assert_read_status 0x06 20000
	assert_write_status 0x06 20007
	assert_eq "the count and block of the newest error" \
		"$(query '.errors[0] | "\(.error_count) \(.lba)"' error-log "/dev/$CTRL")" "$((before + 2)) 20007"
	# The bad blocks lie in the middle of this one.
	assert_fails 'Input/output error' read_direct "$DEV" 1024 9500
	round_trip "$DEV" "$DISK"
	assert_undisturbed "$CTRL"
}

test_a_media_error_reaches_the_host_as_one() {
	make_scsi_disk opts=2 medium_error_start=20000 medium_error_count=8
	export_and_connect "$DISK"
	assert_read_status 0x281 20000
	assert_fails 'No data available' read_direct "$DEV" 4 10000
}

test_a_full_device_reports_capacity_exceeded() {
	mkdir "$SCRATCH/small"
	mount -t tmpfs -o size=64k small "$SCRATCH/small"
	head -c 64K /dev/zero >"$SCRATCH/small/file"
	truncate -s 16M "$SCRATCH/small/file"
	DISK=$(losetup --find --show "$SCRATCH/small/file")
	export_and_connect "$DISK"
	assert_write_status 0x81 20000
	round_trip "$DEV" "$DISK" 64
}

# dm-stripe holds it against a disk when that refuses a bio which must not wait.
test_busy_disks_of_a_stripe_are_not_marked_as_failed() {
	local legs=() events
	for _ in 1 2; do
		make_disk hw_queue_depth=2 max_sectors=32 irqmode=2 completion_nsec=1000000
		echo none >"/sys/block/${DISK##*/}/queue/scheduler"
		legs+=("$DISK" 0)
	done
	make_mapped stripe "0 32768 striped 2 128 ${legs[*]}"
	events=$(dmsetup info --columns --noheadings --options events stripe)
	export_and_connect "$DISK"
	verify_mixed "$DEV" "$DISK" 4096
	assert_match "the state of the disks" "$(dmsetup status stripe)" ' AA *$'
	assert_eq "the count of events" "$(dmsetup info --columns --noheadings --options events stripe)" "$events"
}

test_device_path_may_be_a_descriptor_or_a_link() {
	local first descriptor
	make_disk
	first=$DISK
	exec {descriptor}<"$first"
	export_disk "/proc/$BASHPID/fd/$descriptor"
	exec {descriptor}<&-
	make_disk
	ln -s "$DISK" "$SCRATCH/a link"
	add_namespace "$NQN" 2 "$SCRATCH/a link"
	connect 1 "$NQN"
	wait_for_namespace 1
	round_trip "$DEV" "$first"
	wait_for_namespace 2
	round_trip "$DEV" "$DISK"
}

test_a_suspended_device_holds_up_its_own_namespace_only() {
	local healthy writer
	export_and_connect --nr-io-queues 1
	healthy=("$DEV" "$DISK")
	make_suspendable_disk
	add_namespace "$NQN" 2 "$DISK"
	wait_for_namespace 2
	udevadm settle
	suspend_disk "$DISK"
	head -c 64K /dev/urandom >"$SCRATCH/held"
	dd if="$SCRATCH/held" of="$DEV" bs=64K oflag=direct status=none &
	writer=$!
	wait_until grep -qv '^ *0  *0$' "$DEV_SYSFS/inflight"
	round_trip "${healthy[@]}"
	kill -0 $writer
	resume_disk "$DISK"
	wait $writer
	read_direct "$DISK" 64 | cmp - "$SCRATCH/held"
	assert_undisturbed "$CTRL"
}

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Faults of the backend, of memory and of the association, under the Linux host's verified I/O.
# As after any case, every object count must be back at zero.
#
# selftest-transports: all
# selftest-timeout: 1800

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/verified_io.sh
. "$LIB/verified_io.sh"

MNT=$SCRATCH/mnt
NAMESPACE=$SUBSYSTEM/namespaces/1
# The error depends on who knows of the new size so far: the device, the target or the host.
PAST_THE_END='(EIO|EREMOTEIO|ENOSPC|short| )+'

# load_on PATH [NAME=VALUE]...: exports it, connects, and starts the load.
load_on() {
	export_and_connect "$@" --keep-alive-tmo 60
	start_load "$DEV"
	await_load successes 50
}

# finish BACKING [ERRORS]: the load works again, and nothing is lost.
finish() {
	await_load successes 50
	stop_load "${2:-}"
	assert_nothing_lost "$DEV" "$1"
}

finish_undisturbed() {
	assert_undisturbed "$CTRL"
	finish "$@"
}

# remap NAME TABLE
remap() {
	dmsetup load "$1" --table "$2"
	dmsetup resume --nolockfs "$1"
}

# mount_ext4 DEVICE: without a journal, whose first error would end the file system.
mount_ext4() {
	mkdir "$MNT"
	mkfs.ext4 -q -b 4096 -m 0 -O ^has_journal "$1"
	mount -o errors=continue "$1" "$MNT"
	defer umount --lazy "$MNT"
}

# Sets DISK to a device that fail_for_a_while can make fail.
make_flaky_disk() {
	make_disk
	backing=$DISK
	make_mapped flaky "0 32768 linear $backing 0"
}

# Each time, the device works for a second and fails for a second in turn.
fail_for_a_while() {
	local features
	for features in '' '1 error_writes' '1 error_reads'; do
		remap flaky "0 32768 flakey $backing 0 1 1 $features"
		await_load errors 10
		await_load successes 10
	done
	remap flaky "0 32768 linear $backing 0"
}

test_disk_errors_on_a_block_device() {
	make_flaky_disk
	load_on "$DISK"
	fail_for_a_while
	finish_undisturbed "$backing" EIO
}

test_disk_errors_under_a_file() {
	make_flaky_disk
	mount_ext4 "$DISK"
	head -c 4M /dev/zero >"$MNT/file"
	sync "$MNT/file"
	load_on "$MNT/file"
	fail_for_a_while
	finish_undisturbed "$MNT/file" EIO
}

# check_full_file_system BUFFERED: there is room for half of what the load writes.
check_full_file_system() {
	make_disk
	mount_ext4 "$DISK"
	truncate -s 4M "$MNT/file"
	fallocate --length $(($(stat -f -c %a "$MNT") * 4 - LOAD_KIB / 2))K "$MNT/filler"
	load_on "$MNT/file" "buffered_io=$1"
	await_load errors 30
	rm "$MNT/filler"
	wait_until file_has_grown
	nvme flush "$DEV"
	finish_undisturbed "$MNT/file" ENOSPC
}

file_has_grown() {
	(($(stat -c %b "$MNT/file") / 2 > LOAD_KIB * 3 / 4))
}

test_a_full_file_system_with_direct_io() {
	check_full_file_system 0
}

test_a_full_file_system_with_buffered_io() {
	check_full_file_system 1
}

# A device that is gone has the size 0. null_blk keeps its data meanwhile.
test_a_device_that_is_removed_and_returns() {
	make_disk irqmode=2 completion_nsec=5000000
	load_on "$DISK"
	set_attrs "$NULL_BLK/${DISK##*/}" power=0
	await_load errors 50
	assert_fails 'NVMe status' nvme write-zeroes "$DEV" --start-block 8192
	stop_load "$PAST_THE_END"
	set_attrs "$NAMESPACE" enable=0
	wait_until namespace_is_gone 1
	set_attrs "$NULL_BLK/${DISK##*/}" power=1
	set_attrs "$NAMESPACE" enable=1
	wait_for_namespace 1
	assert_undisturbed "$CTRL"
	assert_nothing_lost "$DEV" "$DISK"
}

# Half of the load's blocks are cut off, first without the target's knowledge.
test_a_device_that_shrinks_and_grows_again() {
	make_flaky_disk
	load_on "$DISK"
	remap flaky "0 $LOAD_KIB linear $backing 0"
	await_load errors 30
	await_load successes 30
	set_attrs "$NAMESPACE" revalidate_size=1
	wait_until file_is "$DEV_SYSFS/size" "$LOAD_KIB"
	await_load successes 30
	remap flaky "0 32768 linear $backing 0"
	set_attrs "$NAMESPACE" revalidate_size=1
	wait_until file_is "$DEV_SYSFS/size" 32768
	finish_undisturbed "$backing" "$PAST_THE_END"
}
resizes_under_the_host test_a_device_that_shrinks_and_grows_again

# With a reset, so that teardown meets the backend too.
check_backend() {
	load_on "$DISK"
	assert_undisturbed "$CTRL"
	reset_controller "$CTRL"
	finish "$DISK"
}

test_a_backend_that_completes_inside_submission() {
	modprobe brd rd_nr=1 rd_size=4096
	defer remove_ram_disk
	DISK=/dev/ram0
	check_backend
}

remove_ram_disk() {
	reset_state
	wait_until rmmod brd
}

test_a_backend_whose_driver_sleeps_and_completes_inside_submission() {
	make_disk blocking=1 irqmode=0
	check_backend
}

# A command of the load takes up to 32 of the device's requests, of which there are two.
test_a_backend_that_sleeps_in_submission_for_a_free_request() {
	make_disk hw_queue_depth=2 max_sectors=8 irqmode=2 completion_nsec=500000
	echo none >"/sys/block/${DISK##*/}/queue/scheduler"
	check_backend
}

vmstat() {
	awk -v name="$1" '$1 ~ name { sum += $2 } END { print sum }' /proc/vmstat
}

# Returns when so many more MiB have been reclaimed.
await_reclaim() {
	local goal=$(($(vmstat '^pgsteal_(kswapd|direct)$') + $1 * 256))
	wait_until has_reclaimed $goal
}

has_reclaimed() {
	(($(vmstat '^pgsteal_(kswapd|direct)$') >= $1))
}

# Huge pages take nearly all memory, and a reader keeps the page cache full in the rest.
check_memory_pressure() {
	local available
	make_file
	load_on "$DISK" "buffered_io=$1"
	truncate -s 1T "$SCRATCH/hole"
	sync
	echo 3 >/proc/sys/vm/drop_caches
	available=$(awk '$1 == "MemAvailable:" { print int($2 / 1024) }' /proc/meminfo)
	defer set_attrs /proc/sys/vm nr_hugepages=0
	echo $(((available - 96) / 2)) >/proc/sys/vm/nr_hugepages
	dd if="$SCRATCH/hole" of=/dev/null bs=1M &
	await_reclaim 64
	await_load successes 50
	assert_undisturbed "$CTRL"
	# The new queues start with empty pools.
	reset_controller "$CTRL"
	await_load successes 50
	await_reclaim 64
	kill $!
	finish "$DISK"
}

test_memory_pressure_with_direct_io() {
	check_memory_pressure 0
}

test_memory_pressure_with_buffered_io() {
	check_memory_pressure 1
}

# The debug kernel has no huge pages, and takes many minutes to fill its memory with small ones.
only_on stock test_memory_pressure_with_direct_io test_memory_pressure_with_buffered_io

# The host comes back each time, and sends again what was outstanding.
test_associations_that_are_ended_under_the_host() {
	local round
	make_disk irqmode=2 completion_nsec=5000000
	load_on "$DISK"
	for round in {1..6}; do
		if ((round % 2)); then
			set_attrs "$SUBSYSTEM" "evict_host=$(<"/sys/class/nvme/$CTRL/hostnqn")"
		else
			set_attrs "$SUBSYSTEM" "attr_qid_max=$((round / 2))"
		fi
		wait_until has_been_reset "$round"
		wait_for_state "$CTRL" live
		await_load successes 50
	done
	finish "$DISK"
}

has_been_reset() {
	(($(resets "$CTRL") >= $1))
}

test_the_module_unloads_after_all_that() {
	swap_target none
	[[ ! -d /sys/module/rnvmet ]] || fail "the module is still there"
}

run_tests

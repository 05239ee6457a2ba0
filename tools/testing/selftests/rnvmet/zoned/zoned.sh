#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Zoned namespaces under the Linux host.
#
# selftest-transports: all
# selftest-machine: drives

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/machine_drives.sh
. "$LIB/machine_drives.sh"

assert_is_zoned_like_its_disk() {
	local limit
	assert_eq "the model" "$(<"$DEV_SYSFS/queue/zoned")" host-managed
	for limit in chunk_sectors nr_zones max_open_zones max_active_zones; do
		assert_eq $limit "$(<"$DEV_SYSFS/queue/$limit")" "$(<"/sys/block/${DISK##*/}/queue/$limit")"
	done
	assert_eq "the zones" "$(blkzone report "$DEV")" "$(blkzone report "$DISK")"
}

write_and_verify_zones() {
	blkzone reset "$DEV"
	"${FIO[@]}" --name=zones --filename="$DEV" --zonemode=zbd --rw=randwrite --bs=32k --iodepth=16 \
		--size=4m --max_open_zones=4
	assert_is_zoned_like_its_disk
}

test_fio_on_a_slow_disk_under_a_rate_limit() {
	make_disk zoned=1 zone_size=1 discard=0 zone_max_open=4 zone_max_active=6 irqmode=2 \
		completion_nsec=500000 hw_queue_depth=2
	export_and_connect "$DISK" device_iops_limit=1000
	write_and_verify_zones
}

test_fio_and_nvme_cli_on_a_zoned_drive() {
	find_drive quick 3
	export_and_connect "$DISK"
	write_and_verify_zones
	nvme zns reset-zone "$DEV" --select-all
	head -c 8K /dev/urandom >"$SCRATCH/data"
	nvme zns zone-append "$DEV" --zslba 512 --data-size 8192 --data "$SCRATCH/data"
	assert_match "the second append" \
		"$(nvme zns zone-append "$DEV" --zslba 512 --data-size 8192 --data "$SCRATCH/data")" 'LBA 202'
	assert_holds "$DISK" 8 2056
	assert_eq "the count of empty zones" "$(query .nr_zones zns report-zones "$DEV" --state 1)" 15
	# It ends within the zone, but beyond its capacity.
	nvme write-zeroes "$DEV" --block-count 190
	assert_status 0x1b8 write "$DEV" --start-block 191 --block-count 1 --data-size 8192 --data /dev/zero
	assert_status 0x1bc write "$DEV" --start-block 300 --data-size 4096 --data /dev/zero
}

# btrfs writes its data with Zone Append.
test_btrfs_survives_a_reconnect() {
	make_disk zoned=1 zone_size=4 size=128 discard=0 blocksize=4096
	export_and_connect "$DISK"
	mkdir "$SCRATCH/mnt"
	mkfs.btrfs --quiet --metadata single "$DEV"
	mount "$DEV" "$SCRATCH/mnt"
	head -c 6M /dev/urandom | tee "$SCRATCH/data" >"$SCRATCH/mnt/file"
	umount "$SCRATCH/mnt"
	disconnect "$CTRL"
	btrfs check --check-data-csum "$DISK"
	connect 1 "$NQN"
	wait_for_namespace 1
	mount "$DEV" "$SCRATCH/mnt"
	cmp "$SCRATCH/data" "$SCRATCH/mnt/file"
	umount "$SCRATCH/mnt"
}

# The debug kernel has no btrfs.
only_on stock test_btrfs_survives_a_reconnect

run_tests

# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Makes backing stores. Each function sets DISK, and the end of the case removes what it made.

NULL_BLK=/sys/kernel/config/nullb

# make_disk [NAME=VALUE]...: 16 MiB of memory behind null_blk, with any of its attributes.
# It has discard, and with cache_size a volatile write cache.
make_disk() {
	local name=disk$SRANDOM
	[[ -d $NULL_BLK ]] || modprobe null_blk nr_devices=0
	mkdir "$NULL_BLK/$name"
	NULL_BLK_IDLE=$(</sys/module/null_blk/refcnt)
	set_attrs "$NULL_BLK/$name" size=16 blocksize=512 memory_backed=1 discard=1 "$@" power=1
	DISK=/dev/$name
}

# make_file [SIZE]: a sparse file on ext4.
make_file() {
	DISK=$SCRATCH/file$SRANDOM
	truncate -s "${1:-16M}" "$DISK"
}

# make_loop [OPTION]...: a loop device over the new file LOOP_FILE.
make_loop() {
	make_file 16M
	LOOP_FILE=$DISK
	DISK=$(losetup --find --show "$@" "$LOOP_FILE")
}

# make_mapped NAME TABLE: a device-mapper device.
make_mapped() {
	dmsetup create "$1" <<<"$2"
	DISK=/dev/mapper/$1
}

# make_suspendable_disk: a device for suspend_disk, in front of the new disk BACKING.
make_suspendable_disk() {
	make_disk
	BACKING=$DISK
	make_mapped "suspendable-${BACKING##*/}" "0 32768 linear $BACKING 0"
}

# suspend_disk DISK: it holds all new I/O, until resume_disk or the end of the case.
suspend_disk() {
	dmsetup suspend --nolockfs --noflush "$1"
	defer resume_disks
}

resume_disk() {
	dmsetup resume "$1"
}

# make_array LEVEL DEVICE...: an md array. The devices hold zeroes, and so are in step already.
make_array() {
	DISK=/dev/md0
	mdadm --create $DISK --quiet --run --assume-clean --bitmap=none --level="$1" \
		--raid-devices=$(($# - 1)) "${@:2}"
}

# make_thin_volume DEVICE SIZE: an LVM thin volume, in a pool that is as large.
make_thin_volume() {
	# LVM does not know null_blk, and the guest has neither thin_check nor dmeventd.
	local options=(--quiet --devices "$1" --config 'devices/types=["nullb",1] backup/backup=0
		backup/archive=0 global/thin_check_executable="" activation/monitoring=0')
	vgcreate "${options[@]}" selftest "$1"
	lvcreate "${options[@]}" --thin selftest/pool --size "$2" --chunksize 64k --poolmetadataspare n \
		--name thin --virtualsize "$2"
	DISK=/dev/mapper/selftest-thin
}

resume_disks() {
	local disk
	for disk in /sys/block/dm-*/dm; do
		! file_is "$disk/suspended" 1 || resume_disk "$(<"$disk/name")"
	done
}

unmount_scratch() {
	local mount_point
	while read -r _ mount_point _; do
		[[ $mount_point != "$SCRATCH"/* ]] || wait_until umount "$mount_point"
	done <<<"$(</proc/mounts)"
}

# One that lies under another can go only at a later call.
remove_mapped_disks() {
	local disk status=0
	for disk in /sys/block/dm-*; do
		[[ -e $disk ]] || continue
		if compgen -G "$disk/holders/*" >/dev/null || ! dmsetup remove "$(<"$disk/dm/name")"; then
			status=1
		fi
	done
	return $status
}

remove_stacked_disks() {
	wait_until remove_mapped_disks
	[[ ! -e /sys/block/md0 ]] || wait_until mdadm --stop --quiet /dev/md0
	! compgen -G '/sys/block/loop*/loop' >/dev/null || losetup --detach-all
}

remove_disks() {
	local name
	for name in "$NULL_BLK"/*/; do
		[[ ! -d $name ]] || rmdir "$name"
	done
}

# disk_stat DEVICE reads|writes|discards|flushes: how many it has completed.
disk_stat() {
	local -A column=([reads]=0 [writes]=4 [discards]=11 [flushes]=15)
	local fields device=$1
	[[ ! -L $device ]] || device=$(realpath "$device")
	read -ra fields <"/sys/class/block/${device##*/}/stat"
	echo "${fields[${column[$2]}]}"
}

# Whoever has the only disk of make_disk open holds a reference to null_blk.
disk_is_closed() {
	file_is /sys/module/null_blk/refcnt "$NULL_BLK_IDLE"
}

# Drops what is in the write cache of a disk of make_disk. Those who had it open keep a dead disk.
cut_power() {
	set_attrs "$NULL_BLK/${1##*/}" power=0 power=1
	# A host that disconnected first would wait five seconds for a shutdown whose flush has failed.
	defer clear_target
}

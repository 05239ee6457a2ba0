# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A SCSI disk as a backing store.

# scsi_debug has the geometry, the zeroing and the media errors that null_blk lacks.
make_scsi_disk() {
	modprobe scsi_debug dev_size_mb=16 "$@"
	defer remove_scsi_disk
	wait_until compgen -G '/sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/sd*'
	DISK=$(echo /sys/bus/pseudo/drivers/scsi_debug/adapter0/host*/target*/*/block/sd*)
	DISK=/dev/${DISK##*/}
	wait_until can_open "$DISK"
}

remove_scsi_disk() {
	disconnect_all
	clear_target
	wait_until rmmod scsi_debug
}

# fail_scsi 'HOST-BYTE STATUS SENSE-KEY ASC ASCQ': every command ends so, until heal_scsi.
fail_scsi() {
	defer heal_scsi
	echo "2 1 0xff ${1/ / 0 }" >"$(echo /sys/kernel/debug/scsi_debug/[0-9]*/error)"
}

heal_scsi() {
	local rules=(/sys/kernel/debug/scsi_debug/[0-9]*/error)
	[[ $(<"${rules[0]}") != *0xff* ]] || echo '- 2 0xff' >"${rules[0]}"
}

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A whole drive under the Linux host.
#
# selftest-transports: all
# selftest-machine: drives

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/machine_drives.sh
. "$LIB/machine_drives.sh"

# The host would reject the twins of the drive's own namespaces.
export_drive() {
	find_drive quick
	add_subsystem "$NQN" "$@"
	set_attrs "$SUBSYSTEM/passthru" "device_path=$DRIVE" clear_ids=1 enable=1
	add_port 1
	link_subsystem 1 "$NQN"
}

connect_to_drive() {
	export_drive
	connect 1 "$NQN"
	wait_for_namespace 1
}

test_the_host_sees_the_drive_and_its_data() {
	connect_to_drive
	assert_eq "the serial number" "$(query .sn id-ctrl "/dev/$CTRL" | xargs)" quick
	assert_eq "the temperature" "$(query .temperature smart-log "/dev/$CTRL")" \
		"$(query .temperature smart-log "$DRIVE")"
	verify_mixed "$DEV" "$DISK" 512
	blkdiscard --zeroout --length 64K "$DEV"
	assert_zeroes "$DISK" 64
	assert_status 0x1 admin-passthru "/dev/$CTRL" --opcode 0x80 --namespace-id 1
	wait_for_namespace 3
	assert_eq "the model of namespace 3" "$(<"$DEV_SYSFS/queue/zoned")" host-managed
	blkzone reset "$DEV"
	"${FIO[@]}" --name=zones --filename="$DEV" --zonemode=zbd --rw=write --bs=64k --size=2m --iodepth=4
}

test_a_reset_of_the_drive_under_io_shows_the_application_no_error() {
	connect_to_drive
	start_io "$DEV"
	nvme reset "$DRIVE"
	finish_io
	assert_undisturbed "$CTRL"
}

test_a_drive_that_is_removed_fails_only_its_own_commands() {
	local passed_ctrl passed_dev
	connect_to_drive
	passed_ctrl=$CTRL passed_dev=$DEV
	make_disk
	add_subsystem "$NQN-2"
	add_namespace "$NQN-2" 1 "$DISK"
	link_subsystem 1 "$NQN-2"
	connect 1 "$NQN-2"
	start_io "$passed_dev"

	defer sh -c 'echo 1 >/sys/bus/pci/rescan'
	echo 1 >"$DRIVE_SYSFS/device/remove"
	wait_until io_has_ended
	abandon_io
	# That is the host's word for the status Invalid Namespace.
	assert_fails 'Operation not supported' read_direct "$passed_dev" 4
	assert_undisturbed "$passed_ctrl"
	wait_for_namespace 1 "$NQN-2"
	round_trip "$DEV" "$DISK"

	set_attrs "$SUBSYSTEM/passthru" enable=0
	echo 1 >/sys/bus/pci/rescan
	find_drive quick
	disconnect_all
	set_attrs "$SUBSYSTEM/passthru" "device_path=$DRIVE" enable=1
	connect 1 "$NQN"
	wait_for_namespace 1
	round_trip "$DEV" "$DISK"
}

test_two_paths_lead_to_one_disk() {
	local first
	connect_to_drive
	first=$CTRL
	add_port 2
	link_subsystem 2 "$NQN"
	connect 2 "$NQN"
	wait_until compgen -G "/sys/class/nvme/$CTRL/nvme*c*n1"
	start_io "$DEV"
	disconnect "$first"
	finish_io
}

test_authentication_applies() {
	local secret
	secret=$(nvme gen-dhchap-key --nqn "${HOST_A[1]}")
	export_drive attr_allow_any_host=0
	allow_host "$NQN" "${HOST_A[1]}"
	set_attrs "$CONFIG/hosts/${HOST_A[1]}" "dhchap_key=$secret"
	assert_fails . connect 1 "$NQN" "${HOST_A[@]}"
	connect 1 "$NQN" "${HOST_A[@]}" --dhchap-secret "$secret"
	wait_for_namespace 1
	round_trip "$DEV" "$DISK"
}

test_removal_of_everything_under_io_lets_go_of_the_drive() {
	connect_to_drive
	start_io "$DEV"
	clear_target
	disconnect_all
	abandon_io
	wait_until file_is /sys/module/nvme/refcnt 0
}

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# rnvmetctl with passthru, zones, protection information and loop.
#
# selftest-machine: drives
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/machine_drives.sh
. "$LIB/machine_drives.sh"

# Finds the drive "quick", and sets LINK to the name that our udev rule gives it.
name_drive() {
	find_drive quick
	LINK=/dev/rnvmet/nvme-QEMU_NVMe_Ctrl_quick_0
	[[ ! -e $LINK ]] || return 0
	install -D -t /run/udev/rules.d "$CHECKOUT/tools/packaging/udev/70-rnvmet.rules"
	udevadm control --reload
	udevadm trigger "$DRIVE_SYSFS"
	wait_until test -e $LINK
}

# What is saved comes back after a reboot, and so does what "save" writes.
assert_it_comes_back() {
	local before
	before=$(rnvmetctl status --json | jq .ports,.subsystems)
	assert_all_is_saved
	rnvmetctl save "$SCRATCH/saved"
	for file in $SAVED "$SCRATCH/saved"; do
		clear_target
		rnvmetctl restore "$file"
		assert_eq "the status" "$(rnvmetctl status --json | jq .ports,.subsystems)" "$before"
		ctl_is .changed false restore "$file"
	done
}

test_a_drive_is_exported_whole() {
	local exporting
	name_drive
	exporting=(export "$DRIVE" --passthru --clear-ids --nqn "$NQN" --host "$HOST")
	changes_once "${exporting[@]}"
	status_is '.subsystems[0].passthru | [.device, .enabled, .clear_ids]' "[\"$LINK\",true,true]"
	assert_match "the status" "$(rnvmetctl status)" "$NQN +all +enabled +$LINK .* passthru"
	assert_it_comes_back
	connect_as_printed "$(rnvmetctl "${exporting[@]}")"
	wait_for_namespace 1
	round_trip "$DEV" "$DISK"
	assert_match "the metrics" "$(rnvmetctl metrics)" 'namespace_[a-z_]*bytes_total\{[^}]*nsid="all"[^}]*\} [1-9]'

	ctl_is .limit.iops 1000 limit "$DRIVE" --host "$HOST" --iops 1K
	ctl_fails conflict 'passed through' limit "$DRIVE" --iops 1K
	ctl_fails conflict 'passed through' mask "$NQN" --all-hosts
	ctl_fails conflict 'passed through' resize "$DRIVE"
	ctl_fails needs_force 'last path' drain 0.0.0.0
	ctl_fails in_use "shares blocks with the drive of $NQN" export "$DISK" --any-host
	make_disk
	ctl_fails conflict 'passes a drive through' export "$DISK" --nqn "$NQN" --host "$HOST"
	ctl_is '.warnings | any(test("loses the drive"))' true unexport "$DRIVE" --dry-run
	disconnect "$CTRL"
	rnvmetctl unexport "$DRIVE"
	assert_target_is_empty
}

test_mistakes_with_a_drive_are_refused() {
	name_drive
	ctl_fails invalid_input 'add --passthru' export "$DRIVE" --any-host
	ctl_fails invalid_input 'not an NVMe controller' export "$DISK" --passthru --any-host
	ctl_fails usage 'cannot be used with' export "$DRIVE" --passthru --read-only --any-host
	mkfs.ext4 -q "$DISK"
	mkdir "$SCRATCH/mount"
	mount "$DISK" "$SCRATCH/mount"
	ctl_fails in_use 'is mounted on' export "$DRIVE" --passthru --any-host
	umount "$SCRATCH/mount"
	blkdiscard --quiet --force "$DISK"
	assert_target_is_empty
}

test_a_restore_switches_between_a_drive_and_namespaces_and_waits_for_a_drive() {
	name_drive
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --any-host
	cp $SAVED "$SCRATCH/namespaces"
	edit_saved ".subsystems[0].passthru = [{enable: 1, device: {path: \"$SCRATCH/late\"}}]"
	ctl_fails invalid_file 'choose one of the two' restore
	edit_saved '.subsystems[0].namespaces = []'
	ctl_is '.left_out[0].object' "subsystems/$NQN/passthru" restore --skip-missing
	ln -s "$DRIVE" "$SCRATCH/late"
	rnvmetctl restore --skip-missing --follow
	status_is '.subsystems[0] | [.passthru.enabled, .namespaces]' '[true,[]]'
	rnvmetctl restore "$SCRATCH/namespaces"
	status_is '.subsystems[0] | [.passthru, .namespaces[0].enabled]' '[null,true]'
}

test_protection_information_gets_a_port_of_its_own() {
	find_drive quick 2
	ctl_fails invalid_input 'no protection information' export "$DISK" --protection --any-host
	rnvmetctl export "$DISK" --any-host
	find_drive quick 4
	ctl_fails conflict 'choose another with --port' export "$DISK" --protection --any-host
	changes_once export "$DISK" --nqn "$NQN" --protection --any-host --port 4421
	status_is '[.ports[].protection, (.subsystems[] | select(.protection).namespaces[].protection_type)]' \
		'[false,true,1]'
	assert_match "the status" "$(rnvmetctl status)" 'protection type 1'
	assert_it_comes_back
}

test_zones_over_loop() {
	local line
	find_drive quick 3
	ctl_is .zone_size $((1 << 20)) export "$DISK" --nqn "$NQN" --transport loop --host "$HOST"
	assert_match "the status" "$(rnvmetctl status)" 'zones of 1MiB'
	assert_it_comes_back
	line=$(rnvmetctl export "$DISK" --transport loop --host "$HOST")
	assert_eq "the command" "$line" "nvme connect --transport loop --nqn $NQN --hostnqn $HOST"
	$line --hostid "${HOST_A[3]}"
	wait_for_namespace 1
	assert_eq "the model" "$(<"$DEV_SYSFS/queue/zoned")" host-managed
	rnvmetctl unexport "$DISK"
	assert_target_is_empty
}

test_a_loop_port_as_nvmetcli_saves_it() {
	jq -n '{ports: [{portid: 1, subsystems: ["local"], referrals: [],
			addr: {adrfam: "", traddr: "", treq: "not specified", trsvcid: "", trtype: "loop"}}],
		subsystems: [{nqn: "local", attr: {allow_any_host: "1"}}]}' >"$SCRATCH/file"
	changes_once restore "$SCRATCH/file"
	nvme connect --transport loop --nqn local
}

run_tests

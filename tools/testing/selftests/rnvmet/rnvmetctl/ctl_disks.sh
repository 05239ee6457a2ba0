#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# rnvmetctl serves the disk that was meant, and none that the server uses.
#
# selftest-timeout: 900
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"

test_a_replaced_file_is_not_taken_for_the_old_one() {
	local image=$SCRATCH/image
	truncate -s 1M "$image" "$SCRATCH/new"
	rnvmetctl export "$image" --nqn "$NQN" --host "$HOST"
	mv "$SCRATCH/new" "$image"
	ctl_fails replaced "is another disk now.*unexport $NQN --nsid 1" export "$image" --host "$OTHER"
	ctl_fails replaced "another disk" resize "$image"
	assert_match "the status" "$(rnvmetctl status)" "1  replaced  $image.*Problems:"
	assert_match "the warning" "$(rnvmetctl restore 2>&1)" "is another disk now"
	edit_saved '.subsystems[0].namespaces[0].buffered_io = 1'
	ctl_fails replaced "another disk" restore
	assert_fails "problem: namespace 1 .* no longer leads to" rnvmetctl doctor

	rnvmetctl unexport "$NQN" --nsid 1
	connect_as_printed "$(rnvmetctl export "$image" --nqn "$NQN" --host "$HOST")"
	wait_for_namespace 1
	round_trip "$DEV" "$image"
}

test_a_renamed_volume_is_found_by_its_new_name() {
	local below
	make_disk
	below=$DISK
	make_mapped volume "0 2048 linear $below 0"
	ln -s "$DISK" "$SCRATCH/lv"
	rnvmetctl export "$SCRATCH/lv" --nqn "$NQN" --host "$HOST"
	mv "$SCRATCH"/{lv,renamed}
	make_mapped another "0 2048 linear $below 2048"
	ln -s "$DISK" "$SCRATCH/lv"
	ctl_fails replaced . export "$SCRATCH/lv" --host "$OTHER"
	ctl_fails replaced . export "$SCRATCH/renamed" --host "$OTHER"
	rnvmetctl unexport "$SCRATCH/renamed"
	assert_target_is_empty
	assert_eq "what is saved" "$(jq -c '[.[][]]' $SAVED)" "[]"
}

test_an_exported_device_cannot_be_mounted_and_a_mounted_one_is_not_restored() {
	make_disk
	mkfs.ext4 -q "$DISK"
	mkdir "$SCRATCH/mount"
	rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST"
	assert_fails "open blockdev|busy" mount "$DISK" "$SCRATCH/mount"
	rnvmetctl export "$DISK" --host "$OTHER"
	rnvmetctl clear
	mount "$DISK" "$SCRATCH/mount"
	ctl_fails in_use "mounted on $SCRATCH/mount" restore
	ctl_fails refused "device_exclusive is set" restore --force
	edit_saved 'del(.subsystems[0].namespaces[0].device.exclusive)'
	ctl_fails in_use "mounted on" restore
	ctl_fails invalid_file "had faults" restore --skip-faulty
	status_is '.subsystems[0].namespaces[0].enabled' false
	rnvmetctl restore --force
	assert_fails "problem: $DISK is exported, and .* is mounted" rnvmetctl doctor
}

test_the_claim_holds_through_the_page_cache_too() {
	make_disk
	add_subsystem "$NQN"
	add_namespace "$NQN" 1 "$DISK" buffered_io=1 device_exclusive=1
	add_namespace "$NQN" 2 "$DISK" device_exclusive=1
	set_attrs "$SUBSYSTEM/namespaces/2" enable=0
	assert_fails "in use" mkfs.ext4 -q "$DISK"
	set_attrs "$SUBSYSTEM/namespaces/1" enable=0
	mkfs.ext4 -q "$DISK"
}

# LVM on the server finds the volumes that a host has made on its disk.
test_an_idle_mapping_does_not_keep_an_older_export_down() {
	local below
	make_disk
	below=$DISK
	rnvmetctl export "$below" --host "$HOST" --no-claim
	rnvmetctl clear
	make_mapped found "0 2048 linear $below 0"
	assert_match "the warning" "$(rnvmetctl restore 2>&1)" "in use by dm-"
	status_is '.subsystems[0].namespaces[0].enabled' true
}

test_a_disk_and_its_parts_are_not_both_exported() {
	local first second
	make_loop --partscan
	echo , | sfdisk --quiet "$DISK"
	wait_until test -b "${DISK}p1"
	while read -r first second; do
		rnvmetctl export "$first" --nqn "$NQN" --host "$HOST" --no-claim
		ctl_fails in_use "shares blocks with namespace 1 of $NQN" export "$second" --host "$OTHER"
		rnvmetctl unexport "$NQN"
	done <<-EOF
		$DISK ${DISK}p1
		${DISK}p1 $DISK
		$LOOP_FILE ${DISK}p1
	EOF
	rnvmetctl export "$DISK" --host "$HOST"
	rnvmetctl clear
	edit_saved ".subsystems[0].namespaces += [{nsid: 2, enable: 1, device: {path: \"${DISK}p1\"}}]"
	ctl_fails in_use "shares blocks" restore
}

test_an_image_gets_the_block_size_of_its_partition_table() {
	local sizes='[.subsystems[].namespaces[].device.block_size]'
	make_file
	printf 'label: gpt\n,\n' | sfdisk --quiet "$DISK"
	connect_as_printed "$(rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST")"
	wait_for_namespace 1
	wait_until test -b "${DEV}p1"
	make_file
	ctl_is '[.block_size, .size]' '[4096,16777216]' export "$DISK" --nqn "$NQN" --host "$HOST"
	assert_eq "the saved sizes" "$(jq -c "$sizes" $SAVED)" '["512","4096"]'
	assert_all_is_saved

	# What a host writes changes nothing of an export that exists.
	printf 'label: gpt\n,\n' | sfdisk --quiet "$DISK"
	rnvmetctl clear
	ctl_is .block_size 4096 export "$DISK" --host "$HOST"
}

test_nvmet_restores_a_file_with_the_usual_block_size() {
	make_file
	rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST"
	rnvmetctl clear
	swap_target nvmet
	rnvmetctl restore
	file_is "$SUBSYSTEM/namespaces/1/enable" 1
	rnvmetctl clear
	edit_saved '.subsystems[0].namespaces[0].device.block_size = 512'
	ctl_fails invalid_file device_block_size restore
}

has_commands() {
	grep -q '^in_flight [1-9]' "$SUBSYSTEM/namespaces/1/stats"
}

test_a_stuck_unexport_says_so_and_keeps_nobody_waiting() {
	local stuck first second
	make_suspendable_disk
	stuck=$DISK
	connect_as_printed "$(rnvmetctl export "$stuck" --nqn "$NQN" --host "$HOST")" --ctrl-loss-tmo 0
	wait_for_namespace 1
	suspend_disk "$stuck"
	dd if="$DEV" of=/dev/null bs=4k count=1 iflag=direct &>/dev/null &
	wait_until has_commands

	rnvmetctl unexport "$stuck" --json >"$SCRATCH/json" 2>"$SCRATCH/first" &
	first=$!
	wait_until grep -q "waiting for a disk" "$SCRATCH/first"
	status_is '.subsystems[0].namespaces[0].closing' true
	ctl_fails in_use "being removed" export "$stuck" --host "$OTHER"
	kill $first
	wait $first || assert_eq "the status" $? 1
	assert_eq "the report" "$(jq -c '[.changed, .error.code]' "$SCRATCH/json")" '[true,"interrupted"]'

	rnvmetctl unexport "$stuck" 2>"$SCRATCH/second" &
	second=$!
	wait_until grep -q "waiting for a disk" "$SCRATCH/second"
	make_file
	rnvmetctl export "$DISK" --nqn other --host "$HOST"
	resume_disk "$stuck"
	wait $second
	status_is '[.subsystems[].nqn, .ports[].subsystems[], .subsystems[].allowed_hosts[]]' "[\"other\",\"other\",\"$HOST\"]"
	assert_all_is_saved
}

test_an_empty_or_read_only_device_is_called_so() {
	make_loop --read-only
	ctl_is .read_only true export "$DISK" --host "$HOST"
	assert_match "the status" "$(rnvmetctl status)" "1  read-only  $DISK  16MiB +512"
	rnvmetctl clear
	losetup --detach "$DISK"
	wait_until file_is "/sys/block/${DISK##*/}/size" 0
	ctl_fails invalid_input "its size is 0" export "$DISK" --host "$HOST"
	assert_match "the warning" "$(rnvmetctl restore --dry-run 2>&1)" "the size of $DISK is 0"
	ctl_is '[.left_out[].awaited]' '[true]' restore --skip-missing
}

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The samples of passthru, zones, loop and Copy run as they are.
#
# selftest-machine: drives

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/machine_drives.sh
. "$LIB/machine_drives.sh"

test_passthru_export_and_clear() {
	find_drive quick
	"$CHECKOUT/samples/passthru-export.sh" "$DRIVE"
	connect 1 nqn.2026-12.org.example:drive
	wait_for_namespace 1 nqn.2026-12.org.example:drive
	round_trip "$DEV" "$DISK"
	"$CHECKOUT/samples/clear.sh"
	assert_eq "what is left" "$(find "$CONFIG" -mindepth 2)" ""
}

test_zoned_export() {
	"$CHECKOUT/samples/zoned-export.sh"
	connect 1 nqn.2026-12.org.example:disk
	wait_for_namespace 1 nqn.2026-12.org.example:disk
	assert_match "the report" "$(nvme zns report-zones "$DEV")" 'nr_zones: 16'
}

test_loop_export_and_clone_volume() {
	local source destination
	make_disk size=5
	head -c 5M /dev/urandom | dd of="$DISK" bs=1M iflag=fullblock oflag=direct status=none
	source=$DISK
	make_disk size=5
	"$CHECKOUT/samples/loop-export.sh" "$source" "$DISK"
	wait_for_namespace 2 nqn.2026-12.org.example:local
	destination=$DEV
	wait_for_namespace 1 nqn.2026-12.org.example:local
	"$CHECKOUT/samples/clone-volume.sh" "$DEV" "$destination"
	cmp <(read_direct "$source" 5120) <(read_direct "$DISK" 5120)
}

run_tests

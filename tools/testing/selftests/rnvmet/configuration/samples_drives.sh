#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The samples of passthru, zones and loop run as they are.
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

test_loop_export() {
	local first
	make_disk
	first=$DISK
	make_file
	"$CHECKOUT/samples/loop-export.sh" "$first" "$DISK"
	wait_for_namespace 2 nqn.2026-12.org.example:local
	round_trip "$DEV" "$DISK"
}

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# nvmet states no MDTS over TCP, and a host resends its commands before it applies a new one.

. "$(dirname "$0")/lib/lib.sh"

restore() {
	export_disk "$DISK" attr_serial=0123456789abcdef device_uuid=01234567-89ab-4def-8123-456789abcdef
}

waits_for_io() {
	[[ $(<"/proc/$1/stat") == *'(dd) D '* ]]
}

test_a_write_of_4_mib_outlasts_the_swap() {
	local writer
	swap_target nvmet
	make_disk
	restore
	connect 1 "$NQN"
	wait_for_namespace 1
	assert_eq "the size at which the host splits" "$(<"$DEV_SYSFS/queue/max_sectors_kb")" 4096
	head -c 4M /dev/urandom >"$SCRATCH/data"

	clear_target
	wait_for_state "$CTRL" connecting
	dd if="$SCRATCH/data" of="$DEV" bs=4M oflag=direct status=none &
	writer=$!
	wait_until waits_for_io $writer
	swap_target rnvmet
	restore
	wait $writer || fail "the write failed"
	assert_holds "$DEV" 4096
}

run_tests

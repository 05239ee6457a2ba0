#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The Linux host's verified I/O goes on, undisturbed, while allocations of the target fail at random.
#
# selftest-kernel: debug
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

INJECTORS=(/sys/kernel/debug/{failslab,fail_page_alloc})
BUDGET=1000000

# Deeper in the stack are the software adapters and the host's own end of the connection.
"$LIB/aim-faults" 8

# fail_allocations PERCENT
fail_allocations() {
	local injector
	for injector in "${INJECTORS[@]}"; do
		defer set_attrs "$injector" probability=0
		set_attrs "$injector" times=$BUDGET space=0 interval=1 "probability=$1"
	done
}

failures_reach() {
	(($(<"${INJECTORS[0]}/times") + $(<"${INJECTORS[1]}/times") <= 2 * BUDGET - $1))
}

test_io_is_delayed_and_never_fails() {
	make_disk
	# null_blk allocates a block when it is first written, and would fail the write itself.
	dd if=/dev/zero of="$DISK" bs=1M count=2 oflag=direct status=none
	export_and_connect "$DISK"
	fail_allocations 20
	start_io "$DEV"
	wait_until failures_reach 20
	finish_io
	assert_undisturbed "$CTRL"
	assert_eq "the commands that the host tried again" "$(<"$DEV_SYSFS"/multipath/*/diag/command_retries_count)" 0
}

run_tests

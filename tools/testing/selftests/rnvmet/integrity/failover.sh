#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Two hosts with two paths each lose connections at random, and no data, on slow and stacked disks.
# failover_stacks.sh has the other stacks.

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/failover.sh
. "$LIB/failover.sh"

test_lvm_thin() {
	make_slow_disk
	make_thin_volume "$DISK" 16m
	assert_survives_cuts 3
}

# The long commands leave a few tags free. So a write that found none may find one when the host
# sends it again, and pass its own first copy.
test_a_throttled_disk() {
	make_slow_disk mbps=64 completion_nsec=20000000 no_sched=1 hw_queue_depth=21 max_sectors=512
	assert_survives_cuts 8
}

run_tests

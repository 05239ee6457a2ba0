#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A queue gives back the memory of a burst, and is not run while it has nothing to do.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

TRACE=/sys/kernel/tracing/instances/idle
# Twice the period after which a queue looks at its pools.
QUIET_SECONDS=4

# The disk is slow, so that the target has all 16 commands of 256 KiB at once. The host uses one
# queue, and sends no Keep Alive meanwhile.
connect_to_a_slow_disk() {
	make_disk memory_backed=0 discard=0 irqmode=2 completion_nsec=100000000
	export_and_connect "$DISK" --nr-io-queues 1 --keep-alive-tmo 3600
	udevadm settle
}

burst_fills_the_pools() {
	dd if="$DEV" of=/dev/null bs=4M count=1 iflag=direct status=none
	# Over loop, the pages are the host's.
	[[ $RNVMET_TRANSPORT == loop ]] || (($(object_count pages) >= 256)) || return
	(($(object_count requests) >= 6))
}

burst() {
	echo 256 >"/sys/block/${DEV##*/}/queue/max_sectors_kb"
	wait_until burst_fills_the_pools
}

# pools_are_down_to PAGES REQUESTS
pools_are_down_to() {
	(($(object_count pages) <= $1 && $(object_count requests) <= $2))
}

# Whatever wakes a job, its timer too, queues its work.
trace_wake_ups() {
	mkdir $TRACE
	defer rmdir $TRACE
	set_attrs $TRACE/events/workqueue/workqueue_queue_work 'filter=workqueue ~ "rnvmet*"' enable=1
}

nothing_was_woken() {
	! grep -q workqueue_queue_work $TRACE/trace
}

stays_asleep() {
	: >$TRACE/trace
	pause $QUIET_SECONDS
	nothing_was_woken
}

# All that stays is the host's Asynchronous Event Request.
test_an_idle_queue_keeps_no_pool_and_is_not_woken() {
	connect_to_a_slow_disk
	trace_wake_ups
	burst
	! nothing_was_woken || fail "the trace does not show wake-ups"
	wait_until pools_are_down_to 0 1
	wait_until stays_asleep
	assert_undisturbed "$CTRL"
}

test_light_use_does_not_keep_the_memory_of_a_burst() {
	connect_to_a_slow_disk
	burst
	dd if="$DEV" of=/dev/null bs=512 iflag=direct status=none &
	wait_until pools_are_down_to 128 4
	kill -0 $! || fail "the reader has ended"
}

run_tests

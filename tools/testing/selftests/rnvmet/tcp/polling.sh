#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A port that polls, with a drive that has poll queues and with disks that have none.
#
# selftest-machine: drives

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/machine_drives.sh
. "$LIB/machine_drives.sh"

TRACE=/sys/kernel/tracing/instances/polling

set_poll_queues() {
	echo "$1" >/sys/module/nvme/parameters/poll_queues
	nvme reset "$DRIVE"
	wait_until file_is "$DRIVE_SYSFS/state" live
}

# connect_to_drive SERIAL NSID [MICROSECONDS]
connect_to_drive() {
	local device
	find_drive "$1" "$2"
	# The driver makes room for poll queues only when it takes a drive.
	echo 2 >/sys/module/nvme/parameters/poll_queues
	device=$(basename "$(realpath "$DRIVE_SYSFS/device")")
	echo "$device" >/sys/bus/pci/drivers/nvme/unbind
	echo "$device" >/sys/bus/pci/drivers/nvme/bind
	find_drive "$1" "$2"
	defer set_poll_queues 0
	assert_eq "io_poll" "$(<"/sys/block/${DISK##*/}/queue/io_poll")" 1
	export_disk "$DISK" "param_poll_usecs=${3:-200}"
	connect 1 "$NQN" --keep-alive-tmo 3600
	wait_for_namespace 1
	udevadm settle
}

interrupts() {
	awk -v queue="${DRIVE##*/}q[1-9]" '$NF ~ queue { n += $2 + $3 } END { print n + 0 }' /proc/interrupts
}

# interrupts_for_reads DEVICE: prints how many the drive raises for 50.
interrupts_for_reads() {
	local before
	before=$(interrupts)
	dd if="$1" of=/dev/null bs=4K count=50 iflag=direct status=none
	echo $(($(interrupts) - before))
}

# Prints how often a job was queued within a second.
turns() {
	: >$TRACE/trace
	pause 1
	sed -n 's|.*entries-written: [0-9]*/\([0-9]*\).*|\1|p' $TRACE/trace
}

is_polling() {
	(($(turns) > 100))
}

is_asleep() {
	(($(turns) == 0))
}

test_the_drive_is_polled_and_keeps_the_data() {
	connect_to_drive quick 2
	assert_that "$(interrupts_for_reads "$DISK") >= 50"
	assert_eq "the drive's interrupts" "$(interrupts_for_reads "$DEV")" 0
	verify_mixed "$DEV" "$DISK" 4096
}

test_a_queue_polls_for_its_period_and_then_sleeps() {
	connect_to_drive quick 2 1000000
	mkdir $TRACE
	defer rmdir $TRACE
	set_attrs $TRACE buffer_size_kb=4
	set_attrs $TRACE/events/workqueue/workqueue_queue_work 'filter=workqueue ~ "rnvmet*"' enable=1
	# Only a queue that polls takes so many more turns than it has commands.
	while read_direct "$DEV" 4 >/dev/null; do pause 0.5; done &
	wait_until is_polling
	kill $!
	wait_until is_asleep
	assert_undisturbed "$CTRL"
}

test_resets_that_take_the_poll_queues_away_show_the_application_no_error() {
	connect_to_drive quick 2
	start_io "$DEV"
	set_poll_queues 2
	wait_for_io
	set_poll_queues 0
	finish_io
	assert_undisturbed "$CTRL"
}

test_a_queue_that_closes_still_collects_what_a_slow_drive_has() {
	connect_to_drive slow 1
	for block in {1..12}; do
		read_direct "$DEV" 4 $((block * 64)) &>/dev/null &
	done
	wait_until grep -qE '^in_flight ([2-9]|1[0-9])$' "$SUBSYSTEM/namespaces/1/stats"
	unlink_subsystem 1 "$NQN"
	set_attrs "$SUBSYSTEM/namespaces/1" enable=0
	assert_eq "the drive's commands" "$(xargs <"/sys/block/${DISK##*/}/inflight")" "0 0"
}

test_a_disk_that_needs_a_worker_is_served_between_the_polls() {
	make_suspendable_disk
	export_disk "$DISK" param_poll_usecs=1000
	connect 1 "$NQN"
	wait_for_namespace 1
	round_trip "$DEV" "$BACKING"
}

test_what_cannot_poll_is_refused() {
	add_subsystem "$NQN"
	mkdir "$CONFIG/ports/1"
	assert_fails "Invalid argument" set_attrs "$CONFIG/ports/1" param_poll_usecs=1000001
	set_attrs "$CONFIG/ports/1" addr_trtype=loop param_poll_usecs=50
	assert_fails "not supported" link_subsystem 1 "$NQN"
}

run_tests

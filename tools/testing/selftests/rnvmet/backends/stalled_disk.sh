#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The Linux host keeps its controller while a suspended disk has filled all of its queues.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

KEEP_ALIVE_SECONDS=5

# count_tags PATH: how many commands the host can have outstanding on a path to a namespace.
count_tags() {
	local queue tags=0
	for queue in "$1"/mq/*; do
		((tags += $(<"$queue/nr_tags") - $(<"$queue/nr_reserved_tags")))
	done
	echo $tags
}

test_the_controller_outlasts_three_keep_alive_periods() {
	local path writer
	make_suspendable_disk
	export_and_connect "$DISK" param_max_queue_size=16 --keep-alive-tmo $KEEP_ALIVE_SECONDS
	path=$(echo /sys/class/nvme/"$CTRL"/nvme*c*n1)
	# Commands over loop have no time-out.
	[[ $RNVMET_TRANSPORT == loop ]] || echo 600000 >"$path/queue/io_timeout"
	udevadm settle

	suspend_disk "$DISK"
	"${FIO[@]}" --filename="$DEV" --rw=randwrite --bs=4k --size=512k --iodepth=32 \
		--name=first --cpus_allowed=0 --name=second --cpus_allowed=1 --offset=1m >"$SCRATCH/fio" &
	writer=$!
	wait_until grep -qx "in_flight $(count_tags "$path")" "$SUBSYSTEM/namespaces/1/stats"
	pause $((3 * KEEP_ALIVE_SECONDS))
	assert_undisturbed "$CTRL"
	assert_eq "the subsystem" "$(query .subnqn id-ctrl "/dev/$CTRL")" "$NQN"

	resume_disk "$DISK"
	wait $writer
	assert_undisturbed "$CTRL"
}

run_tests

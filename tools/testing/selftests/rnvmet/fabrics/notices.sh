#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Hosts follow changes to the configuration by themselves.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

add_a_namespace_under_the_host() {
	add_subsystem "$NQN"
	add_port 1
	link_subsystem 1 "$NQN"
	connect 1 "$NQN"

	make_loop
	add_namespace "$NQN" 3 "$DISK"
	wait_for_namespace 3
}

test_namespaces_grow_and_shrink() {
	add_a_namespace_under_the_host
	for megabytes in 32 8; do
		truncate -s ${megabytes}M "$LOOP_FILE"
		losetup --set-capacity "$DISK"
		set_attrs "$SUBSYSTEM/namespaces/3" revalidate_size=1
		wait_until file_is "$DEV_SYSFS/size" $((megabytes * 2048))
		write_random "$DEV" 4 $((megabytes * 1024 - 4))
		assert_holds "$DISK" 4 $((megabytes * 1024 - 4))
	done
	assert_undisturbed "$CTRL"
}
resizes_under_the_host test_namespaces_grow_and_shrink

test_namespaces_come_and_go() {
	add_a_namespace_under_the_host
	set_attrs "$SUBSYSTEM/namespaces/3" enable=0
	wait_until namespace_is_gone 3
	set_attrs "$SUBSYSTEM/namespaces/3" enable=1
	wait_for_namespace 3
	rmdir "$SUBSYSTEM/namespaces/3"
	wait_until namespace_is_gone 3
	assert_undisturbed "$CTRL"
}

notices_reach() {
	(($(grep -c NVME_AEN=0x70f002 "$SCRATCH/events") >= $1))
}

# assert_notifies COMMAND...: reading the log afterwards allows the next notice.
assert_notifies() {
	"$@"
	wait_until notices_reach $((++notices))
	nvme get-log "/dev/$CTRL" --log-id 0x70 --log-len 1024 >/dev/null
}

test_a_persistent_discovery_controller_hears_of_changes() {
	local notices=0
	add_subsystem "$NQN"
	add_subsystem "$NQN-2"
	add_port 1
	link_subsystem 1 "$NQN"
	udevadm monitor --kernel --property --subsystem-match nvme >"$SCRATCH/events" &
	wait_until grep -q KERNEL "$SCRATCH/events"
	connect 1 "$DISCOVERY_NQN" --keep-alive-tmo 30

	assert_notifies link_subsystem 1 "$NQN-2"
	assert_notifies unlink_subsystem 1 "$NQN-2"
	assert_notifies add_referral 1 other 2
	assert_notifies rmdir "$CONFIG/ports/1/referrals/other"
}

run_tests

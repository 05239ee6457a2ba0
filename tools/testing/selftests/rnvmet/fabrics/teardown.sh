#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Resets, disconnects and removals under I/O neither hang nor keep anything.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

# Commands stay in the device long enough for teardown to find some there.
start_load_on_a_slow_disk() {
	make_disk irqmode=2 completion_nsec=20000000
	export_and_connect "$DISK"
	start_io "$DEV"
}

assert_no_command_timed_out() {
	local since_connect
	since_connect=$(dmesg | tac | sed -n "0,/$CTRL: .*new ctrl/p")
	[[ $since_connect != *"$CTRL: I/O tag "*timeout* ]] || fail "$since_connect"
}

assert_nothing_is_held() {
	disconnect_all
	clear_target
	wait_until disk_is_closed
	transport_cleanup
	[[ $RNVMET_TARGET != rnvmet ]] || wait_until test ! -e "/sys/kernel/debug/nvmet/$NQN"
	swap_target none
	[[ ! -e $CONFIG ]] || fail "the configfs tree outlives the module"
}

test_reset_then_port_removal_then_disconnect() {
	start_load_on_a_slow_disk
	for _ in 1 2; do
		reset_controller "$CTRL"
		wait_for_io
	done

	# A loop controller goes for good with its port.
	if [[ $RNVMET_TRANSPORT != loop ]]; then
		unlink_subsystem 1 "$NQN"
		rmdir "$CONFIG/ports/1"
		wait_for_loss "$CTRL"
		add_port 1
		link_subsystem 1 "$NQN"
		wait_for_state "$CTRL" live
	fi
	finish_io

	start_io "$DEV"
	disconnect "$CTRL"
	abandon_io
	assert_nothing_is_held
}

# A command that an ending controller answers at all must be one that the host may retry.
test_repeated_port_removal_shows_the_application_no_error() {
	start_load_on_a_slow_disk
	for _ in {1..4}; do
		unlink_subsystem 1 "$NQN"
		wait_for_loss "$CTRL"
		link_subsystem 1 "$NQN"
		wait_for_state "$CTRL" live
		wait_for_io
	done
	finish_io
}

test_subsystem_reset_shows_the_application_no_error() {
	start_load_on_a_slow_disk
	nvme subsystem-reset "/dev/$CTRL"
	wait_for_io
	wait_for_state "$CTRL" live
	assert_eq CSTS "$(query .csts show-regs "/dev/$CTRL")" $((1 | 1 << 4))
	finish_io
	assert_no_command_timed_out
}

# It writes CC after the end of the association, and would wait a minute if that got no answer.
test_linux_comes_and_goes_on_a_strict_port() {
	export_and_connect param_strict=1
	reset_controller "$CTRL"
	round_trip "$DEV" "$DISK"
	disconnect "$CTRL"
	assert_no_command_timed_out
}

test_namespace_removal() {
	start_load_on_a_slow_disk
	rmdir "$SUBSYSTEM/namespaces/1"
	wait_until disk_is_closed
	abandon_io
	wait_until namespace_is_gone 1
	add_namespace "$NQN" 1 "$DISK"
	wait_for_namespace 1
	round_trip "$DEV" "$DISK"
}

test_removal_of_everything() {
	start_load_on_a_slow_disk
	clear_target
	wait_until disk_is_closed
	disconnect_all
	abandon_io
	assert_nothing_is_held
}

test_unlinking_one_subsystem_spares_the_other() {
	local kept
	export_and_connect
	kept=$CTRL
	add_subsystem "$NQN-2"
	link_subsystem 1 "$NQN-2"
	connect 1 "$NQN-2"
	unlink_subsystem 1 "$NQN-2"
	wait_for_loss "$CTRL"
	round_trip "$DEV" "$DISK"
	assert_undisturbed "$kept"
}

not_over loop test_repeated_port_removal_shows_the_application_no_error \
	test_subsystem_reset_shows_the_application_no_error
run_tests

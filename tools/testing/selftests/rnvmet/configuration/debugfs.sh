#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The controllers' tree in debugfs, which the stock nvmet is built without.
#
# selftest-transports: tcp rdma

. "$(dirname "$0")/lib/lib.sh"

DEBUG=/sys/kernel/debug/nvmet/$NQN

controller_directory() {
	echo "$DEBUG/ctrl$(<"/sys/class/nvme/$CTRL/cntlid")"
}

test_a_controller_has_a_directory_while_it_lives() {
	local directory source=${RDMA_ADDRESS:-127.0.0.7}
	export_and_connect "${HOST_A[@]}" --keep-alive-tmo 45 --host-traddr "$source"
	directory=$(controller_directory)
	assert_eq hostnqn "$(<"$directory/hostnqn")" "${HOST_A[1]}"
	assert_eq host_traddr "$(<"$directory/host_traddr")" "$source"
	assert_eq port "$(<"$directory/port")" 1
	assert_eq kato "$(<"$directory/kato")" 45
	assert_eq state "$(<"$directory/state")" ready
	disconnect "$CTRL"
	wait_until test ! -e "$directory"
	clear_target
	wait_until test ! -e "$DEBUG"
}

test_writing_fatal_to_state_makes_the_host_recover() {
	export_and_connect
	assert_fails 'Invalid argument' set_attrs "$(controller_directory)" state=ready
	assert_undisturbed "$CTRL"
	start_io "$DEV"
	set_attrs "$(controller_directory)" state=fatal
	wait_for_loss "$CTRL"
	wait_for_state "$CTRL" live
	finish_io
}

test_an_open_file_outlives_its_controller() {
	local directory descriptor
	export_and_connect
	directory=$(controller_directory)
	exec {descriptor}<"$directory/state"
	disconnect "$CTRL"
	wait_until test ! -e "$directory"
	assert_fails 'Input/output error' cat <&$descriptor
}

test_objects_are_counted() {
	local name
	no_object_is_left
	export_and_connect --nr-io-queues 1
	add_referral 1 other 2
	mkdir $CONFIG/hosts/someone
	for name in ports listeners referrals hosts subsystems namespaces backends controllers; do
		assert_eq "$name" "$(object_count "$name")" 1
	done
	assert_eq queues "$(object_count queues)" 2
	start_io "$DEV"
	wait_until grep -q '^requests [1-9]' $OBJECTS
	wait_until grep -q '^pages [1-9]' $OBJECTS
	finish_io
	disconnect "$CTRL"
	clear_target
	assert_no_leak
}

run_tests

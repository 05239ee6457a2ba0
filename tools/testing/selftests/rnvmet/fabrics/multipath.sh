#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# ANA, as Linux's native multipath uses it.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

# Sets PATHS[PORT] to the sysfs directory of the host's path through each of two ports.
connect_both_paths() {
	local port
	export_disk "$DISK" "$@"
	add_port 2
	link_subsystem 2 "$NQN"
	for port in 1 2; do
		connect $port "$NQN"
		wait_until compgen -G "/sys/class/nvme/$CTRL/nvme*c*n1"
		PATHS[port]=$(echo /sys/class/nvme/"$CTRL"/nvme*c*n1)
	done
	wait_for_namespace 1
}

# set_state PORT STATE [GROUP]: returns once the host knows.
set_state() {
	set_attrs "$CONFIG/ports/$1/ana_groups/${3:-1}" "ana_state=$2"
	wait_until file_is "${PATHS[$1]}/ana_state" "$2"
}

# The host removes a loop path with its port.
writes_through() {
	[[ $RNVMET_TRANSPORT == loop && ! -e ${PATHS[$1]} ]] || disk_stat "${PATHS[$1]}" writes
}

assert_io_takes_only() {
	local other=$((3 - $1)) before
	wait_for_io
	before=$(writes_through $other)
	wait_for_io
	assert_eq "the count of writes through port $other" "$(writes_through $other)" "$before"
}

test_io_follows_the_states_and_survives_the_loss_of_a_port() {
	make_disk
	connect_both_paths
	set_state 2 non-optimized
	start_io "$DEV"
	assert_io_takes_only 1
	set_state 1 inaccessible
	assert_io_takes_only 2
	set_state 1 optimized
	assert_io_takes_only 1
	unlink_subsystem 1 "$NQN"
	wait_for_loss "$(basename "${PATHS[1]%/*}")"
	assert_io_takes_only 2
	finish_io
}

# Commands are in the disk when their path goes, and the host sends them again on the other.
test_io_survives_the_loss_of_each_path_to_a_slow_disk() {
	local port controller
	make_disk irqmode=2 completion_nsec=20000000 hw_queue_depth=4
	connect_both_paths
	start_io "$DEV"
	for port in 1 2; do
		controller=${PATHS[port]%/*}
		set_state $((3 - port)) non-optimized
		set_state $port optimized
		assert_io_takes_only $port
		unlink_subsystem $port "$NQN"
		wait_for_loss "${controller##*/}"
		assert_io_takes_only $((3 - port))
		link_subsystem $port "$NQN"
		wait_for_state "${controller##*/}" live
	done
	finish_io
}

test_each_state_has_its_status_and_each_group_its_own_state() {
	local state path_device
	make_disk
	connect_both_paths
	mkdir "$CONFIG"/ports/{1,2}/ana_groups/9
	set_attrs "$CONFIG/ports/2/ana_groups/9" ana_state=non-optimized
	set_attrs "$SUBSYSTEM/namespaces/1" ana_grpid=9
	wait_until file_is "${PATHS[2]}/ana_grpid" 9
	wait_until file_is "${PATHS[2]}/ana_state" non-optimized
	wait_until file_is "${PATHS[1]}/ana_state" inaccessible
	assert_eq "the ANA log of port 2" \
		"$(query '[.["ANA DESC LIST "][] | "\(.grpid):\(.state):\(.nnsids)"] | join(" ")' ana-log "/dev/$CTRL")" \
		"1:optimized:0 9:non-optimized:1"

	# The controller's own node takes I/O past multipath's choice.
	path_device=${PATHS[1]%/*}
	path_device=/dev/${path_device##*/}
	for state in persistent-loss=0x301 inaccessible=0x302 change=0x303; do
		set_state 1 "${state%=*}" 9
		assert_status "${state#*=}" io-passthru "$path_device" --namespace-id 1 --opcode 2 --read --data-len 512
	done
	set_state 1 optimized 9
	nvme io-passthru "$path_device" --namespace-id 1 --opcode 2 --read --data-len 512 >/dev/null
}

not_over loop test_io_survives_the_loss_of_each_path_to_a_slow_disk
run_tests

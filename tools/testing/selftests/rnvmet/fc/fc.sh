#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The stock Fibre Channel drivers, and what can happen to the Linux host's link.
#
# selftest-transports: fc

. "$(dirname "$0")/lib/lib.sh"

test_stock_drivers_load_rnvmet_and_bind_to_it() {
	swap_target none
	cp "$CHECKOUT/tools/packaging/modprobe.d/rnvmet.conf" /etc/modprobe.d
	modprobe nvme-fcloop
	modprobe lpfc
	assert_eq "the users of rnvmet" "$(cd /sys/module/rnvmet/holders && echo *)" "lpfc nvme_fcloop"
	[[ ! -d /sys/module/nvmet && ! -d /sys/module/nvmet_fc ]] || fail "the C target is loaded"
	[[ -d /sys/bus/pci/drivers/lpfc ]] || fail "lpfc has not registered its driver"
	rmmod lpfc nvme_fcloop
}

start_io_on_a_slow_disk() {
	make_disk irqmode=2 completion_nsec=20000000
	export_and_connect "$DISK"
	start_io "$DEV"
}

# The load may end: until the host has noticed, nvme-fcloop refuses its commands without showing
# them to any target, and nvme-fc fails those for good.
test_the_host_returns_to_a_target_port_that_left_under_io() {
	start_io_on_a_slow_disk
	fc_delete_target_port 1
	wait_for_loss "$CTRL"
	fc_add_target_port 1
	wait_for_state "$CTRL" live
	wait_until has_one_controller
	abandon_io
	round_trip "$DEV" "$DISK"
}

test_io_outlasts_the_link_and_the_target_port() {
	start_io_on_a_slow_disk
	assert_eq "the host's address" "$(cat /sys/kernel/debug/nvmet/"$NQN"/ctrl*/host_traddr)" \
		"nn-$FC_HOST_NODE:pn-$FC_HOST_PORT"

	lose_the_link
	fc_add_remote_port 1
	wait_for_state "$CTRL" live
	wait_until has_one_controller
	wait_for_io

	lose_the_link
	fc_delete_target_port 1
	fc_add_target_port 1
	fc_add_remote_port 1
	wait_for_state "$CTRL" live
	wait_until has_one_controller
	finish_io
}

lose_the_link() {
	fc_delete_remote_port 1
	# nvme-fcloop leaks a port that returns while the host still has an association on it, and
	# then spins when it is unloaded.
	wait_for_state "$CTRL" connecting
}

has_one_controller() {
	local controllers=(/sys/kernel/debug/nvmet/"$NQN"/ctrl*)
	[[ ${#controllers[@]} == 1 && -d ${controllers[0]} ]]
}

test_the_host_aborts_what_storage_holds_and_loses_nothing() {
	local path
	make_suspendable_disk
	export_and_connect "$DISK"
	path=$(echo /sys/class/nvme/"$CTRL"/nvme*c*n1)
	udevadm settle
	suspend_disk "$DISK"
	echo 1000 >"$path/queue/io_timeout"
	write_random "$DEV" 512 &
	wait_until host_has_timed_out
	echo 30000 >"$path/queue/io_timeout"
	resume_disk "$DISK"
	wait $!
	assert_holds "$BACKING" 512
	wait_until has_one_controller
}

host_has_timed_out() {
	[[ $(kernel_log) == *"io timeout"* ]]
}

test_a_new_subsystem_makes_the_host_look() {
	add_subsystem "$NQN"
	add_port 1
	udevadm monitor --kernel --property --subsystem-match fc >"$SCRATCH/events" &
	wait_until grep -q KERNEL "$SCRATCH/events"
	link_subsystem 1 "$NQN"
	wait_until grep -q "NVMEFC_TRADDR=$(fc_address 1)" "$SCRATCH/events"
	grep -q FC_EVENT=nvmediscovery "$SCRATCH/events"
}

test_sample() {
	local command
	transport_cleanup
	make_disk
	command=$("$CHECKOUT/samples/fc-export.sh" "$DISK")
	$command
	wait_for_namespace 1 nqn.2026-12.org.example:disk
	round_trip "$DEV" "$DISK"
	disconnect_all
	echo wwnn=0x1000000000000002,wwpn=0x2000000000000002 >"$FCLOOP/del_target_port"
	wait_until rmmod nvme_fcloop
}

# The debug kernel has no lpfc.
only_on stock test_stock_drivers_load_rnvmet_and_bind_to_it

run_tests

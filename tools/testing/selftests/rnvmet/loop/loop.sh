#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What is particular to the loop transport.
#
# selftest-transports: loop

. "$(dirname "$0")/lib/lib.sh"

uncopied_writes() {
	sed -n 's/^uncopied_writes //p' "$SUBSYSTEM/namespaces/1/stats"
}

test_reads_and_writes_use_the_memory_of_the_host() {
	export_and_connect
	write_random "$DEV" 4096
	assert_holds "$DEV" 4096
	assert_holds "$DISK" 4096
	assert_that "$(uncopied_writes) >= 1 && $(object_count pages) < 64"
}

# The host allows buffers that are aligned to four bytes, and the backends do not.
test_memory_that_a_backend_cannot_use_is_copied() {
	local backing
	make_disk
	make_mapped crypt "0 32768 crypt aes-xts-plain64 $(printf '%064d' 1 | tr 0 a) 0 $DISK 0"
	export_and_connect "$DISK"
	make_file
	add_namespace "$NQN" 2 "$DISK" device_block_size=512
	make_file
	add_namespace "$NQN" 3 "$DISK" device_block_size=512 buffered_io=1
	for backing in 1 2 3; do
		wait_for_namespace $backing
		"${FIO[@]}" --name=odd --filename="$DEV" --rw=randwrite --size=256k --bsrange=512-32k \
			--iodepth=4 --iomem_align=4 --name=even --filename="$DEV" --offset=1m --rw=randwrite \
			--size=256k --bsrange=512-32k --iodepth=4
	done
}

test_a_host_finds_its_port_by_address_or_by_subsystem() {
	export_and_connect
	add_subsystem "$NQN-2"
	add_port 2
	link_subsystem 2 "$NQN-2"
	nvme connect --transport loop --nqn "$NQN-2"
	assert_eq "the port" "$(</sys/kernel/debug/nvmet/"$NQN-2"/ctrl1/port)" 2
	assert_eq "what port 2 has" "$(discovered_subsystems 2)" "$NQN-2"
	assert_fails 'Input/output error|could not add' connect 3 "$NQN"
	assert_match "the log" "$(kernel_log)" 'no loop port listens on address "port3"'
	assert_eq "the count of controllers" "$(find /sys/class/nvme/ -mindepth 1 -maxdepth 1 | wc -l)" 2
}

test_the_controller_goes_with_its_port() {
	make_disk irqmode=2 completion_nsec=20000000
	export_and_connect "$DISK"
	start_io "$DEV"
	unlink_subsystem 1 "$NQN"
	wait_until test ! -e "/sys/class/nvme/$CTRL"
	abandon_io
	clear_target
	swap_target none
}

test_an_evicted_host_comes_back_while_it_is_allowed() {
	export_and_connect "${HOST_A[@]}"
	start_io "$DEV"
	echo "${HOST_A[1]}" >"$SUBSYSTEM/evict_host"
	finish_io
	assert_eq "the count of resets" "$(resets "$CTRL")" 1
	set_attrs "$SUBSYSTEM" attr_allow_any_host=0 "evict_host=${HOST_A[1]}"
	wait_until test ! -e "/sys/class/nvme/$CTRL"
}

has_a_command_in_flight() {
	grep -qx 'in_flight 1' "$SUBSYSTEM/namespaces/1/stats"
}

# The disk has the pages of the write, and so the host may neither reuse them nor send it again.
test_a_reset_waits_for_a_disk_that_is_stuck() {
	local writer reset
	make_suspendable_disk
	export_and_connect "$DISK"
	suspend_disk "$DISK"
	write_random "$DEV" 64 &
	writer=$!
	wait_until has_a_command_in_flight
	nvme reset "/dev/$CTRL" &
	reset=$!
	wait_for_state "$CTRL" resetting
	# By now the queue has given up its commands.
	pause 6
	kill -0 $writer $reset
	resume_disk "$DISK"
	wait $reset
	wait $writer
	assert_holds "$BACKING" 64
}

test_writes_to_zones_survive_resets() {
	make_disk zoned=1 zone_size=1 discard=0 irqmode=2 completion_nsec=10000000
	export_and_connect "$DISK"
	"${FIO[@]}" --name=zones --filename="$DEV" --zonemode=zbd --rw=write --bs=4k --size=2m &
	wait_until writes_have_begun
	reset_controller "$CTRL"
	reset_controller "$CTRL"
	wait $!
}

writes_have_begun() {
	(($(disk_stat "$DISK" writes) > 0))
}

test_the_name_of_the_stock_module_loads_ours() {
	swap_target rnvmet
	rmmod rnvmet
	modprobe nvme-loop
	assert_eq "what is loaded" "$(grep -oE '^(r?nvmet|nvme_loop)\b' /proc/modules)" rnvmet
	export_and_connect
	assert_fails 'nvme_loop is in use' modprobe -r nvme-loop
	clear_target
	modprobe -r nvme-loop
	modprobe -r nvmet
	[[ ! -e /sys/class/nvme/$CTRL ]] || fail "a controller outlives the module"
}

run_tests

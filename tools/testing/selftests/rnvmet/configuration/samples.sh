#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The TCP samples and the demo run as they are.

. "$(dirname "$0")/lib/lib.sh"

test_tcp_export() {
	make_disk
	"$CHECKOUT/samples/tcp-export.sh" "$DISK"
	connect 1 nqn.2026-12.org.example:disk
	wait_for_namespace 1 nqn.2026-12.org.example:disk
	round_trip "$DEV" "$DISK"
}

test_tcp_export_of_a_file_over_ipv6() {
	make_file
	"$CHECKOUT/samples/tcp-export.sh" "$DISK" ::1
	connect 1 nqn.2026-12.org.example:disk --traddr ::1
	wait_for_namespace 1 nqn.2026-12.org.example:disk
	round_trip "$DEV" "$DISK"
}

path_states_are() {
	[[ $(sort /sys/class/nvme/*/nvme*c*n1/ana_state | xargs) == "$1" ]]
}

test_tcp_multipath_and_clear() {
	make_disk
	"$CHECKOUT/samples/tcp-multipath.sh" "$DISK" "${HOST_A[1]}"
	nvme connect-all -t tcp -a 127.0.0.1 -s 4420 "${HOST_A[@]}"
	wait_for_namespace 1 nqn.2026-12.org.example:multipath
	wait_until path_states_are "non-optimized optimized"
	round_trip "$DEV" "$DISK"
	"$CHECKOUT/samples/clear.sh"
	assert_eq "what is left" "$(find "$CONFIG" -mindepth 2)" ""
}

test_demo() {
	swap_target none
	defer rm -f /tmp/disk.img /tmp/checksums
	cd "$CHECKOUT"
	tools/vm/guest/demo | tee "$SCRATCH/output"
	assert_eq "the number of files checked" "$(grep -c '^/mnt/random-.*: OK$' "$SCRATCH/output")" 4
}

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The data path when every transfer needs a memory registration, as RDMA Read does on iWARP.
#
# selftest-kernel-args: ib_core.force_mr=1
# selftest-module: rdma_quirks
# selftest-prepare: make -s -C tools/testing/selftests/rnvmet/lib/verbs

RNVMET_TRANSPORT=rdma
. "$(dirname "$0")/lib/lib.sh"

assert_target_registers_memory() {
	assert_match "the list of registrations" "$(rdma resource show mr)" '\[rnvmet\]'
}

test_mixed_io() {
	export_and_connect
	assert_target_registers_memory
	verify_mixed "$DEV" "$DISK" 512
}

test_adapter_is_removed_under_io() {
	export_and_connect
	assert_target_registers_memory
	start_io "$DEV"
	rdma link delete soft0
	abandon_io
}

test_descriptors_and_bad_keys() {
	"$LIB/../rdma/rdma_wire.py" several_descriptors full_send_queue remote_invalidation \
		bad_key_in_the_last_descriptor key_of_another_host
}

test_small_and_scarce_memory_regions() {
	"$LIB/../rdma/rdma_adapters.py" merged_segments_exceed_a_memory_region \
		a_command_waits_for_a_memory_region
}

run_tests

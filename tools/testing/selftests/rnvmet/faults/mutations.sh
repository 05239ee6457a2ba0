#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# One host sends nearly valid sequences, while the Linux host verifies its data in the same
# subsystem. MUTATION_SEED and MUTATION_ROUNDS choose the sequences.

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"

# The output of a case is shown only if it fails, but the tally is always of interest.
exec 3>&1

mutate() {
	env --chdir="$LIB/.." python3 -m lib.mutator "$NQN" "${MUTATION_SEED:-1}" "${MUTATION_ROUNDS:-40}"
}

test_a_bystander_is_not_disturbed() {
	local host
	make_disk
	export_disk "$DISK" "device_hosts=${HOST_A[1]}" resv_enable=1
	make_disk
	add_namespace "$NQN" 2 "$DISK" resv_enable=1
	make_file
	add_namespace "$NQN" 3 "$DISK" resv_enable=1
	set_attrs "$SUBSYSTEM" attr_allow_any_host=0
	for host in "${HOST_A[1]}" nqn.2026-12.test:{mutator,keyed}; do
		allow_host "$NQN" "$host"
	done
	set_attrs "$CONFIG/hosts/nqn.2026-12.test:keyed" "dhchap_key=${SECRETS[0]}"

	connect 1 "$NQN" "${HOST_A[@]}" "${PATIENT[@]}"
	wait_for_namespace 1
	# The mutator aims at the first blocks, and must never see this word. The load lies behind.
	head -c 256K <(yes bystander) >"$SCRATCH/data"
	dd if="$SCRATCH/data" of="$DEV" bs=256K oflag=direct status=none
	FIO+=(--offset=256k --rate_iops=200)
	start_io "$DEV"
	mutate >&3
	finish_io
	assert_holds "$DEV" 256
	assert_undisturbed "$CTRL"
}

run_tests

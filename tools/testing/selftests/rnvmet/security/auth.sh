#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# DH-HMAC-CHAP with the Linux host. wire_auth.py has the hosts that misbehave.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"

count_in_log() {
	kernel_log | grep -cE "$1" || true
}

# Each queue is a line of the host's debug output.
watch_authentication() {
	echo 'func nvme_queue_auth_work format "receive success1" +p' >/proc/dynamic_debug/control
	defer eval "echo 'func nvme_queue_auth_work -p' >/proc/dynamic_debug/control"
}

transactions_reach() {
	(($(count_in_log 'receive success1') >= $1))
}

test_one_way_on_every_queue() {
	watch_authentication
	export_to_host_a "dhchap_key=${SECRETS[0]}"
	connect 1 "$NQN" "${HOST_A[@]}" --dhchap-secret "${SECRETS[0]}"
	assert_eq "the transactions" "$(count_in_log 'receive success1')" \
		"$(<"/sys/class/nvme/$CTRL/queue_count")"
	wait_for_namespace 1
	round_trip "$DEV" "$DISK"
}

# check_two_way GROUP...: the hash and the transformations change with each.
check_two_way() {
	local hashes=(256 384 512) groups=("$@") turn own its hash
	export_to_host_a
	for turn in "${!groups[@]}"; do
		own=${SECRETS[turn % 4]} its=${SECRETS[(turn + 1) % 4]} hash="hmac(sha${hashes[turn % 3]})"
		set_attrs "$HOST_A_DIR" "dhchap_key=$own" "dhchap_ctrl_key=$its" "dhchap_hash=$hash" \
			"dhchap_dhgroup=${groups[turn]}"
		kernel_log_start
		connect 1 "$NQN" "${HOST_A[@]}" "${PATIENT[@]}" --dhchap-secret "$own" --dhchap-ctrl-secret "$its"
		kernel_log >"$SCRATCH/log"
		grep -F "authenticated with hash $hash dhgroup ${groups[turn]}" "$SCRATCH/log"
		grep "qid 0: controller authenticated" "$SCRATCH/log"
		disconnect "$CTRL"
	done
}

test_two_way_with_each_hash_and_the_small_groups() {
	check_two_way null ffdhe{2048,3072}
}

test_two_way_with_each_hash_group_and_transformation() {
	check_two_way null ffdhe{2048,3072,4096,6144,8192}
}

test_strangers_are_refused() {
	export_to_host_a "dhchap_key=${SECRETS[0]}" "dhchap_ctrl_key=${SECRETS[1]}"
	assert_no_connection "${HOST_B[@]}" --dhchap-secret "${SECRETS[0]}"
	assert_that "$(count_in_log 'is not allowed') > 0"
	allow_host "$NQN" "${HOST_B[1]}"
	set_attrs "$CONFIG/hosts/${HOST_B[1]}" "dhchap_key=${SECRETS[2]}"

	assert_no_connection "${HOST_A[@]}"
	assert_that "$(count_in_log 'qid 0: no key') > 0"
	assert_no_connection "${HOST_A[@]}" --dhchap-secret "${SECRETS[3]}"
	assert_no_connection "${HOST_A[@]}" --dhchap-secret "${SECRETS[2]}"
	assert_that "$(count_in_log 'wrong or missing key') >= 2"
	assert_no_connection "${HOST_A[@]}" --dhchap-secret "${SECRETS[0]}" --dhchap-ctrl-secret "${SECRETS[3]}"
	assert_that "$(count_in_log 'controller authentication failed') > 0"

	connect 1 "$NQN" "${HOST_B[@]}" --dhchap-secret "${SECRETS[2]}"
}

test_keys_change_under_io() {
	local queues
	watch_authentication
	export_to_host_a "dhchap_key=${SECRETS[0]}" "dhchap_ctrl_key=${SECRETS[1]}"
	connect 1 "$NQN" "${HOST_A[@]}" "${PATIENT[@]}" \
		--dhchap-secret "${SECRETS[0]}" --dhchap-ctrl-secret "${SECRETS[1]}"
	queues=$(<"/sys/class/nvme/$CTRL/queue_count")
	wait_for_namespace 1
	start_io "$DEV"

	set_attrs "$HOST_A_DIR" "dhchap_key=${SECRETS[2]}" dhchap_dhgroup=ffdhe2048
	wait_for_io
	echo "${SECRETS[2]}" >"/sys/class/nvme/$CTRL/dhchap_secret"
	wait_until transactions_reach $((2 * queues))
	set_attrs "$HOST_A_DIR" "dhchap_ctrl_key=${SECRETS[3]}" "dhchap_hash=hmac(sha512)"
	echo "${SECRETS[3]}" >"/sys/class/nvme/$CTRL/dhchap_ctrl_secret"
	wait_until transactions_reach $((3 * queues))

	finish_io
	assert_eq "the complaints" "$(count_in_log 'authentication failed|[rR]econnect|error recovery')" 0
}

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What the discovery log shows, and to whom.
#
# selftest-transports: tcp rdma

. "$(dirname "$0")/lib/lib.sh"

add_linked_subsystem() {
	add_subsystem "${@:2}"
	link_subsystem "$1" "$2"
}

test_a_host_sees_what_it_may_use_on_this_port() {
	add_port 1
	add_port 2
	add_linked_subsystem 1 open
	add_linked_subsystem 1 for-a attr_allow_any_host=0
	add_linked_subsystem 1 closed attr_allow_any_host=0
	add_linked_subsystem 2 elsewhere
	allow_host for-a "${HOST_A[1]}"
	assert_eq "A's view" "$(discovered_subsystems 1 "${HOST_A[@]}")" "for-a open"
	assert_eq "B's view" "$(discovered_subsystems 1 "${HOST_B[@]}")" open
	assert_eq "the view from port 2" "$(discovered_subsystems 2)" elsewhere
	assert_fails . connect 1 elsewhere
}

referrals() {
	discover 1 | jq -r '.records[] | select(.subtype | test("referral")) | "\(.portid) \(.trsvcid) \(.subnqn)"'
}

test_a_referral_leads_to_another_port_while_it_is_enabled() {
	make_disk
	add_port 1
	add_port 2
	add_linked_subsystem 1 near
	add_linked_subsystem 2 "$NQN"
	add_namespace "$NQN" 1 "$DISK"
	add_referral 1 far 2
	assert_eq "the referral" "$(referrals)" "2 4421 $DISCOVERY_NQN"
	# shellcheck disable=SC2046
	nvme connect-all $(transport_host_options 1)
	wait_for_namespace 1
	set_attrs "$CONFIG/ports/1/referrals/far" enable=0
	assert_eq "the referral" "$(referrals)" ""
}

generation() {
	discover 1 "${HOST_A[@]}" | jq .genctr
}

assert_new_generation() {
	local before=$last
	"$@"
	last=$(generation)
	((last > before)) || fail "the generation went from $before to $last at: $*"
}

test_the_generation_counts_changes_and_nothing_else() {
	local last
	add_port 1
	add_linked_subsystem 1 first
	add_subsystem "$NQN" attr_allow_any_host=0
	last=$(generation)
	assert_eq "the generation with no change" "$(generation)" "$last"
	assert_new_generation link_subsystem 1 "$NQN"
	assert_new_generation allow_host "$NQN" "${HOST_A[1]}"
	assert_new_generation rm "$SUBSYSTEM/allowed_hosts/${HOST_A[1]}"
	assert_new_generation set_attrs "$SUBSYSTEM" attr_allow_any_host=1
	assert_new_generation add_referral 1 other 2
	assert_new_generation unlink_subsystem 1 "$NQN"
}

# nvmet fails on a final newline here.
name_discovery() {
	printf %s "$1" >"$CONFIG/discovery_nqn"
}

test_the_discovery_subsystem_can_have_a_name_of_its_own() {
	local name=nqn.2026-12.test:discovery
	name_discovery $name
	defer name_discovery "$DISCOVERY_NQN"
	add_port 1
	add_linked_subsystem 1 open
	assert_eq "the current discovery subsystem" \
		"$(discover 1 | jq -r '.records[] | select(.subtype | test("current")).subnqn')" $name
	assert_eq "the view by that name" "$(discovered_subsystems 1 --nqn $name)" open
}

run_tests

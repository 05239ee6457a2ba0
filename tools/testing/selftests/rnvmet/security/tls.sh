#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# TLS with the Linux host. wire_tls.py has the hosts that misbehave.

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"

# set_tls required|'not required'
set_tls() {
	unlink_subsystem 1 "$NQN"
	set_attrs "$CONFIG/ports/1" addr_tsas=tls1.3 "addr_treq=$1"
	link_subsystem 1 "$NQN"
}

# retain_key HOSTNQN HMAC: both ends share this machine's keyring. Sets SERIAL.
retain_key() {
	[[ $(nvme gen-tls-key --hostnqn "$1" --subsysnqn "$NQN" --hmac "$2" --identity 1 --insert) =~ key\ ([0-9a-f]{8}) ]]
	SERIAL=${BASH_REMATCH[1]}
}

use_tlshd() {
	start_tlshd
	defer keyctl clear %:.nvme
}

# target_says FILE: of the only controller.
target_says() {
	cat /sys/kernel/debug/nvmet/"$NQN"/ctrl*/"$1"
}

has_one_controller() {
	local controllers=(/sys/kernel/debug/nvmet/"$NQN"/ctrl*)
	((${#controllers[@]} == 1))
}

capture_holds_the_io() {
	(($(stat -c %s "$SCRATCH/capture") > 2 * 65536))
}

# Writes and reads a pattern, and sets SIGHTINGS to how often a capture of the port has it.
capture_pattern() {
	local pattern='nobody may read this on the wire' pid
	head -c 64K < <(yes "$pattern") >"$SCRATCH/data"
	# The background job truncates it too late to hide what an earlier capture said.
	: >"$SCRATCH/tcpdump"
	tcpdump -i lo -n -Z root --immediate-mode -U -B 16384 -w - tcp port 4420 >"$SCRATCH/capture" 2>"$SCRATCH/tcpdump" &
	pid=$!
	wait_until grep -q listening "$SCRATCH/tcpdump"
	dd if="$SCRATCH/data" of="$DEV" bs=64K oflag=direct status=none
	assert_holds "$DEV" 64
	wait_until capture_holds_the_io
	kill $pid
	wait $pid
	assert_holds "$DISK" 64
	SIGHTINGS=$(grep -ac "$pattern" "$SCRATCH/capture" || true)
}

test_a_capture_shows_the_data_only_without_tls() {
	use_tlshd
	export_to_host_a
	set_tls 'not required'
	retain_key "${HOST_A[1]}" 1
	connect 1 "$NQN" "${HOST_A[@]}"
	wait_for_namespace 1
	assert_eq "the key of a plain connection" "$(target_says tls_key)" 00000000
	capture_pattern
	assert_that "SIGHTINGS > 3000"
	disconnect "$CTRL"

	connect 1 "$NQN" "${HOST_A[@]}" --tls
	wait_for_namespace 1
	wait_until has_one_controller
	assert_eq "the key" "$(target_says tls_key) $(target_says tls_concat)" "$SERIAL 0"
	capture_pattern
	assert_eq "the sightings under TLS" "$SIGHTINGS" 0
}

test_mixed_io_with_a_sha384_key_a_secret_and_digests() {
	use_tlshd
	export_to_host_a "dhchap_key=${SECRETS[1]}"
	set_tls required
	retain_key "${HOST_A[1]}" 2
	connect 1 "$NQN" "${HOST_A[@]}" --tls --dhchap-secret "${SECRETS[1]}" --hdr-digest --data-digest
	wait_for_namespace 1
	verify_mixed "$DEV" "$DISK" 512
}

test_strangers_are_refused() {
	local mine
	export_to_host_a
	set_tls required
	use_tlshd
	assert_no_connection "${HOST_A[@]}"
	assert_match "the log" "$(kernel_log)" 'requires TLS'
	assert_no_connection "${HOST_A[@]}" --tls

	retain_key "${HOST_A[1]}" 1
	mine=$SERIAL
	retain_key "${HOST_B[1]}" 1
	assert_no_connection "${HOST_B[@]}" --tls
	assert_match "the log" "$(kernel_log)" 'is not allowed'
	assert_no_connection "${HOST_A[@]}" --tls --tls_key $((16#$SERIAL))
	assert_match "the log" "$(kernel_log)" 'Connect Invalid Data Parameter, hostnqn'
	connect 1 "$NQN" "${HOST_A[@]}" --tls --tls_key $((16#$mine))
}

# The key is the example of NVMe/TCP 1.1 §3.6.1.5.
test_a_configured_key_is_checked_before_it_is_retained() {
	local key=NVMeTLSkey-1:01:VRLbtnN9AQb2WXW3c9+wEf/DRLz0QuLdbYvEhwtdWwNf9LrZ:
	local insert=(nvme check-tls-key --hostnqn "${HOST_A[1]}" --subsysnqn "$NQN" --identity 1 --insert)
	modprobe nvme-keyring
	defer keyctl clear %:.nvme
	assert_fails . "${insert[@]}" --keydata "${key/VRL/WRL}"
	assert_eq "the keys" "$(keyctl rlist %:.nvme)" ''
	"${insert[@]}" --keydata "$key"
	assert_match "the key" "$(keyctl list %:.nvme)" "psk: NVMe1R01 ${HOST_A[1]} $NQN [^ ]{44}\$"
}

key_differs_from() {
	local key
	read -r key <"/sys/class/nvme/$CTRL/tls_key" && [[ $key != "$1" ]] && file_is "/sys/class/nvme/$CTRL/state" live
}

test_concatenation_with_new_and_replaced_psks() {
	local hash key
	use_tlshd
	export_to_host_a "dhchap_key=${SECRETS[1]}" dhchap_dhgroup=ffdhe2048
	set_tls 'not required'
	assert_no_connection "${HOST_A[@]}" --concat --dhchap-secret "${SECRETS[0]}"
	for hash in 256 384; do
		set_attrs "$HOST_A_DIR" "dhchap_hash=hmac(sha$hash)"
		connect 1 "$NQN" "${HOST_A[@]}" "${PATIENT[@]}" --concat --dhchap-secret "${SECRETS[1]}"
		wait_for_namespace 1
		wait_until has_one_controller
		assert_eq "tls_concat" "$(target_says tls_concat)" 1
		round_trip "$DEV" "$DISK" 64

		key=$(<"/sys/class/nvme/$CTRL/tls_key")
		echo 0 >"/sys/class/nvme/$CTRL/tls_configured_key"
		wait_until key_differs_from "$key"
		round_trip "$DEV" "$DISK" 64
		disconnect "$CTRL"
	done
}

test_the_sample_runs_as_it_is() {
	local nqn=nqn.2026-12.org.example:secure secret psk
	use_tlshd
	make_disk
	"$CHECKOUT/samples/tcp-secure.sh" "$DISK" "${HOST_A[1]}" >"$SCRATCH/secrets"
	secret=$(sed -n 's/^host secret: *//p' "$SCRATCH/secrets")
	psk=$(sed -n 's/^TLS key: *//p' "$SCRATCH/secrets")
	nvme check-tls-key --keydata "$psk" --hostnqn "${HOST_A[1]}" --subsysnqn $nqn --identity 1 --insert
	assert_fails . connect 1 $nqn "${HOST_A[@]}" --dhchap-secret "$secret"
	assert_fails . connect 1 $nqn "${HOST_A[@]}" --tls
	connect 1 $nqn "${HOST_A[@]}" "${PATIENT[@]}" --tls --dhchap-secret "$secret" \
		--dhchap-ctrl-secret "$(sed -n 's/^controller secret: *//p' "$SCRATCH/secrets")"
	wait_for_namespace 1 $nqn
	round_trip "$DEV" "$DISK" 64
}

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# rnvmetctl gives hosts their secrets and TLS keys, replaces them, and takes them back.
#
# selftest-timeout: 900
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"

# The identities in the keyring, and those in the file, that are for a host.
keys_of() {
	nvme tls-key --export | grep -cF " $1 " || true
	jq --arg host "$1" 'map(select(.host == $host)) | length' /etc/nvmet/tls-keys.json
}

assert_keys() {
	assert_eq "the keys of $1 in the keyring and the file" "$(keys_of "$1" | xargs)" "$2"
}

test_a_new_host_needs_a_secret_as_the_others_do() {
	local line
	make_disk
	printf '\xef\xbb\xbf%s\r\n' "${SECRETS[1]}" |
		rnvmetctl export "$DISK" --nqn "$NQN" --host "$OTHER" --secret-file - -a 127.0.0.1
	assert_eq "the user's secret" "$(<"$CONFIG/hosts/$OTHER/dhchap_key")" "${SECRETS[1]}"
	echo "${SECRETS[1]::40}" >"$SCRATCH/short"
	ctl_fails invalid_input "short:1: the secret is cut short" export "$DISK" --host "$HOST" --secret-file "$SCRATCH/short"
	line=$(rnvmetctl export "$DISK" --host "$HOST")
	assert_no_connection "${HOST_A[@]}"
	connect_as_printed "$line"
	status_is '[.subsystems[].hosts[].authentication]' '["two-way","two-way"]'
}

test_a_secret_is_rotated_under_io() {
	local old new
	export_with_ctl --auth -a 127.0.0.1
	old=$(<"$HOST_A_DIR/dhchap_key")
	start_io "$DEV"
	changes_once rotate "$HOST"
	new=$(rnvmetctl rotate "$HOST" --json | jq -r '.subsystems[0].hosts[0].dhchap_secret')
	[[ $new != "$old" ]]
	assert_all_is_saved
	# A host that has not heard yet can still come back.
	connect_as_printed "$LINES_PRINTED" --duplicate-connect
	disconnect "$CTRL"
	ctl_fails needs_force "still connected" revoke "$HOST"

	CTRL=$(basename /sys/class/nvme/nvme*)
	echo -n "$new" >"/sys/class/nvme/$CTRL/dhchap_secret"
	wait_until status_is '[.controllers[].secret]' '["current"]'
	changes_once revoke "$HOST"
	assert_fails . eval "$LINES_PRINTED --hostid ${HOST_A[3]} --duplicate-connect"
	finish_io
	assert_undisturbed "$CTRL"
	assert_all_is_saved
	grep -x 'failed_authentications 1' "$CONFIG/ports/1/stats"

	echo "${SECRETS[2]}" | rnvmetctl rotate "$HOST" --secret-file -
	rnvmetctl revoke "$HOST" --force
	wait_for_loss "$CTRL"
}

test_tls_keys_are_rotated_under_io() {
	local first line
	empty_keyring
	defer empty_keyring
	start_tlshd
	export_with_ctl --tls -a 127.0.0.1
	first=$CTRL
	start_io "$DEV"
	changes_once rotate "$HOST"
	assert_keys "$HOST" "4 4"
	ctl_fails needs_force "still connected" revoke "$HOST"
	read -r line < <(rnvmetctl rotate "$HOST")
	connect_as_printed "$line"
	wait_until compgen -G "/sys/class/nvme/$CTRL/nvme*n1"
	disconnect "$first"
	wait_until status_is '.controllers | length' 1
	changes_once revoke "$HOST"
	assert_keys "$HOST" "2 2"
	finish_io
	assert_undisturbed "$CTRL"
	assert_match "the line" "$line" "$(rnvmetctl export "$DISK" --host "$HOST" --json | jq -r '.hosts[0].tls_key[-12:] | gsub("\\+"; ".")')"
}

test_the_keys_of_a_removed_host_are_revoked() {
	local before
	empty_keyring
	defer empty_keyring
	make_disk
	rnvmetctl export "$DISK" --host "$HOST" --host "$OTHER" --host third --tls
	nvme gen-tls-key --hostnqn stranger --subsysnqn "$NQN" --hmac 1 --identity 1 --insert
	rnvmetctl unexport "$DISK" --host third
	assert_keys third "0 0"
	edit_saved ".subsystems[0].allowed_hosts -= [\"$OTHER\"]"
	rnvmetctl restore
	assert_keys "$OTHER" "0 0"

	# The keys that an administrator has taken out of the file go too.
	before=$(nvme tls-key --export | grep -F "$HOST")
	rm /etc/nvmet/tls-keys.json
	rnvmetctl export "$DISK" --host "$HOST"
	assert_keys "$HOST" "2 2"
	assert_eq "the old keys" "$(nvme tls-key --export | grep -Fx "$before" || true)" ""
	assert_keys stranger "1 0"
}

# The keyring may then have the only copy.
test_keys_in_use_outlast_the_loss_of_their_file() {
	local before
	empty_keyring
	defer empty_keyring
	make_disk
	rnvmetctl export "$DISK" --host "$HOST" --tls
	before=$(nvme tls-key --export)
	echo damaged >/etc/nvmet/tls-keys.json
	rnvmetctl save
	assert_eq "the keyring after save" "$(nvme tls-key --export)" "$before"
	rm /etc/nvmet/tls-keys.json
	rnvmetctl limit "$DISK" --iops 5
	rnvmetctl restore
	assert_eq "the keyring" "$(nvme tls-key --export)" "$before"
	rnvmetctl unexport "$DISK"
	assert_eq "the keyring at the end" "$(nvme tls-key --export)" ""
}

run_tests

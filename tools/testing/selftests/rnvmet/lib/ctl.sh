# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# What the tests of rnvmetctl share.

SAVED=/etc/nvmet/config.json
HOST=${HOST_A[1]}
OTHER=${HOST_B[1]}

after_case() {
	rm -rf /etc/nvmet /run/rnvmetctl /var/lib/nvmet
	reset_state
}

# connect_as_printed LINE [OPTION]...: runs a line that "export" printed, and sets CTRL.
connect_as_printed() {
	local output
	output=$(eval "$1 --hostid ${HOST_A[3]} --nr-io-queues 1 --keep-alive-tmo 60" \
		--reconnect-delay 1 --output-format json "${*:2}")
	[[ $output =~ nvme[0-9]+ ]] || fail "nvme connect named no controller: $output"
	CTRL=${BASH_REMATCH[0]}
	wait_for_state "$CTRL" live
}

# export_with_ctl [OPTION]...: exports a new disk as $NQN, and connects. Sets LINES_PRINTED, DISK,
# CTRL and DEV.
export_with_ctl() {
	make_disk
	LINES_PRINTED=$(rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST" "$@")
	connect_as_printed "${LINES_PRINTED%%$'\n'*}"
	wait_for_namespace 1
}

# Prints the configuration without the help of rnvmetctl.
configfs_contents() {
	find "$CONFIG" -printf '%P %l\n' | sort
	find "$CONFIG" -type f -perm -u=rw -exec grep -H '' {} + | sort
}

assert_target_is_empty() {
	assert_eq "what is left" "$(find "$CONFIG" -mindepth 2)" ""
}

# status_is FILTER TEXT
status_is() {
	[[ $(rnvmetctl status --json | jq -rc "$1") == "$2" ]]
}

# on_nvmet FUNCTION
on_nvmet() {
	swap_target nvmet
	"$1"
}

# ctl_is FILTER TEXT ARGUMENT...: rnvmetctl succeeds, and jq's FILTER makes TEXT of its JSON.
ctl_is() {
	local json
	json=$(rnvmetctl "${@:3}" --json)
	assert_eq "$1 of '${*:3}'" "$(jq -rc "$1" <<<"$json")" "$2"
}

# ctl_fails CODE REGEX ARGUMENT...: rnvmetctl fails with this code, and a message that matches.
ctl_fails() {
	local json
	! json=$(rnvmetctl "${@:3}" --json 2>/dev/null) || fail "'${*:3}' succeeded: $json"
	assert_match "the error of '${*:3}'" "$(jq -r '.error | .code + ": " + .message' <<<"$json")" "^$1: .*$2"
}

# changes_once ARGUMENT...: a dry run foresees the change and makes none, and a repeat has none left.
changes_once() {
	ctl_is .changed true "$@" --dry-run
	ctl_is .changed true "$@"
	ctl_is .changed false "$@"
}

assert_all_is_saved() {
	assert_eq "the steps to the saved file" "$(rnvmetctl restore --dry-run 2>/dev/null)" ""
}

# edit_saved FILTER
edit_saved() {
	jq "$1" $SAVED >"$SCRATCH/edited" && mv "$SCRATCH/edited" $SAVED
}

empty_keyring() {
	keyctl clear %:.nvme
}

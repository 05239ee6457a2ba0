# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# What the tests of rnvmetctl share.

SAVED=/etc/nvmet/config.json
HOST=${HOST_A[1]}

after_case() {
	rm -rf /etc/nvmet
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

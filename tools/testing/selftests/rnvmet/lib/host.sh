# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Drives the Linux host.

HOST_A=(--hostnqn nqn.2026-12.test:host-a --hostid 0a0a0a0a-0000-4000-8000-00000000000a)
HOST_B=(--hostnqn nqn.2026-12.test:host-b --hostid 0b0b0b0b-0000-4000-8000-00000000000b)

# connect PORT NQN [OPTION]...: sets CTRL, to nvme0 for one.
connect() {
	local output patience=(--reconnect-delay "${RECONNECT_DELAY:-1}")
	# A loop controller does not reconnect.
	[[ $RNVMET_TRANSPORT != loop ]] || patience=()
	# Five seconds is the host's default, and a caller's option overrides ours.
	((SLOWNESS == 1)) || patience+=(--keep-alive-tmo $((5 * SLOWNESS)))
	# shellcheck disable=SC2046
	output=$(nvme connect $(transport_host_options "$1") --nqn "$2" \
		--output-format json "${patience[@]}" "${@:3}") || return
	[[ $output =~ nvme[0-9]+ ]] || fail "nvme connect named no controller: $output"
	CTRL=${BASH_REMATCH[0]}
	wait_for_state "$CTRL" live
}

# discover PORT [OPTION]...: prints the log as JSON.
discover() {
	# shellcheck disable=SC2046
	nvme discover $(transport_host_options "$1") --output-format json "${@:2}"
}

# discovered_subsystems PORT [OPTION]...: prints their NQNs, sorted, on one line.
discovered_subsystems() {
	discover "$@" | jq -r '[.records[] | select(.subtype == "nvme subsystem").subnqn] | sort | join(" ")'
}

# disconnect CTRL
disconnect() {
	echo 1 >"/sys/class/nvme/$1/delete_controller"
	wait_until test ! -e "/sys/class/nvme/$1"
}

disconnect_all() {
	local controller
	for controller in /sys/class/nvme/nvme*; do
		# A drive of the guest cannot be deleted.
		[[ -e $controller/delete_controller ]] || continue
		# It may be going away by itself.
		{ echo 1 >"$controller/delete_controller"; } 2>/dev/null || true
		wait_until test ! -e "$controller"
	done
}

# wait_for_state CTRL STATE
wait_for_state() {
	wait_until file_is "/sys/class/nvme/$1/state" "$2"
}

# find_namespace NSID [NQN]: sets DEV to the host's block device and DEV_SYSFS to its directory.
find_namespace() {
	local block
	for block in /sys/class/nvme-subsystem/*/nvme*n*; do
		file_is "${block%/*}/subsysnqn" "${2:-$NQN}" || continue
		if file_is "$block/nsid" "$1" && [[ -b /dev/${block##*/} ]]; then
			DEV=/dev/${block##*/} DEV_SYSFS=/sys/block/${block##*/}
			return 0
		fi
	done
	return 1
}

namespace_is_gone() {
	! find_namespace "$@"
}

# The node appears a moment before it can be opened.
can_open() {
	{ : <"$1"; } 2>/dev/null
}

wait_for_namespace() {
	wait_until find_namespace "$@"
	wait_until can_open "$DEV"
}

# query FILTER NVME-ARGUMENT...: applies jq's FILTER to what nvme-cli prints.
query() {
	nvme "${@:2}" --output-format json | jq -r "$1"
}

# assert_status CODE NVME-ARGUMENT...: the command fails with this status, DNR and More aside.
assert_status() {
	local output
	if output=$(nvme "${@:2}" 2>&1); then
		fail "nvme ${*:2} succeeded"
	fi
	[[ $output =~ NVMe\ status:.*\((0x[0-9a-f]+)\) ]] || fail "nvme ${*:2} got no status: $output"
	(((BASH_REMATCH[1] & 0x7ff) == $1)) || fail "nvme ${*:2} did not get $1: $output"
}

# The host has neither lost this controller nor reset it since it connected.
assert_undisturbed() {
	assert_eq "the state of $1" "$(<"/sys/class/nvme/$1/state")" live
	assert_eq "the count of resets of $1" "$(resets "$1")" 0
}

# In about 2% of resets under load, Linux's FC host handles an aborted command of the old
# association so late that it aborts the new one. A reset still has to succeed in three tries.
reset_controller() {
	local error
	if [[ $RNVMET_TRANSPORT == fc ]]; then
		for _ in 1 2; do
			error=$(nvme reset "/dev/$1" 2>&1) && return
			echo "$error" >&2
			[[ $error == *'Network dropped connection on reset'* ]] || return 1
			wait_for_state "$1" live
		done
	fi
	nvme reset "/dev/$1"
}

# Error recovery counts as a reset.
resets() {
	echo "$(<"/sys/class/nvme/$1/diag/reset_count")"
}

# An idle host may not notice a lost controller until its next Keep Alive.
wait_for_loss() {
	wait_until is_not_live "$1"
}

is_not_live() {
	! file_is "/sys/class/nvme/$1/state" live
}

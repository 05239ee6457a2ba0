# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# What a shell selftest sources. It then defines test_* functions and calls run_tests.

LIB=$(realpath "${BASH_SOURCE[0]%/*}")
CHECKOUT=${LIB%/tools/testing/selftests/rnvmet/lib}
: "${RNVMET_TARGET:=rnvmet}" "${RNVMET_TRANSPORT:=tcp}" "${RNVMET_KERNEL:=stock}"
# Where the modules for the running kernel are, laid out as the checkout is.
BUILD=$CHECKOUT/${RNVMET_BUILD:-.}

# Emptied after each case.
SCRATCH=/tmp/selftest

# shellcheck source=tools/testing/selftests/rnvmet/lib/tap.sh
. "$LIB/tap.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/target.sh
. "$LIB/target.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/host.sh
. "$LIB/host.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/disk.sh
. "$LIB/disk.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/io.sh
. "$LIB/io.sh"

# The hooks that a transport may leave out; transport_tcp.sh describes them all.
transport_add_port() { :; }
transport_end_case() { :; }
transport_cleanup() { :; }
# shellcheck source=tools/testing/selftests/rnvmet/lib/transport_tcp.sh
. "$LIB/transport_$RNVMET_TRANSPORT.sh"

# Removes every controller, the configuration and the disks, and reloads the target if need be.
reset_state() {
	resume_disks
	transport_end_case
	disconnect_all
	clear_target
	assert_no_leak
	remove_stacked_disks
	unmount_scratch
	remove_disks
	[[ ! -e $SCRATCH ]] || rm -rf $SCRATCH
	target_is_as_booted || use-target "$RNVMET_TARGET"
}

before_case() {
	mkdir -p $SCRATCH
	transport_setup
	kernel_log_start
}

after_case() {
	reset_state
}

explain_failure() {
	echo "the kernel's log ends:"
	dmesg | tail -n 25
}

# only_on stock|debug CASE...: on the other kernel these are not cases. Say why where you call it.
only_on() {
	[[ $RNVMET_KERNEL == "$1" ]] || unset -f "${@:2}"
}

# not_over TRANSPORT CASE...: likewise.
not_over() {
	[[ $RNVMET_TRANSPORT != "$1" ]] || unset -f "${@:2}"
}

# resizes_under_the_host CASE...: the Linux host announces a new size while its queue is frozen,
# which lockdep reports, whatever the target.
resizes_under_the_host() {
	only_on stock "$@"
}

# export_and_connect [PATH] [NAME=VALUE]... [OPTION]...: export_disk with the attributes, and connect
# with the options. Sets CTRL and DEV. Without a path it makes a disk, and sets DISK too.
export_and_connect() {
	local path settings=()
	if [[ ${1:-} == /* ]]; then
		path=$1
		shift
	else
		make_disk
		path=$DISK
	fi
	while [[ ${1:-} == [a-z]*=* ]]; do
		settings+=("$1")
		shift
	done
	export_disk "$path" "${settings[@]}"
	connect 1 "$NQN" "$@"
	wait_for_namespace 1
}

# kernel_log prints what was logged since kernel_log_start, with which each case begins.
kernel_log_start() {
	KERNEL_LOG_MARK="selftest: mark $SRANDOM"
	echo "<7>$KERNEL_LOG_MARK" >/dev/kmsg
}

kernel_log() {
	dmesg --notime "$@" | sed "0,/^$KERNEL_LOG_MARK\$/d"
}

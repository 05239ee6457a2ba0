#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What tools/vm/run, the Makefile and the selftest runner promise.
#
# selftest-guest: no

. "$(dirname "$0")/lib/tap.sh"
cd "$(dirname "$0")/../../../../.." || exit

RUN=(tools/vm/run --no-build --timeout 400)
WAIT_SECONDS=400

before_case() {
	SCRATCH=$(mktemp -d "/tmp/tools test,XXXXXX")
	defer rm -rf "$SCRATCH"
}

free_port() {
	python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'
}

# assert_exit STATUS COMMAND...: keeps its output in $SCRATCH/out and $SCRATCH/err.
assert_exit() {
	local status=0
	"${@:2}" >"$SCRATCH/out" 2>"$SCRATCH/err" || status=$?
	((status == $1)) || fail "'${*:2}' ended with $status, not $1: $(cat "$SCRATCH"/{out,err})"
}

in_the_guest() {
	set -e
	printf '<%s>' "$@"
	echo to stderr >/dev/stderr
	type bash nvme fio ip lsblk fincore keyctl tlshd dmsetup python3 jq >/dev/null
	test -d /sys/kernel/config -a -d /sys/kernel/debug/block -a -e /dev/fd/1 -a -w /tmp
	test ! -e /sys/kernel/config/nvmet -a "$(nproc)" -ge 2
	udevadm control --ping
	modprobe brd
	ip link add fabric type dummy
	udevadm settle
	# 1 is the kernel's random MAC address, 3 one that udev put in its place.
	grep -qx 1 /sys/class/net/fabric/addr_assign_type
	echo from the guest >/share/question
	until [[ -e /share/answer ]]; do sleep 0.2; done
	sleep 600 &
	seq 30000
	exit "$(</share/answer)"
}

test_run_passes_arguments_output_files_and_status() {
	local arguments=('a b' '' "it's" $'new\nline' '$*' --target "\\") expected status=0
	expected=$(printf '<%s>' "${arguments[@]}")
	"${RUN[@]}" --target none --share "$SCRATCH" -- \
		bash -c "$(declare -f in_the_guest); in_the_guest \"\$@\"" - "${arguments[@]}" \
		>"$SCRATCH/out" 2>"$SCRATCH/err" &
	defer cat "$SCRATCH/err"
	wait_until file_is "$SCRATCH/question" "from the guest"
	# The command is still running, so its output is streamed.
	wait_until grep -q -- --target "$SCRATCH/out"
	echo 42 >"$SCRATCH/draft"
	mv "$SCRATCH"/{draft,answer}
	wait $! || status=$?
	assert_eq "the status" $status 42
	cmp "$SCRATCH/out" <(printf %s "$expected" && seq 30000)
	assert_eq "standard error" "$(<"$SCRATCH/err")" "to stderr"
}

test_run_fails_on_a_kernel_warning_that_was_cleared() {
	assert_exit 125 "${RUN[@]}" --target none -- sh -c 'echo "<4>WARNING: a drill" >/dev/kmsg; dmesg -C'
	grep -q 'WARNING: a drill' "$SCRATCH/err"
}

test_run_ends_a_guest_at_its_time_out() {
	assert_exit 124 "${RUN[@]}" --target none --timeout 2 -- sleep 600
	grep -q 'ended after 2 seconds' "$SCRATCH/err"
}

test_run_refuses_bad_arguments() {
	assert_fails 'no command' "${RUN[@]}" --
	assert_fails 'rnvmet, nvmet or none' "${RUN[@]}" --target spdk -- true
	assert_fails 'not a directory' "${RUN[@]}" --share "$SCRATCH/absent" -- true
	assert_fails HOSTPORT "${RUN[@]}" --forward 4420 -- true
	assert_fails HOSTPORT "${RUN[@]}" --forward 70000:1 -- true
	assert_fails seconds "${RUN[@]}" --timeout soon -- true
	assert_fails 'unknown option' "${RUN[@]}" --frobnicate 1 -- true
}

nothing_listens_on() {
	[[ -z $(ss -Hltn sport "$1") ]]
}

test_serve_answers_on_loopback_until_it_is_ended() {
	local port connection
	port=$(free_port)
	assert_fails 'name a disk' make serve
	assert_fails 'no file or block device' make serve DISK="$SCRATCH/disk"
	truncate -s 16M "$SCRATCH/disk"
	tools/vm/serve "$SCRATCH/disk" "$port" >"$SCRATCH/out" &
	wait_until grep -q 'nvme connect' "$SCRATCH/out"
	assert_match "the listener" "$(ss -Hltn sport "$port")" " 127.0.0.1:$port "

	exec {connection}<>"/dev/tcp/127.0.0.1/$port"
	{ printf '\x00\x00\x80\x00\x80\x00\x00\x00' && head -c 120 /dev/zero; } >&$connection
	assert_eq "the answer to an ICReq" "$(timeout 100 od -An -tx1 -N8 <&$connection)" \
		" 01 00 80 00 80 00 00 00"
	kill $!
	wait_until nothing_listens_on "$port"
}

test_make_names_what_is_wrong_with_a_kernel_tree() {
	local config=$SCRATCH/include/config/auto.conf
	assert_fails 'not a prepared kernel tree' make KDIR="$SCRATCH"
	mkdir -p "$SCRATCH/include/config"
	touch "$SCRATCH/Makefile"
	grep -v '^CONFIG_RUST=' "$KDIR/include/config/auto.conf" >"$config"
	assert_fails 'without CONFIG_RUST' make KDIR="$SCRATCH"
	# Debian's own headers are such a case.
	assert_fails 'lacks the kernel.s Rust metadata' make KDIR="/usr/src/linux-headers-$KERNELRELEASE"
	ln -s "$KDIR/rust" "$SCRATCH/rust"
	sed 's/=rustc 1\./=rustc 0./' "$KDIR/include/config/auto.conf" >"$config"
	assert_fails "rustc does not match.*kernel's: rustc 0.*found: +rustc 1" make KDIR="$SCRATCH"
	assert_fails 'no working absent' make RUSTC=absent
	assert_fails 'no working absent' make BINDGEN=absent
}

test_modules_install() {
	local root
	root=$(mktemp -d)
	defer rm -rf "$root"
	make modules_install INSTALL_MOD_PATH="$root"
	assert_eq "the installed module" "$(modinfo -F name "$root/lib/modules/$KERNELRELEASE"/updates/rnvmet.ko*)" rnvmet
}

# report TAP [TROUBLE]
report() {
	PYTHONPATH=tools/testing/selftests/rnvmet/runner python3 -c '
import sys, report
run = report.Report(1)
run.add("program", *sys.argv[1:])
run.finish()' "$(printf %b "$1")" "${@:2}"
}

totals() {
	report "$@" | tail -n 1
}

test_the_runner_ends_with_the_reason_for_each_failure() {
	local tap="1..2\n# slow\nok 1 a\n# no disk\n# the kernel's log ends:\n# noise\nnot ok 2 b"
	assert_eq "the end" "$(report "$tap" | sed -n '/FAILED/,$p')" \
		$'# FAILED program: 2 b\n# # no disk\n1 passed, 1 failed'
}

test_the_runner_counts_only_clean_passes() {
	assert_eq "a good program" "$(totals '1..2\nok 1 a\nok 2 b')" "2 passed, 0 failed"
	assert_eq "a failure" "$(totals '1..2\nok 1 a\nnot ok 2 b' 'exit status 1')" "1 passed, 1 failed"
	assert_eq "a skip" "$(totals '1..2\nok 1 a\nok 2 b # SKIP')" "1 passed, 1 failed"
	assert_eq "a short run" "$(totals '1..2\nok 1 a')" "1 passed, 1 failed"
	assert_eq "an empty plan" "$(totals '1..0')" "0 passed, 1 failed"
	assert_eq "a bad ending" "$(totals '1..1\nok 1 a' 'timed out')" "1 passed, 1 failed"
}

test_each_job_is_in_make_test_or_in_make_test_long() {
	local run=tools/testing/selftests/rnvmet/run
	diff <($run --list '*' | sort) <({ $run --list && $run --list --long; } | sort -u)
	assert_eq "the jobs of a program's file" "$($run --list io.sh | xargs)" "io:fc io:loop io:rdma io:tcp"
}

test_a_terminated_runner_ends_its_guest() {
	local runner guest
	tools/testing/selftests/rnvmet/run --no-build module >"$SCRATCH/out" &
	runner=$!
	wait_until pgrep --parent $runner --full tools/vm/run
	guest=$(pgrep --parent $runner --full tools/vm/run)
	kill $runner
	assert_exit 143 wait $runner
	[[ ! -e /proc/$guest ]] || fail "the guest still runs"
}

run_tests

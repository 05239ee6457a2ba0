#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The debug kernel finds faults in Rust code, and each kind of report fails a run.
#
# selftest-guest: no
# selftest-kernel: debug
# selftest-module: faulty

# shellcheck source=tools/testing/selftests/rnvmet/lib/tap.sh
. "$(dirname "$0")/lib/tap.sh"
cd "$(dirname "$0")/../../../../.." || exit

SCRATCH=$(mktemp -d)
trap 'rm -rf "$SCRATCH"' EXIT

test_faults_fail_the_run() {
	local status=0
	tools/vm/run --kernel debug --no-build --target none --kernel-log "$SCRATCH/log" -- sh -c \
		"insmod $RNVMET_BUILD/tools/testing/selftests/rnvmet/faulty/faulty.ko && { scan-leaks || echo leaks; }" \
		>"$SCRATCH/output" || status=$?
	assert_eq "the status" $status 125
}

# assert_reported REGEX: a line that would have failed the run on its own matches.
assert_reported() {
	assert_match "the list of faults" "$(grep -aE -f tools/vm/kernel-faults "$SCRATCH/log")" "$1"
}

test_lock_inversion() {
	assert_reported 'possible circular locking dependency'
}

test_sleep_in_atomic_context() {
	assert_reported 'sleeping function called from invalid context'
	assert_match "the log" "$(<"$SCRATCH/log")" 'invalid context.*name: insmod'
}

test_use_after_free() {
	assert_reported 'KASAN: slab-use-after-free in [^ ]*faulty'
}

test_warning() {
	assert_reported 'WARNING: [^ ]*faulty.rs'
}

test_leak() {
	assert_reported 'kmemleak: [1-8] new suspected memory leaks'
	assert_match "the output of the scan" "$(<"$SCRATCH/output")" 'unreferenced object.*5a 5a 5a.*leaks$'
}

test_each_crate_of_rnvmet_is_instrumented() {
	local crate
	for crate in drivers/nvme/rnvmet/rnvmet rust/kernel_ext/lib rust/nvme_proto/src/lib; do
		assert_match "what $crate.o calls" "$(nm -u "$RNVMET_BUILD/$crate.o")" __asan_report_load
	done
}

run_tests

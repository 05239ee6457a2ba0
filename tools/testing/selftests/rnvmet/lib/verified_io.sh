# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Runs verified_io.py in the background. Source it after lib.sh.

LOAD_KIB=2048
: "${LOAD:=$SCRATCH/load}"

# start_load DEVICE [PAUSE]: its first $LOAD_KIB must be zeroes. Each of the threads waits PAUSE
# seconds between its commands.
start_load() {
	rm -rf "$LOAD"
	mkdir -p "$LOAD"
	python3 -S "$LIB/verified_io.py" run "$1" "$LOAD" "${2:-0}" &
	load_pid=$!
	wait_until test -s "$LOAD/progress"
}

# load_count successes|errors
load_count() {
	local successes errors
	read -r successes errors <"$LOAD/progress"
	[[ $1 == errors ]] && echo "$errors" || echo "$successes"
}

load_count_reaches() {
	kill -0 "$load_pid" || fail "the load has ended"
	(($(load_count "$1") >= $2))
}

# await_load successes|errors COUNT: returns after so many more, however long that takes.
await_load() {
	local count goal
	count=$(load_count "$1")
	goal=$((count + $2))
	while ((count < goal)); do
		pause 0.1
		wait_until load_count_reaches "$1" $((count + 1))
		count=$(load_count "$1")
	done
}

load_has_ended() {
	! kill -0 "$load_pid" 2>/dev/null
}

# stop_load [REGEX]: it has read no wrong data, and the names of its errors match; none by default.
stop_load() {
	kill "$load_pid" || true
	wait_until load_has_ended
	wait "$load_pid" || fail "the load read wrong data"
	assert_match "the list of the load's errors" "$(<"$LOAD/errors")" "^(${1:-})\$"
}

# assert_nothing_lost PATH...: each holds all that the load saw acknowledged.
assert_nothing_lost() {
	local path
	for path; do
		read_direct "$path" $LOAD_KIB | python3 -S "$LIB/verified_io.py" check "$LOAD" ||
			fail "$path does not hold what was acknowledged"
	done
}

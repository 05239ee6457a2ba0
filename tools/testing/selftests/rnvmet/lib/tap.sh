# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Runs test_* functions as TAP cases, and gives them their assertions.

# By how much deadlines and Keep Alive times are stretched, for a slow kernel.
SLOWNESS=${RNVMET_SLOWNESS:-1}

before_case() { :; }
after_case() { :; }
explain_failure() { :; }

# Ends the case, and names the lines that led here.
fail() {
	local frame
	echo "$*"
	for ((frame = 1; frame < ${#FUNCNAME[@]}; frame++)); do
		[[ ${FUNCNAME[frame]} != run_strictly ]] || break
		echo "  in ${FUNCNAME[frame]}, ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]}"
	done
	exit 1
} >&2

# assert_eq WHAT ACTUAL EXPECTED
assert_eq() {
	[[ $2 == "$3" ]] || fail "$1 is '$2', not '$3'"
}

# assert_match WHAT ACTUAL REGEX
assert_match() {
	[[ $2 =~ $3 ]] || fail "$1 is '$2', which does not match '$3'"
}

# assert_that 'ARITHMETIC'
assert_that() {
	(($1)) || fail "not true: $1"
}

# assert_fails REGEX COMMAND...: it fails, and says something that matches.
assert_fails() {
	local output
	if output=$("${@:2}" 2>&1); then
		fail "'${*:2}' succeeded: $output"
	fi
	assert_match "the complaint of '${*:2}'" "$output" "$1"
}

# wait_until COMMAND...: the deadline only ends a hang, so it is far off.
wait_until() {
	local deadline=$((SECONDS + ${WAIT_SECONDS:-90} * SLOWNESS))
	until "$@"; do
		((SECONDS < deadline)) || fail "gave up waiting for: $*"
		pause 0.2
	done
}

# sleep, without the cost of a new process under emulation.
exec {never_ready}<> <(:)
pause() {
	read -r -t "$1" -u "$never_ready" || true
}

# file_is FILE TEXT
file_is() {
	local text
	{ read -r text <"$1" || true; } 2>/dev/null
	[[ -e $1 && ${text:-} == "$2" ]]
}

# defer COMMAND...: runs when the case ends, however it ends; the latest first.
defer() {
	deferred="${*@Q}; $deferred"
}

end_case() {
	local job
	trap - ERR
	set +e
	for job in $(jobs -p); do
		kill "$job" 2>/dev/null
	done
	eval "$deferred"
}

# Runs each function in turn, and ends at any command that fails. Never call this from a
# condition: bash would ignore the failures.
run_strictly() (
	deferred=''
	set -eEuo pipefail
	shopt -s inherit_errexit
	trap 'fail "status $? from: $BASH_COMMAND"' ERR
	trap end_case EXIT
	for step; do
		"$step"
	done
)

cases_in_order() (
	shopt -s extdebug
	for name in $(compgen -A function test_); do
		[[ ! $name =~ ${RNVMET_CASES:-.} || $name =~ ${RNVMET_EXCLUDED:-^$} ]] || declare -F "$name"
	done | sort -k 2n | cut -d ' ' -f 1
)

run_tests() {
	local cases name number=0 failed=0 status log started
	mapfile -t cases < <(cases_in_order)
	log=$(mktemp)
	echo "TAP version 13"
	echo "1..${#cases[@]}"
	for name in "${cases[@]}"; do
		started=$SECONDS
		run_strictly before_case "$name" &>"$log"
		status=$?
		((status == 0)) || explain_failure &>>"$log"
		run_strictly after_case &>>"$log"
		((status |= $?))
		if ((status)); then
			sed 's/^/# /' "$log"
			printf 'not '
			failed=1
		fi
		echo "ok $((++number)) ${name#test_} # $((SECONDS - started)) s"
	done
	rm "$log"
	return $failed
}

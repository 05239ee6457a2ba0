#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What each release in tools/testing/releases wrote is still restored, and what it had is still
# there. The native tests of rnvmetctl and nvme_proto check the parts that need no kernel.
#
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/release.sh
. "$LIB/release.sh"

CONFLICT=0x83

# assert_kept FILE COMMAND...: it prints every line of the file, and may print more.
assert_kept() {
	"${@:2}" >"$SCRATCH/now"
	[[ -s $1 ]] || fail "$1 is empty"
	! grep -vxFf "$SCRATCH/now" "$1" || fail "the lines above, of ${1##*/}, are gone"
}

# check_release FOLDER
check_release() {
	local list
	start_tlshd
	defer forget_release
	make_released_disks
	cp "$1/reservation" "$RELEASED_FILES"
	install -D -m 600 -t /etc/nvmet "$1"/{config,tls-keys}.json
	# The release's mask names a host that is not allowed.
	assert_eq "what restore says" "$({ rnvmetctl restore 2>&1 || echo it fails; } | sed '/2.device_hosts: .*:host-c is not an allowed host/d')" ""
	assert_kept "$1/keyring" nvme tls-key --export

	connect_as_printed "$(<"$1/connect")"
	wait_for_namespace 1 "$RELEASED_NQN"
	assert_kept "$1/reservation.txt" show_reservation
	assert_status $CONFLICT flush "$DEV"

	for list in "${RELEASED_LISTS[@]}"; do
		assert_kept "$1/$list" "list_$list"
	done
}

for folder in "$CHECKOUT"/tools/testing/releases/*/; do
	version=$(basename "$folder")
	eval "test_release_${version//./_}() { check_release ${folder@Q}; }"
done

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The line that rnvmetctl prints works on the other transports too.
#
# selftest-transports: rdma fc
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"

test_export_with_authentication() {
	local address
	transport_add_port 1
	[[ $(transport_address 1) =~ addr_traddr=([^ ]+) ]]
	address=${BASH_REMATCH[1]}
	[[ ! $(transport_host_options 1) =~ --host-traddr\ ([^ ]+) ]] || export HOST_TRADDR=${BASH_REMATCH[1]}
	export_with_ctl --transport "$RNVMET_TRANSPORT" --address "$address" --auth
	round_trip "$DEV" "$DISK"
	assert_eq "the steps to the saved file" "$(rnvmetctl restore --dry-run)" ""
	disconnect "$CTRL"
	rnvmetctl unexport "$DISK"
	assert_target_is_empty
}

run_tests

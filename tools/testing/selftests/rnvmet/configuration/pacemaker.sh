#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Pacemaker's stock resource agents for nvmet, called as Pacemaker calls them.

. "$(dirname "$0")/lib/lib.sh"

NOT_RUNNING=7
UUID=5c0ffee0-0000-4000-8000-000000000001

# agent KIND ACTION: prints its exit status.
agent() {
	OCF_ROOT=/usr/lib/ocf OCF_RESOURCE_INSTANCE=test OCF_RESKEY_nqn=$NQN OCF_RESKEY_nqns=$NQN \
		OCF_RESKEY_serial=pacemaker OCF_RESKEY_namespace_id=1 OCF_RESKEY_backing_path=$DISK \
		OCF_RESKEY_uuid=$UUID OCF_RESKEY_nguid=$UUID OCF_RESKEY_port_id=1 OCF_RESKEY_type=tcp \
		OCF_RESKEY_addr=127.0.0.1 OCF_RESKEY_svcid=4420 OCF_RESKEY_addr_fam=ipv4 \
		"/usr/lib/ocf/resource.d/heartbeat/nvmet-$1" "$2" >&2 && echo 0 || echo $?
}

start_all() {
	local kind
	for kind in subsystem namespace port; do
		assert_eq "monitor of $kind" "$(agent $kind monitor)" $NOT_RUNNING
		assert_eq "start of $kind" "$(agent $kind start)" 0
		assert_eq "monitor of $kind" "$(agent $kind monitor)" 0
	done
}

stop_all() {
	local kind
	for kind in port namespace subsystem; do
		assert_eq "stop of $kind" "$(agent $kind stop)" 0
		assert_eq "monitor of $kind" "$(agent $kind monitor)" $NOT_RUNNING
	done
}

test_an_export_is_started_monitored_stopped_and_started_under_its_host() {
	make_disk
	start_all
	connect 1 "$NQN" --traddr 127.0.0.1 --trsvcid 4420
	wait_for_namespace 1
	assert_eq "the UUID" "$(<"$DEV_SYSFS/uuid")" $UUID
	echo moved | dd of="$DEV" bs=4K conv=sync oflag=direct status=none
	stop_all
	wait_for_state "$CTRL" connecting
	start_all
	wait_for_state "$CTRL" live
	assert_eq "the data" "$(dd if="$DEV" bs=4K count=1 iflag=direct status=none | head -n1)" moved
}

run_tests

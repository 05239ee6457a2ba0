#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each way in which a command can carry data, and the controller's life, on every transport.
#
# selftest-transports: all

. "$(dirname "$0")/lib/lib.sh"

test_identify_shows_the_configuration() {
	local uuid=01234567-89ab-4def-8123-456789abcdef nguid=fedcba98-7654-3210-fedc-ba9876543210
	make_disk
	add_subsystem "$NQN" attr_serial=SERIAL7 "attr_model=A model" attr_firmware=fw1 attr_qid_max=1 \
		attr_cntlid_max=200 attr_cntlid_min=100
	add_namespace "$NQN" 5 "$DISK" device_uuid=$uuid device_nguid=$nguid
	add_port 65535
	link_subsystem 65535 "$NQN"
	connect 65535 "$NQN"
	wait_for_namespace 5
	assert_eq "the identity" \
		"$(query '[.sn, .mn, .fr | sub(" +$"; "")] + [.cntlid, .subnqn] | join(",")' id-ctrl "/dev/$CTRL")" \
		"SERIAL7,A model,fw1,100,$NQN"
	assert_eq "the number of queues" "$(<"/sys/class/nvme/$CTRL/queue_count")" 2
	assert_eq "the UUID" "$(<"$DEV_SYSFS/uuid")" $uuid
	assert_eq "the NGUID" "$(<"$DEV_SYSFS/nguid")" $nguid
	assert_eq "the port ID" "$(discover 65535 | jq '[.records[].portid] | unique[]')" 65535
}

test_nvme_cli_reads_the_effects_of_each_command_set_it_knows() {
	export_and_connect
	assert_eq "the command sets with Write" "$(nvme effects-log "/dev/$CTRL" | grep -c '^IOCS1 ')" 2
}

test_the_health_log_raises_no_alarm() {
	export_and_connect
	assert_eq "the warning, the spare and its threshold" \
		"$(query '[.critical_warning, .avail_spare, .spare_thresh] | join(" ")' smart-log "/dev/$CTRL")" "0 100 10"
}

test_transfers_have_a_limit() {
	local mdts=10
	[[ $RNVMET_TRANSPORT != rdma ]] || mdts=8
	export_and_connect
	assert_eq MDTS "$(query .mdts id-ctrl "/dev/$CTRL")" $mdts
}

test_flush_fua_zeroes_and_deallocate() {
	make_disk cache_size=8
	export_and_connect "$DISK"
	write_blocks "$DEV" 0 256 --force-unit-access
	nvme write-zeroes "$DEV" --start-block 8 --block-count 7
	nvme dsm "$DEV" --ad --slbs 64,256,504 --blocks 16,128,8
	nvme flush "$DEV"
	for range in 4+4 32+8 128+64 252+4; do
		dd if=/dev/zero of="$SCRATCH/data" bs=1K seek=${range%+*} count=${range#*+} conv=notrunc status=none
	done
	assert_holds "$DEV" 256
	cut_power "$DISK"
	assert_holds "$DISK" 256
}

test_failed_commands_leave_the_queue_working() {
	export_and_connect --nr-io-queues 1
	assert_status 0x80 read "$DEV" --start-block 32768 --data-size 512 --data /dev/null
	assert_status 0x80 write "$DEV" --start-block 32767 --block-count 1 --data-size 1024 --data /dev/urandom
	assert_status 0x80 write "$DEV" --start-block 32767 --block-count 255 --data-size 131072 --data /dev/urandom
	assert_zeroes "$DISK" 4 16380
	round_trip "$DEV" "$DISK"
	assert_undisturbed "$CTRL"
}

test_no_data_in_capsules() {
	export_and_connect param_inline_data_size=0
	assert_eq IOCCSZ "$(query .ioccsz id-ctrl "/dev/$CTRL")" 4
	round_trip "$DEV" "$DISK" 4
}

test_only_allowed_hosts_connect() {
	make_disk
	export_disk "$DISK" attr_allow_any_host=0
	assert_fails . connect 1 "$NQN" "${HOST_A[@]}"
	allow_host "$NQN" "${HOST_A[1]}"
	assert_fails . connect 1 "$NQN" "${HOST_B[@]}"
	assert_match "the host's log" "$(kernel_log)" "is not allowed, hostnqn: ${HOST_B[1]}"
	assert_fails . connect 1 "$NQN-unknown" "${HOST_A[@]}"
	connect 1 "$NQN" "${HOST_A[@]}"
	disconnect "$CTRL"
	rm "$SUBSYSTEM/allowed_hosts/${HOST_A[1]}"
	assert_fails . connect 1 "$NQN" "${HOST_A[@]}"
}

test_discovery_leads_to_the_subsystem() {
	local expected
	make_disk
	export_disk "$DISK"
	expected=$(cat "$CONFIG"/ports/1/addr_{trtype,traddr})
	assert_eq "the transport and address" \
		"$(discover 1 | jq -r ".records[] | select(.subnqn == \"$NQN\") | .trtype, .traddr")" "$expected"
	# shellcheck disable=SC2046
	nvme connect-all $(transport_host_options 1)
	wait_for_namespace 1
	round_trip "$DEV" "$DISK" 4
}

run_tests

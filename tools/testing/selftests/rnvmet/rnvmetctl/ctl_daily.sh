#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The commands of rnvmetctl for daily work, as people and programs use them.
#
# selftest-timeout: 900
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"

# Exports a disk on 127.0.0.1 and 127.0.0.2, and sets PATHS to the two controllers.
export_on_two_paths() {
	export_with_ctl -a 127.0.0.1 -a 127.0.0.2
	PATHS=("$CTRL")
	connect_as_printed "${LINES_PRINTED#*$'\n'}"
	PATHS+=("$CTRL")
}

test_one_host_or_one_path_is_removed() {
	export_on_two_paths
	rnvmetctl export "$DISK" --host "$OTHER"
	rnvmetctl limit "$DISK" --host "$OTHER" --iops 1K
	connect 1 "$NQN" "${HOST_B[@]}" --nr-io-queues 1
	changes_once unexport "$DISK" --host "$OTHER" --missing-ok
	status_is '[.controllers[].host, .subsystems[].hosts[].nqn] | unique[]' "$HOST"
	ctl_fails not_found "not exported to $OTHER" unexport "$DISK" --host "$OTHER"
	changes_once unexport "$DISK" --address 127.0.0.2 --missing-ok
	wait_until status_is '[.controllers[].port, .ports[].id]' '[1,1]'
	round_trip "$DEV" "$DISK"
	assert_undisturbed "${PATHS[0]}"
	assert_all_is_saved

	make_file
	rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST"
	ctl_fails ambiguous "every namespace of $NQN" unexport "$DISK" --host "$HOST"
}

test_addresses_can_follow_a_default_export() {
	export_with_ctl
	connect_as_printed "$(rnvmetctl export "$DISK" --host "$HOST" -a 127.0.0.2)"
	ctl_fails conflict "serves every address" unexport "$DISK" -a 127.0.0.2 --missing-ok
	make_disk
	connect_as_printed "$(rnvmetctl export "$DISK" --nqn other --host "$HOST" -a 127.0.0.2)"
	status_is '[.ports[] | [.address, .service, .subsystems[]]]' "[[\"0.0.0.0\",\"4420\",\"$NQN\"],[\"127.0.0.2\",\"4421\",\"other\"]]"
}

test_limits_and_masks() {
	export_with_ctl --host "$OTHER"
	changes_once limit "$DISK" --iops 20K --bandwidth 100M
	rnvmetctl limit "$NQN" --host "$OTHER" --bandwidth 1Mi
	rnvmetctl limit "$NQN" --host "$HOST" --iops 500
	assert_match "the status" "$(rnvmetctl status)" "512  20K IOPS 100MB/s.*$HOST +none +no +500 IOPS"
	rnvmetctl limit "$NQN" --host "$HOST" --iops none
	ctl_is .limit '{"bandwidth":100000000,"iops":0}' limit "$DISK" --iops none
	assert_eq "the limits of the hosts" "$(<"$SUBSYSTEM/attr_host_limits")" "$OTHER=0/1048576"
	ctl_fails not_found "not exported to typo" limit "$DISK" --host typo --iops 5
	ctl_fails usage "not a rate" limit "$DISK" --iops 5x

	ctl_fails not_found "not exported to typo" mask "$DISK" --host typo
	changes_once mask "$DISK" --host "$OTHER"
	wait_until namespace_is_gone 1
	assert_all_is_saved
	rnvmetctl export "$DISK" --host "$HOST"
	wait_for_namespace 1
	ctl_is .mask '[]' mask "$DISK" --no-host
	wait_until namespace_is_gone 1
	ctl_is .mask null mask "$DISK" --all-hosts
	wait_for_namespace 1
	assert_undisturbed "$CTRL"
}

top_shows_the_wait() {
	local row=' [0-9]{2,}ms +[0-9]+ms +[0-9]+ +0 +[0-9]+[um]s +[1-9][0-9]* +[0-9]{2,}ms  '
	rnvmetctl top --interval 1 --count 1 | grep -E "$row$HOST"
}

test_top_shows_a_host_that_is_held_back() {
	export_with_ctl
	rnvmetctl limit "$DISK" --host "$HOST" --iops 20
	"${FIO[@]}" --name=held --filename="$DEV" --rw=randwrite --iodepth=16 --time_based --runtime=5m >/dev/null &
	wait_until top_shows_the_wait
	kill $!
}

path_is() {
	[[ $(cat "/sys/class/nvme/$1"/nvme*/ana_state) == "$2" ]]
}

test_a_path_is_drained_under_io_and_resumed() {
	export_on_two_paths
	set_attrs "$CONFIG/ports/2/ana_groups/1" ana_state=non-optimized
	rnvmetctl save
	start_io "$DEV"
	changes_once drain 127.0.0.1
	wait_until path_is "${PATHS[0]}" inaccessible
	wait_for_io
	ctl_fails needs_force "last path of host $HOST" drain 127.0.0.2
	rnvmetctl restore
	edit_saved 'del(.ports[].param.drained)'
	rnvmetctl restore
	assert_match "the status" "$(rnvmetctl status)" "127.0.0.1 .* drained +1=inaccessible"
	changes_once resume 127.0.0.1
	wait_until path_is "${PATHS[0]}" optimized
	finish_io
	assert_undisturbed "${PATHS[0]}"
	ctl_fails not_found "no port" drain 127.0.0.3
}

test_drain_waits_for_the_disk() {
	local reader
	make_suspendable_disk
	connect_as_printed "$(rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST" -a 127.0.0.1)"
	wait_for_namespace 1
	suspend_disk "$DISK"
	read_direct "$DEV" 4 >/dev/null &
	reader=$!
	wait_until grep -q '^in_flight [1-9]' "$CONFIG/ports/1/stats"
	ctl_fails timeout "disks still have" drain 127.0.0.1 --force --timeout 0.5
	resume_disk "$DISK"
	ctl_is .changed false drain 127.0.0.1
	rnvmetctl resume 127.0.0.1
	wait $reader
}

test_a_reservation_of_a_host_that_is_gone_is_cleared() {
	local holder shown='.namespaces[] | [.type, (.registrants[] | [.key, .holder, .host])]'
	export_with_ctl --host "$OTHER" --reservations
	nvme resv-register "/dev/$CTRL" -n 1 --nrkey 10 --cptpl 3
	holder=$CTRL
	connect 1 "$NQN" "${HOST_B[@]}" --nr-io-queues 1
	nvme disconnect -d "$holder"
	wait_for_namespace 1
	nvme resv-register "$DEV" --nrkey 11 --cptpl 3
	nvme resv-acquire "$DEV" --crkey 11 --rtype 2
	ctl_is "$shown" "[\"exclusive_access\",[\"0xa\",false,null],[\"0xb\",true,\"$OTHER\"]]" reservations
	ctl_fails needs_force "$OTHER holds the reservation" reservations "$DISK" --clear
	disconnect "$CTRL"

	connect_as_printed "${LINES_PRINTED%%$'\n'*}"
	wait_for_namespace 1
	assert_fails . write_random "$DEV" 4
	assert_match "the table" "$(rnvmetctl reservations "$DISK")" "exclusive_access +0xb +${HOST_B[3]} +- "
	changes_once reservations "$DISK" --clear
	round_trip "$DEV" "$DISK"
	rnvmetctl clear
	rnvmetctl restore
	ctl_is '.namespaces[] | [.type, .registrants[].key]' '[null,"0xa"]' reservations
	rnvmetctl unexport "$DISK"
	assert_eq "the state files" "$(find /var/lib/nvmet -type f)" ""
}

test_an_export_takes_the_users_identity() {
	local uuid=3b1f6a0e-52c7-4d18-9e44-7a0c5d2f81b6 options
	make_file
	options=(--nqn "$NQN" --host "$HOST" --nsid 7 --uuid "$uuid" --block-size 512)
	ctl_is '[.dry_run, .nsid]' '[true,7]' export "$DISK" "${options[@]}" --auth --tls --reservations --dry-run
	assert_target_is_empty
	[[ ! -e /etc/nvmet && ! -e /var/lib/nvmet ]]
	connect_as_printed "$(rnvmetctl export "$DISK" "${options[@]}" --json | jq -r '.connect[0]')"
	wait_for_namespace 7
	assert_eq "the identity" "$(cat "$DEV_SYSFS"/{uuid,nguid,queue/logical_block_size} | xargs)" "$uuid $uuid 512"
	ctl_is .changed false export "$DISK" "${options[@]}"
	ctl_fails conflict device_block_size export "$DISK" --host "$HOST" --block-size 4096
	make_file
	ctl_fails conflict "has the UUID" export "$DISK" --host "$HOST" --uuid $uuid
	assert_match "the warning" "$(rnvmetctl export "$DISK" --host node1 2>&1)" '"node1" is not an NQN'
}

# volume STEP [ARGUMENT]: takes a step of the sample twice, and prints the JSON of the first time.
volume() {
	VOLUMES=$SCRATCH "$CHECKOUT/samples/volume-life.sh" "$1" db "${@:2}"
	VOLUMES=$SCRATCH "$CHECKOUT/samples/volume-life.sh" "$1" db "${@:2}" | jq -e '.changed != true' >&2
}

test_a_script_sees_a_volume_through_its_life() {
	local json
	volume create 8M
	json=$(volume attach "$HOST")
	connect_as_printed "$(jq -r '.connect[0]' <<<"$json")"
	wait_for_namespace "$(jq .nsid <<<"$json")" "$(jq -r .nqn <<<"$json")"
	assert_eq "the UUID and the secret" "$(jq -r '.uuid, .hosts[0].dhchap_secret' <<<"$json")" \
		"$(cat "$DEV_SYSFS/uuid" "/sys/class/nvme/$CTRL/dhchap_secret")"
	round_trip "$DEV" "$SCRATCH/db.img"
	volume limit 100M
	volume grow 16M
	wait_until file_is "$DEV_SYSFS/size" 32768
	assert_eq "the volume" "$(volume show | jq -c '.namespaces[] | [.size, .limit.bandwidth]')" "[16777216,100000000]"
	truncate -s 4M "$SCRATCH/db.img"
	ctl_fails needs_force "has shrunk" resize "$SCRATCH/db.img"
	volume detach "$HOST"
	status_is .controllers '[]'
	volume delete
	assert_target_is_empty
}

test_the_other_commands_report_their_changes_too() {
	make_file
	rnvmetctl export "$DISK" --host "$HOST" -a 127.0.0.1 --no-save
	changes_once save
	changes_once announce
	changes_once announce --off
	ctl_is '.steps | length' 1 kickstart 127.0.0.1 --dry-run
	changes_once clear
	changes_once restore
}

test_doctor_names_what_is_wrong() {
	local checks
	defer empty_keyring
	make_file
	rnvmetctl export "$DISK" --host "$HOST" --auth -a 127.0.0.1
	assert_eq "the verdict" "$(rnvmetctl doctor)" "Nothing is amiss."
	truncate -s 32M "$DISK"
	rnvmetctl limit "$DISK" --iops 5 --no-save
	make_file
	rnvmetctl export "$DISK" --any-host
	ctl_is '[.healthy, .findings[].check]' '[true,"differences","size","open_to_all"]' doctor
	make_file
	rnvmetctl export "$DISK" --host "$OTHER" --tls -p 4421
	empty_keyring
	rnvmetctl clear
	rm "$DISK"
	rnvmetctl restore --skip-missing
	empty_keyring
	checks=$(rnvmetctl doctor --json || true)
	assert_eq "the problems" "$(jq -c '[.findings[] | select(.severity == "problem").check] | unique' <<<"$checks")" \
		'["left_out","tls_keys","tlshd"]'
	rnvmetctl clear
	swap_target none
	assert_fails "no target is loaded.*modprobe rnvmet.*will not start at boot" rnvmetctl doctor
}

# fetch PATH
fetch() {
	busybox wget -q -O - "http://127.0.0.1:9420$1"
}

test_metrics_are_served_on_loopback() {
	export_with_ctl
	rnvmetctl metrics --listen &
	wait_until fetch /metrics >"$SCRATCH/page"
	assert_match "the listener" "$(ss -Hltn sport 9420)" " 127.0.0.1:9420 "
	grep -F "rnvmet_namespace_info{subsystem=\"$NQN\",nsid=\"1\",device=\"$DISK\"" "$SCRATCH/page"
	grep -Fx 'rnvmet_port_ana_state{port="1",group="1",state="optimized"} 1' "$SCRATCH/page"
	assert_fails 404 fetch /
	# A client that says nothing keeps no other waiting.
	exec {silent}<>/dev/tcp/127.0.0.1/9420
	fetch /metrics | grep -F rnvmet_controller_response_seconds_sum
	exec {silent}>&-
}

run_tests

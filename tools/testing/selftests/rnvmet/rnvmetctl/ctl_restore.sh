#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# rnvmetctl saves and restores, and asks a mock of a central discovery controller for a pull.
#
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"

# edit FILTER: makes $EDITED of the saved file.
EDITED=$SCRATCH/edited.json
edit() {
	jq --arg nqn "$NQN" --arg disk "$DISK" "$1" $SAVED >"$EDITED"
}

# Has an object of each kind, and few defaults.
configure_by_hand() {
	make_file
	add_subsystem "$NQN" attr_allow_any_host=0 attr_serial=short "attr_model=A model" \
		attr_version=1.4.1 attr_cntlid_min=5 attr_cntlid_max=9 attr_ieee_oui=0xabc attr_qid_max=4
	add_namespace "$NQN" 7 "$DISK" buffered_io=1 resv_enable=1 ana_grpid=2
	mkdir "$SUBSYSTEM/namespaces/10" "$CONFIG/ports/9"
	allow_host "$NQN" "$HOST"
	set_attrs "$HOST_A_DIR" "dhchap_key=${SECRETS[1]}" "dhchap_hash=hmac(sha512)"
	add_port 1 "addr_treq=not required" param_inline_data_size=8192
	add_port 2 addr_tsas=tls1.3 "addr_treq=not required"
	mkdir "$CONFIG/ports/1/"{ana_groups/2,referrals/empty}
	set_attrs "$CONFIG/ports/1/ana_groups" 1/ana_state=non-optimized 2/ana_state=optimized
	add_referral 1 second 2
	link_subsystem 1 "$NQN"
}

test_the_total_for_buffers_is_saved() {
	make_file
	defer set_attrs "$CONFIG" param_max_buffer_bytes=0
	set_attrs "$CONFIG" param_max_buffer_bytes=50000000
	rnvmetctl save
	set_attrs "$CONFIG" param_max_buffer_bytes=0
	rnvmetctl restore
	assert_eq "the total" "$(<"$CONFIG/param_max_buffer_bytes")" 50000000

	edit 'del(.param)'
	rnvmetctl restore "$EDITED"
	assert_eq "the total after a file without one" "$(<"$CONFIG/param_max_buffer_bytes")" 50000000
	edit '.param.max_buffer_bytes = "much"'
	assert_fails "max_buffer_bytes" rnvmetctl restore "$EDITED"
}

test_what_nvmet_lacks_is_saved_and_checked() {
	local before
	configure_by_hand
	set_attrs "$HOST_A_DIR" dhchap_admin_only=1
	set_attrs "$SUBSYSTEM" attr_subsystem_reset=0
	set_attrs "$CONFIG/ports/2" param_strict=1 param_so_priority=6 addr_trsvcid=0x1145
	set_attrs "$SUBSYSTEM/namespaces/10" device_eui64=0011223344556677
	link_subsystem 2 "$NQN"
	before=$(configfs_contents)
	rnvmetctl save
	rnvmetctl clear
	assert_eq "what restore says" "$(rnvmetctl restore 2>&1)" ""
	diff <(echo "$before") <(configfs_contents)
	status_is '[.ports[1].service, .subsystems[0].namespaces[1].eui64]' '["4421","0011223344556677"]'

	edit 'del(.hosts[].dhchap.admin_only, .ports[].param["strict", "so_priority"])'
	rnvmetctl restore "$EDITED"
	assert_eq "the settings after a file without them" \
		"$(cat "$HOST_A_DIR/dhchap_admin_only" "$CONFIG"/ports/2/param_{strict,so_priority} | xargs)" "0 0 0"
	edit '.hosts[0].dhchap.admin_only = 2 | .ports[0].param += {strict: "very", so_priority: -1}'
	assert_fails 'admin_only.*so_priority.*strict' rnvmetctl restore "$EDITED"
}

test_save_clear_and_restore() {
	local before
	configure_by_hand
	before=$(configfs_contents)
	rnvmetctl save
	assert_eq "the mode of the file" "$(stat -c %a $SAVED)" 600
	assert_eq "the steps to the saved file" "$(rnvmetctl restore --dry-run 2>&1)" ""
	assert_match "the steps of clear" "$(rnvmetctl clear --dry-run)" "remove ports/9"
	rnvmetctl clear
	assert_target_is_empty
	assert_match "the steps" "$(rnvmetctl restore --dry-run)" "dhchap_key \(secret\).*link ports/1/"
	assert_target_is_empty
	rnvmetctl restore
	diff <(echo "$before") <(configfs_contents)

	edit 'del(.hosts[].dhchap, .ports[].referrals, .ports[].ana_groups, .ports[].addr.tsas)'
	rnvmetctl restore "$EDITED"
	assert_eq "the secret" "$(<"$HOST_A_DIR/dhchap_key")" ""
	assert_eq "the state" "$(cat "$CONFIG"/ports/1/ana_groups/*/ana_state)" optimized
	assert_eq "the security" "$(cat "$CONFIG"/ports/2/addr_{tsas,treq} | xargs)" "none not required"
	rnvmetctl restore
	diff <(echo "$before") <(configfs_contents)
}

test_save_clear_and_restore_on_nvmet() {
	on_nvmet test_save_clear_and_restore
}

test_a_host_follows_its_disk_to_nvmet_and_back() {
	local target
	export_with_ctl
	write_random "$DEV" 64
	for target in nvmet rnvmet; do
		rnvmetctl save
		rnvmetctl clear
		wait_for_loss "$CTRL"
		swap_target $target
		rnvmetctl restore
		wait_for_state "$CTRL" live
		assert_holds "$DEV" 64
	done
}

test_nvmet_refuses_what_it_lacks_unless_told_to_skip_it() {
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --any-host --read-only
	rnvmetctl clear
	swap_target nvmet
	assert_fails "json:[0-9]+: .*device_read_only: the target has no such" rnvmetctl restore
	assert_target_is_empty
	assert_match "the report" "$(rnvmetctl restore --skip-unknown 2>&1)" device_read_only
	file_is "$SUBSYSTEM/namespaces/1/enable" 1
}

test_connections_outlast_changes_around_them() {
	local first
	export_with_ctl
	first=$DEV
	make_disk
	# shellcheck disable=SC2016
	edit '.subsystems[0].namespaces += [{nsid: 2, enable: true, device: {path: $disk}}] |
		.subsystems += [{nqn: "other"}] | .ports[0].subsystems += ["other"] |
		.ports[0].ana_groups = [{grpid: 1, ana: {state: "non-optimized"}}] |
		.ports += [{portid: 2, addr: {trtype: "tcp", traddr: "::1", trsvcid: 4421}, subsystems: $nqn}]'
	sed 's/$/\r/' "$EDITED" | iconv -t UTF-16 | rnvmetctl restore -
	wait_for_namespace 2
	round_trip "$DEV" "$DISK"
	assert_eq "the steps to the same file" "$(rnvmetctl restore --dry-run "$EDITED")" ""
	rnvmetctl restore
	wait_until namespace_is_gone 2
	write_random "$first" 64
	assert_undisturbed "$CTRL"
}

test_connections_outlast_changes_around_them_on_nvmet() {
	on_nvmet test_connections_outlast_changes_around_them
}

# assert_refused REGEX FILTER: the edit, which also moves the port, is refused before any step.
assert_refused() {
	edit ".ports[0].addr.trsvcid = 4430 | $2"
	assert_fails "edited.json:[0-9]+: $1" rnvmetctl restore "$EDITED"
	assert_fails "edited.json:[0-9]+: $1" rnvmetctl restore --dry-run "$EDITED"
}

test_the_whole_file_is_checked_first() {
	local before
	export_with_ctl
	before=$(configfs_contents)
	assert_refused ".*1/device_path: /missing: No such file" '.subsystems[0].namespaces[0].device.path = "/missing"'
	assert_refused "ports/1/addr_traddr: 192.0.2.1 is not an address" '.ports[0].addr.traddr = "192.0.2.1"'
	assert_refused "subsystems/$NQN/attr_qid_max: .*the kernel says: .*between 1 and 128" '.subsystems[0].attr.qid_max = 129'
	assert_refused "ports/1/param_typo: the target has no such" '.ports[0].param.typo = 1'
	assert_refused 'ports/1: unknown key "typo"' '.ports[0].typo = 1'
	assert_fails "larger than 32 MiB" rnvmetctl restore /dev/zero
	diff <(echo "$before") <(configfs_contents)
	assert_undisturbed "$CTRL"
}

# Saves two exports on two ports, and makes $EDITED, in which a device and an address are missing.
save_with_missing_parts() {
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --any-host --address 127.0.0.1
	rnvmetctl clear
	edit '.subsystems[0].namespaces += [{nsid: 2, enable: 1, device: {path: "'"$SCRATCH/late"'"}}] |
		.ports += [.ports[0] | .portid = 2 | .addr.traddr = "203.0.113.1"]'
	defer ip address flush dev lo to 203.0.113.1
}

add_missing_parts() {
	truncate -s 1M "$SCRATCH/new"
	mv "$SCRATCH/new" "$SCRATCH/late"
	ip address add 203.0.113.1/32 dev lo
}

assert_parts_are() {
	status_is '[.subsystems[].namespaces[].enabled, .ports[].listening]' "[true,$1,true,$1]"
}

test_restore_waits_for_devices_and_addresses() {
	save_with_missing_parts
	assert_fails "late: No such file.*203.0.113.1 is not an address" rnvmetctl restore --wait 0.5 "$EDITED"
	rnvmetctl restore --wait 600 "$EDITED" &
	pause 2
	assert_target_is_empty
	add_missing_parts
	wait $!
	assert_parts_are true
}

test_restore_can_go_on_without_what_is_missing() {
	save_with_missing_parts
	assert_match "the report" "$(rnvmetctl restore --skip-missing "$EDITED" 2>&1)" \
		"late: No such file.*stays disabled.*203.0.113.1 is not an address.*stays closed"
	assert_parts_are false
	connect 1 "$NQN"
	add_missing_parts
	rnvmetctl restore --skip-missing "$EDITED"
	assert_parts_are true
	assert_undisturbed "$CTRL"
}

test_a_failure_in_the_last_step_is_undone() {
	local before
	export_with_ctl --auth
	write_random "$DEV" 64
	before=$(configfs_contents)
	# Only the kernel knows that two ports cannot listen on one address.
	edit '.subsystems[0].attr.serial = "changed" | .hosts[0].dhchap = {} |
		.ports[0].param.inline_data_size = 4096 | .ports += [.ports[0] | .portid = 2]'
	assert_fails "edited.json:[0-9]+: ports/2/subsystems/$NQN: .*already in use.*previous configuration is in place" \
		rnvmetctl restore "$EDITED"
	diff <(echo "$before") <(configfs_contents)
	assert_holds "$DEV" 64
}

test_a_failure_in_the_last_step_is_undone_on_nvmet() {
	on_nvmet test_a_failure_in_the_last_step_is_undone
}

test_an_interrupted_restore_is_undone() {
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --any-host
	rnvmetctl clear
	assert_fails "interrupted.*previous configuration is in place" strace -o /dev/null \
		-P "$SUBSYSTEM/namespaces/1/enable" -e trace=write -e inject=write:signal=TERM rnvmetctl restore
	assert_target_is_empty
}

test_a_save_that_fails_leaves_the_old_file() {
	local file=$SCRATCH/small/config.json before
	mkdir "${file%/*}"
	mount -t tmpfs -o size=4k small "${file%/*}"
	ln -s "$file" "$SCRATCH/link"
	rnvmetctl save "$file"
	before=$(<"$file")
	add_subsystem "$NQN"
	assert_fails "No space left" rnvmetctl save "$SCRATCH/link"
	assert_eq "the directory" "$(cat "${file%/*}"/* && ls -A "${file%/*}")" "$before"$'\nconfig.json'
	mount -o remount,size=64k "${file%/*}"
	rnvmetctl save "$SCRATCH/link"
	assert_eq "the file behind the link" "$(<"$file")" "$(rnvmetctl save -)"
}

test_the_sample_loads_the_target_and_restores() {
	mkdir -p /srv
	truncate -s 16M /srv/disk.img
	defer rm /srv/disk.img
	swap_target none
	rnvmetctl restore "$CHECKOUT/samples/tcp-export.json"
	[[ -d /sys/module/rnvmet ]]
	connect 1 nqn.2026-12.org.example:disk --hostnqn nqn.2026-12.org.example:client --hostid "${HOST_B[3]}"
	wait_for_namespace 1 nqn.2026-12.org.example:disk
	assert_eq "the UUID" "$(<"$DEV_SYSFS/uuid")" 3b1f6a0e-52c7-4d18-9e44-7a0c5d2f81b6
}

test_bash_completes_commands_and_options() {
	# shellcheck disable=SC1090
	. <(rnvmetctl completions bash)
	COMP_WORDS=(rnvmetctl export --read) COMP_CWORD=2
	set +eu
	trap - ERR
	_rnvmetctl rnvmetctl --read export
	assert_eq "the completion" "${COMPREPLY[*]}" --read-only
}

# mock_says ANSWER OPTION...: runs kickstart against the mock, which logs to $SCRATCH/mock.
mock_says() {
	rm -f "$SCRATCH/mock"
	"$LIB/central_discovery.py" "$1" >"$SCRATCH/mock" &
	wait_until grep -qs listening "$SCRATCH/mock"
	rnvmetctl kickstart 127.0.0.1 --timeout 90 "${@:2}"
}

test_kickstart() {
	assert_fails "no port listens" rnvmetctl kickstart 127.0.0.1
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --any-host
	rnvmetctl export "$DISK" --any-host --address ::1 --port 4421
	assert_fails "cannot connect" rnvmetctl kickstart 127.0.0.1
	assert_eq "the answer" "$(mock_says accept)" 'nqn.2026-12.test:cdc\x1b will pull the discovery log'
	assert_eq "the request" "$(tail -n +2 "$SCRATCH/mock")" $'entries 6\n3 1 4420 127.0.0.1\n3 2 4421 ::1'
	assert_eq "the entries on one port" "$(discover 1 | jq '.records | length')" 3
	assert_match "the answer" "$(mock_says accept-short --deregister --port-id 2)" "will forget"
	assert_eq "the request" "$(tail -n +2 "$SCRATCH/mock")" $'entries 0\n3 2 4421 ::1'
	assert_fails "refuses: invalid address family; insufficient" mock_says refuse
	assert_fails "not valid NVMe/TCP" mock_says oversized
	assert_fails "closed the connection" mock_says close
	assert_fails "is it a central discovery controller" rnvmetctl kickstart 127.0.0.1:4420 --timeout 90
	"$LIB/central_discovery.py" silent >"$SCRATCH/silent" &
	wait_until grep -qs listening "$SCRATCH/silent"
	assert_fails "did not answer in time" rnvmetctl kickstart 127.0.0.1 --timeout 2
}

run_tests

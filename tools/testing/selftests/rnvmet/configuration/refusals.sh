#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A wrong use of configfs returns an error, logs one line with the cause, and changes nothing.

. "$(dirname "$0")/lib/lib.sh"

INVALID='Invalid argument'
BUSY='Device or resource busy'
LOCKED='Permission denied'
NAMESPACE=$SUBSYSTEM/namespaces/1
PORT=$CONFIG/ports/1

# Every name and every readable value, without a process for each.
snapshot() {
	local path text
	shopt -s globstar
	for path in "$CONFIG"/**; do
		text=''
		[[ ! -f $path || $path == */revalidate_size ]] || read -r text <"$path" || true
		echo "$path $text"
	done
}

# refused ERROR COMMAND...
refused() {
	local before lines
	before=$(snapshot)
	kernel_log_start
	assert_fails "$@"
	mapfile -t lines < <(kernel_log)
	((${#lines[@]} == 1)) || fail "'${*:2}' logged ${#lines[@]} lines: ${lines[*]}"
	assert_match "the line logged for '${*:2}'" "${lines[0]}" "^$RNVMET_TARGET.*: .{10}"
	[[ $(snapshot) == "$before" ]] || fail "'${*:2}' changed: $(diff <(echo "$before") <(snapshot))"
}

# refused_writes ERROR DIRECTORY NAME=VALUE...
refused_writes() {
	local setting
	for setting in "${@:3}"; do
		refused "$1" set_attrs "$2" "$setting"
	done
}

test_bad_names() {
	add_subsystem "$NQN"
	add_port 1
	refused "$INVALID" mkdir "$CONFIG/ports/one"
	refused "$INVALID" mkdir "$CONFIG/ports/65536"
	refused "$INVALID" mkdir "$SUBSYSTEM/namespaces/0"
	refused "$INVALID" mkdir "$SUBSYSTEM/namespaces/4294967295"
	refused "$INVALID" mkdir "$PORT/ana_groups/129"
	refused "$INVALID" mkdir "$CONFIG/subsystems/$DISCOVERY_NQN"
}

test_bad_values() {
	add_subsystem "$NQN"
	mkdir "$NAMESPACE"
	add_port 1
	refused_writes "$INVALID" "$SUBSYSTEM" attr_allow_any_host=maybe attr_cntlid_min=0 attr_qid_max=0 \
		attr_version=x attr_serial=123456789012345678901 attr_ieee_oui=0x1000000
	refused_writes "$INVALID" "$NAMESPACE" device_uuid=xyz device_nguid=12 ana_grpid=0 enable=maybe \
		device_path= revalidate_size=1
	refused_writes "$INVALID" "$PORT" addr_trtype=pigeon addr_adrfam=ipv5 addr_treq=perhaps \
		param_inline_data_size=lots param_strict=maybe param_so_priority=-1
	refused_writes "$INVALID" "$PORT/ana_groups/1" ana_state=asleep
}

test_what_cannot_be_opened() {
	add_subsystem "$NQN"
	mkdir "$NAMESPACE"
	set_attrs "$NAMESPACE" device_path=/dev/absent
	refused_writes 'No such file' "$NAMESPACE" enable=1
	set_attrs "$NAMESPACE" device_path=/tmp
	refused_writes 'Is a directory|Invalid argument' "$NAMESPACE" enable=1
}

test_settings_that_are_in_use() {
	export_and_connect
	udevadm settle
	refused_writes "$BUSY" "$NAMESPACE" device_path=/dev/null device_uuid=01234567-89ab-4def-8123-456789abcdef
	refused_writes "$INVALID" "$NAMESPACE" buffered_io=1
	refused_writes "$LOCKED" "$PORT" addr_trsvcid=4999 addr_traddr=127.0.0.2 param_mdts=5 \
		param_strict=1 param_so_priority=3
	refused_writes "$INVALID" "$SUBSYSTEM" attr_serial=new attr_model=new
	round_trip "$DEV" "$DISK"
	assert_undisturbed "$CTRL"
}

test_bad_links() {
	add_subsystem "$NQN"
	add_port 1
	mkdir "$CONFIG/hosts/host" "$CONFIG/ports/2"
	refused "$INVALID" ln -s "$CONFIG/hosts/host" "$PORT/subsystems/host"
	refused "$INVALID" ln -s "$PORT" "$SUBSYSTEM/allowed_hosts/port"
	refused "$INVALID" allow_host "$NQN" host
	refused "$INVALID" link_subsystem 2 "$NQN"
	set_attrs "$PORT" addr_traddr=nowhere
	refused "$INVALID" link_subsystem 1 "$NQN"
}

run_tests

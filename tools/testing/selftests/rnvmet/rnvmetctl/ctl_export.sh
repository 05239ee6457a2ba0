#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# rnvmetctl exports a disk to the Linux host, shows what that does, and makes the ports known.
#
# selftest-timeout: 900
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"

test_export_and_unexport() {
	local line nqn identity
	make_disk
	line=$(rnvmetctl export "$DISK" --host "$HOST")
	nqn=$(jq -r '.subsystems[].nqn' $SAVED)
	assert_eq "the mode of the file" "$(stat -c %a $SAVED)" 600
	assert_fails . nvme connect -t tcp -a 127.0.0.1 -s 4420 -n "$nqn" "${HOST_B[@]}"
	connect_as_printed "$line"
	wait_for_namespace 1 "$nqn"
	round_trip "$DEV" "$DISK"
	identity=$(cat "$DEV_SYSFS"/{uuid,nguid} "/sys/class/nvme/$CTRL/serial")
	assert_match "the status" "$(rnvmetctl status)" "4420 +off +listening.*1  enabled  $DISK"
	assert_match "the metrics" "$(rnvmetctl metrics)" 'rnvmet_namespace_enabled.*nsid="1"} 1'

	disconnect "$CTRL"
	rnvmetctl unexport "$DISK"
	assert_target_is_empty
	assert_eq "what is saved" "$(jq -c '[.[][]]' $SAVED)" "[]"
	assert_fails "is not exported" rnvmetctl unexport "$DISK"

	assert_eq "the second line" "$(rnvmetctl export "$DISK" --host "$HOST" --no-save)" "$line"
	assert_eq "what is saved" "$(jq -c '[.[][]]' $SAVED)" "[]"
	connect_as_printed "$line"
	wait_for_namespace 1 "$nqn"
	assert_eq "the identity" "$(cat "$DEV_SYSFS"/{uuid,nguid} "/sys/class/nvme/$CTRL/serial")" "$identity"
}

test_export_and_unexport_on_nvmet() {
	on_nvmet test_export_and_unexport
	assert_fails "nvmet has no counters" rnvmetctl top --count 1
}

# The host shares the target's keyring here, and would find the target's keys by itself. So the
# printed keys are given to it when it is empty, and the target's must then be the same.
test_authentication_and_tls() {
	local connect discover
	empty_keyring
	defer empty_keyring
	start_tlshd
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST" --auth --tls >"$SCRATCH/lines"
	{ read -r connect && read -r _ discover; } <"$SCRATCH/lines"
	nvme tls-key --export | sort >"$SCRATCH/keyring"
	assert_eq "the mode of the keys" "$(stat -c %a /etc/nvmet/tls-keys.json)" 600
	assert_fails . eval "${connect%% --tls *} --hostid ${HOST_A[3]}"
	# nvmet takes a TLS key in place of the secret.
	[[ -d /sys/module/nvmet ]] ||
		assert_fails . eval "${connect%% --dhchap*} --tls --hostid ${HOST_A[3]} ${PATIENT[*]}"

	empty_keyring
	assert_match "the discovery log" "$(eval "$discover --hostid ${HOST_A[3]}")" "subnqn: +$NQN"
	connect_as_printed "$connect"
	assert_eq "the host's keys" "$(nvme tls-key --export | sort)" "$(<"$SCRATCH/keyring")"
	wait_for_namespace 1
	round_trip "$DEV" "$DISK"
	status_is '.ports[].tls' required
	[[ -d /sys/module/nvmet ]] || wait_until status_is '.controllers[].tls' true
	disconnect "$CTRL"

	# As after a reboot.
	rnvmetctl clear
	empty_keyring
	rnvmetctl restore
	assert_eq "the restored keys" "$(nvme tls-key --export | sort)" "$(<"$SCRATCH/keyring")"
	connect_as_printed "${connect%% --tls-key *}"
	disconnect "$CTRL"
	assert_eq "the lines" "$(rnvmetctl export "$DISK" --host "$HOST" --tls)" "$(<"$SCRATCH/lines")"

	rnvmetctl unexport "$NQN"
	assert_eq "the keyring" "$(nvme tls-key --export)" ""
	assert_eq "the saved keys" "$(</etc/nvmet/tls-keys.json)" "[]"
}

test_authentication_and_tls_on_nvmet() {
	on_nvmet test_authentication_and_tls
}

test_read_only_file_on_two_addresses() {
	local line
	make_file
	rnvmetctl export "$DISK" --nqn "$NQN" --any-host --read-only -a 127.0.0.1 -a ::1 -p 4430 \
		>"$SCRATCH/lines"
	while read -r line; do
		connect_as_printed "$line --hostnqn $HOST"
	done <"$SCRATCH/lines"
	wait_for_namespace 1
	assert_eq "the read-only flag" "$(<"$DEV_SYSFS/ro")" 1
	wait_until status_is '[.controllers[].port]' '[1,2]'
}

test_nvmet_does_not_export_for_writing_what_is_to_be_read_only() {
	swap_target nvmet
	make_disk
	assert_fails "device_read_only: this nvmet has no such" rnvmetctl export "$DISK" --any-host --read-only
	assert_target_is_empty
}

test_what_is_in_use_is_refused() {
	make_loop --partscan
	echo , | sfdisk --quiet "$DISK"
	wait_until test -b "${DISK}p1"
	mkfs.ext4 -q "${DISK}p1"
	mkdir "$SCRATCH/mount"
	mount "${DISK}p1" "$SCRATCH/mount"
	for path in "${DISK}p1" "$DISK" "$LOOP_FILE"; do
		assert_fails "p1 is mounted on $SCRATCH/mount" rnvmetctl export "$path" --any-host
	done
	make_disk
	local below=$DISK
	make_mapped above "0 2048 linear $below 0"
	assert_fails "in use" rnvmetctl export "$below" --any-host
	assert_fails "not a block device or a regular file" rnvmetctl export /dev/null --any-host
	assert_fails "--host" rnvmetctl export "$DISK"
	assert_target_is_empty
	[[ ! -e $SAVED ]]
}

test_a_disk_is_saved_under_a_name_that_lasts() {
	make_disk
	mkdir -p /dev/disk/by-id
	ln -s "$DISK" /dev/disk/by-id/wwn-selftest
	defer rm /dev/disk/by-id/wwn-selftest
	rnvmetctl export "$DISK" --any-host
	assert_eq "the path" "$(jq -r '.subsystems[].namespaces[].device.path' $SAVED)" /dev/disk/by-id/wwn-selftest
	rnvmetctl unexport "$DISK"
	assert_target_is_empty
}

test_a_failed_export_leaves_nothing() {
	local before
	empty_keyring
	export_with_ctl
	before=$(configfs_contents && cat $SAVED)
	make_disk
	ctl_fails not_found "192.0.2.1 is not an address" export "$DISK" --host other --address 192.0.2.1 --port 4430
	busybox nc -ll -p 4430 -e true &
	wait_until grep -q ":114E " /proc/net/tcp /proc/net/tcp6
	ctl_fails refused "ports/2/subsystems/.*already in use.*previous configuration is in place" \
		export "$DISK" --host other --auth --tls --port 4430
	assert_eq "the keyring" "$(nvme tls-key --export)" ""
	chattr +i /etc/nvmet
	defer chattr -i /etc/nvmet
	assert_fails "cannot write $SAVED" rnvmetctl export "$DISK" --any-host
	assert_eq "the configuration" "$(configfs_contents && cat $SAVED)" "$before"
	assert_undisturbed "$CTRL"
}

# check_exports_at_once COUNT
check_exports_at_once() {
	local number job jobs=()
	seq -f "$SCRATCH/file%g" "$1" | xargs truncate -s 1M
	for ((number = 1; number <= $1; number++)); do
		rnvmetctl export "$SCRATCH/file$number" --host "host$number" &>"$SCRATCH/out$number" &
		jobs+=($!)
	done
	for job in "${jobs[@]}"; do
		wait "$job" || fail "$(cat "$SCRATCH"/out*)"
	done
	assert_eq "the saved counts" "$(jq -c '[.hosts, .subsystems, .ports, .ports[0].subsystems | length]' $SAVED)" \
		"[$1,$1,1,$1]"
	assert_eq "the links" "$(find "$CONFIG/ports" -type l | wc -l)" "$1"
	assert_eq "the steps to the saved file" "$(rnvmetctl restore --dry-run)" ""
	rnvmetctl clear
	assert_target_is_empty
}

test_ten_exports_at_once_leave_ten() {
	check_exports_at_once 10
}

test_fifty_exports_at_once_leave_fifty() {
	check_exports_at_once 50
}

test_status_top_and_metrics_show_what_a_host_does() {
	local labels="subsystem=\"$NQN\",nsid=\"1\"" metrics writer
	export_with_ctl
	status_is '.controllers[] | [.host, .subsystem, .port, .state, .tls]' "[\"$HOST\",\"$NQN\",1,\"ready\",false]"
	assert_match "the status" "$(rnvmetctl status)" "$HOST  127.0.0.1"
	dd if=/dev/zero of="$DEV" bs=4k count=25 oflag=direct status=none
	metrics=$(rnvmetctl metrics)
	grep -Fx "rnvmet_namespace_write_commands_total{$labels} 25" <<<"$metrics"
	grep -Fx "rnvmet_namespace_write_bytes_total{$labels} 102400" <<<"$metrics"
	grep -Fx 'rnvmet_port_pending_refusals_total{port="1"} 0' <<<"$metrics"
	grep -x "rnvmet_controller_write_bytes_total{.*host=\"$HOST\"} 102400" <<<"$metrics"
	while :; do
		dd if=/dev/zero of="$DEV" bs=4k count=200 oflag=direct status=none
	done &
	writer=$!
	wait_until top_shows_writes
	kill $writer
}

top_shows_writes() {
	local view rates='^ *[0-9]+ +[1-9][0-9]* .*[0-9][um]s .*'
	view=$(rnvmetctl top --interval 0.5 --count 1)
	grep -qE "$rates $DISK 1 $NQN\$" <<<"$view" && grep -qE "$rates $HOST\$" <<<"$view"
}

test_names_that_hosts_choose_stay_plain() {
	local output
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --any-host
	printf 'transport=tcp,traddr=127.0.0.1,trsvcid=4420,nqn=%s,nr_io_queues=1,hostid=%s,hostnqn=%b' \
		"$NQN" "${HOST_B[3]}" 'a\x1b[2J"}\xff\\b' >/dev/nvme-fabrics
	output=$(rnvmetctl status && rnvmetctl status --json && rnvmetctl metrics)
	output+=$(rnvmetctl top --interval 0.1 --count 1)
	assert_eq "what is not plain" "$(tr -d ' -~\n' <<<"$output")" ""
	assert_match "the name" "$(rnvmetctl status --json | jq -r '.controllers[].host')" '^a\\x1b\[2J\\?"}\\xff\\+b$'
	assert_eq "the broken samples" \
		"$(rnvmetctl metrics | grep -vE '^(#.*|[a-z_]+(\{([a-z]+="([^"\\]|\\["\\])*",?)+\})? [0-9.]+)$')" ""
}

# Avahi has an interface of its own, which leads nowhere.
test_ports_are_announced_over_mdns() {
	modprobe dummy numdummies=0
	ip link add mdns type dummy
	defer ip link delete mdns
	defer rm -f /etc/avahi/services/rnvmetctl-port-{1,2}.service
	ip address add 192.0.2.1/24 dev mdns
	ip link set mdns multicast on up
	mkdir -p /run/dbus
	dbus-daemon --system --nofork --nopidfile &
	wait_until dbus-send --system --print-reply --dest=org.freedesktop.DBus / org.freedesktop.DBus.GetId
	printf '[server]\nallow-interfaces=mdns\nuse-ipv6=no\n' >"$SCRATCH/avahi.conf"
	avahi-daemon --file "$SCRATCH/avahi.conf" &
	wait_until dbus-send --system --print-reply --dest=org.freedesktop.DBus / \
		org.freedesktop.DBus.GetNameOwner string:org.freedesktop.Avahi

	make_disk
	assert_match "the line" "$(rnvmetctl export "$DISK" --nqn "$NQN" --any-host)" "--traddr 192.0.2.1 "
	rnvmetctl announce
	wait_until announced_ports_are 4420
	make_disk
	rnvmetctl export "$DISK" --any-host --port 8009
	wait_until announced_ports_are "4420 8009"
	rnvmetctl unexport "$NQN"
	wait_until announced_ports_are 8009
	rnvmetctl announce --off
	wait_until announced_ports_are ""
}

announced_ports_are() {
	local found
	found=$(avahi-browse --parsable --resolve --terminate _nvme-disc._tcp) || return
	found=$(awk -F ';' -v nqn="\"nqn=$DISCOVERY_NQN\"" \
		'$8 == "192.0.2.1" && index($10, "\"p=tcp\"") && index($10, nqn) { print $9 }' <<<"$found")
	[[ $(sort <<<"$found" | xargs) == "$1" ]]
}

run_tests

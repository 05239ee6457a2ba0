#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The central discovery controller between the target and nvme-cli, and what rnvmetctl does for it.
#
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"

CDC=(rnvmetctl cdc --state "$SCRATCH/cdc")
AT_CDC=(--transport tcp --traddr 127.0.0.1 --trsvcid 8009 "${HOST_A[@]}")

# start_cdc [OPTION]...
start_cdc() {
	"${CDC[@]}" --listen 127.0.0.1 "$@" &
	CDC_PID=$!
	# It writes its state as it ends, which must not be into the next case's directory.
	defer wait $CDC_PID
	wait_until "${CDC[@]}" status >/dev/null 2>&1
	defer set_attrs "$CONFIG" discovery_auth=0 discovery_central_hosts=-
}

# cdc_is FILTER TEXT
cdc_is() {
	[[ $("${CDC[@]}" status --json | jq -rc "$1") == "$2" ]]
}

live_paths_are() {
	[[ $(grep -lx "$NQN" /sys/class/nvme/nvme*/subsysnqn | wc -l) == "$1" ]]
}

test_an_export_on_two_addresses_is_found_whole_at_one() {
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST" -a 127.0.0.1
	assert_eq "the setting for one path" "$(<"$CONFIG/ports/1/param_list_all_ports")" 0
	changes_once export "$DISK" --host "$HOST" -a 127.0.0.2
	assert_all_is_saved
	nvme connect-all -t tcp -a 127.0.0.2 -s 4420 "${HOST_A[@]}"
	live_paths_are 2
}

test_nvme_cli_finds_the_disks_and_registers() {
	local discovery
	start_cdc
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST" -a 127.0.0.1 -a 127.0.0.2
	assert_match "the advice" "$(rnvmetctl kickstart 127.0.0.1 2>&1)" "--trust shows it all"
	wait_until cdc_is '[.entries, .targets[].state]' '[0,"connected","connected"]'
	rnvmetctl kickstart 127.0.0.1 --trust
	assert_all_is_saved
	wait_until cdc_is .entries 2

	nvme connect-all "${AT_CDC[@]}" --persistent --keep-alive-tmo 60
	live_paths_are 2
	wait_for_namespace 1
	round_trip "$DEV" "$DISK"
	discovery=$(grep -lx cdc /sys/class/nvme/nvme*/dctype | cut -d/ -f5)
	nvme dim --device "$discovery" --task register
	nvme get-log "/dev/$discovery" --log-id 0x71 --log-len 4096 --raw-binary >"$SCRATCH/log"
	assert_match "the log" "$(tr -cd '[:graph:]' <"$SCRATCH/log")" "${HOST}127\.0\.0\.1"
	nvme dim --device "$discovery" --task deregister
	cdc_is .registrations '[]'
	disconnect "$discovery"

	rnvmetctl kickstart 127.0.0.1 --deregister
	cdc_is .targets '[]'
	assert_eq "the central hosts" "$(<"$CONFIG/discovery_central_hosts")" -
}

test_it_proves_its_name_with_each_kind_of_secret() {
	local index hashes=(256 512 384 256) name
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --host "$HOST" --secret-file - -a 127.0.0.1 <<<"${SECRETS[0]}"
	start_cdc
	name=$("${CDC[@]}" status --json | jq -r .nqn)
	rnvmetctl kickstart 127.0.0.1 --trust --secret-file - <<<"${SECRETS[0]}"
	wait_until cdc_is '.targets[0].error' 'it requires authentication, and there is no --secret-file'
	set_attrs "$CONFIG" discovery_auth=1
	for index in 0 1 2 3; do
		kill $CDC_PID && wait $CDC_PID
		set_attrs "$CONFIG/hosts/$name" "dhchap_key=${SECRETS[index]}" \
			"dhchap_hash=hmac(sha${hashes[index]})"
		echo "${SECRETS[index]}" >"$SCRATCH/secret"
		start_cdc --secret-file "$SCRATCH/secret"
		wait_until cdc_is '[.entries, .targets[0].state]' '[1,"connected"]'
	done
	set_attrs "$CONFIG/hosts/$name" "dhchap_key=${SECRETS[0]}"
	set_attrs "$CONFIG" discovery_central_hosts=-
	wait_until cdc_is '.targets[0].error' 'it does not accept the secret'

	assert_fails . discover 1 "${HOST_A[@]}"
	# nvme-cli passes no secret to the kernel for discovery.
	echo "transport=tcp,traddr=127.0.0.1,trsvcid=4420,nqn=$DISCOVERY_NQN,hostnqn=$HOST,$(
		)hostid=${HOST_A[3]},keep_alive_tmo=60,dhchap_secret=${SECRETS[0]}" >/dev/nvme-fabrics
	name=$(discovered_subsystems 1 "${HOST_A[@]}" --device "$(ls /sys/class/nvme)")
	assert_eq "what a host with its secret finds" "$name" "$NQN"
}

test_a_saved_request_is_repeated_at_boot_and_when_ports_change() {
	local targets='[.targets[].address] | join(" ")'
	start_cdc
	make_disk
	rnvmetctl export "$DISK" --nqn "$NQN" --any-host -a 127.0.0.1
	rnvmetctl kickstart 127.0.0.1 --save
	kill $CDC_PID && wait $CDC_PID
	rm -r "$SCRATCH/cdc"
	start_cdc
	rnvmetctl clear

	NOTIFY_SOCKET=$SCRATCH/systemd rnvmetctl restore --skip-faulty --follow &
	wait_until cdc_is "$targets" 127.0.0.1:4420
	rnvmetctl export "$DISK" --any-host -a 127.0.0.2
	wait_until cdc_is "$targets" "127.0.0.1:4420 127.0.0.2:4420"
	rnvmetctl unexport "$DISK" -a 127.0.0.1
	wait_until cdc_is "[.entries, ($targets)]" '[1,"127.0.0.2:4420"]'

	kill $CDC_PID && wait $CDC_PID
	assert_fails "cannot connect" rnvmetctl kickstart 127.0.0.1 --deregister
	assert_eq "what is saved" "$(jq -c .controllers /etc/nvmet/kickstart.json)" '{}'
}

follow_a_listed_target() {
	make_disk
	changes_once export "$DISK" --nqn "$NQN" --any-host -a 127.0.0.1 -a 127.0.0.2
	echo '{"targets": ["127.0.0.1:4420", "127.0.0.2:4420"]}' >"$SCRATCH/cdc.json"
	"${CDC[@]}" --listen 127.0.0.1 --config "$SCRATCH/cdc.json" &
	wait_until cdc_is .entries 2 2>/dev/null
	make_disk
	rnvmetctl export "$DISK" --any-host -a 127.0.0.1
	wait_until cdc_is .entries 3
	nvme connect-all "${AT_CDC[@]}"
	live_paths_are 2
}

test_it_follows_nvmet_as_a_listed_target() {
	on_nvmet follow_a_listed_target
}

run_tests

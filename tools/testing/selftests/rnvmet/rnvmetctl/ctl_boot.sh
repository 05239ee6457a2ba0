#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# What rnvmetctl does at boot when a part is missing or damaged, and what it keeps in its files.
#
# selftest-timeout: 900
# selftest-prepare: tools/vm/stage-ctl

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/security.sh
. "$LIB/security.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/ctl.sh
. "$LIB/ctl.sh"

UNITS=$CHECKOUT/tools/packaging

# export_images NAME...: each is a subsystem of that name.
export_images() {
	local name
	for name; do
		truncate -s 1M "$SCRATCH/$name"
		rnvmetctl export "$SCRATCH/$name" -n "$name" --host "$HOST" -a 127.0.0.1 >/dev/null
	done
}

# Holds if just these subsystems have a namespace that is enabled.
serves() {
	status_is '[.subsystems[] | select(.namespaces[].enabled).nqn] | join(" ")' "$*"
}

test_a_fault_leaves_out_only_its_object() {
	local boot
	truncate -s 1M "$SCRATCH/damaged"
	rnvmetctl export "$SCRATCH/damaged" -n damaged --host "$HOST" -a 127.0.0.1 --state-file "$SCRATCH/state"
	export_images healthy nameless typo
	rnvmetctl export "$SCRATCH/healthy" --host "$OTHER" --auth
	rnvmetctl clear
	: >"$SCRATCH/state"
	echo damaged >/etc/nvmet/tls-keys.json
	edit_saved 'del(.subsystems[2].namespaces[0].nsid) | .subsystems[3].namespaces[0].device.readonly = 1 |
		.hosts[1] |= {nqn, dhcahp: .dhchap}'
	assert_fails nsid rnvmetctl restore --skip-missing
	assert_target_is_empty

	read -ra boot < <(sed -n 's/^ExecStart=[^ ]*rnvmetctl //p' "$UNITS/rnvmet.service")
	assert_fails "5 left out" rnvmetctl "${boot[@]}"
	serves healthy
	status_is '.subsystems[1].allowed_hosts' "[\"$HOST\"]"
	assert_match "the status" "$(rnvmetctl status)" \
		"hosts/$OTHER is left out: unknown key.*device_readonly.*TLS keys.*damaged/namespaces/1 is left out"
	connect 1 healthy "${HOST_A[@]}"
	wait_for_namespace 1 healthy

	# A reload with a new fault takes nothing down.
	edit_saved '.subsystems[1].attr.qid_max = "many"'
	ctl_fails invalid_file "had faults" restore --skip-faulty
	serves healthy
	assert_undisturbed "$CTRL"
}

test_what_comes_late_is_taken_up() {
	local follower
	defer ip address flush dev lo to 203.0.113.1
	ip address add 203.0.113.1/32 dev lo
	export_images early gone late
	rnvmetctl export "$SCRATCH/early" --host "$HOST" -a 203.0.113.1
	rnvmetctl clear
	ip address flush dev lo to 203.0.113.1
	mv "$SCRATCH/late" "$SCRATCH/away"
	rm "$SCRATCH/gone"
	rnvmetctl restore --wait 0.2 --skip-faulty --follow &
	follower=$!
	wait_until status_is '[.left_out[].awaited]' '[true,true,true]'

	# Meanwhile the administrator goes on, and loses nothing.
	truncate -s 1M "$SCRATCH/new"
	ctl_is '[.addresses[].address]' '["127.0.0.1"]' export "$SCRATCH/new" -n new --host "$HOST"
	rnvmetctl unexport gone
	rnvmetctl limit early --iops 77 --no-save
	rnvmetctl save - | jq -e '.subsystems[1].namespaces[0].enable == 1 and .ports[1].subsystems == ["early", "new"]'

	mv "$SCRATCH/away" "$SCRATCH/late"
	ip address add 203.0.113.1/32 dev lo
	wait $follower
	serves early late new
	status_is '[.ports[1].subsystems, .left_out, .subsystems[0].namespaces[0].limit.iops]' '[["early","new"],[],77]'
}

test_an_image_on_a_failed_file_system_keeps_no_other_down() {
	make_disk
	mkfs.ext4 -q "$DISK"
	mkdir "$SCRATCH/mount"
	mount "$DISK" "$SCRATCH/mount"
	truncate -s 1M "$SCRATCH/mount/image"
	rnvmetctl export "$SCRATCH/mount/image" -n failed --host "$HOST" -a 127.0.0.1
	export_images healthy
	rnvmetctl clear
	xfs_io -x -c shutdown "$SCRATCH/mount"
	rnvmetctl restore --skip-faulty || true
	serves healthy
	status_is '[.left_out[].object]' '["subsystems/failed/namespaces/1"]'
}

test_an_export_leaves_the_rest_of_the_file_alone() {
	local expected
	truncate -s 1M "$SCRATCH"/{a,b}
	rnvmetctl export "$SCRATCH/a" -n "$NQN" --host "$HOST" --host removed
	rnvmetctl export "$SCRATCH/b" -n "$NQN" --host "$HOST"
	rnvmetctl clear
	rm "$SCRATCH/b"
	rnvmetctl restore --skip-missing
	edit_saved '.subsystems[0].allowed_hosts -= ["removed"] | .subsystems[0].attr.model = "edited"'
	expected=$(jq -S ".subsystems[0].allowed_hosts += [\"$OTHER\"] | .subsystems" $SAVED)
	rnvmetctl export "$SCRATCH/a" --host "$OTHER"
	assert_eq "the saved subsystems" "$(jq -S .subsystems $SAVED)" "$expected"
	assert_match "the status" "$(rnvmetctl status)" "A restore would:.*unlink subsystems/$NQN/allowed_hosts/removed"
}

test_secrets_outlast_clear_and_save() {
	local lines said
	defer empty_keyring
	make_disk
	lines=$(rnvmetctl export "$DISK" --host "$HOST" --auth --tls)
	rnvmetctl clear
	said=$(rnvmetctl save 2>&1)
	assert_eq "the keyring" "$(nvme tls-key --export)" ""
	ctl_is .changed false save
	assert_match "the warning" "$said" "kept in /etc/nvmet/history/[0-9]+-secrets$"
	assert_eq "the modes" "$(stat -c %a "${said##* }"/* | xargs)" "600 600"
	cp "${said##* }"/* /etc/nvmet
	rnvmetctl restore
	assert_eq "the lines" "$(rnvmetctl export "$DISK" --host "$HOST")" "$lines"
}

test_restore_says_whom_it_cuts_off() {
	export_with_ctl
	edit_saved '.ports[0].addr.trsvcid = 4430'
	ctl_is '.warnings[]' "host $HOST loses its connection to $NQN at tcp 0.0.0.0:4420" restore --dry-run
	edit_saved '.ports[0].addr.trsvcid = 4420 | .subsystems[0].namespaces = []'
	assert_match "the warning" "$(rnvmetctl restore 2>&1)" "host $HOST loses namespace 1 of $NQN"
}

unit_shows() {
	[[ $(systemctl --user show --value --property "$1" rnvmet) =~ $2 ]]
}

# A user's manager of systemd runs the real unit, with a shorter wait.
test_the_unit_shows_what_is_missing_and_outlasts_a_crash() {
	export XDG_RUNTIME_DIR=$SCRATCH/run
	mkdir -p /run/systemd/system "$XDG_RUNTIME_DIR/systemd/user"
	defer rmdir /run/systemd/system
	mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup
	sed "s|/usr/sbin/rnvmetctl|$(command -v rnvmetctl)|; s/--wait 90/--wait 1/; s/^RestartSec=.*/RestartSec=1/" \
		"$UNITS/rnvmet.service" >"$XDG_RUNTIME_DIR/systemd/user/rnvmet.service"
	export_images early late
	rnvmetctl clear
	mv "$SCRATCH/late" "$SCRATCH/away"
	/usr/lib/systemd/systemd --user --unit rnvmet.service &
	wait_until test -S "$XDG_RUNTIME_DIR/systemd/private"
	wait_until unit_shows StatusText "^1 left out: subsystems/late/namespaces/1: .*No such file"
	unit_shows ActiveState ^active
	mv "$SCRATCH/away" "$SCRATCH/late"
	wait_until unit_shows StatusText "^Everything is in place"
	serves early late

	connect 1 early "${HOST_A[@]}"
	systemctl --user kill --signal KILL rnvmet
	wait_until unit_shows NRestarts 1
	wait_until unit_shows ActiveState ^active
	systemctl --user reload rnvmet
	edit_saved '.subsystems[1].typo = 1'
	assert_fails . systemctl --user reload rnvmet
	wait_until unit_shows StatusText "subsystems/late: unknown key"
	assert_undisturbed "$CTRL"
	systemctl --user stop rnvmet
	assert_target_is_empty
	systemctl --user exit
}

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Settings that nvmet does not have or does not keep: NGUID, EUI-64, block size, lists of hosts.

. "$(dirname "$0")/lib/lib.sh"

UUID=01234567-89ab-4def-8123-456789abcdef
NAMESPACES=/sys/kernel/config/nvmet/subsystems/$NQN/namespaces

# refuses FILE VALUE
refuses() {
	local before
	before=$(<"$1")
	assert_fails 'Invalid argument|too long|busy' bash -c "echo '$2' >'$1'"
	assert_eq "$1" "$(<"$1")" "$before"
}

test_nguid_and_block_size_of_a_file() {
	make_file 16M
	export_and_connect "$DISK" device_uuid=$UUID device_nguid_from_uuid=1 device_block_size=1024
	assert_eq "the NGUID" "$(<"$DEV_SYSFS/nguid")" $UUID
	assert_eq "the block size" "$(<"$DEV_SYSFS/queue/logical_block_size")" 1024
	round_trip "$DEV" "$DISK" 3
	refuses "$NAMESPACES/1/device_block_size" 512
}

test_an_eui64_reaches_the_host() {
	local value
	make_disk
	export_and_connect "$DISK" device_eui64=00:11:22:33:44:55:66:AB
	assert_eq device_eui64 "$(<"$NAMESPACES/1/device_eui64")" 00112233445566ab
	assert_eq "Identify Namespace" "$(query .eui64 id-ns "$DEV")" 00112233445566ab
	assert_match "the descriptors" "$(nvme ns-descs "$DEV")" 'eui64 +: 00112233445566ab'
	refuses "$NAMESPACES/1/device_eui64" 1111111111111111
	mkdir "$NAMESPACES/2"
	assert_eq "the default" "$(<"$NAMESPACES/2/device_eui64")" 0000000000000000
	for value in '' 00112233445566a $UUID; do
		refuses "$NAMESPACES/2/device_eui64" "$value"
	done
	set_attrs "$NAMESPACES/2" device_path="$DISK" device_eui64=00112233445566ab enable=1
	assert_match "the warning" "$(kernel_log)" 'namespace 2 of .* same EUI-64 as namespace 1'
}

test_a_block_size_that_cannot_be_kept_is_refused() {
	make_loop --sector-size 4096
	add_subsystem "$NQN"
	mkdir "$NAMESPACES/1" "$SCRATCH/mount"
	refuses "$NAMESPACES/1/device_block_size" 768
	set_attrs "$NAMESPACES/1" device_path="$DISK" device_block_size=512
	refuses "$NAMESPACES/1/enable" 1
	mkfs.ext4 -q "$DISK"
	mount "$DISK" "$SCRATCH/mount"
	truncate -s 1M "$SCRATCH/mount/image"
	set_attrs "$NAMESPACES/1" device_path="$SCRATCH/mount/image"
	refuses "$NAMESPACES/1/enable" 1
	set_attrs "$NAMESPACES/1" buffered_io=1 enable=1
}

test_twins_get_a_warning() {
	make_disk
	export_disk "$DISK" device_uuid=$UUID device_nguid=$UUID
	add_namespace "$NQN" 2 "$DISK"
	add_namespace "$NQN" 3 "$DISK" device_uuid=$UUID
	add_namespace "$NQN" 4 "$DISK" device_nguid=$UUID
	assert_eq "the warnings" "$(kernel_log | grep -o 'namespace [0-9] of .* same UUID' | cut -d' ' -f2 | xargs)" "3 4"
}

test_lists_take_what_they_print_and_refuse_the_rest() {
	add_subsystem "$NQN"
	mkdir "$NAMESPACES/1"
	local hosts=$NAMESPACES/1/device_hosts limits=$NAMESPACES/../attr_host_limits
	assert_eq "the defaults" "$(<"$hosts") $(<"$limits")" "* -"
	for value in - '*' a 'a b=c'; do
		echo "$value" >"$hosts"
		assert_eq device_hosts "$(<"$hosts")" "$value"
	done
	for value in - a=1/0 'a=0/2 b=c=3/4'; do
		echo "$value" >"$limits"
		assert_eq attr_host_limits "$(<"$limits")" "$value"
	done
	for value in '' 'a *' "$(printf '%0256d' 0)" "$(seq -s ' ' 2000)"; do
		refuses "$hosts" "$value"
	done
	for value in '' a a=1 =1/1 a=1/x a=-1/0 'a=1/1 a=2/2'; do
		refuses "$limits" "$value"
	done
}

test_a_restored_port_keeps_its_requirement() {
	add_port 1
	set_attrs /sys/kernel/config/nvmet/ports/1 "addr_treq=not required" addr_trtype=tcp addr_tsas=none
	assert_eq addr_treq "$(</sys/kernel/config/nvmet/ports/1/addr_treq)" "not required"
}

run_tests

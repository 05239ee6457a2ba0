#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Loading and unloading, the modprobe.d file, and swapping with nvmet under a live host.

. "$(dirname "$0")/lib/lib.sh"

loaded_targets() {
	awk '$1 ~ /^r?nvmet/ { print $1 }' /proc/modules | sort | xargs
}

test_the_names_of_nvmet_load_rnvmet() {
	local name
	swap_target rnvmet
	for name in nvmet nvmet-tcp nvmet-rdma nvmet-fc; do
		rmmod rnvmet
		modprobe $name
		assert_eq "what 'modprobe $name' loads" "$(loaded_targets)" rnvmet
	done
	modprobe nvmet_tcp
	assert_eq "what a second modprobe leaves" "$(loaded_targets)" rnvmet
}

test_removing_nvmet_unloads_an_unused_target() {
	local names
	for names in nvmet 'nvmet-tcp nvmet' 'nvmet nvmet_tcp' 'nvmet_fc nvmet-rdma nvmet_tcp nvmet'; do
		swap_target rnvmet
		# shellcheck disable=SC2086
		modprobe -r $names
		assert_eq "what 'modprobe -r $names' leaves" "$(loaded_targets)" ""
	done
	modprobe -r nvmet-tcp nvmet
}

test_removing_a_transport_leaves_the_target() {
	modprobe -r nvmet-tcp nvmet-rdma nvmet-fc
	assert_eq "what is loaded" "$(loaded_targets)" rnvmet
	export_and_connect
	modprobe -r nvmet-rdma nvmet_fc
	assert_fails 'nvmet_tcp is in use' modprobe -r nvmet-tcp
	assert_fails 'in use' modprobe -r nvmet-tcp nvmet
	assert_fails 'in use' modprobe -r nvmet nvmet-rdma
	round_trip "$DEV" "$DISK"
	assert_undisturbed "$CTRL"
}

test_a_dependency_on_nvmet_is_redirected_too() {
	swap_target rnvmet
	rmmod rnvmet
	defer rmmod nvme_fcloop
	modprobe nvme-fcloop
	assert_eq "what nvme-fcloop loads" "$(loaded_targets)" rnvmet
}

test_nvmet_keeps_its_transports_while_it_is_loaded() {
	swap_target none
	modprobe nvmet
	cp "$CHECKOUT/tools/packaging/modprobe.d/rnvmet.conf" /etc/modprobe.d
	modprobe nvmet-tcp
	assert_eq "what is loaded" "$(loaded_targets)" "nvmet nvmet_tcp"
	assert_fails 'in use' modprobe -r nvmet
	modprobe -r nvmet-tcp nvmet
	assert_eq "what is left" "$(loaded_targets)" ""
}

test_nvmet_loads_on_a_kernel_without_rnvmet() {
	local module
	module=$(modinfo -n rnvmet)
	swap_target none
	cp "$CHECKOUT/tools/packaging/modprobe.d/rnvmet.conf" /etc/modprobe.d
	mv "$module" "$SCRATCH/rnvmet.ko"
	defer mv "$SCRATCH/rnvmet.ko" "$module"
	modprobe nvmet-tcp
	assert_eq "what is loaded" "$(loaded_targets)" "nvmet nvmet_tcp"
}

test_insmod_works_once_the_dependencies_are_loaded() {
	swap_target none
	modinfo -F depends rnvmet | tr , ' ' | xargs modprobe -a
	insmod "$BUILD/rnvmet.ko"
	export_and_connect
	round_trip "$DEV" "$DISK"
}

test_the_module_stays_while_it_has_a_configuration() {
	local directory
	for directory in "$SUBSYSTEM" "$CONFIG"/{ports/1,hosts/host}; do
		mkdir "$directory"
		assert_fails 'in use' rmmod rnvmet
		rmdir "$directory"
	done
	rmmod rnvmet
}

# assert_loading_beside_fails TARGET COMMAND...
assert_loading_beside_fails() {
	local before
	swap_target "$1"
	before=$(loaded_targets)
	export_and_connect
	assert_fails 'could not insert' "${@:2}"
	assert_eq "the loaded targets" "$(loaded_targets)" "$before"
	round_trip "$DEV" "$DISK"
	assert_undisturbed "$CTRL"
}

test_loading_beside_nvmet_fails_cleanly() {
	assert_loading_beside_fails nvmet modprobe rnvmet
}

test_loading_nvmet_beside_it_fails_cleanly() {
	assert_loading_beside_fails rnvmet modprobe --ignore-install nvmet
}

# What nvmetcli saves and restores, less the values that are the same in both by default.
restore() {
	export_disk "$DISK" attr_serial=0123456789abcdef device_uuid=01234567-89ab-4def-8123-456789abcdef
}

identity() {
	query '[.vid, .ssvid, .sn, .mn, .fr, .ieee, .ver, .subnqn, .cmic] | join(",")' id-ctrl "/dev/$CTRL"
	nvme ns-descs "$DEV"
	cat "$DEV_SYSFS"/{wwid,size,queue/logical_block_size}
}

test_a_mounted_file_system_under_io_survives_a_swap_and_the_way_back() {
	local target before
	swap_target nvmet
	make_disk
	restore
	connect 1 "$NQN"
	wait_for_namespace 1
	before=$(identity)
	mkdir "$SCRATCH/mnt"
	mkfs.ext4 -q "$DEV"
	mount "$DEV" "$SCRATCH/mnt"
	head -c 2M /dev/urandom | tee "$SCRATCH/mnt/load" "$SCRATCH/mnt/kept" >"$SCRATCH/data"
	start_io "$SCRATCH/mnt/load"

	for target in rnvmet nvmet; do
		clear_target
		swap_target $target
		restore
		wait_for_state "$CTRL" live
		wait_for_io
		assert_eq "the identity under $target" "$(identity)" "$before"
	done

	finish_io
	assert_holds "$SCRATCH/mnt/kept" 2048
	umount "$SCRATCH/mnt"
	e2fsck -fn "$DEV"
}

run_tests

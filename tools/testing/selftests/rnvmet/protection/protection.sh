#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Protection information under the Linux host, which without an offload has the target insert it.
#
# selftest-transports: rdma
# selftest-machine: drives

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/machine_drives.sh
. "$LIB/machine_drives.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/scsi.sh
. "$LIB/scsi.sh"

# check_protected_io TYPE BLOCK-SIZE: the block layer checks the tags whenever the disk is read.
check_protected_io() {
	export_and_connect "$DISK" attr_pi_enable=1 param_pi_enable=1
	assert_eq "the format" "$(query '[.dps, .lbafs[0].ms] | join(",")' id-ns "$DEV")" "$1,8"
	verify_mixed "$DEV" "$DISK" "$2"
	blkdiscard --zeroout --length 1M "$DEV"
	assert_zeroes "$DISK" 1024
	assert_zeroes "$DEV" 1024
}

test_type_1_on_a_scsi_disk() {
	make_scsi_disk dif=1 dix=1 delay=0
	check_protected_io 1 512
}

test_type_3_on_the_drive() {
	find_drive quick 5
	check_protected_io 3 4096
}

test_a_damaged_block_fails_its_check() {
	find_drive quick 4
	export_and_connect "$DISK" attr_pi_enable=1 param_pi_enable=1
	head -c 4K /dev/urandom >"$SCRATCH/data"
	printf '\0\1\0\0\0\0\0\7' >"$SCRATCH/tuple"
	nvme write "$DISK" --start-block 7 --data-size 4096 --data "$SCRATCH/data" \
		--metadata-size 8 --metadata "$SCRATCH/tuple"
	assert_status 0x282 io-passthru "$DEV" --namespace-id 1 --opcode 2 --read --data-len 4096 \
		--cdw10 7 --cdw12 $((0xc << 26))
}

test_the_sample_gives_tcp_hosts_plain_blocks() {
	local nqn=nqn.2026-12.org.example:protected
	find_drive quick 5
	"$CHECKOUT/samples/protection-export.sh" "$DISK" "$RDMA_ADDRESS"
	connect 1 $nqn
	assert_eq "the type over RDMA" "$(query .dps id-ns "/dev/$CTRL" --namespace-id 1)" 3
	disconnect "$CTRL"
	modprobe nvme-tcp
	connect 1 $nqn --transport tcp
	wait_for_namespace 1 $nqn
	assert_eq "the type over TCP" "$(query .dps id-ns "$DEV")" 0
	round_trip "$DEV" "$DISK"
}

run_tests

#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each error of a backend reaches an application on the Linux host, however long it lasts.

. "$(dirname "$0")/lib/lib.sh"
# shellcheck source=tools/testing/selftests/rnvmet/lib/scsi.sh
. "$LIB/scsi.sh"

DNR=0x4000

# For fail_scsi.
SCSI_NO_SPACE='0 2 7 27 7'
SCSI_MEDIUM_ERROR='0 2 3 11 0'
SCSI_GUARD_ERROR='0 2 5 10 1'
SCSI_HARDWARE_ERROR='0 2 4 44 0'
SCSI_CONFLICT='0 18 0 0 0'
SCSI_TRANSPORT_ERROR='f 0 0 0 0'
SCSI_NO_CONNECTION='1 0 0 0 0'

# use PATH [NAME=VALUE]...: udev's reads are over when this returns.
use() {
	export_and_connect "$@"
	udevadm settle
}

# send read|write: one command, which the host does not retry.
send() {
	nvme "$1" "$DEV" --data-size 4096 --block-count $((4096 / $(<"$DEV_SYSFS/queue/logical_block_size") - 1)) \
		--data /dev/zero
}

has_ended() {
	! kill -0 "$1" 2>/dev/null
}

# assert_error read|write STATUS MESSAGE: the status includes DNR, and the message is the errno's.
assert_error() {
	local output files=(if="$DEV" iflag=direct of=/dev/null)
	[[ $1 == read ]] || files=(if=/dev/zero of="$DEV" oflag=direct)
	# No signal ends direct I/O that the host keeps retrying.
	dd "${files[@]}" bs=4K count=1 2>"$SCRATCH/complaint" &
	WAIT_SECONDS=30 wait_until has_ended $!
	! wait $! || fail "the $1 succeeded"
	assert_match "the complaint about the $1" "$(<"$SCRATCH/complaint")" "$3"
	output=$(send "$1" 2>&1) && fail "the $1 command succeeded"
	[[ $output =~ NVMe\ status:.*\((0x[0-9a-f]+)\) ]] || fail "the $1 got no status: $output"
	(((BASH_REMATCH[1] & (DNR | 0x7ff)) == ($2))) || fail "the $1 did not get $2: $output"
}

# check_scsi RESULT MESSAGE STATUS [STATUS-OF-A-WRITE]
check_scsi() {
	fail_scsi "$1"
	assert_error read "$3" "$2"
	assert_error write "${4:-$3}" "$2"
	heal_scsi
}

test_errors_of_a_disk() {
	make_scsi_disk
	use "$DISK"
	check_scsi "$SCSI_NO_SPACE" 'No space left on device' 'DNR | 0x81'
	check_scsi "$SCSI_MEDIUM_ERROR" 'No data available' 'DNR | 0x281' 'DNR | 0x280'
	check_scsi "$SCSI_GUARD_ERROR" 'Invalid or incomplete multibyte' 'DNR | 0x282'
	check_scsi "$SCSI_HARDWARE_ERROR" 'Remote I/O error' 'DNR | 0x80'
	check_scsi "$SCSI_CONFLICT" 'Invalid exchange' 'DNR | 0x83'
	check_scsi "$SCSI_NO_CONNECTION" 'Input/output error' 'DNR | 0x06'
	round_trip "$DEV" "$DISK"
	assert_undisturbed "$CTRL"
}

# The host would retry a path error without end.
test_a_transport_error_of_a_disk() {
	make_scsi_disk
	use "$DISK"
	check_scsi "$SCSI_TRANSPORT_ERROR" 'Input/output error' 0x06
	round_trip "$DEV" "$DISK"
	assert_undisturbed "$CTRL"
}

test_a_file_that_is_too_short() {
	make_file
	use "$DISK"
	truncate -s 0 "$DISK"
	assert_error read 'DNR | 0x80' 'Remote I/O error'
	assert_error write 'DNR | 0x80' 'Remote I/O error'
}

# Linux has no errno for this status.
test_a_disk_that_becomes_read_only() {
	make_disk
	use "$DISK" buffered_io=1
	blockdev --setro "$DISK"
	assert_error write 'DNR | 0x20' 'Input/output error'
	assert_zeroes "$DEV" 4
}

use_failing_file() {
	make_file 0
	: >"$SCRATCH/error"
	modprobe fuse
	python3 "$LIB/failing_file.py" "$DISK" "$SCRATCH/error" &
	wait_until test -s "$DISK"
	use "$DISK" buffered_io=1
}

# check_file ERROR read|write STATUS MESSAGE
check_file() {
	echo "$1" >"$SCRATCH/error"
	assert_error "${@:2}"
	: >"$SCRATCH/error"
	send "$2"
}

test_errors_of_a_file_system() {
	use_failing_file
	check_file EDQUOT write 'DNR | 0x81' 'No space left on device'
	check_file EROFS write 'DNR | 0x20' 'Input/output error'
	check_file EBUSY read 0x06 'Input/output error'
	check_file EAGAIN write 0x06 'Input/output error'
	assert_undisturbed "$CTRL"
}

test_a_time_out_of_a_file_system() {
	use_failing_file
	check_file ETIMEDOUT read 0x06 'Input/output error'
	check_file ETIMEDOUT write 0x06 'Input/output error'
	assert_undisturbed "$CTRL"
}

# The debug kernel has no FUSE.
only_on stock test_errors_of_a_file_system test_a_time_out_of_a_file_system

# Its commands get a path error, which the host retries until it has heard of the change.
test_a_namespace_that_is_disabled_under_io() {
	export_and_connect
	start_io "$DEV"
	set_attrs "$SUBSYSTEM/namespaces/1" enable=0
	wait_until io_has_ended
	! wait "$io_pid" || fail "fio saw no error"
	# A disk that is going away has the size 0.
	assert_match "fio's complaint" "$(<"$SCRATCH/fio")" 'Input/output error|No space left'
	wait_until namespace_is_gone 1
	assert_undisturbed "$CTRL"
}

# logged NSID OPERATION ERROR: prints how often.
logged() {
	kernel_log | grep -c "namespace $1 of $NQN: the backend failed $2: $3\$" || true
}

has_logged() {
	(($(logged "$@") > 0))
}

# assert_logs OPERATION ERROR COMMAND...
assert_logs() {
	assert_fails 'NVMe status' "${@:3}"
	WAIT_SECONDS=10 wait_until has_logged 1 "$1" "$2"
}

test_the_log_names_the_operation() {
	make_scsi_disk lbpu=1 lbpws=1
	use "$DISK"
	fail_scsi "$SCSI_NO_CONNECTION"
	assert_logs 'a read' EIO send read
	assert_logs 'a write' EIO send write
	assert_logs 'a flush' EIO nvme flush "$DEV"
	assert_logs 'a deallocation' EIO nvme dsm "$DEV" --ad --slbs 0 --blocks 64
	assert_logs 'a zeroing' EIO nvme write-zeroes "$DEV" --block-count 63
	assert_logs 'a comparison' EIO send compare
	assert_logs 'a verification' EIO nvme verify "$DEV" --block-count 7
	assert_logs 'a copy' EIO nvme copy "$DEV" --slbs 0 --blocks 7 --sdlba 64
}

test_the_log_names_the_error() {
	local row
	make_scsi_disk
	use "$DISK"
	for row in "ENOSPC=$SCSI_NO_SPACE" "ENODATA=$SCSI_MEDIUM_ERROR" "EILSEQ=$SCSI_GUARD_ERROR" \
		"EREMOTEIO=$SCSI_HARDWARE_ERROR" "EBADE=$SCSI_CONFLICT" "ENOLINK=$SCSI_TRANSPORT_ERROR"; do
		fail_scsi "${row#*=}"
		assert_logs 'a write' "${row%=*}" send write
		heal_scsi
	done
}

test_the_log_is_limited_for_each_namespace() {
	local name first started lines
	for name in one two; do
		make_mapped $name '0 32768 zero'
	done
	use /dev/mapper/one
	first=$DEV
	add_namespace "$NQN" 2 /dev/mapper/two
	wait_for_namespace 2
	udevadm settle
	for name in one two; do
		dmsetup load $name --table '0 32768 error'
		dmsetup resume $name
	done
	started=$SECONDS
	dd if="$first" of=/dev/null iflag=direct bs=4K count=200 conv=noerror,sync 2>"$SCRATCH/complaint"
	assert_fails 'NVMe status' send read
	assert_eq "the count of errors" "$(grep -c 'Input/output error' "$SCRATCH/complaint")" 200
	WAIT_SECONDS=10 wait_until has_logged 2 'a read' EIO
	lines=$(logged 1 'a read' EIO)
	assert_that "$lines > 0 && $lines <= 10 * (($SECONDS - $started + 1) / 5 + 1)"
}

run_tests

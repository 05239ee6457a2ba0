# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Makes I/O and checks it. Device I/O is direct, so that no page cache answers for the target.

# Threads spare fio a fork and a large shared segment, both slow under emulation.
FIO=(fio --thread --max-jobs=8 --clocksource=clock_gettime --eta=never --minimal --ioengine=libaio
	--direct=1 --verify=crc32c --verify_fatal=1 --verify_state_save=0 --allow_file_create=0)

# write_random DEVICE KIB [OFFSET-KIB]: writes new random data, and keeps it in $SCRATCH/data.
write_random() {
	head -c "$2K" /dev/urandom >"$SCRATCH/data"
	# One whole block: for a partial one dd would give up direct I/O, and flush.
	dd if="$SCRATCH/data" of="$1" bs="$2K" seek="${3:-0}K" oflag=direct,seek_bytes conv=notrunc status=none
}

# read_direct DEVICE KIB [OFFSET-KIB]
read_direct() {
	dd if="$1" bs=1M count="$2K" skip="${3:-0}K" iflag=direct,count_bytes,skip_bytes status=none
}

# assert_holds DEVICE KIB [OFFSET-KIB]: it has what write_random wrote last.
assert_holds() {
	read_direct "$@" | cmp - "$SCRATCH/data" || fail "$1 does not hold what was written"
}

assert_zeroes() {
	read_direct "$@" | cmp -n "$2K" - /dev/zero || fail "$1 does not hold zeroes"
}

# round_trip DEVICE BACKING [KIB]: what is written reaches the backing store and comes back.
round_trip() {
	write_random "$1" "${3:-256}"
	assert_holds "$2" "${3:-256}"
	assert_holds "$1" "${3:-256}"
}

# verify_mixed DEVICE BACKING BLOCK-SIZE: fio writes and verifies 8 MiB in four regions at once,
# each with sizes and a depth of its own. Then the backing store must equal the device.
verify_mixed() {
	"${FIO[@]}" --filename="$1" --rw=randwrite --randseed=$SRANDOM \
		--name=single --offset=0 --size=128k --bsrange="$3-8k" --iodepth=1 \
		--name=small --offset=128k --size=896k --bsrange="$3-16k" --iodepth=128 \
		--name=medium --offset=1m --size=3m --bsrange="$3-128k" --iodepth=16 \
		--name=large --offset=4m --size=4m --bssplit=68k/30:256k/40:1m/30 --iodepth=4
	read_direct "$2" 8192 >"$SCRATCH/data"
	assert_holds "$1" 8192
}

# start_io PATH: writes and verifies 2 MiB of it over and over, until finish_io or abandon_io.
start_io() {
	# nvme-tcp may send from the submitting task, without MSG_NOSIGNAL. A broken connection then
	# raises SIGPIPE in fio, although its I/O is retried and succeeds.
	env --ignore-signal=PIPE "${FIO[@]}" --name=load --filename="$1" --size=2m --rw=randwrite \
		--bs=16k --iodepth=16 --verify_backlog=32 --time_based --runtime=10m &>"$SCRATCH/fio" &
	io_pid=$!
	wait_for_io
}

# Returns once the host has completed some more writes to $DEV.
wait_for_io() {
	wait_until writes_reach $(($(disk_stat "$DEV" writes) + 50))
}

writes_reach() {
	kill -0 "$io_pid" || fail "fio has ended: $(cut -c1-200 "$SCRATCH/fio")"
	(($(disk_stat "$DEV" writes) >= $1))
}

# The load is still making progress, and has seen no error. fio reports its first error in the
# fifth field, and exits with 128 for the signal.
finish_io() {
	wait_for_io
	abandon_io
	assert_eq "fio's error" "$(awk -F';' '$3 == "load" { print $5 }' "$SCRATCH/fio")" 0
}

# Ends a load that is allowed to have failed, but not to have read wrong data.
abandon_io() {
	kill "$io_pid" 2>/dev/null || true
	wait_until io_has_ended
	wait "$io_pid" || true
	cat "$SCRATCH/fio"
	! grep -qE 'verify|bad magic|bad header' "$SCRATCH/fio" || fail "fio read wrong data"
}

io_has_ended() {
	! kill -0 "$io_pid" 2>/dev/null
}

# write_blocks DEVICE FIRST-BLOCK KIB [OPTION]...: write_random as one command, on 512-byte blocks.
write_blocks() {
	head -c "$3K" /dev/urandom >"$SCRATCH/data"
	nvme write "$1" --start-block "$2" --block-count $(($3 * 2 - 1)) --data-size $(($3 * 1024)) \
		--data "$SCRATCH/data" "${@:4}"
}

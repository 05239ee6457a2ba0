#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The largest commands succeed on fragmented memory, and associations leak none.
#
# KASAN keeps freed memory in quarantine, and the debug kernel has no huge pages.
#
# selftest-transports: all
# selftest-kernel: stock

. "$(dirname "$0")/lib/lib.sh"

VM=/proc/sys/vm

# set_for_now FILE VALUE
set_for_now() {
	defer set_attrs "${1%/*}" "${1##*/}=$(<"$1")"
	echo "$2" >"$1"
}

# free_kib ORDER: what is free in blocks of that order or more, beyond the 16 MiB of the DMA zone.
free_kib() {
	awk -v first="$1" '$4 != "DMA" { for (n = first; n + 5 <= NF; n++) sum += $(n + 5) * 4 * 2 ^ n }
		END { print sum }' /proc/buddyinfo
}

# Huge pages take most of the memory cheaply. The rest is left in single pages between locked ones,
# which compaction is not allowed to move.
fragment_memory() {
	set_for_now $VM/compact_unevictable_allowed 0
	# kcompactd would move the page cache into the holes, and so free large blocks.
	set_for_now $VM/compaction_proactiveness 0
	set_for_now $VM/min_free_kbytes 2048
	set_for_now $VM/watermark_boost_factor 0
	set_for_now $VM/percpu_pagelist_high_fraction 4096
	set_for_now $VM/nr_hugepages $(($(free_kib 9) / 2048 - 80))
	python3 "$LIB/fragment_memory.py" >"$SCRATCH/fragmenter" &
	wait_until file_is "$SCRATCH/fragmenter" ready
	cat /proc/buddyinfo
	assert_that "$(free_kib 3) * 5 < $(free_kib 0)"
}

test_the_largest_commands_on_fragmented_memory() {
	local largest
	export_and_connect
	largest=$(<"$DEV_SYSFS/queue/max_hw_sectors_kb")
	((largest < 4096)) || largest=4096
	# Brings the programs into memory while that is easy.
	"${FIO[@]}" --version
	fragment_memory
	"${FIO[@]}" --name=large --filename="$DEV" --rw=write --size=16m --bs="${largest}k" --iodepth=16
	cmp <(read_direct "$DEV" 16384) <(read_direct "$DISK" 16384)
	assert_undisturbed "$CTRL"
}

# Pages that the kernel took for itself: neither free, nor anyone's data, nor cache.
kernel_kib() {
	udevadm settle
	echo 1 >$VM/stat_refresh
	awk '/^MemTotal:/ { sum += $2 }
		/^(MemFree|Active|Inactive|Unevictable|SReclaimable):/ { sum -= $2 }
		$1 == "count:" { sum -= $2 * 4 }
		END { print sum }' /proc/meminfo /proc/zoneinfo
}

kernel_kib_is_below() {
	(($(kernel_kib) < $1))
}

use_one_association() {
	connect 1 "$NQN"
	wait_for_namespace 1
	dd if=/dev/zero of="$DEV" bs=4M count=1 oflag=direct status=none
	dd if="$DEV" of=/dev/null bs=4M count=1 iflag=direct status=none
	disconnect "$CTRL"
}

# Keeping the buffers of even one large command for each association would pass the margin.
test_associations_give_their_memory_back() {
	local before
	make_disk memory_backed=0 discard=0
	export_disk "$DISK"
	use_one_association
	before=$(kernel_kib)
	for _ in {1..5}; do
		use_one_association
	done
	wait_until kernel_kib_is_below $((before + 4096))
}

run_tests

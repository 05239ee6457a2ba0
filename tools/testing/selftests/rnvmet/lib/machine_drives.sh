# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# A guest with two NVMe drives of QEMU's. Each namespace has 16 MiB in a temporary file.
#
# The drive "quick" has blocks of 512 bytes in namespace 1 and of 4096 in the others. Namespace 3 has
# zones of 1 MiB, of which 768 KiB can be written, and 4 and 5 have protection information of types
# 1 and 3. The drive "slow" does one I/O a second, after a burst for the search for partitions.
#
# selftest-qemu-args: -device nvme,id=quick,serial=quick,addr=0x10,mdts=7,zoned.zasl=5
# selftest-qemu-args: -drive if=none,id=q1,format=raw,snapshot=on,discard=unmap,file.driver=null-co,file.size=16M,file.read-zeroes=on
# selftest-qemu-args: -device nvme-ns,bus=quick,drive=q1,nsid=1,shared=off,eui64=0x5254000000000001,uuid=11111111-2222-4333-8444-555555555555
# selftest-qemu-args: -drive if=none,id=q2,format=raw,snapshot=on,discard=unmap,file.driver=null-co,file.size=16M,file.read-zeroes=on
# selftest-qemu-args: -device nvme-ns,bus=quick,drive=q2,nsid=2,shared=off,logical_block_size=4096,physical_block_size=4096
# selftest-qemu-args: -drive if=none,id=q3,format=raw,snapshot=on,discard=unmap,file.driver=null-co,file.size=16M,file.read-zeroes=on
# selftest-qemu-args: -device nvme-ns,bus=quick,drive=q3,nsid=3,shared=off,logical_block_size=4096,physical_block_size=4096,zoned=on,zoned.zone_size=1M,zoned.zone_capacity=768K,zoned.max_open=4,zoned.max_active=6
# selftest-qemu-args: -drive if=none,id=q4,format=raw,snapshot=on,discard=unmap,file.driver=null-co,file.size=16M,file.read-zeroes=on
# selftest-qemu-args: -device nvme-ns,bus=quick,drive=q4,nsid=4,shared=off,logical_block_size=4096,physical_block_size=4096,ms=8,pi=1
# selftest-qemu-args: -drive if=none,id=q5,format=raw,snapshot=on,discard=unmap,file.driver=null-co,file.size=16M,file.read-zeroes=on
# selftest-qemu-args: -device nvme-ns,bus=quick,drive=q5,nsid=5,shared=off,logical_block_size=4096,physical_block_size=4096,ms=8,pi=3
# selftest-qemu-args: -drive if=none,id=s1,format=raw,file.driver=null-co,file.size=16M,file.read-zeroes=on,throttling.iops-total=1,throttling.iops-total-max=8
# selftest-qemu-args: -device nvme,drive=s1,serial=slow,addr=0x11
# selftest-kernel-args: norandmaps rcupdate.rcu_expedited=1 lsm=capability audit=0 init_on_alloc=0

# drive_is_there SERIAL: sets DRIVE to its character device, and DRIVE_SYSFS to its directory.
drive_is_there() {
	local controller
	for controller in /sys/class/nvme/nvme*; do
		if file_is "$controller/transport" pcie && file_is "$controller/serial" "$1" &&
			file_is "$controller/state" live; then
			DRIVE=/dev/${controller##*/} DRIVE_SYSFS=$controller
			return 0
		fi
	done
	return 1
}

# drive_has NSID: sets DISK to that namespace of $DRIVE.
drive_has() {
	local path
	for path in "$DRIVE_SYSFS"/nvme*n*; do
		if file_is "$path/nsid" "$1"; then
			DISK=/dev/$(sed -E 's/c[0-9]+n/n/' <<<"${path##*/}")
			can_open "$DISK"
			return
		fi
	done
	return 1
}

# find_drive SERIAL [NSID]
find_drive() {
	[[ -d /sys/module/nvme ]] || modprobe nvme
	wait_until drive_is_there "$1"
	wait_until drive_has "${2:-1}"
}

# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The functions of the agent that tools/bench/scaling needs.

# Caches and the free objects of slabs would hide what is in use, so they go first.
save_zoneinfo() {
	local cache
	echo 3 >/proc/sys/vm/drop_caches
	for cache in /sys/kernel/slab/*; do
		[[ -L $cache ]] || echo 1 >"$cache/shrink"
	done
	echo 1 >/proc/sys/vm/stat_refresh
	local zoneinfo
	zoneinfo=$(</proc/zoneinfo)
	echo "$zoneinfo" >/share/zoneinfo
}

# add_namespaces NQN FIRST LAST: all on DISK.
add_namespaces() (
	cd "$CONFIG/subsystems/$1/namespaces" || exit
	mapfile -t nsids < <(seq "$2" "$3")
	mkdir "${nsids[@]}"
	for nsid in "${nsids[@]}"; do
		set_attrs "$nsid" "device_path=$DISK" enable=1
	done
)

# remove_namespaces NQN: nvmet waits for grace periods as it disables each, so many go at once.
remove_namespaces() (
	cd "$CONFIG/subsystems/$1/namespaces" || exit
	nsids=(*)
	for ((first = 0; first < ${#nsids[@]}; first += 64)); do
		for nsid in "${nsids[@]:first:64}"; do
			set_attrs "$nsid" enable=0
		done &
	done
	wait
	rmdir ./*
)

# offer_subsystems NQN TRANSPORT LAST: NQN-0 to NQN-LAST, without namespaces.
offer_subsystems() {
	local number
	use_transport "$2"
	transport_setup
	add_port 1
	for ((number = 0; number <= $3; number++)); do
		add_subsystem "$1-$number"
		link_subsystem 1 "$1-$number"
	done
}

# connect_subsystems NQN FIRST LAST
connect_subsystems() {
	local number
	for ((number = $2; number <= $3; number++)); do
		connect 1 "$1-$number" --queue-size 128
	done
	udevadm settle
}

# With them, every CPU writes a time stamp into the block device of DISK.
stop_disk_statistics() {
	echo 0 >"/sys/block/${DISK##*/}/queue/iostats"
}

# steer_packets CPU-MASK
steer_packets() {
	printf '%x\n' "$1" >/sys/class/net/eth0/queues/rx-0/rps_cpus
}

# run_fio_on_cpus MODE CPUS MILLISECONDS: one job on each CPU, on DEV.
run_fio_on_cpus() {
	local mark='echo mark >&3; read -r answer <&3; true' cpu jobs=()
	for ((cpu = 0; cpu < $2; cpu++)); do
		jobs+=(--name="cpu$cpu" --cpus_allowed="$cpu")
		((cpu)) || jobs+=(--exec_prerun="$mark" --exec_postrun="$mark")
	done
	env --chdir=/tmp fio --thread --clocksource=clock_gettime --gtod_reduce=1 --eta=never \
		--output=fio.json --output-format=json --group_reporting --ioengine=libaio --direct=1 \
		--norandommap --filename="$DEV" --rw="$1" --bs=4k --iodepth=32 --time_based \
		--runtime="$3ms" "${jobs[@]}"
	# fio tells of the marks before its report.
	sed -n '/^{/,$p' /tmp/fio.json >/share/fio.json
}

# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Runs failover.py on a backing store. Source it after lib.sh.

SEED=${RNVMET_SEED:-$SRANDOM}
echo "# seed $SEED"

# make_slow_disk [NAME=VALUE]...: make_disk with slow completions and few tags. It splits large bios.
make_slow_disk() {
	make_disk size=32 irqmode=2 completion_nsec=5000000 hw_queue_depth=4 max_sectors=128 "$@"
	local queue=/sys/block/${DISK##*/}/queue
	# Writeback throttling, if the kernel has it, would keep discards to a few of the tags.
	[[ ! -e $queue/wbt_lat_usec ]] || set_attrs "$queue" wbt_lat_usec=0
}

# make_file_on xfs|ext4: a sparse file, on a slow disk.
make_file_on() {
	# The least that mkfs.xfs accepts.
	make_slow_disk size=300 max_sectors=512
	"mkfs.$1" -q "$DISK"
	mkdir "$SCRATCH/mnt"
	mount "$DISK" "$SCRATCH/mnt"
	DISK=$SCRATCH/mnt/file
	truncate -s 8M "$DISK"
}

# connect_host NSID OPTION...: through two ports of its own, the only ones that reach the namespace.
connect_host() {
	local port
	for port in $((2 * $1 - 1)) $((2 * $1)); do
		add_port $port
		mkdir "$CONFIG/ports/$port/ana_groups/$(($1 + 1))"
		set_attrs "$CONFIG/ports/$port/ana_groups/$(($1 + 1))" ana_state=optimized
		link_subsystem $port "$NQN"
		connect $port "$NQN" "${@:2}"
	done
	wait_for_namespace "$1"
	wait_until has_two_paths
}

has_two_paths() {
	[[ $(cat "$DEV_SYSFS"/multipath/*/ana_state | grep -cx optimized) == 2 ]]
}

failover() {
	env --chdir="$LIB/.." python3 -m lib.failover "$@"
}

# assert_survives_cuts ROUNDS [NAME=VALUE]...: on $DISK, with these attributes of a namespace.
#
# One kernel makes one multipath disk of a namespace, whatever the host NQNs, and would fail over
# from one host to the other. So each host has a namespace of its own, and both are $DISK.
assert_survives_cuts() {
	local nsid devices=()
	# Otherwise the first cut would wait for this.
	modprobe tcp_diag
	# Verify reads this, and a hole would take no time.
	write_random "$DISK" 4096 4096
	add_subsystem "$NQN"
	for nsid in 1 2; do
		add_namespace "$NQN" $nsid "$DISK" ana_grpid=$((nsid + 1)) "${@:2}"
	done
	connect_host 1 "${HOST_A[@]}"
	devices+=("$DEV")
	connect_host 2 "${HOST_B[@]}"
	devices+=("$DEV")
	set_attrs "$DEV_SYSFS/device" iopolicy=round-robin

	failover run "$SEED" "${FAILOVER_ROUNDS:-$1}" "$SCRATCH/model" "$DISK" "${devices[@]}"

	disconnect_all
	clear_target
	assert_no_leak
	failover check "$SCRATCH/model" "$DISK"
	assert_holds "$DISK" 4096 4096
}

# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# A server of cluster.py, in its guest. NODE is its ID, and its second adapter leads to the other.

CLUSTER_NQN=nqn.2026-12.test:cluster
NS=$CONFIG/subsystems/$CLUSTER_NQN/namespaces/1
SHARED=/dev/mapper/shared

# map_disk MIB: makes $SHARED, or resizes it. Unlike the disk below, it can be suspended.
map_disk() {
	local table="0 $(($1 * 2048)) linear /dev/vdb 0"
	if [[ -e $SHARED ]]; then
		dmsetup reload shared --table "$table"
		dmsetup resume shared
	else
		dmsetup create shared --uuid TEST-shared --table "$table"
	fi
}

# set_up_server VOTES: node 1 has so many. With one, either node has a quorum by itself.
set_up_server() {
	local directory
	use_link eth1 "192.0.2.$NODE"
	mkdir -p /etc/corosync /etc/dlm /var/lib/corosync
	# What a real server keeps through a reboot.
	for directory in /etc/nvmet /var/lib/nvmet; do
		mkdir -p $directory "/share/$NODE$directory"
		mount --bind "/share/$NODE$directory" $directory
	done
	cat >/etc/corosync/corosync.conf <<-END
		totem {
			version: 2
			cluster_name: test
			token: $((8000 * SLOWNESS))
		}
		logging {
			to_syslog: no
			to_stderr: yes
		}
		quorum {
			provider: corosync_votequorum
			two_node: $(($1 == 1))
		}
		nodelist {
			node {
				nodeid: 1
				name: one
				ring0_addr: 192.0.2.1
				quorum_votes: $1
			}
			node {
				nodeid: 2
				name: two
				ring0_addr: 192.0.2.2
			}
		}
	END
	cat >/etc/dlm/dlm.conf <<-END
		enable_startup_fencing=0
		post_join_delay=0
		fence_all $LIB/fence
	END
	modprobe dm-mod
	map_disk 4
}

start_corosync() {
	corosync -f &>>"/share/corosync$NODE.log" &
}

start_dlm() {
	modprobe dlm
	wait_until corosync-quorumtool -s >/dev/null 2>&1
	dlm_controld --foreground --daemon_debug &>>"/share/dlm$NODE.log" &
	wait_until file_is "/sys/kernel/config/dlm/cluster/comms/$NODE/local" 1
}

# export_disk [OPTION]...
export_disk() {
	rnvmetctl export $SHARED --nqn $CLUSTER_NQN --any-host "$@"
}

# cluster_says NAME VALUE
cluster_says() {
	[[ $'\n'$(<"$NS/cluster") == *$'\n'"$1 $2"$'\n'* ]]
}

await_members() {
	wait_until cluster_says state serving
	wait_until cluster_says members "$1"
}

count_messages() {
	echo >/sys/kernel/tracing/trace
	echo 1 >/sys/kernel/tracing/events/dlm/dlm_send_message/enable
}

# The lock manager sends these by itself, some seconds after a resource has lost its last lock.
counted_messages() {
	echo 0 >/sys/kernel/tracing/events/dlm/dlm_send_message/enable
	awk '/dlm_send_message/ && !/m_type=REMOVE/ { n++ } END { print n + 0 }' /sys/kernel/tracing/trace
}

# Runs each script that the test sends, and answers with its status and output. A script that starts
# with "keep" runs in this shell, so that its variables and jobs stay; its failure ends the guest.
obey() {
	local script name status
	name=$(grep -lx control /sys/class/virtio-ports/*/name)
	name=${name%/name}
	exec 3<>"/dev/${name##*/}"
	while IFS= read -r -d '' script <&3 && [[ $script != quit ]]; do
		status=0
		if [[ $script == keep* ]]; then
			eval "${script#keep}" 3>&-
			: >"$SCRATCH/output"
		else
			eval "step() { $script"$'\n}'
			set +e
			trap - ERR
			run_strictly step &>"$SCRATCH/output" 3>&-
			status=$?
			set -e
			trap 'fail "status $? from: $BASH_COMMAND"' ERR
		fi
		printf '%s\n%s\0' $status "$(<"$SCRATCH/output")" >&3
	done
}

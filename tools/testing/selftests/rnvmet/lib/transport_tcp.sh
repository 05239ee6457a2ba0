# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# NVMe/TCP on loopback. Every transport_NAME.sh gives these functions, and may give three more:
#
#   transport_add_port ID   makes whatever must exist for port ID; may be called again
#   transport_end_case      runs after each case, before the hosts are disconnected
#   transport_cleanup       undoes it all, after each program and before the target is unloaded
#
# Transport-neutral tests use the port IDs 1, 2, 3 and 65535.

# Runs before each case, so it should cost little the second time.
transport_setup() {
	[[ -d /sys/module/nvme_tcp ]] || modprobe nvme-tcp
}

# transport_address ID: the attributes of port ID, or of a referral to it.
transport_address() {
	echo "addr_trtype=tcp addr_adrfam=ipv4 addr_traddr=127.0.0.1 addr_trsvcid=$((4419 + $1 % 100))"
}

# transport_host_options ID: what "nvme connect" and "nvme discover" need to reach port ID.
transport_host_options() {
	echo "--transport tcp --traddr 127.0.0.1 --trsvcid $((4419 + $1 % 100))"
}

# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# NVMe/RDMA through a software adapter on a dummy interface, which host and target share.
# RNVMET_RDMA_DRIVER is rxe (Soft-RoCE) unless it is set, to siw for one.

RDMA_ADDRESS=192.0.2.1

# add_adapter N: the adapter softN on the interface fabricN.
add_adapter() {
	if [[ ! -e /sys/class/net/fabric$1 ]]; then
		# Large packets cost the emulated adapter less.
		ip link add "fabric$1" mtu 9000 type dummy
		ip link set "fabric$1" addrgenmode none up
	fi
	rdma link add "soft$1" type "${RNVMET_RDMA_DRIVER:-rxe}" netdev "fabric$1"
}

# remove_adapter N: with its interface.
remove_adapter() {
	[[ ! -e /sys/class/infiniband/soft$1 ]] || rdma link delete "soft$1"
	[[ ! -e /sys/class/net/fabric$1 ]] || ip link delete "fabric$1"
}

# add_address N ADDRESS/PREFIX [OPTION]...: returns when adapter N can use it.
add_address() {
	local known
	known=$(count_gids "$1")
	ip address add "$2" dev "fabric$1" "${@:3}"
	# A RoCE adapter learns of addresses in the background.
	[[ ${RNVMET_RDMA_DRIVER:-rxe} != rxe ]] || wait_until has_gids "$1" $((known + 1))
}

# count_gids N: how many addresses adapter N has. Unused entries of the table cannot be read.
count_gids() {
	local index count=0
	for index in {0..7}; do
		if { read -r _ <"/sys/class/infiniband/soft$1/ports/1/gid_attrs/types/$index"; } 2>/dev/null; then
			count=$((count + 1))
		fi
	done
	echo $count
}

has_gids() {
	(($(count_gids "$1") == $2))
}

transport_setup() {
	[[ ! -e /sys/class/infiniband/soft0 ]] || return 0
	remove_adapter 0
	[[ -d /sys/module/dummy ]] || modprobe dummy numdummies=0
	modprobe -a nvme-rdma rdma_ucm
	add_adapter 0
	add_address 0 $RDMA_ADDRESS/24
}

transport_cleanup() {
	remove_adapter 0
}

transport_address() {
	echo "addr_trtype=rdma addr_adrfam=ipv4 addr_traddr=$RDMA_ADDRESS addr_trsvcid=$((4419 + $1 % 100))"
}

transport_host_options() {
	echo "--transport rdma --traddr $RDMA_ADDRESS --trsvcid $((4419 + $1 % 100))"
}

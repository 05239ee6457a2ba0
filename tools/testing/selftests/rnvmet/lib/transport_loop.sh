# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The loop transport, with an address for each port. transport_tcp.sh describes the functions.

# Loading the target has loaded it.
transport_setup() { :; }

transport_address() {
	echo "addr_trtype=loop addr_adrfam=loop addr_traddr=port$1"
}

transport_host_options() {
	echo "--transport loop --traddr port$1"
}

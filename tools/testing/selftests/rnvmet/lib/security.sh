# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# What the tests of authentication and TLS share.

# One for each transformation; they spell "test secret N".
SECRETS=(
	DHHC-1:00:dGVzdCBzZWNyZXQgMCB0ZXN0IHNlY3JldCAwIHRlc3T6emBr:
	DHHC-1:01:dGVzdCBzZWNyZXQgMSB0ZXN0IHNlY3JldCAxIHRlc3QZklvF:
	DHHC-1:02:dGVzdCBzZWNyZXQgMiB0ZXN0IHNlY3JldCAyIHRlc3Qgc2VjcmV0IDIgdGVzdCBzkYvR0A==:
	DHHC-1:03:dGVzdCBzZWNyZXQgMyB0ZXN0IHNlY3JldCAzIHRlc3Qgc2VjcmV0IDMgdGVzdCBzZWNyZXQgMyB0ZXN0IHNlY1kQK38=:
)
HOST_A_DIR=$CONFIG/hosts/${HOST_A[1]}
# An emulated CPU can take longer over a DH exchange than the default timeout of five seconds.
PATIENT=(--keep-alive-tmo $((60 * SLOWNESS)) --nr-io-queues 1)

# export_to_host_a [NAME=VALUE]...: a new disk on port 1, for host A alone, with these attributes.
export_to_host_a() {
	make_disk
	export_disk "$DISK" attr_allow_any_host=0
	allow_host "$NQN" "${HOST_A[1]}"
	set_attrs "$HOST_A_DIR" "$@"
}

no_controller_is_left() {
	! grep -qsx "$NQN" /sys/class/nvme/*/subsysnqn
}

# assert_no_connection OPTION...: "nvme connect" to port 1 gives no controller that is live.
assert_no_connection() {
	# The FC host makes its controller first, and gives it up when the association fails.
	local impatience=(--reconnect-delay 1 --ctrl-loss-tmo 0)
	[[ $RNVMET_TRANSPORT != loop ]] || impatience=()
	# shellcheck disable=SC2046
	nvme connect $(transport_host_options 1) --nqn "$NQN" "${impatience[@]}" "$@" || true
	wait_until no_controller_is_left
}

# Runs tlshd as a job of this shell, and sets TLSHD to its process ID.
start_tlshd() {
	# It finds the keyring only if that exists when it starts.
	modprobe nvme-keyring
	# Once for each guest; this is the last cipher that it loads.
	grep -qF 'rfc7539(chacha20,poly1305)' /proc/crypto ||
		PYTHONPATH=$LIB python3 -c 'from initiator import tls; tls.load_ciphers()'
	tlshd &
	TLSHD=$!
	wait_until tlshd_listens
}

# libnl keeps the process ID in the low bits of a port.
tlshd_listens() {
	awk -v pid="$TLSHD" '$2 == 16 && $3 % 2^22 == pid && $4 != "00000000" { found = 1 } END { exit !found }' \
		/proc/net/netlink
}

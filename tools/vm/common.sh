# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Paths and helpers that the scripts of this directory share.

VM_DIR=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
CHECKOUT=$(realpath "$VM_DIR/../..")
CACHE=$(realpath -m "${RNVMET_CACHE:-/var/cache/rnvmet}")
ROOT=$CACHE/root

# The stock kernel: its series, its tree in the build root, and the file that names its release.
# What belongs to a series other than the default has that in its name.
readonly DEFAULT_SERIES=7.3
SERIES=${RNVMET_LINUX:-$DEFAULT_SERIES}
SERIES_SUFFIX=-$SERIES
[[ $SERIES != "$DEFAULT_SERIES" ]] || SERIES_SUFFIX=''
STOCK_TREE=/kernel/build$SERIES_SUFFIX
RELEASE_FILE=$CACHE/release$SERIES_SUFFIX

# The debug kernel: its tree in the build root, what a guest needs of it, where in the checkout
# modules are built for it, and its configuration, in which later lines override earlier ones.
DEBUG_TREE=/kernel/debug
DEBUG_GUEST=$CACHE/debug
DEBUG_BUILD=target/debug-kernel
DEBUG_FRAGMENTS=("$CHECKOUT/tools/testing/selftests/rnvmet/config" "$VM_DIR/debug.config")

# The status of our own failures, as env(1) and timeout(1) have it.
readonly EXIT_FAULT=125

say() {
	echo "${0##*/}: $*" >&2
}

die() {
	say "$@"
	exit "$EXIT_FAULT"
}

# Prints the comment that heads the running script.
usage() {
	sed -n '4,/^$/s/^# \?//p' "$0"
}

# A short name for whatever is on standard input.
digest() {
	sha256sum | cut -c1-12
}

in_build_root() {
	[[ -n ${RNVMET_ENTERED:-} ]]
}

# The guest is named after its recipe, so that checkouts of different ages can share a cache.
guest_dir() {
	echo "$CACHE/guest/$(cat "$VM_DIR"/{packages,make-guest,guest/initramfs} | digest)$SERIES_SUFFIX"
}

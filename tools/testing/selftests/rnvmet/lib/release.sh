# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# What tools/testing/releases/record and the selftest "releases" share. Each list_NAME prints what
# the running version has, in the form of the file NAME in a release's folder.

# The records name these, so they cannot change.
RELEASED_NQN=nqn.2026-12.test:released
RELEASED_FILES=/var/tmp/released
RELEASED_LISTS=(configfs settings debugfs counters tracepoints make-targets)

DEBUGFS=/sys/kernel/debug

# Puts * for the name of each object.
without_names() {
	sed -E 's,(hosts|subsystems|namespaces|ports|referrals|ana_groups)/[^/ ]+,\1/*,g
		s,^nvmet/[^/ ]+,nvmet/*,; s,/(ctrl|ns)[0-9]+,/\1*,' | LC_ALL=C sort -u
}

list_configfs() {
	find "$CONFIG" -mindepth 1 -printf '%P %M\n' | without_names
}

list_settings() (
	cd "$CONFIG" || exit
	{
		find . -type l -printf '%P\n'
		find . -type f -perm -u=rw -printf '%P\0' | xargs -0 grep -H ''
	} | LC_ALL=C sort
)

list_debugfs() (
	cd $DEBUGFS || exit
	find nvmet rnvmet -type f -printf '%p %M\n' | without_names
)

# The lines of each file that holds names and numbers.
list_counters() {
	awk '{ print FILENAME, $1 }' "$CONFIG"/{ports/1,subsystems/$RELEASED_NQN/namespaces/1}/stats \
		$DEBUGFS/{rnvmet/*,nvmet/*/ctrl*/stats} | sed "s,^$CONFIG/,,; s,^$DEBUGFS/,," | without_names
}

list_tracepoints() {
	awk -F '[:;]' '$1 == "name" { name = substr($2, 2) }
		$1 == "\tfield" && $2 !~ / common_/ { print name, $2 }' \
		/sys/kernel/tracing/events/rnvmet/*/format
}

list_make-targets() {
	sed -nE 's/^([a-z][a-z_ -]*):([^=].*)?$/\1/p' "$CHECKOUT/Makefile" | tr ' ' '\n' | LC_ALL=C sort
}

show_reservation() {
	cat $DEBUGFS/nvmet/$RELEASED_NQN/ns1/reservation
}

make_released_disks() {
	mkdir $RELEASED_FILES
	truncate -s 1M $RELEASED_FILES/disk{1,2,3}.img
}

# What clear_target leaves.
forget_release() {
	rm -rf $RELEASED_FILES
	keyctl clear %:.nvme
	echo "$DISCOVERY_NQN" >"$CONFIG/discovery_nqn"
	[[ ! -e $CONFIG/param_max_buffer_bytes ]] || echo 0 >"$CONFIG/param_max_buffer_bytes"
}

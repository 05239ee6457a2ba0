# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Configures the target.

CONFIG=/sys/kernel/config/nvmet
NQN=nqn.2026-12.test:subsystem
SUBSYSTEM=$CONFIG/subsystems/$NQN
DISCOVERY_NQN=nqn.2014-08.org.nvmexpress.discovery

# set_attrs DIRECTORY NAME=VALUE...
set_attrs() {
	local setting
	for setting in "${@:2}"; do
		echo "${setting#*=}" >"$1/${setting%%=*}"
	done
}

# add_subsystem NQN [NAME=VALUE]...: open to any host unless told otherwise.
add_subsystem() {
	mkdir "$CONFIG/subsystems/$1"
	set_attrs "$CONFIG/subsystems/$1" attr_allow_any_host=1 "${@:2}"
}

# add_namespace NQN NSID PATH [NAME=VALUE]...
add_namespace() {
	local namespace=$CONFIG/subsystems/$1/namespaces/$2
	mkdir "$namespace"
	set_attrs "$namespace" "device_path=$3" "${@:4}" enable=1
}

# add_port ID [NAME=VALUE]...
add_port() {
	transport_add_port "$1"
	mkdir "$CONFIG/ports/$1"
	# shellcheck disable=SC2046
	set_attrs "$CONFIG/ports/$1" $(transport_address "$1") "${@:2}"
}

# add_referral PORT NAME OTHER-PORT
add_referral() {
	local referral=$CONFIG/ports/$1/referrals/$2
	mkdir "$referral"
	# shellcheck disable=SC2046
	set_attrs "$referral" $(transport_address "$3") "addr_portid=$3" enable=1
}

# link_subsystem PORT NQN
link_subsystem() {
	ln -s "$CONFIG/subsystems/$2" "$CONFIG/ports/$1/subsystems/$2"
}

unlink_subsystem() {
	rm "$CONFIG/ports/$1/subsystems/$2"
}

# allow_host NQN HOSTNQN
allow_host() {
	[[ -d $CONFIG/hosts/$2 ]] || mkdir "$CONFIG/hosts/$2"
	ln -s "$CONFIG/hosts/$2" "$CONFIG/subsystems/$1/allowed_hosts/$2"
}

# export_disk PATH [NAME=VALUE]...: as namespace 1 of $NQN, on port 1. An attribute goes to the
# subsystem, the port or the namespace, whichever has it.
export_disk() {
	local setting of_subsystem=() of_port=() of_namespace=()
	for setting in "${@:2}"; do
		case $setting in
		attr_*) of_subsystem+=("$setting") ;;
		addr_* | param_*) of_port+=("$setting") ;;
		*) of_namespace+=("$setting") ;;
		esac
	done
	transport_add_port 1
	# Nearly every case comes here, and a process is slow to start under emulation.
	mkdir $SUBSYSTEM $SUBSYSTEM/namespaces/1 $CONFIG/ports/1
	set_attrs $SUBSYSTEM attr_allow_any_host=1 "${of_subsystem[@]}"
	set_attrs $SUBSYSTEM/namespaces/1 "device_path=$1" "${of_namespace[@]}" enable=1
	# shellcheck disable=SC2046
	set_attrs $CONFIG/ports/1 $(transport_address 1) "${of_port[@]}"
	link_subsystem 1 $NQN
}

# What samples/clear.sh does, with two processes at most.
clear_target() {
	local path links=() directories=()
	for path in "$CONFIG"/{ports/*/subsystems,subsystems/*/allowed_hosts}/*; do
		[[ ! -L $path ]] || links+=("$path")
	done
	for path in "$CONFIG"/{ports/*/{referrals,ana_groups},ports,subsystems/*/namespaces,subsystems,hosts}/*; do
		[[ ! -d $path || $path == */ports/*/ana_groups/1 ]] || directories+=("$path")
	done
	((${#links[@]} == 0)) || rm "${links[@]}"
	((${#directories[@]} == 0)) || rmdir "${directories[@]}"
}

OBJECTS=/sys/kernel/debug/rnvmet/objects

# object_count NAME
object_count() {
	sed -n "s/^$1 //p" $OBJECTS
}

no_object_is_left() {
	local count
	[[ -d /sys/module/rnvmet ]] || return 0
	while read -r _ count; do
		((count == 0)) || return 1
	done <$OBJECTS
}

# The configuration must be gone. Connections end in their own time.
assert_no_leak() {
	no_object_is_left || (WAIT_SECONDS=60 wait_until no_object_is_left) ||
		fail "objects are left: $(grep -v ' 0$' $OBJECTS)"
}

# swap_target rnvmet|nvmet|none: the configuration must be gone. The end of the case swaps back.
swap_target() {
	transport_cleanup
	use-target "$1"
	[[ $1 == none ]] || transport_setup
}

target_is_as_booted() {
	[[ -d /sys/module/$RNVMET_TARGET ]] && [[ $RNVMET_TARGET == nvmet || -e /etc/modprobe.d/rnvmet.conf ]]
}

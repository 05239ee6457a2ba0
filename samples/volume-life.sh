#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage: volume-life.sh STEP NAME [ARGUMENT]
#
# The steps of a volume's life, as a storage driver takes them. Each may be repeated, and
# prints JSON. It needs jq.

set -eu

image=${VOLUMES:-/srv/volumes}/$2.img
nqn=nqn.2026-12.org.example:$2

case $1 in
create) # SIZE
	mkdir -p "${image%/*}"
	[ -e "$image" ] || truncate -s "$3" "$image"
	jq -n --arg image "$image" '{$image}'
	;;
attach) # HOSTNQN
	rnvmetctl export "$image" --nqn "$nqn" --host "$3" --auth --json
	;;
limit) # BYTES-PER-SECOND
	rnvmetctl limit "$nqn" --bandwidth "$3" --json
	;;
grow) # SIZE
	truncate -s ">$3" "$image"
	rnvmetctl resize "$nqn" --json
	;;
show)
	rnvmetctl status --json | jq --arg nqn "$nqn" '.subsystems[] | select(.nqn == $nqn)'
	;;
detach) # HOSTNQN
	rnvmetctl unexport "$nqn" --host "$3" --missing-ok --json
	;;
delete)
	rnvmetctl unexport "$nqn" --missing-ok --json
	rm -f "$image"
	;;
*)
	echo "unknown step $1" >&2
	exit 2
	;;
esac

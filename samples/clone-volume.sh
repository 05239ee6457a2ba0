#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Usage, on a host: clone-volume.sh SOURCE DESTINATION
#
# Has the target copy one namespace, such as /dev/nvme0n1, over another of the same subsystem. The
# data does not cross the network. Neither may be in use.

set -eu
source=${1:?usage: $0 SOURCE DESTINATION}
destination=${2:?usage: $0 SOURCE DESTINATION}
nsid=$(cat "/sys/block/${source##*/}/nsid")
blocks=$(($(blockdev --getsize64 "$source") / $(blockdev --getss "$source")))
piece=8192

# Host Behavior Support, with the bit for descriptor format 2.
{ printf '\0\0\0\0\4' && head -c 507 /dev/zero; } |
	nvme admin-passthru "$destination" --opcode 9 --cdw10 0x16 --write --data-len 512

for first in $(seq 0 $piece $((blocks - 1))); do
	count=$((blocks - first < piece ? blocks - first : piece))
	nvme copy "$destination" --format 2 --snsids "$nsid" --slbs "$first" --sdlba "$first" \
		--blocks $((count - 1)) --sopts 0
done

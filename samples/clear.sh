#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
#
# Removes the whole configuration of the target, after which the module can be unloaded.

set -eu
cd /sys/kernel/config/nvmet

# Links go first: what they point to cannot be removed.
for link in ports/*/subsystems/* subsystems/*/allowed_hosts/*; do
	[ ! -L "$link" ] || rm "$link"
done
for directory in ports/*/referrals/* ports/*/ana_groups/* ports/* \
	subsystems/*/namespaces/* subsystems/* hosts/*; do
	case $directory in
	ports/*/ana_groups/1) ;; # comes and goes with its port
	*) [ ! -d "$directory" ] || rmdir "$directory" ;;
	esac
done

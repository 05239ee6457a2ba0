// SPDX-License-Identifier: GPL-2.0

#![no_main]

rnvmet_fuzz::fuzz!(central);

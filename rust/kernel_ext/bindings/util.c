// SPDX-License-Identifier: GPL-2.0

#include <generated/utsrelease.h>
#include <linux/crc32.h>
#include <linux/kstrtox.h>
#include <linux/random.h>
#include <linux/uuid.h>

// SPDX-License-Identifier: GPL-2.0

#include <linux/configfs.h>
#include <linux/module.h>

void HELPER(configfs_add_default_group)(struct config_group *new, struct config_group *group) { configfs_add_default_group(new, group); }
void HELPER(configfs_subsystem_mutex_init)(struct configfs_subsystem *subsys) { mutex_init(&subsys->su_mutex); }

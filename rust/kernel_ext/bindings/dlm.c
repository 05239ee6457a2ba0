// SPDX-License-Identifier: GPL-2.0

#include <linux/dlm.h>
#include <linux/module.h>

void *HELPER(symbol_get_dlm_new_lockspace)(void) { return symbol_get(dlm_new_lockspace); }
void *HELPER(symbol_get_dlm_release_lockspace)(void) { return symbol_get(dlm_release_lockspace); }
void *HELPER(symbol_get_dlm_lock)(void) { return symbol_get(dlm_lock); }
void *HELPER(symbol_get_dlm_unlock)(void) { return symbol_get(dlm_unlock); }

// SPDX-License-Identifier: GPL-2.0

#include <linux/cred.h>
#include <linux/fs.h>
#include <linux/mount.h>
#include <linux/namei.h>

struct mnt_idmap *HELPER(file_mnt_idmap)(const struct file *file) { return file_mnt_idmap(file); }
const struct cred *HELPER(override_creds)(const struct cred *cred) { return override_creds(cred); }
const struct cred *HELPER(revert_creds)(const struct cred *cred) { return revert_creds(cred); }

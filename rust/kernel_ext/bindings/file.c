// SPDX-License-Identifier: GPL-2.0

#include <linux/anon_inodes.h>
#include <linux/falloc.h>
#include <linux/file.h>
#include <linux/fs.h>
#include <linux/pagemap.h>
#include <linux/uio.h>

CONSTANT(fmode_t, FMODE_NOWAIT);
CONSTANT(fmode_t, FMODE_WRITE);
CONSTANT(int, IOCB_DSYNC);
CONSTANT(int, IOCB_NOWAIT);

struct inode *HELPER(file_inode)(const struct file *file) { return file_inode(file); }
const struct path *HELPER(file_path_of)(const struct file *file) { return &file->f_path; }
loff_t HELPER(i_size_read)(const struct inode *inode) { return i_size_read(inode); }
errseq_t HELPER(file_sample_wb_err)(struct file *file) { return filemap_sample_wb_err(file->f_mapping); }
int HELPER(file_check_wb_err)(struct file *file, errseq_t since) { return filemap_check_wb_err(file->f_mapping, since); }
void HELPER(init_sync_kiocb)(struct kiocb *iocb, struct file *file) { init_sync_kiocb(iocb, file); }
bool HELPER(file_is_frozen)(struct file *file) { return READ_ONCE(file_inode(file)->i_sb->s_writers.frozen) != SB_UNFROZEN; }
void HELPER(file_start_write)(struct file *file) { file_start_write(file); }
void HELPER(file_end_write)(struct file *file) { file_end_write(file); }
void HELPER(kiocb_start_write)(struct kiocb *iocb) { kiocb_start_write(iocb); }
void HELPER(kiocb_end_write)(struct kiocb *iocb) { kiocb_end_write(iocb); }

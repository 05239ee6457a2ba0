// SPDX-License-Identifier: GPL-2.0

#include <linux/blk-integrity.h>
#include <linux/blk-mq.h>
#include <linux/blkdev.h>

CONSTANT(blk_mode_t, BLK_OPEN_READ);
CONSTANT(blk_mode_t, BLK_OPEN_WRITE);
CONSTANT(blk_opf_t, REQ_FUA);
CONSTANT(blk_opf_t, REQ_IDLE);
CONSTANT(blk_opf_t, REQ_NOMERGE);
CONSTANT(blk_opf_t, REQ_NOWAIT);
CONSTANT(blk_opf_t, REQ_PREFLUSH);
CONSTANT(blk_opf_t, REQ_SYNC);

loff_t HELPER(bdev_nr_bytes)(struct block_device *b) { return bdev_nr_bytes(b); }
unsigned int HELPER(bdev_logical_block_size)(struct block_device *b) { return bdev_logical_block_size(b); }
unsigned int HELPER(bdev_physical_block_size)(struct block_device *b) { return bdev_physical_block_size(b); }
unsigned int HELPER(bdev_io_min)(struct block_device *b) { return bdev_io_min(b); }
unsigned int HELPER(bdev_io_opt)(struct block_device *b) { return bdev_io_opt(b); }
unsigned int HELPER(bdev_discard_granularity)(struct block_device *b) { return bdev_discard_granularity(b); }
unsigned int HELPER(bdev_max_discard_sectors)(struct block_device *b) { return bdev_max_discard_sectors(b); }
unsigned int HELPER(bdev_write_zeroes_sectors)(struct block_device *b) { return bdev_write_zeroes_sectors(b); }
unsigned int HELPER(bdev_write_zeroes_unmap_sectors)(struct block_device *b) { return bdev_write_zeroes_unmap_sectors(b); }
unsigned int HELPER(bdev_dma_alignment)(struct block_device *b) { return bdev_dma_alignment(b); }
unsigned int HELPER(bdev_max_segments)(struct block_device *b) { return bdev_max_segments(b); }
unsigned long HELPER(bdev_virt_boundary)(struct block_device *b) { return queue_virt_boundary(bdev_get_queue(b)); }
bool HELPER(bdev_has_integrity)(struct block_device *b) { return bdev_get_integrity(b); }
bool HELPER(bdev_is_mq)(struct block_device *b) { return queue_is_mq(bdev_get_queue(b)); }
bool HELPER(bdev_mq_may_sleep)(struct block_device *b) { return bdev_get_queue(b)->tag_set->flags & BLK_MQ_F_BLOCKING; }
bool HELPER(bdev_is_zoned)(struct block_device *b) { return bdev_is_zoned(b); }
bool HELPER(bdev_nowait)(struct block_device *b) { return bdev_nowait(b); }
bool HELPER(bdev_read_only)(struct block_device *b) { return bdev_read_only(b); }
bool HELPER(bdev_rot)(struct block_device *b) { return bdev_rot(b); }
bool HELPER(bdev_write_cache)(struct block_device *b) { return bdev_write_cache(b); }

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
CONSTANT(blk_opf_t, REQ_POLLED);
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
bool HELPER(bdev_mq_can_poll)(struct block_device *b) { return bdev_limits(b)->features & BLK_FEAT_POLL && bdev_get_queue(b)->tag_set->map[HCTX_TYPE_POLL].nr_queues; }
bool HELPER(bdev_is_zoned)(struct block_device *b) { return bdev_is_zoned(b); }
bool HELPER(bdev_nowait)(struct block_device *b) { return bdev_nowait(b); }
bool HELPER(bdev_read_only)(struct block_device *b) { return bdev_read_only(b); }
bool HELPER(bdev_rot)(struct block_device *b) { return bdev_rot(b); }
bool HELPER(bdev_write_cache)(struct block_device *b) { return bdev_write_cache(b); }
bool HELPER(bdev_stable_writes)(struct block_device *b) { return bdev_stable_writes(b); }

blk_qc_t HELPER(bio_cookie)(struct bio *bio) { return READ_ONCE(bio->bi_cookie); }
struct bio_vec HELPER(mp_bvec_iter_bvec)(const struct bio_vec *table, const struct bvec_iter *iter) { return mp_bvec_iter_bvec(table, *iter); }
void HELPER(bvec_iter_advance_single)(const struct bio_vec *table, struct bvec_iter *iter, unsigned int bytes) { bvec_iter_advance_single(table, iter, bytes); }
bool HELPER(blk_rq_has_special_payload)(struct request *rq) { return rq->rq_flags & RQF_SPECIAL_PAYLOAD; }
struct bio_vec HELPER(req_bvec)(struct request *rq) { return req_bvec(rq); }
unsigned int HELPER(blk_rq_data_bytes)(struct request *rq) { return blk_rq_nr_phys_segments(rq) ? blk_rq_payload_bytes(rq) : 0; }
bool HELPER(blk_rq_is_write)(struct request *rq) { return rq_data_dir(rq) == WRITE; }

#ifdef CONFIG_RNVMET_ZONED
sector_t HELPER(bdev_zone_sectors)(struct block_device *b) { return bdev_zone_sectors(b); }
unsigned int HELPER(bdev_max_zone_append_sectors)(struct block_device *b) { return bdev_max_zone_append_sectors(b); }
unsigned int HELPER(bdev_max_segment_size)(struct block_device *b) { return queue_max_segment_size(bdev_get_queue(b)); }
unsigned int HELPER(bdev_max_open_zones)(struct block_device *b) { return bdev_max_open_zones(b); }
unsigned int HELPER(bdev_max_active_zones)(struct block_device *b) { return bdev_max_active_zones(b); }
#endif

#ifdef CONFIG_RNVMET_PI
#include <linux/crc-t10dif.h>

struct blk_integrity *HELPER(bdev_get_integrity)(struct block_device *b) { return bdev_get_integrity(b); }
#endif

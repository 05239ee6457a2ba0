// SPDX-License-Identifier: GPL-2.0

#include <linux/dma-mapping.h>
#include <linux/export.h>
#include <linux/rcupdate.h>
#include <linux/scatterlist.h>
#include <linux/spinlock.h>
#include <linux/xarray.h>
#include <uapi/scsi/fc/fc_els.h>
#include <uapi/scsi/fc/fc_fs.h>
#include <linux/nvme-fc-driver.h>

dma_addr_t HELPER(fc_map_single)(struct device *dev, void *ptr, size_t size, enum dma_data_direction dir) { return dma_map_single(dev, ptr, size, dir); }
int HELPER(fc_mapping_error)(struct device *dev, dma_addr_t addr) { return dma_mapping_error(dev, addr); }
void HELPER(fc_sync_single_for_cpu)(struct device *dev, dma_addr_t addr, size_t size, enum dma_data_direction dir) { dma_sync_single_for_cpu(dev, addr, size, dir); }
void HELPER(fc_sync_single_for_device)(struct device *dev, dma_addr_t addr, size_t size, enum dma_data_direction dir) { dma_sync_single_for_device(dev, addr, size, dir); }
void HELPER(fc_sg_set_page)(struct scatterlist *sg, struct page *page, unsigned int len) { sg_set_page(sg, page, len, 0); }
void HELPER(fc_sg_mark_end)(struct scatterlist *sg) { sg_mark_end(sg); }
void HELPER(xa_init_alloc)(struct xarray *xa) { xa_init_flags(xa, XA_FLAGS_ALLOC); }
int HELPER(xa_alloc)(struct xarray *xa, u32 *id, void *entry, u32 max) { return xa_alloc(xa, id, entry, XA_LIMIT(0, max), GFP_KERNEL); }
unsigned long HELPER(spin_lock_irqsave)(spinlock_t *lock) { unsigned long flags; spin_lock_irqsave(lock, flags); return flags; }
void HELPER(spin_unlock_irqrestore)(spinlock_t *lock, unsigned long flags) { spin_unlock_irqrestore(lock, flags); }

/* nvme-fcloop runs its work here. */
struct workqueue_struct *nvmet_wq;
EXPORT_SYMBOL_GPL(nvmet_wq);

/* Defined in fc/exports.rs. */
EXPORT_SYMBOL_GPL(nvmet_fc_register_targetport);
EXPORT_SYMBOL_GPL(nvmet_fc_unregister_targetport);
EXPORT_SYMBOL_GPL(nvmet_fc_rcv_ls_req);
EXPORT_SYMBOL_GPL(nvmet_fc_invalidate_host);
EXPORT_SYMBOL_GPL(nvmet_fc_rcv_fcp_req);
EXPORT_SYMBOL_GPL(nvmet_fc_rcv_fcp_abort);

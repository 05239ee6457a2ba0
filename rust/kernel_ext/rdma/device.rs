// SPDX-License-Identifier: GPL-2.0

//! An adapter, and the simple resources that it hands out.

use core::ptr::NonNull;
use kernel::{error::from_err_ptr, prelude::*};

/// One port of an adapter.
///
/// # Invariants
///
/// A connection manager ID keeps the adapter registered for as long as this is used.
#[derive(Clone, Copy)]
pub(super) struct Device {
    pub(super) raw: *mut bindings::ib_device,
    pub(super) port: u32,
}

/// The fields of `struct ib_device_attr` that matter here.
pub(super) struct Limits {
    pub(super) max_cqe: u32,
    pub(super) max_fast_reg_page_list_len: u32,
    pub(super) max_qp_init_rd_atom: u32,
    pub(super) max_qp_wr: u32,
    pub(super) max_recv_sge: u32,
    pub(super) max_send_sge: u32,
    pub(super) max_sge_rd: u32,
    pub(super) max_srq: u32,
    pub(super) max_srq_sge: u32,
    pub(super) max_srq_wr: u32,
}

impl Device {
    /// # Safety
    ///
    /// The caller upholds the invariant, for the result and for all that is made from it.
    pub(super) unsafe fn new(raw: *mut bindings::ib_device, port: u32) -> Self {
        Self { raw, port }
    }

    pub(super) fn limits(&self) -> Limits {
        /// Linux 7.2 has them signed.
        fn count(limit: impl TryInto<u32>) -> u32 {
            limit.try_into().unwrap_or(0)
        }

        // SAFETY: The adapter is registered, and its attributes are constant while it is.
        let attributes = unsafe { &*bindings::ib_device_attrs(self.raw) };
        Limits {
            max_cqe: count(attributes.max_cqe),
            max_fast_reg_page_list_len: count(attributes.max_fast_reg_page_list_len),
            max_qp_init_rd_atom: count(attributes.max_qp_init_rd_atom),
            max_qp_wr: count(attributes.max_qp_wr),
            max_recv_sge: count(attributes.max_recv_sge),
            max_send_sge: count(attributes.max_send_sge),
            max_sge_rd: count(attributes.max_sge_rd),
            max_srq: count(attributes.max_srq),
            max_srq_sge: count(attributes.max_srq_sge),
            max_srq_wr: count(attributes.max_srq_wr),
        }
    }

    /// Returns how many completion vectors are worth using.
    pub(super) fn vectors(&self) -> u32 {
        // SAFETY: The adapter is registered.
        unsafe { bindings::ib_device_vectors(self.raw) }
    }

    /// Returns how many work requests the RDMA core expects `transfers` small transfers to take.
    pub(super) fn requests_for(&self, transfers: u32) -> u32 {
        // SAFETY: The adapter is registered, and has this port.
        unsafe { bindings::rdma_rw_max_send_wr(self.raw, self.port, transfers, 0) }
    }

    /// Returns the pages of one memory region, if the RDMA core may register memory for transfers.
    pub(super) fn pages_per_registration(&self) -> Option<u32> {
        /// The limit in `rdma_rw_fr_page_list_len`.
        const MAX_PAGES: u32 = 256;
        // Nothing else tells of the core's parameter `force_mr`.
        (self.requests_for(1) > 1).then(|| self.limits().max_fast_reg_page_list_len.min(MAX_PAGES))
    }

    pub(super) fn is_iwarp(&self) -> bool {
        // SAFETY: The adapter is registered, and has this port.
        unsafe { bindings::rdma_protocol_iwarp(self.raw, self.port) }
    }
}

/// Turns what a C constructor returns into a pointer or an error.
pub(super) fn created<T>(pointer: *mut T) -> Result<NonNull<T>> {
    NonNull::new(from_err_ptr(pointer)?).ok_or(ENOMEM)
}

/// A protection domain. It must be dropped after everything that was created in it.
pub(super) struct Domain {
    raw: NonNull<bindings::ib_pd>,
    pub(super) device: Device,
}

impl Domain {
    pub(super) fn new(device: Device) -> Result<Self> {
        // SAFETY: The adapter is registered.
        let raw = created(unsafe { bindings::ib_alloc_pd(device.raw) })?;
        Ok(Self { raw, device })
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::ib_pd {
        self.raw.as_ptr()
    }
}

impl Drop for Domain {
    fn drop(&mut self) {
        // SAFETY: We own the domain, and its users are gone.
        unsafe { bindings::ib_dealloc_pd(self.as_ptr()) };
    }
}

/// Entries of a completion queue from the adapter's pool.
pub(super) struct CompletionShare {
    raw: NonNull<bindings::ib_cq>,
    entries: u32,
}

impl CompletionShare {
    pub(super) fn new(device: Device, entries: u32, vector: u32) -> Result<Self> {
        // Asked for more than one queue can hold, the pool would go on creating queues for ever.
        if entries > device.limits().max_cqe {
            return Err(ENOSPC);
        }
        // The poller then shares its worker with the task that it wakes.
        let context = bindings::ib_poll_context_IB_POLL_WORKQUEUE;
        // SAFETY: The adapter is registered.
        let raw =
            unsafe { bindings::ib_cq_pool_get(device.raw, entries, vector as c_int, context) };
        created(raw).map(|raw| Self { raw, entries })
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::ib_cq {
        self.raw.as_ptr()
    }
}

impl Drop for CompletionShare {
    fn drop(&mut self) {
        // SAFETY: We took this many entries of this queue.
        unsafe { bindings::ib_cq_pool_put(self.as_ptr(), self.entries) };
    }
}

/// Zeroed bytes that stay mapped for the adapter's DMA in one direction.
///
/// # Invariants
///
/// `bytes` is mapped at `address` for `direction`.
pub(super) struct Mapping {
    bytes: KVec<u8>,
    address: u64,
    direction: bindings::dma_data_direction,
    device: *mut bindings::ib_device,
    key: u32,
}

impl Mapping {
    pub(super) fn new(
        domain: &Domain,
        len: usize,
        direction: bindings::dma_data_direction,
    ) -> Result<Self> {
        if len == 0 || u32::try_from(len).is_err() {
            return Err(EINVAL);
        }
        let mut bytes = KVec::from_elem(0, len, GFP_KERNEL | __GFP_NOWARN)?;
        let device = domain.device.raw;
        // SAFETY: The adapter is registered, and memory from `kmalloc` is fit for DMA.
        let address = unsafe {
            let start = bytes.as_mut_ptr().cast();
            let address = bindings::ib_dma_map_single(device, start, len, direction);
            if bindings::ib_dma_mapping_error(device, address) != 0 {
                return Err(ENOMEM);
            }
            address
        };
        Ok(Self {
            bytes,
            address,
            direction,
            device,
            // SAFETY: The domain is valid.
            key: unsafe { (*domain.as_ptr()).local_dma_lkey },
        })
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Describes `len` bytes from `offset` on to the adapter.
    #[inline]
    pub(super) fn element(&self, offset: usize, len: usize) -> bindings::ib_sge {
        bindings::ib_sge {
            addr: self.address.wrapping_add(offset as u64),
            length: len as u32,
            lkey: self.key,
        }
    }

    /// Copies `bytes` to `offset`, for the adapter to read.
    ///
    /// # Safety
    ///
    /// The range lies within the mapping, and no work request that is in flight covers it.
    #[inline]
    pub(super) unsafe fn write(&mut self, offset: usize, bytes: &[u8]) {
        let (address, len) = (self.address.wrapping_add(offset as u64), bytes.len());
        // SAFETY: The range is mapped and is ours, by the safety requirements.
        unsafe {
            bindings::ib_dma_sync_single_for_cpu(self.device, address, len, self.direction);
            let to = self.bytes.as_mut_ptr().add(offset);
            to.copy_from_nonoverlapping(bytes.as_ptr(), len);
            bindings::ib_dma_sync_single_for_device(self.device, address, len, self.direction);
        }
    }

    /// Makes the first `len` bytes that the adapter wrote visible.
    #[inline]
    pub(super) fn sync_for_cpu(&self, len: usize) {
        let len = len.min(self.len());
        // SAFETY: The range is mapped.
        unsafe {
            bindings::ib_dma_sync_single_for_cpu(self.device, self.address, len, self.direction)
        };
    }

    /// Undoes [`Self::sync_for_cpu`].
    #[inline]
    pub(super) fn sync_for_device(&self, len: usize) {
        let len = len.min(self.len());
        // SAFETY: The range is mapped.
        unsafe {
            bindings::ib_dma_sync_single_for_device(self.device, self.address, len, self.direction)
        };
    }

    /// # Safety
    ///
    /// No work request covers the mapping while the result is in use.
    #[inline]
    pub(super) unsafe fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        let len = self.len();
        // SAFETY: This is the mapping of the invariant, and the adapter is registered.
        unsafe { bindings::ib_dma_unmap_single(self.device, self.address, len, self.direction) };
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The work requests that move one buffer.

use super::queue_pair::{QueuePair, Signal};
use crate::{
    cache::LineVec,
    page::{PageBuffer, PAGE_SIZE},
};
use core::ptr;
use kernel::prelude::*;

/// Memory that the peer has registered.
#[derive(Clone, Copy, Default)]
pub struct Region {
    /// Its start, in the peer's address space.
    pub address: u64,
    /// Its length in bytes.
    pub len: u32,
    /// The key that gives access to it.
    pub key: u32,
}

/// Part of a buffer, mapped for a transfer to or from one region.
struct Transfer {
    /// It refers to itself, so it does not move until it is destroyed.
    context: bindings::rdma_rw_ctx,
    pages: u32,
}

/// The transfer of one buffer: either RDMA Reads, or RDMA Writes followed by a Send.
pub(super) struct Operation<T> {
    pub(super) payload: Option<T>,
    transfers: LineVec<Transfer>,
    direction: bindings::dma_data_direction,
    /// Follows the transfers, unless they are Reads.
    send: bindings::ib_send_wr,
    element: bindings::ib_sge,
    /// How many entries of the send queue it takes.
    pub(super) requests: u32,
    /// It was the last of those that were posted together, and so gets their one completion.
    pub(super) signalled: bool,
}

impl<T> Operation<T> {
    pub(super) fn new() -> Self {
        Self {
            payload: None,
            transfers: LineVec::new(),
            direction: bindings::dma_data_direction::DMA_TO_DEVICE,
            // SAFETY: It has only integers and pointers.
            send: unsafe { core::mem::zeroed() },
            // SAFETY: It has only integers.
            element: unsafe { core::mem::zeroed() },
            requests: 0,
            signalled: false,
        }
    }

    /// Returns the kind of its last work request.
    #[inline]
    pub(super) fn signal(&self) -> Signal {
        match self.direction {
            bindings::dma_data_direction::DMA_FROM_DEVICE => Signal::Read,
            _ => Signal::Send,
        }
    }

    /// Sets the operation up for RDMA Reads.
    #[inline]
    pub(super) fn prepare_read(&mut self) {
        self.direction = bindings::dma_data_direction::DMA_FROM_DEVICE;
        self.requests = 0;
    }

    /// Sets the operation up for RDMA Writes and a Send of `element`, which may invalidate one of
    /// the peer's keys.
    #[inline]
    pub(super) fn prepare_send(&mut self, element: bindings::ib_sge, invalidate: Option<u32>) {
        self.direction = bindings::dma_data_direction::DMA_TO_DEVICE;
        self.requests = 1;
        self.element = element;
        self.send.num_sge = 1;
        self.send.ex.invalidate_rkey = invalidate.unwrap_or(0);
        self.send.opcode = match invalidate {
            Some(_) => bindings::ib_wr_opcode_IB_WR_SEND_WITH_INV,
            None => bindings::ib_wr_opcode_IB_WR_SEND,
        };
    }

    /// Maps consecutive parts of `buffer` for `regions`. After a failure, some may be mapped.
    ///
    /// # Safety
    ///
    /// Nothing is mapped yet. Nobody uses or frees the pages until [`Self::unmap`] is called.
    #[inline]
    pub(super) unsafe fn map(
        &mut self,
        pair: &QueuePair,
        buffer: &PageBuffer,
        regions: &[Region],
    ) -> Result {
        // The RDMA core splits by DMA segments, and an IOMMU can merge more pages into one of those
        // than a memory region holds. So no transfer is longer than that.
        let max_pages = pair.registrations.pages;
        let splits = (buffer.segments().len() as u32).saturating_sub(1) / max_pages;
        let transfers = regions.len().saturating_add(splits as usize);
        self.transfers
            .reserve(transfers, GFP_KERNEL | __GFP_NOWARN)?;
        let max_len = max_pages.get().saturating_mul(PAGE_SIZE as u32);
        let mut start = 0usize;
        for &(mut rest) in regions {
            while rest.len != 0 {
                let room = max_len.saturating_sub((start % PAGE_SIZE) as u32);
                let len = rest.len.min(room);
                // SAFETY: The caller keeps the pages until it has called `unmap`.
                unsafe { self.add_transfer(pair, buffer, start, Region { len, ..rest }) }?;
                start = start.saturating_add(len as usize);
                rest.address = rest.address.wrapping_add(len.into());
                rest.len = rest.len.saturating_sub(len);
            }
        }
        Ok(())
    }

    /// Maps the bytes of `buffer` from `start` on for all of `region`, in reserved room.
    ///
    /// # Safety
    ///
    /// Nobody uses or frees the pages until [`Self::unmap`] is called.
    #[inline]
    unsafe fn add_transfer(
        &mut self,
        pair: &QueuePair,
        buffer: &PageBuffer,
        start: usize,
        region: Region,
    ) -> Result {
        let end = start.saturating_add(region.len as usize);
        let pages = buffer
            .segments()
            .get(start / PAGE_SIZE..end.div_ceil(PAGE_SIZE));
        let pages = pages.filter(|_| end <= buffer.len()).ok_or(EINVAL)?;
        let spare = self.transfers.spare_capacity_mut();
        let spare = spare.first_mut().ok_or(EINVAL)?;
        let mut initialise = || {
            let transfer = spare.write(Transfer {
                // SAFETY: It has only integers and pointers.
                context: unsafe { core::mem::zeroed() },
                pages: pages.len() as u32,
            });
            // SAFETY: Every segment of the buffer but the last is a whole page, so the range
            // touches exactly `pages`, as the destructor assumes. The caller keeps the pages
            // until it has called `unmap`, and the vector does not grow before that.
            unsafe {
                bindings::rdma_rw_ctx_init_bvec(
                    &mut transfer.context,
                    pair.as_ptr(),
                    pair.device.port,
                    pages.as_ptr(),
                    transfer.pages,
                    crate::compat::bvec_range((start % PAGE_SIZE) as u32, region.len),
                    region.address,
                    region.key,
                    self.direction,
                )
            }
        };
        let mut requests = initialise();
        if requests == EAGAIN.to_errno() {
            pair.add_registration()?;
            requests = initialise();
        }
        kernel::error::to_result(requests)?;
        // SAFETY: The first spare element was initialised above.
        unsafe { self.transfers.inc_len(1) };
        self.requests = self.requests.saturating_add(requests.unsigned_abs());
        Ok(())
    }

    /// # Safety
    ///
    /// It was mapped for `pair`, and its requests were not posted or are over.
    #[inline]
    pub(super) unsafe fn unmap(&mut self, pair: &QueuePair) {
        for transfer in self.transfers.iter_mut() {
            // SAFETY: The context was initialised with these arguments. The pages are not needed.
            unsafe {
                bindings::rdma_rw_ctx_destroy_bvec(
                    &mut transfer.context,
                    pair.as_ptr(),
                    pair.device.port,
                    ptr::null(),
                    transfer.pages,
                    self.direction,
                )
            };
        }
        self.transfers.clear();
    }

    /// Puts the operation's requests before `next`, and returns the first. If there is no `next`,
    /// the last is signalled, and counted as [`Self::signal`].
    ///
    /// # Safety
    ///
    /// It was mapped for `pair`. This is called once, and the result is posted.
    #[inline]
    pub(super) unsafe fn link(
        &mut self,
        pair: &QueuePair,
        next: *mut bindings::ib_send_wr,
    ) -> *mut bindings::ib_send_wr {
        let mut first = next;
        self.signalled = next.is_null();
        if self.direction == bindings::dma_data_direction::DMA_TO_DEVICE {
            let signalled = bindings::ib_send_flags_IB_SEND_SIGNALED as c_int;
            self.send.send_flags = if self.signalled { signalled } else { 0 };
            self.send.sg_list = &raw mut self.element;
            self.send.next = next;
            first = &raw mut self.send;
        }
        let (raw, port, entry) = (pair.as_ptr(), pair.device.port, pair.entry(self.signal()));
        for transfer in self.transfers.iter_mut().rev() {
            let context = &mut transfer.context;
            // SAFETY: The context is initialised and has not moved.
            first = unsafe { bindings::rdma_rw_ctx_wrs(context, raw, port, entry, first) };
        }
        // Those that are not signalled still complete if they fail, and then say why.
        let mut request = first;
        while request != next {
            // SAFETY: The requests from `first` to `next` are ours, and are not posted yet.
            unsafe {
                (*request).__bindgen_anon_1.wr_cqe = entry;
                request = (*request).next;
            }
        }
        first
    }
}

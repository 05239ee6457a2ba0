// SPDX-License-Identifier: GPL-2.0

//! The operations of one exchange, each of which moves a burst of data or the response.

use super::{
    adapter::Adapter,
    dma::{Mapped, Segments},
    receive_ring::ReceiveRing,
    MAX_RESPONSE_LEN, TIMEOUT_SECONDS,
};
use crate::{
    owned::{Item, Owned},
    page::{PageBuffer, PAGE_SIZE},
};
use bindings::nvmefc_tgt_fcp_req as RawExchange;
use core::ptr::{self, NonNull};
use kernel::prelude::*;

/// The most data in one operation, so that a long transfer does not hold up the link.
const MAX_BURST_PAGES: usize = (256 * 1024usize).div_ceil(PAGE_SIZE);

/// An object that holds the data of a command. An operation owns it until that has ended.
pub trait Carrier: Item {
    /// Returns the data.
    fn data(&mut self) -> &mut PageBuffer;
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum Kind {
    Receive = bindings::NVMET_FCOP_WRITEDATA as u8,
    Send = bindings::NVMET_FCOP_READDATA as u8,
    SendAndRespond = bindings::NVMET_FCOP_READDATA_RSP as u8,
    Respond = bindings::NVMET_FCOP_RSP as u8,
}

/// What all operations of a connection use.
pub(super) struct Channel {
    /// Has [`MAX_RESPONSE_LEN`] bytes for each slot.
    pub(super) responses: Mapped,
    pub(super) hardware_queue: u16,
}

/// A buffer that holds a response, and the length of the response.
pub(super) type Response<'a> = (&'a [u8; MAX_RESPONSE_LEN], usize);

/// # Invariants
///
/// While `operation` is `Some`, the adapter uses the carrier's data, `segments` and the slot's
/// response. The borrow of the data lasts that long: nobody touches the carrier.
pub(super) struct Slot<T: Carrier> {
    /// The exchange in the ring's cell with this slot's index, once its arrival has been seen.
    pub(super) exchange: Option<NonNull<RawExchange>>,
    operation: Option<(Kind, Owned<T>)>,
    /// We have asked the adapter to abort the exchange.
    pub(super) aborted: bool,
    /// The last burst is to go with the response.
    pub(super) joins: bool,
    /// How much of the data has been moved, and how much the operation moves.
    pub(super) offset: usize,
    len: usize,
    segments: Segments,
}

impl<T: Carrier> Slot<T> {
    pub(super) fn new() -> Self {
        Self {
            exchange: None,
            operation: None,
            aborted: false,
            joins: false,
            offset: 0,
            len: 0,
            segments: Segments::new(),
        }
    }

    #[inline]
    pub(super) fn operation(&self) -> Option<Kind> {
        self.operation.as_ref().map(|operation| operation.0)
    }

    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.exchange.is_some() && self.operation.is_none()
    }

    /// Frees the memory that a long transfer has left behind, unless the slot is in use.
    pub(super) fn shrink(&mut self) {
        if self.exchange.is_none() {
            self.segments.shrink();
        }
    }

    /// Tells whether one operation can move all that is left of `data`.
    #[inline]
    pub(super) fn is_last_burst(&mut self, adapter: &Adapter, data: &PageBuffer) -> bool {
        let left = data.len().saturating_sub(self.offset).div_ceil(PAGE_SIZE);
        self.is_idle() && self.burst(adapter, left) == left
    }

    /// Returns how many of `pages` the next operation moves. There must be none under way.
    #[inline]
    fn burst(&mut self, adapter: &Adapter, pages: usize) -> usize {
        let limit = MAX_BURST_PAGES.min(adapter.template.max_sgl_segments.into());
        self.segments.reserve(pages.min(limit))
    }

    /// Starts an operation, unless one is under way.
    ///
    /// # Safety
    ///
    /// The adapter may be called, and is that of `exchange` and `channel`. This is slot `index` of
    /// `channel`, and neither moves nor is dropped before [`Self::finish`].
    #[inline(always)]
    pub(super) unsafe fn start(
        &mut self,
        adapter: &Adapter,
        (channel, index): (&Channel, u16),
        kind: Kind,
        mut carrier: Owned<T>,
        response: Option<Response<'_>>,
    ) -> Result {
        let (Some(exchange), None, Some(fcp_op)) =
            (self.exchange, &self.operation, adapter.template.fcp_op)
        else {
            return Err(EINVAL);
        };
        let (mut list, mut entries, mut timeout, mut len) = (ptr::null_mut(), 0, 0, 0);
        if kind != Kind::Respond {
            let data = carrier.data();
            let left = data.segments().get(self.offset / PAGE_SIZE..);
            let left = left.ok_or(EINVAL)?;
            let pages = left.get(..self.burst(adapter, left.len())).ok_or(EINVAL)?;
            // Only the last page of a buffer is not full.
            len = (pages.len() * PAGE_SIZE).min(data.len().saturating_sub(self.offset));
            // SAFETY: By the invariant, both are left alone until they are unmapped.
            let mapped = unsafe {
                self.segments
                    .map(&adapter.device, pages, kind == Kind::Receive)
            };
            (list, entries) = mapped?;
            timeout = TIMEOUT_SECONDS;
        }
        let position = usize::from(index) * MAX_RESPONSE_LEN;
        let response_len = response.map_or(0, |(bytes, len)| {
            // SAFETY: This part of the buffer is the slot's, which has no operation.
            len.min(unsafe { channel.responses.write(position, bytes) })
        });
        let raw = exchange.as_ptr();
        // SAFETY: We have the exchange, whose fields we may set between operations. Everything
        // that they point to stays until the adapter has called `done`.
        let status = unsafe {
            (*raw).op = kind as u8;
            (*raw).hwqid = channel.hardware_queue;
            (*raw).offset = self.offset as u32;
            (*raw).timeout = timeout;
            (*raw).transfer_length = len as u32;
            (*raw).sg = list;
            (*raw).sg_cnt = entries;
            ((*raw).rspaddr, (*raw).rspdma) = channel.responses.locate(position);
            (*raw).rsplen = response_len as u16;
            (*raw).done = Some(ReceiveRing::operation_done);
            (*raw).transferred_length = 0;
            (*raw).fcp_error = 0;
            fcp_op(adapter.as_raw(), raw)
        };
        if status != 0 {
            // SAFETY: The adapter has refused the operation.
            unsafe { self.segments.unmap(&adapter.device) };
            return Err(EIO);
        }
        self.len = len;
        // There is no earlier operation to drop, but the compiler cannot know that after the
        // adapter's call.
        core::mem::forget(self.operation.replace((kind, carrier)));
        Ok(())
    }

    /// Returns the operation, and whether it has done all that it was to do.
    ///
    /// # Safety
    ///
    /// `adapter` has ended the operation that [`Self::start`] gave it.
    #[inline]
    pub(super) unsafe fn finish(&mut self, adapter: &Adapter) -> Option<(Kind, Owned<T>, bool)> {
        let (raw, (kind, carrier)) = (self.exchange?.as_ptr(), self.operation.take()?);
        // SAFETY: The adapter has finished with the pages, and has set the result.
        let (error, moved) = unsafe {
            self.segments.unmap(&adapter.device);
            ((*raw).fcp_error, (*raw).transferred_length as usize)
        };
        self.offset = self.offset.wrapping_add(self.len);
        let complete = error == 0 && (kind == Kind::Respond || moved == self.len);
        Some((kind, carrier, complete))
    }
}

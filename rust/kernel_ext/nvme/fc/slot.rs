// SPDX-License-Identifier: GPL-2.0

//! The operations of one exchange, each of which moves a burst of data or the response.

use super::{
    adapter::Adapter,
    dma::{Device, Mapped, Segments},
    receive_ring::ReceiveRing,
    MAX_RESPONSE_LEN, TIMEOUT_SECONDS,
};
use crate::{
    owned::{Item, Owned},
    page::{PageBuffer, PAGE_SIZE},
};
use bindings::{nvmefc_tgt_fcp_req as RawExchange, scatterlist};
use core::ptr::{self, NonNull};
use kernel::prelude::*;

/// The most data in one operation, so that a long transfer does not hold up the link.
const MAX_BURST_PAGES: usize = (256 * 1024usize).div_ceil(PAGE_SIZE);

/// An object that holds the data of a command. An operation owns it until that has ended.
pub trait Carrier: Item + 'static {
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

/// The buffer that has room for a slot's response, and where in it.
pub(super) type ResponseRoom<'a> = (&'a Mapped, usize);

/// What has become of an operation that was to start.
pub(super) enum Started {
    Yes,
    /// Not even a page could be mapped. The slot keeps it for [`Slot::unstall`].
    Stalled,
}

/// # Invariants
///
/// While `operation` is `Some` and not `stalled`, the adapter uses the carrier's data, `segments`
/// and the slot's response. The borrow of the data lasts that long: nobody touches the carrier.
pub(super) struct Slot<T: Carrier> {
    /// The exchange in the ring's cell with this slot's index, once its arrival has been seen.
    pub(super) exchange: Option<NonNull<RawExchange>>,
    operation: Option<(Kind, Owned<T>)>,
    /// We have asked the adapter to abort the exchange.
    pub(super) aborted: bool,
    /// The last burst is to go with the response.
    pub(super) joins: bool,
    /// The length of the response, once that is in its room.
    response_len: u8,
    stalled: bool,
    /// The slot that stalled after this one.
    pub(super) next_stalled: Option<u16>,
    /// How many sweeps have seen the operation wait.
    pub(super) sweeps: u8,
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
            response_len: 0,
            stalled: false,
            next_stalled: None,
            sweeps: 0,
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

    /// Tells whether the operation waits for the host's data or for a mapping.
    pub(super) fn is_waiting(&self) -> bool {
        self.stalled || self.operation() == Some(Kind::Receive)
    }

    #[inline]
    pub(super) fn has_response(&self) -> bool {
        self.response_len != 0
    }

    /// Makes an idle slot ready for its next exchange.
    #[inline]
    pub(super) fn reset(&mut self) {
        (self.offset, self.response_len) = (0, 0);
        (self.joins, self.aborted) = (false, false);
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

    /// Puts the first `len` bytes of `response` in the slot's room, unless it has an operation.
    ///
    /// # Safety
    ///
    /// `room` is this slot's.
    #[inline(always)]
    pub(super) unsafe fn set_response(
        &mut self,
        (buffer, position): ResponseRoom<'_>,
        response: &[u8; MAX_RESPONSE_LEN],
        len: usize,
    ) {
        if self.operation.is_none() {
            // SAFETY: This part of the buffer is the slot's, which has no operation.
            self.response_len = len.min(unsafe { buffer.write(position, response) }) as u8;
        }
    }

    /// Maps the next burst of `data`, or as much of it as there is room for. Returns the list, its
    /// entries and its bytes, or `None` if there is no room at all.
    ///
    /// # Safety
    ///
    /// As for [`Segments::map`].
    #[inline(always)]
    unsafe fn map_burst(
        &mut self,
        adapter: &Adapter,
        data: &PageBuffer,
        from_host: bool,
    ) -> Result<Option<(*mut scatterlist, c_int, usize)>> {
        let left = data.segments().get(self.offset / PAGE_SIZE..);
        let left = left.ok_or(EINVAL)?;
        let mut count = self.burst(adapter, left.len());
        loop {
            let pages = left.get(..count).ok_or(EINVAL)?;
            // SAFETY: As the caller promises.
            match unsafe { self.segments.map(&adapter.device, pages, from_host) } {
                Ok((list, entries)) => {
                    // Only the last page of a buffer is not full.
                    let len = (count * PAGE_SIZE).min(data.len().saturating_sub(self.offset));
                    return Ok(Some((list, entries, len)));
                }
                Err(ENOMEM) if count > 1 => count /= 2,
                Err(ENOMEM) => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    /// Keeps an operation for [`Self::unstall`], unless the slot has one.
    #[cold]
    pub(super) fn stall(&mut self, kind: Kind, carrier: Owned<T>) -> Result<Started> {
        if !self.is_idle() {
            return Err(EINVAL);
        }
        (self.operation, self.stalled) = (Some((kind, carrier)), true);
        Ok(Started::Stalled)
    }

    /// Takes the operation if it is stalled.
    pub(super) fn unstall(&mut self) -> Option<(Kind, Owned<T>)> {
        core::mem::take(&mut self.stalled).then(|| self.operation.take())?
    }

    /// Starts an operation, unless one is under way. [`Kind::SendAndRespond`] becomes
    /// [`Kind::Send`] if the burst is not the last.
    ///
    /// # Safety
    ///
    /// The adapter may be called, and is that of `exchange` and of `room`, which is this slot's.
    /// The slot neither moves nor is dropped before the adapter has ended the operation.
    #[inline(always)]
    pub(super) unsafe fn start(
        &mut self,
        adapter: &Adapter,
        (responses, position): ResponseRoom<'_>,
        hardware_queue: u16,
        mut kind: Kind,
        mut carrier: Owned<T>,
    ) -> Result<Started> {
        let (Some(exchange), None, Some(fcp_op)) =
            (self.exchange, &self.operation, adapter.template.fcp_op)
        else {
            return Err(EINVAL);
        };
        let (mut list, mut entries, mut timeout, mut len) = (ptr::null_mut(), 0, 0, 0);
        if kind != Kind::Respond {
            let data = carrier.data();
            // SAFETY: By the invariant, the data and the list are left alone until it is unmapped.
            match unsafe { self.map_burst(adapter, data, kind == Kind::Receive) }? {
                Some(burst) => (list, entries, len) = burst,
                None => return self.stall(kind, carrier),
            }
            if kind == Kind::SendAndRespond && self.offset.wrapping_add(len) < data.len() {
                kind = Kind::Send;
            }
            timeout = TIMEOUT_SECONDS;
        }
        let response_len = if kind == Kind::Send {
            0
        } else {
            self.response_len
        };
        let raw = exchange.as_ptr();
        // SAFETY: We have the exchange, whose fields we may set between operations. Everything
        // that they point to stays until the adapter has called `done`.
        let status = unsafe {
            (*raw).op = kind as u8;
            (*raw).hwqid = hardware_queue;
            (*raw).offset = self.offset as u32;
            (*raw).timeout = timeout;
            (*raw).transfer_length = len as u32;
            (*raw).sg = list;
            (*raw).sg_cnt = entries;
            ((*raw).rspaddr, (*raw).rspdma) = responses.locate(position);
            (*raw).rsplen = response_len.into();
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
        (self.len, self.sweeps) = (len, 0);
        // There is no earlier operation to drop, but the compiler cannot know that after the
        // adapter's call.
        core::mem::forget(self.operation.replace((kind, carrier)));
        Ok(Started::Yes)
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
        (self.offset, self.sweeps) = (self.offset.wrapping_add(self.len), 0);
        let complete = error == 0 && (kind == Kind::Respond || moved == self.len);
        Some((kind, carrier, complete))
    }

    /// Drops the carrier of the operation and returns its data, which the adapter may still use.
    /// The caller keeps that and the slot until the operation has ended.
    pub(super) fn strand(&mut self) -> Option<PageBuffer> {
        let (_, mut carrier) = self.operation.take()?;
        self.exchange = None;
        Some(core::mem::take(carrier.data()))
    }

    /// # Safety
    ///
    /// `device` is that of the slot's last operation, which has ended.
    pub(super) unsafe fn unmap(&mut self, device: &Device) {
        // SAFETY: As the caller promises.
        unsafe { self.segments.unmap(device) };
    }
}

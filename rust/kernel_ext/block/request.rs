// SPDX-License-Identifier: GPL-2.0

//! The memory of a request that a block driver has been given.

use crate::{cache::LineVec, io::Payload, page::PageBuffer, page::PAGE_SIZE};
use core::{mem::MaybeUninit, ptr::NonNull};
use kernel::{alloc::AllocError, prelude::*};

/// Keeps a request from being completed, until it is dropped.
///
/// # Invariants
///
/// `request` has been started, and is not completed before `release` has been called with it.
pub(crate) struct Hold {
    request: NonNull<bindings::request>,
    release: unsafe fn(NonNull<bindings::request>),
}

// SAFETY: A request may be completed on any thread.
unsafe impl Send for Hold {}

impl Hold {
    /// # Safety
    ///
    /// The arguments are as the invariants say, and `release` may be called once, in any context.
    pub(crate) unsafe fn new(
        request: NonNull<bindings::request>,
        release: unsafe fn(NonNull<bindings::request>),
    ) -> Self {
        Self { request, release }
    }

    pub(crate) fn as_ptr(&self) -> *mut bindings::request {
        self.request.as_ptr()
    }

    /// Returns the length of the data.
    #[inline]
    pub(crate) fn len(&self) -> u32 {
        // SAFETY: By the invariant, the request is ours.
        unsafe { bindings::blk_rq_data_bytes(self.as_ptr()) }
    }

    #[inline]
    fn is_write(&self) -> bool {
        // SAFETY: By the invariant, the request is ours.
        unsafe { bindings::blk_rq_is_write(self.as_ptr()) }
    }

    /// Calls `each` with the pieces of the data, in order. A piece may have many pages.
    #[inline]
    fn for_each_piece(&self, mut each: impl FnMut(bindings::bio_vec)) {
        if self.len() == 0 {
            return;
        }
        // SAFETY: By the invariant, the request and its bios stay as they are. A request with data
        // has either one special piece, or bios whose iterators lie within their tables.
        unsafe {
            if bindings::blk_rq_has_special_payload(self.as_ptr()) {
                return each(bindings::req_bvec(self.as_ptr()));
            }
            let mut bio = (*self.as_ptr()).bio;
            while !bio.is_null() {
                let (table, mut rest) = ((*bio).bi_io_vec, (*bio).bi_iter);
                while rest.bi_size != 0 {
                    let piece = bindings::mp_bvec_iter_bvec(table, &rest);
                    bindings::bvec_iter_advance_single(table, &mut rest, piece.bv_len);
                    each(piece);
                }
                bio = (*bio).bi_next;
            }
        }
    }

    /// Calls `copy` with an iterator over each piece and its offset, until the piece is used up or
    /// nothing more is copied.
    fn copy(&self, is_source: bool, mut copy: impl FnMut(usize, *mut bindings::iov_iter) -> usize) {
        let mut offset = 0usize;
        self.for_each_piece(|piece| {
            let (mut iter, len) = (MaybeUninit::uninit(), piece.bv_len as usize);
            // SAFETY: The function initialises the iterator, which `piece` outlives.
            unsafe { bindings::iov_iter_bvec(iter.as_mut_ptr(), is_source.into(), &piece, 1, len) };
            while let copied @ 1.. = copy(offset, iter.as_mut_ptr()) {
                offset = offset.saturating_add(copied);
            }
        });
    }

    /// Copies the data of a write to the start of `buffer`, as far as that has room.
    pub(crate) fn copy_to(&self, buffer: &mut PageBuffer) {
        self.copy(true, |offset, iter| {
            let chunk = buffer.chunk_mut(offset);
            // SAFETY: The pointer and the length are those of a slice, and the iterator's pages
            // are the request's.
            unsafe { bindings::_copy_from_iter(chunk.as_mut_ptr().cast(), chunk.len(), iter) }
        });
    }

    /// Copies `buffer` to the memory of a read. That of a write is left alone.
    pub(crate) fn copy_from(&self, buffer: &PageBuffer) {
        if self.is_write() {
            return;
        }
        self.copy(false, |offset, iter| {
            let chunk = buffer.chunk(offset);
            // SAFETY: The pointer and the length are those of a slice, and the iterator's pages
            // are those of a read, which are there to be written.
            unsafe { bindings::_copy_to_iter(chunk.as_ptr().cast(), chunk.len(), iter) }
        });
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This is the one call that `new` allows.
        unsafe { (self.release)(self.request) };
    }
}

/// The pages of a request, for other storage to read or write in place of a copy. The request is
/// not completed before they are [given back](Self::give_back).
///
/// # Invariants
///
/// If there is a `hold`, `pieces` are the `len` bytes of its request. Otherwise there are none.
#[derive(Default)]
pub struct RequestPages {
    hold: Option<Hold>,
    pieces: LineVec<bindings::bio_vec>,
    len: usize,
    /// The offsets and lengths of the pieces, ORed.
    address_bits: usize,
    count: usize,
}

// SAFETY: The pieces only describe the memory of a request, which is not tied to a thread.
unsafe impl Send for RequestPages {}

impl RequestPages {
    /// Makes it the pages of the request of `hold`.
    #[inline]
    pub(crate) fn fill(&mut self, hold: Hold) -> Result<(), AllocError> {
        self.give_back();
        (self.len, self.address_bits, self.count) = (0, 0, 0);
        let mut filled = Ok(());
        hold.for_each_piece(|piece| {
            let (start, len) = (piece.bv_offset as usize, piece.bv_len as usize);
            self.len = self.len.wrapping_add(len);
            self.address_bits |= start | len;
            let pages = (start % PAGE_SIZE).wrapping_add(len).div_ceil(PAGE_SIZE);
            self.count = self.count.wrapping_add(pages);
            filled = filled.and_then(|()| self.pieces.push(piece, GFP_KERNEL | __GFP_NOWARN));
        });
        match filled {
            Ok(()) => self.hold = Some(hold),
            Err(_) => self.pieces.clear(),
        }
        filled
    }

    /// Tells whether it has no request.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.hold.is_none()
    }

    /// Returns how many pages the pieces touch.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Tells whether these bits are clear in the address and in the length of each piece.
    #[inline]
    pub fn is_aligned(&self, mask: u32) -> bool {
        self.address_bits & mask as usize == 0
    }

    /// Lets go of the request.
    #[inline]
    pub fn give_back(&mut self) {
        self.pieces.clear();
        self.hold = None;
    }
}

impl<'a> From<&'a mut RequestPages> for Payload<'a> {
    #[inline]
    fn from(pages: &'a mut RequestPages) -> Self {
        let (len, writable) = match &pages.hold {
            Some(hold) => (pages.len, !hold.is_write()),
            None => (0, false),
        };
        // SAFETY: By the invariants of `pages`, which is borrowed for as long. The memory of a read
        // is there to be written.
        unsafe { Self::of_request(&pages.pieces, len, pages.address_bits, writable) }
    }
}

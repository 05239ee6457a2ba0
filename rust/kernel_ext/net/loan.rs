// SPDX-License-Identifier: GPL-2.0

//! Received bytes that stay where the network adapter put them.

use crate::{
    cache::LineVec,
    io::{Payload, Scatter},
    page::{PageBuffer, PAGE_SIZE},
};
use core::{ptr::NonNull, slice};
use kernel::prelude::*;

/// A reference to a clone of a socket buffer, which keeps its data from being freed or changed.
///
/// References to the pages would do that too, but would take them out of the adapter's page pool.
pub(super) struct Packet(NonNull<bindings::sk_buff>);

impl Packet {
    /// # Safety
    ///
    /// `skb` is valid, and nobody changes it during the call.
    pub(super) unsafe fn new(skb: *mut bindings::sk_buff) -> Option<Self> {
        let flags = bindings::GFP_NOIO | bindings::__GFP_NORETRY | bindings::__GFP_NOWARN;
        // SAFETY: The buffer is valid.
        NonNull::new(unsafe { bindings::skb_clone(skb, flags) }).map(Self)
    }

    /// Returns how much memory it holds.
    #[inline]
    fn true_size(&self) -> usize {
        // SAFETY: We hold a reference.
        unsafe { (*self.0.as_ptr()).truesize as usize }
    }

    #[inline]
    fn share(&self) -> Self {
        // SAFETY: We hold a reference.
        unsafe { bindings::skb_get(self.0.as_ptr()) };
        Self(self.0)
    }
}

impl Drop for Packet {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: We hold a reference, and this may be called in any context.
        unsafe { bindings::dev_consume_skb_any(self.0.as_ptr()) };
    }
}

/// What a [`Loan`] may take.
pub struct Terms<'a> {
    /// How its pieces must be aligned, and how many there may be.
    pub scatter: Scatter,
    /// How much more memory loans may hold. [`Loan::repay`] returns what is taken from it.
    pub credit: &'a mut usize,
}

/// A run of bytes in pieces of received packets, which can only be read.
///
/// # Invariants
///
/// - Each piece is mapped, lies in one of `packets`, and is not written by anybody.
/// - The lengths of the pieces add up to `len`.
#[derive(Default)]
pub struct Loan {
    pieces: LineVec<bindings::bio_vec>,
    packets: LineVec<Packet>,
    len: usize,
    /// The addresses and lengths of the pieces, ORed.
    address_bits: usize,
    debt: usize,
}

// SAFETY: A socket buffer that is on no list and has no socket is not tied to a thread.
unsafe impl Send for Loan {}

impl Loan {
    /// Tells whether it has no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Tells whether storage that takes `scatter` can write from it.
    #[inline]
    pub fn suits(&self, scatter: Scatter) -> bool {
        scatter.allows(self.pieces.len(), self.address_bits)
    }

    /// Copies the bytes to the start of `buffer`, as far as that has room.
    pub fn copy_to(&self, buffer: &mut PageBuffer) {
        let mut offset = 0usize;
        for piece in self.pieces.iter() {
            // SAFETY: By the invariants the piece is mapped, and nobody writes to it.
            let bytes = unsafe {
                let page: *const u8 = bindings::page_address(piece.bv_page).cast();
                slice::from_raw_parts(page.add(piece.bv_offset as usize), piece.bv_len as usize)
            };
            offset = offset.saturating_add(buffer.write_at(offset, bytes));
        }
    }

    /// Lets go of the packets, and returns the credit that they took.
    #[inline]
    pub fn repay(&mut self) -> usize {
        self.pieces.clear();
        self.packets.clear();
        (self.len, self.address_bits) = (0, 0);
        core::mem::take(&mut self.debt)
    }

    /// Tells whether `terms` allow for `len` more bytes at `address`.
    #[inline]
    pub(super) fn has_room(&self, address: usize, len: usize, terms: &Terms<'_>) -> bool {
        (address | len) & terms.scatter.alignment_mask as usize == 0
            && self.pieces.len() < terms.scatter.max_pieces as usize
    }

    /// Adds a piece, unless there is no credit or no memory for it.
    ///
    /// # Safety
    ///
    /// The `len` bytes at `start` lie in pages of `packet` that nobody writes.
    #[inline]
    pub(super) unsafe fn push(
        &mut self,
        packet: &Packet,
        start: *const u8,
        len: usize,
        terms: &mut Terms<'_>,
    ) -> Option<()> {
        make_room(&mut self.pieces)?;
        if self.packets.last().is_none_or(|last| last.0 != packet.0) {
            let credit = terms.credit.checked_sub(packet.true_size())?;
            make_room(&mut self.packets)?;
            self.packets.push_within_capacity(packet.share()).ok()?;
            *terms.credit = credit;
            self.debt = self.debt.wrapping_add(packet.true_size());
        }
        let piece = bindings::bio_vec {
            // SAFETY: The address is that of a mapped page.
            bv_page: unsafe { bindings::virt_to_page(start.cast()) },
            bv_len: len as u32,
            bv_offset: (start.addr() % PAGE_SIZE) as u32,
        };
        self.pieces.push_within_capacity(piece).ok()?;
        self.len = self.len.wrapping_add(len);
        self.address_bits |= start.addr() | len;
        Some(())
    }
}

impl<'a> From<&'a Loan> for Payload<'a> {
    #[inline]
    fn from(loan: &'a Loan) -> Self {
        // SAFETY: By the invariants of the loan, which is borrowed for as long.
        unsafe { Self::borrowed(&loan.pieces, loan.len, loan.address_bits) }
    }
}

#[inline]
fn make_room<T>(list: &mut LineVec<T>) -> Option<()> {
    if list.len() == list.capacity() {
        list.reserve(4, GFP_KERNEL | __GFP_NOWARN).ok()?;
    }
    Some(())
}

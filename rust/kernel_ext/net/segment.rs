// SPDX-License-Identifier: GPL-2.0

//! Reading the bytes of one socket buffer, wherever they lie.

use super::loan::{Loan, Packet, Terms};
use core::{marker::PhantomData, ptr, slice};
use kernel::prelude::*;

/// Received bytes that are still in a socket buffer.
///
/// The buffer is a row of *runs*: its head, its fragments, and those of each buffer in its
/// fragment list. `skb_copy_bits` would search them from the start on each call.
///
/// # Invariants
///
/// - `skb` is valid and unchanged for `'a`, and has bytes up to the offset `end`.
/// - `window` points to `window_len` of these bytes, which end at the offset `window_end`, at
///   `end` or before it. They lie in one run of `part`.
/// - `part` is `skb`, a member of its fragment list, or null. Its run `run` is the next to
///   be looked at, and starts at the offset `run_start`. Run 0 is its head.
pub struct Segment<'a> {
    window: *const u8,
    window_len: usize,
    window_end: usize,
    end: usize,
    skb: *mut bindings::sk_buff,
    part: *mut bindings::sk_buff,
    run: usize,
    run_start: usize,
    /// Whether the window lies in pages that only the network stack has, and does not write.
    lendable: bool,
    /// Keeps those pages once TCP has freed `skb`.
    packet: Option<Packet>,
    faulted: bool,
    _skb: PhantomData<&'a bindings::sk_buff>,
}

impl Segment<'_> {
    /// # Safety
    ///
    /// `skb` has `len` bytes from `offset` on, and nobody changes or frees it while the result
    /// exists.
    #[inline]
    pub(super) unsafe fn new(skb: *mut bindings::sk_buff, offset: usize, len: usize) -> Self {
        Self {
            window: ptr::dangling(),
            window_len: 0,
            window_end: offset,
            end: offset.wrapping_add(len),
            skb,
            // SAFETY: The buffer is valid.
            part: unsafe { if_mapped(skb) },
            run: 0,
            run_start: 0,
            lendable: false,
            packet: None,
            faulted: false,
            _skb: PhantomData,
        }
    }

    /// Returns how many bytes are left.
    #[inline]
    pub fn remaining(&self) -> usize {
        let beyond = self.end.wrapping_sub(self.window_end);
        beyond.wrapping_add(self.window_len)
    }

    /// Tells whether bytes were lost, because they are in device memory.
    pub(super) fn faulted(&self) -> bool {
        self.faulted
    }

    /// Moves bytes to `out` until either ends, and returns their number.
    #[inline]
    pub fn read(&mut self, out: &mut [u8]) -> usize {
        if out.len() > self.window_len {
            return self.read_across(out);
        }
        self.read_window(out)
    }

    #[inline]
    fn read_window(&mut self, out: &mut [u8]) -> usize {
        let len = out.len().min(self.window_len);
        // SAFETY: By the invariants the window has these bytes, and `out` has room for them.
        unsafe { crate::copy::copy(self.window, out.as_mut_ptr(), len) };
        self.advance(len);
        len
    }

    fn read_across(&mut self, out: &mut [u8]) -> usize {
        let mut done = 0usize;
        while let Some(rest) = out.get_mut(done..).filter(|rest| !rest.is_empty()) {
            if self.window_len == 0 && !self.move_window() {
                return done.wrapping_add(self.read_unmapped(rest));
            }
            done = done.wrapping_add(self.read_window(rest));
        }
        done
    }

    /// Reads what [`Self::move_window`] cannot find. The window is empty.
    #[inline]
    fn read_unmapped(&mut self, out: &mut [u8]) -> usize {
        let len = out.len().min(self.remaining());
        if len == 0 {
            return 0;
        }
        let (from, to) = (self.window_end as c_int, out.as_mut_ptr().cast());
        // SAFETY: By the invariants the buffer has these bytes, and `out` has room for them.
        if unsafe { bindings::skb_copy_bits(self.skb, from, to, len as c_int) } != 0 {
            self.faulted = true;
            self.window_end = self.end;
            return 0;
        }
        self.skip(len)
    }

    /// Discards up to `len` bytes, and returns their number.
    pub fn skip(&mut self, len: usize) -> usize {
        let len = len.min(self.remaining());
        let in_window = len.min(self.window_len);
        self.advance(in_window);
        self.window_end = self.window_end.wrapping_add(len.wrapping_sub(in_window));
        len
    }

    /// Adds up to `len` bytes to `loan` without copying them, and returns them. The slice is empty
    /// if nothing is left.
    ///
    /// `None` means that the next bytes cannot be had on these terms, and have to be read.
    #[inline]
    pub fn lend(&mut self, len: usize, loan: &mut Loan, terms: &mut Terms<'_>) -> Option<&[u8]> {
        if self.window_len == 0 && !self.move_window() {
            return (self.remaining() == 0).then_some(&[]);
        }
        let (start, len) = (self.window, len.min(self.window_len));
        if !self.lendable || len == 0 || !loan.has_room(start.addr(), len, terms) {
            return None;
        }
        if self.packet.is_none() {
            // SAFETY: By the invariants the buffer is valid.
            self.packet = unsafe { Packet::new(self.skb) };
        }
        // SAFETY: The bytes lie in the packet, in pages that nobody writes.
        unsafe { loan.push(self.packet.as_ref()?, start, len, terms) }?;
        self.advance(len);
        // SAFETY: As above, and the buffer outlives `self`.
        Some(unsafe { slice::from_raw_parts(start, len) })
    }

    /// Takes `len` bytes, which it has, from the start of the window.
    #[inline]
    fn advance(&mut self, len: usize) {
        self.window = self.window.wrapping_add(len);
        self.window_len = self.window_len.wrapping_sub(len);
    }

    /// Moves the empty window to the next bytes. Fails if there are none, or they have no address.
    fn move_window(&mut self) -> bool {
        while self.window_end < self.end && !self.part.is_null() {
            // SAFETY: By the invariants `part` is valid. Its fragments are readable and not in
            // high memory, or else it would be null.
            let (start, len, in_pages, flags) = unsafe {
                let shared = bindings::skb_shinfo(self.part);
                let fragments = (*shared).frags.as_slice().get(..(*shared).nr_frags.into());
                let flags = (*shared).flags;
                let index = self.run.wrapping_sub(1);
                match fragments.and_then(|fragments| fragments.get(index)) {
                    Some(fragment) => {
                        let start = bindings::skb_frag_address(fragment).cast::<u8>();
                        (start, fragment.len, true, flags)
                    }
                    None if self.run == 0 => {
                        let len = (*self.part).len.wrapping_sub((*self.part).data_len);
                        let in_pages = len != 0 && bindings::skb_head_is_page(self.part);
                        ((*self.part).data, len, in_pages, flags)
                    }
                    None => {
                        self.next_part((*shared).frag_list);
                        continue;
                    }
                }
            };
            let skip = self.window_end.wrapping_sub(self.run_start);
            self.run = self.run.wrapping_add(1);
            self.run_start = self.run_start.wrapping_add(len as usize);
            if self.run_start > self.window_end {
                let window_end = self.run_start.min(self.end);
                self.window = start.wrapping_add(skip);
                self.window_len = window_end.wrapping_sub(self.window_end);
                self.window_end = window_end;
                // A sender on this machine can splice pages, and may still write to them.
                let foreign = (bindings::SKBFL_SHARED_FRAG | bindings::SKBFL_ZEROCOPY_ENABLE) as u8;
                self.lendable = in_pages && flags & foreign == 0;
                return true;
            }
        }
        false
    }

    /// Goes on from `part`, which has no more runs and has the fragment list `children`.
    fn next_part(&mut self, children: *mut bindings::sk_buff) {
        self.run = 0;
        let next = if self.part == self.skb {
            children
        } else if children.is_null() {
            // SAFETY: By the invariants `part` is a member of a list.
            unsafe { bindings::skb_list_next(self.part) }
        } else {
            // Lists within lists are too rare to be followed.
            ptr::null_mut()
        };
        // SAFETY: It is null or a member of the list. GRO chains buffers of any kind of memory.
        self.part = unsafe { if_mapped(next) };
    }
}

/// Returns `skb` if its fragments have addresses, and else null.
///
/// # Safety
///
/// `skb` is null or valid.
#[inline]
unsafe fn if_mapped(skb: *mut bindings::sk_buff) -> *mut bindings::sk_buff {
    // SAFETY: It is not null, so it is valid.
    if cfg!(CONFIG_HIGHMEM) || skb.is_null() || !unsafe { bindings::skb_frags_readable(skb) } {
        return ptr::null_mut();
    }
    skb
}

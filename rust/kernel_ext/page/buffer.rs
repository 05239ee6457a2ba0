// SPDX-License-Identifier: GPL-2.0

//! A run of bytes that lies in separate pages.

use super::{Page, PAGE_SIZE};
use crate::cache::LineVec;
use core::slice;
use kernel::{alloc::AllocError, prelude::*};

/// A buffer of whole pages, filled and emptied by a [`PagePool`](super::PagePool).
///
/// # Invariants
///
/// - Each segment owns a [`Page`] that nobody else reads or writes, and starts at its start.
/// - Every segment but the last is a whole page, and their lengths add up to `len`.
#[derive(Default)]
pub struct PageBuffer {
    segments: LineVec<bindings::bio_vec>,
    len: usize,
}

// SAFETY: It owns `Page`s, which are `Send`.
unsafe impl Send for PageBuffer {}
// SAFETY: The bytes are written only through `&mut self`.
unsafe impl Sync for PageBuffer {}

impl PageBuffer {
    /// Returns the length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Tells whether the buffer has no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Returns the bytes from `offset` to the end of their page; none if it is past the end.
    #[inline]
    pub fn chunk(&self, offset: usize) -> &[u8] {
        let (start, len) = self.locate(offset);
        // SAFETY: The range lies in one of our pages, which `&self` keeps from being written.
        unsafe { slice::from_raw_parts(start, len) }
    }

    /// As [`Self::chunk`], for writing.
    #[inline]
    pub fn chunk_mut(&mut self, offset: usize) -> &mut [u8] {
        let (start, len) = self.locate(offset);
        // SAFETY: The range lies in one of our pages, which nobody else uses.
        unsafe { slice::from_raw_parts_mut(start, len) }
    }

    #[inline]
    fn locate(&self, offset: usize) -> (*mut u8, usize) {
        match self.segments.get(offset / PAGE_SIZE) {
            Some(segment) if offset < self.len => {
                let skip = offset % PAGE_SIZE;
                // SAFETY: The segment owns a page that is always mapped.
                let page: *mut u8 = unsafe { bindings::page_address(segment.bv_page) }.cast();
                let len = (segment.bv_len as usize).saturating_sub(skip);
                (page.wrapping_add(skip), len)
            }
            _ => (core::ptr::dangling_mut(), 0),
        }
    }

    /// Returns all the bytes, a page at a time.
    #[inline]
    pub fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.segments.len()).map(|index| self.chunk(index.wrapping_mul(PAGE_SIZE)))
    }

    /// Copies from `offset` on into `out`, until either ends. Returns the number of bytes.
    pub fn read_at(&self, offset: usize, out: &mut [u8]) -> usize {
        let mut done = 0usize;
        while let Some(rest) = out.get_mut(done..).filter(|rest| !rest.is_empty()) {
            match copy(rest, self.chunk(offset.saturating_add(done))) {
                0 => break,
                copied => done = done.saturating_add(copied),
            }
        }
        done
    }

    /// Copies `bytes` to `offset`, until either ends. Returns the number of bytes.
    pub fn write_at(&mut self, offset: usize, bytes: &[u8]) -> usize {
        let mut done = 0usize;
        while let Some(rest) = bytes.get(done..) {
            match copy(self.chunk_mut(offset.saturating_add(done)), rest) {
                0 => break,
                copied => done = done.saturating_add(copied),
            }
        }
        done
    }

    /// Copies `len` bytes from one offset to another, unless either range leaves the buffer. They
    /// may overlap.
    pub fn copy_within(&mut self, from: usize, to: usize, len: usize) {
        if from == to || from.max(to).saturating_add(len) > self.len {
            return;
        }
        let (mut done, mut left) = (0usize, len);
        while left != 0 {
            // Each step stays within one page of either range, and starts at the end that the
            // other range does not cover.
            let (skip, step) = if to < from {
                let room = |start: usize| PAGE_SIZE - start.wrapping_add(done) % PAGE_SIZE;
                (done, left.min(room(from)).min(room(to)))
            } else {
                let room = |start: usize| start.wrapping_add(left).wrapping_sub(1) % PAGE_SIZE + 1;
                let step = left.min(room(from)).min(room(to));
                (left.wrapping_sub(step), step)
            };
            let ((source, readable), (target, writable)) = (
                self.locate(from.wrapping_add(skip)),
                self.locate(to.wrapping_add(skip)),
            );
            // SAFETY: Both ranges lie in our pages, which nobody else uses.
            unsafe { core::ptr::copy(source, target, step.min(readable).min(writable)) };
            (done, left) = (done.wrapping_add(step), left.wrapping_sub(step));
        }
    }

    /// Sets every byte to zero.
    pub fn zero(&mut self) {
        for offset in (0..self.len).step_by(PAGE_SIZE) {
            self.chunk_mut(offset).fill(0);
        }
    }

    #[inline]
    pub(crate) fn segments(&self) -> &[bindings::bio_vec] {
        &self.segments
    }

    /// Fills an empty buffer with `len` bytes of pages from `next_page`, which nobody else may
    /// be using. On failure it keeps the pages that it got.
    #[inline(always)]
    pub(super) fn fill(
        &mut self,
        len: usize,
        mut next_page: impl FnMut() -> Result<Page, AllocError>,
    ) -> Result<(), AllocError> {
        if !self.segments.is_empty() {
            return Err(AllocError);
        }
        if self.segments.capacity().wrapping_mul(PAGE_SIZE) < len {
            let pages = len.div_ceil(PAGE_SIZE);
            self.segments.reserve(pages, GFP_KERNEL | __GFP_NOWARN)?;
        }
        let mut missing = len;
        while missing != 0 {
            let part = missing.min(PAGE_SIZE);
            let segment = bindings::bio_vec {
                bv_page: next_page()?.into_raw(),
                bv_len: part as u32,
                bv_offset: 0,
            };
            // Cannot fail: the room was reserved above.
            let pushed = self.segments.push_within_capacity(segment);
            pushed.map_err(|_| AllocError)?;
            missing = missing.wrapping_sub(part);
            self.len = len.wrapping_sub(missing);
        }
        Ok(())
    }

    /// Empties the buffer, handing each page with the length of its data to `each`, in order.
    #[inline]
    pub(crate) fn drain(&mut self, mut each: impl FnMut(Page, u32)) {
        for segment in self.segments.iter() {
            // SAFETY: The segment owned the page, and goes below. The kernel does not unwind.
            each(unsafe { Page::from_raw(segment.bv_page) }, segment.bv_len);
        }
        self.segments.clear();
        self.len = 0;
    }
}

impl Drop for PageBuffer {
    fn drop(&mut self) {
        self.drain(|page, _| drop(page));
    }
}

fn copy(to: &mut [u8], from: &[u8]) -> usize {
    let len = to.len().min(from.len());
    // SAFETY: Both slices have `len` bytes or more, and a mutable slice overlaps no other.
    unsafe { crate::copy::copy(from.as_ptr(), to.as_mut_ptr(), len) };
    len
}

// SPDX-License-Identifier: GPL-2.0

//! Sending many messages with one call, by splicing their pages.

use super::Stream;
use crate::page::{Page, PageBuffer, PagePool, PAGE_SIZE};
use core::mem::MaybeUninit;
use kernel::{alloc::AllocError, prelude::*};

/// How far [`SendQueue::send`] got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sent {
    /// The queue is empty.
    Everything,
    /// The socket is full. The waker tells when it has room.
    Blocked,
}

/// Bytes on their way into a socket.
///
/// `MSG_SPLICE_PAGES` covers a whole send, so even small pieces have to lie in pages. They are
/// appended to a scratch page, whose earlier bytes the network stack may be reading.
///
/// # Invariants
///
/// - Each segment lies in `scratch` before `scratch_used`, or in one of `pages`.
/// - Nobody else uses `scratch` from `scratch_used` on.
/// - `len` is the length of the segments from `first` on.
#[derive(Default)]
pub struct SendQueue {
    segments: KVVec<bindings::bio_vec>,
    first: usize,
    len: usize,
    pages: KVVec<Page>,
    scratch: Option<Page>,
    scratch_used: usize,
}

// SAFETY: The segments point only to pages that it owns, which are `Send`.
unsafe impl Send for SendQueue {}

impl SendQueue {
    /// Returns the number of bytes that wait.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Tells whether nothing waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Makes room for one buffer of `buffer_len` bytes, with up to `bytes` more around it.
    #[inline]
    pub fn reserve(
        &mut self,
        bytes: usize,
        buffer_len: usize,
        pool: &mut PagePool,
    ) -> Result<(), AllocError> {
        // The buffer's pages, and a run of bytes on either side or a full scratch page.
        let entries = buffer_len.div_ceil(PAGE_SIZE).saturating_add(2);
        make_room(&mut self.segments, entries)?;
        make_room(&mut self.pages, entries)?;
        if self.scratch.is_none() || self.scratch_used.saturating_add(bytes) > PAGE_SIZE {
            if let Some(full) = self.scratch.replace(pool.take()?) {
                // Cannot fail: the room was made above.
                let _ = self.pages.push_within_capacity(full);
            }
            self.scratch_used = 0;
        }
        Ok(())
    }

    /// Appends a copy of `bytes`. Fails if no room was reserved for them.
    #[inline]
    pub fn push_bytes(&mut self, bytes: &[u8]) -> Result {
        let start = self.scratch_used;
        let end = start.saturating_add(bytes.len());
        let page = self.scratch.as_ref().filter(|_| end <= PAGE_SIZE);
        let page = page.ok_or(ENOBUFS)?;
        if bytes.is_empty() {
            return Ok(());
        }
        // SAFETY: The range is within the page, and by the invariants nobody else uses it.
        unsafe {
            let to = page.address().add(start);
            to.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        }
        match self.segments.last_mut() {
            // The last segment of the scratch page ends where the new bytes start.
            Some(last) if last.bv_page == page.as_ptr() => {
                last.bv_len = last.bv_len.wrapping_add(bytes.len() as u32);
            }
            _ => {
                let segment = bindings::bio_vec {
                    bv_page: page.as_ptr(),
                    bv_len: bytes.len() as u32,
                    bv_offset: start as u32,
                };
                let pushed = self.segments.push_within_capacity(segment);
                pushed.map_err(|_| ENOBUFS)?;
            }
        }
        self.scratch_used = end;
        self.len = self.len.wrapping_add(bytes.len());
        Ok(())
    }

    /// Appends the pages of `buffer`, which becomes empty. Fails if no room was reserved for them.
    #[inline]
    pub fn push_buffer(&mut self, buffer: &mut PageBuffer) -> Result {
        let count = buffer.segments().len();
        if spare(&self.segments) < count || spare(&self.pages) < count {
            return Err(ENOBUFS);
        }
        self.len = self.len.wrapping_add(buffer.len());
        buffer.drain(|page, len| {
            let segment = bindings::bio_vec {
                bv_page: page.as_ptr(),
                bv_len: len,
                bv_offset: 0,
            };
            // Neither can fail: the room was checked above.
            let _ = self.pages.push_within_capacity(page);
            let _ = self.segments.push_within_capacity(segment);
        });
        Ok(())
    }

    /// Sends as much as `stream` takes. Once that is everything, the pages go to `pool`.
    pub fn send(&mut self, stream: &mut Stream, pool: &mut PagePool) -> Result<Sent> {
        while let Some(segments) = self.segments.get(self.first..).filter(|s| !s.is_empty()) {
            let mut message = MaybeUninit::<bindings::msghdr>::zeroed();
            // SAFETY: All zeroes are a valid message. By the invariants, the segments are `len`
            // bytes of reference-counted pages, and those bytes are not written again before the
            // pool has seen the network stack's references go.
            let result = unsafe {
                let message = message.assume_init_mut();
                message.msg_flags =
                    bindings::MSG_DONTWAIT | bindings::MSG_NOSIGNAL | bindings::MSG_SPLICE_PAGES;
                let (table, count) = (segments.as_ptr(), segments.len());
                let iter = &raw mut message.msg_iter;
                bindings::iov_iter_bvec(iter, bindings::WRITE, table, count, self.len);
                bindings::sock_sendmsg(stream.as_ptr(), message)
            };
            match usize::try_from(result) {
                Ok(sent) if sent >= self.len => break,
                Ok(0) => return refused(stream),
                Ok(sent) => self.advance(sent),
                Err(_) if result == EAGAIN.to_errno() => return refused(stream),
                Err(_) => return Err(Error::from_errno(result)),
            }
        }
        self.segments.clear();
        (self.first, self.len) = (0, 0);
        self.pages.drain_all().for_each(|page| pool.put(page));
        Ok(Sent::Everything)
    }

    /// Skips `sent` bytes, which are fewer than all.
    fn advance(&mut self, mut sent: usize) {
        self.len = self.len.wrapping_sub(sent);
        while let Some(segment) = self.segments.get_mut(self.first) {
            match sent.checked_sub(segment.bv_len as usize) {
                Some(rest) => (sent, self.first) = (rest, self.first.wrapping_add(1)),
                None => {
                    segment.bv_offset = segment.bv_offset.wrapping_add(sent as u32);
                    segment.bv_len = segment.bv_len.wrapping_sub(sent as u32);
                    return;
                }
            }
        }
    }
}

/// A socket that has room takes nothing only for want of memory, and no wake-up ends that.
fn refused(stream: &Stream) -> Result<Sent> {
    // SAFETY: The stream owns the socket.
    if unsafe { bindings::sk_stream_is_writeable(stream.sk()) } {
        Err(ENOMEM)
    } else {
        Ok(Sent::Blocked)
    }
}

#[inline]
fn spare<T>(list: &KVVec<T>) -> usize {
    list.capacity().wrapping_sub(list.len())
}

#[inline]
fn make_room<T>(list: &mut KVVec<T>, entries: usize) -> Result<(), AllocError> {
    if spare(list) >= entries {
        return Ok(());
    }
    list.reserve(entries, GFP_KERNEL | __GFP_NOWARN)
}

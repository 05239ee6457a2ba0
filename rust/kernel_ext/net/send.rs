// SPDX-License-Identifier: GPL-2.0

//! Sending many messages with one call, by splicing their pages.

use super::Stream;
use crate::{
    cache::LineVec,
    errno::ENOBUFS,
    page::{Page, PageBuffer, PagePool, PAGE_SIZE},
};
use core::{mem::MaybeUninit, ptr};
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
/// - Each segment lies in `scratch` before `run_start`, or in one of `pages`.
/// - `scratch` is mapped at `scratch_address`. `run_start <= run_end <= room_end <= PAGE_SIZE`,
///   and they are 0 without a page. Nobody else uses the page from `run_start` on.
/// - `len` is the length of the segments from `first` on.
///
/// # Examples
///
/// ```
/// use kernel_ext::net::{SendQueue, Sent, Stream};
/// use kernel_ext::page::{PageBuffer, PagePool};
///
/// /// Copies the header, and takes the pages out of `data`.
/// fn add(queue: &mut SendQueue, pool: &mut PagePool, mut data: PageBuffer) -> Result {
///     let header = u32::try_from(data.len())?.to_le_bytes();
///     queue.reserve(header.len(), data.len(), pool)?;
///     queue.push_bytes(&header)?;
///     queue.push_buffer(&mut data)
/// }
///
/// /// If this returns `false`, the stream's waker tells when to call it again.
/// fn flush(queue: &mut SendQueue, pool: &mut PagePool, stream: &mut Stream) -> Result<bool> {
///     Ok(queue.send(stream, pool)? == Sent::Everything)
/// }
/// ```
#[derive(Default)]
pub struct SendQueue {
    segments: LineVec<bindings::bio_vec>,
    first: usize,
    len: usize,
    pages: LineVec<Page>,
    scratch: Option<Page>,
    scratch_address: usize,
    /// The bytes of `scratch` that come after the segments, and are in none yet.
    run_start: usize,
    run_end: usize,
    room_end: usize,
}

// SAFETY: The segments point only to pages that it owns, which are `Send`.
unsafe impl Send for SendQueue {}

impl SendQueue {
    /// Returns the number of bytes that wait.
    #[inline]
    pub fn len(&self) -> usize {
        self.len.wrapping_add(self.run_len())
    }

    /// Tells whether nothing waits.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    fn run_len(&self) -> usize {
        self.run_end.wrapping_sub(self.run_start)
    }

    #[inline]
    fn room(&self) -> usize {
        self.room_end.wrapping_sub(self.run_end)
    }

    /// Makes room for one buffer of `buffer_len` bytes, with up to `bytes` more around it.
    #[inline]
    pub fn reserve(
        &mut self,
        bytes: usize,
        buffer_len: usize,
        pool: &mut PagePool,
    ) -> Result<(), AllocError> {
        // The buffer's pages, a run on either side, and the last run of a full scratch page.
        let entries = (buffer_len / PAGE_SIZE).wrapping_add(4);
        if spare(&self.segments) < entries || spare(&self.pages) < entries || self.room() < bytes {
            return self.grow(entries, bytes, pool);
        }
        Ok(())
    }

    #[cold]
    fn grow(
        &mut self,
        entries: usize,
        bytes: usize,
        pool: &mut PagePool,
    ) -> Result<(), AllocError> {
        self.segments.reserve(entries, GFP_KERNEL | __GFP_NOWARN)?;
        self.pages.reserve(entries, GFP_KERNEL | __GFP_NOWARN)?;
        if self.room() < bytes {
            let page = pool.take()?;
            self.end_run().map_err(|_| AllocError)?;
            self.scratch_address = page.address().expose_provenance();
            (self.run_start, self.run_end, self.room_end) = (0, 0, PAGE_SIZE);
            if let Some(full) = self.scratch.replace(page) {
                // Cannot fail: the room was made above.
                let _ = self.pages.push_within_capacity(full);
            }
        }
        Ok(())
    }

    /// Appends a copy of `bytes`. Fails if no room was reserved for them.
    #[inline]
    pub fn push_bytes(&mut self, bytes: &[u8]) -> Result {
        if bytes.is_empty() {
            return Ok(());
        }
        if bytes.len() > self.room() {
            return Err(ENOBUFS);
        }
        let to = ptr::with_exposed_provenance_mut(self.scratch_address.wrapping_add(self.run_end));
        // SAFETY: By the invariants the range is within the page, and nobody else uses it.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), to, bytes.len()) };
        self.run_end = self.run_end.wrapping_add(bytes.len());
        Ok(())
    }

    /// Makes a segment of the bytes that were appended last.
    #[inline]
    fn end_run(&mut self) -> Result {
        let len = self.run_len();
        if let Some(page) = self.scratch.as_ref().filter(|_| len != 0) {
            let segment = bindings::bio_vec {
                bv_page: page.as_ptr(),
                bv_len: len as u32,
                bv_offset: self.run_start as u32,
            };
            let pushed = self.segments.push_within_capacity(segment);
            pushed.map_err(|_| ENOBUFS)?;
            (self.len, self.run_start) = (self.len.wrapping_add(len), self.run_end);
        }
        Ok(())
    }

    /// Appends the pages of `buffer`, which becomes empty. Fails if no room was reserved for them.
    #[inline]
    pub fn push_buffer(&mut self, buffer: &mut PageBuffer) -> Result {
        self.end_run()?;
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
        self.end_run()?;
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

/// Explains a send that took nothing. If the socket has room, memory was short. That is an error,
/// because no wake-up comes when there is memory again.
fn refused(stream: &Stream) -> Result<Sent> {
    // SAFETY: The stream owns the socket.
    if unsafe { bindings::sk_stream_is_writeable(stream.sk()) } {
        Err(ENOMEM)
    } else {
        Ok(Sent::Blocked)
    }
}

#[inline]
fn spare<T>(list: &LineVec<T>) -> usize {
    list.capacity().wrapping_sub(list.len())
}

// SPDX-License-Identifier: GPL-2.0

//! Receive buffers, on their way from the adapter to the connection's owner and back.
//!
//! A [`Buffers`] owns the memory. The right to use one buffer passes from the adapter to the
//! completion handler, to [`Arrivals`], to a [`Chain`], and back to the adapter.

use super::{
    device::{Domain, Mapping},
    monitor::{End, Failure},
    queue_pair::Context,
};
use crate::page::{PageBuffer, PAGE_SIZE};
use core::{
    mem::MaybeUninit,
    ptr::{self, NonNull},
};
use kernel::{
    prelude::*,
    sync::atomic::{Acquire, Atomic, Relaxed, Release},
};

/// How a buffer is split into pieces of contiguous memory.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    len: usize,
    piece: usize,
}

impl Layout {
    /// Uses single pages, unless that would take more than `max_pieces`.
    pub(super) fn new(len: usize, max_pieces: u32) -> Result<Self> {
        let last = len.checked_sub(1).ok_or(EINVAL)?;
        let share = last.checked_div(max_pieces as usize).ok_or(EINVAL)?;
        let piece = share.saturating_add(1).max(PAGE_SIZE);
        let piece = piece.checked_next_power_of_two().ok_or(EINVAL)?;
        Ok(Self { len, piece })
    }

    pub(super) fn pieces(self) -> u32 {
        self.lengths().fold(0, |count, _| count.saturating_add(1))
    }

    /// The odd piece comes first, so that data behind a short header starts on a page.
    fn lengths(self) -> impl Iterator<Item = usize> {
        let odd = self.len.checked_rem(self.piece).filter(|&odd| odd != 0);
        let whole = self.len.checked_div(self.piece).unwrap_or(0);
        Iterator::chain(odd.into_iter(), core::iter::repeat_n(self.piece, whole))
    }
}

/// How many buffers are posted with one call.
const POST_BATCH: usize = 16;

#[repr(align(64))]
struct Buffer {
    next: *mut Buffer,
    entry: bindings::ib_cqe,
    /// How many bytes the last message had.
    len: usize,
    elements: KVec<bindings::ib_sge>,
    pieces: KVec<Mapping>,
}

impl Buffer {
    /// Calls `f` with each piece that the last message touched, and the bytes from there on.
    #[inline]
    fn for_each_used(&self, f: impl Fn(&Mapping, usize)) {
        let mut rest = self.len;
        for piece in &self.pieces {
            if rest == 0 {
                break;
            }
            f(piece, rest);
            rest = rest.saturating_sub(piece.len());
        }
    }

    /// # Safety
    ///
    /// The poller of a completion queue calls it, for the request of a `Buffer`.
    unsafe extern "C" fn done(_: *mut bindings::ib_cq, completion: *mut bindings::ib_wc) {
        // SAFETY: A queue pair is drained before it, its context or its buffers go away.
        let (completion, context, buffer) = unsafe {
            let completion = &*completion;
            let context = &*(*completion.qp).qp_context.cast::<Context>();
            let entry = completion.__bindgen_anon_1.wr_cqe;
            (
                completion,
                context,
                kernel::container_of!(entry, Self, entry),
            )
        };
        let mut len = 0;
        if completion.status != bindings::ib_wc_status_IB_WC_SUCCESS {
            context.monitor.report_status(completion.status);
        } else if completion.opcode != bindings::ib_wc_opcode_IB_WC_RECV {
            // An RDMA Write with immediate data takes a buffer and leaves its old bytes in it.
            context
                .monitor
                .report(End::Failed(Failure::INVALID_REQUEST));
        } else {
            len = completion.byte_len as usize;
            context.arrivals.count.fetch_add(1, Relaxed);
        }
        // SAFETY: The completion passes the buffer to us, and we pass it on.
        unsafe {
            (*buffer).len = len;
            context.arrivals.add(buffer);
        }
        context.monitor.waker.wake_here();
    }
}

/// Owns buffers. It must outlive the queue that they are posted to, and every [`Chain`] of them.
pub(super) struct Buffers {
    all: KVVec<NonNull<Buffer>>,
    pub(super) layout: Layout,
}

impl Buffers {
    pub(super) fn new(layout: Layout) -> Self {
        let all = KVVec::new();
        Self { all, layout }
    }

    /// Allocates buffers until there are `count`, and adds the new ones to `chain`.
    pub(super) fn grow(&mut self, domain: &Domain, count: usize, chain: &mut Chain) -> Result {
        let missing = count.saturating_sub(self.all.len());
        self.all.reserve(missing, GFP_KERNEL)?;
        for _ in 0..missing {
            let buffer = NonNull::from(KBox::leak(self.allocate(domain)?));
            // Cannot fail: the room was reserved above.
            self.all.push_within_capacity(buffer).map_err(|_| ENOMEM)?;
            // SAFETY: The buffer is new, so it is ours, and stays where it is.
            unsafe { chain.push(buffer.as_ptr()) };
        }
        Ok(())
    }

    fn allocate(&self, domain: &Domain) -> Result<KBox<Buffer>> {
        let count = self.layout.pieces() as usize;
        let mut elements = KVec::with_capacity(count, GFP_KERNEL)?;
        let mut pieces = KVec::with_capacity(count, GFP_KERNEL)?;
        for len in self.layout.lengths() {
            let piece = Mapping::new(domain, len, bindings::dma_data_direction::DMA_FROM_DEVICE)?;
            elements.push(piece.element(0, len), GFP_KERNEL)?;
            pieces.push(piece, GFP_KERNEL)?;
        }
        let buffer = Buffer {
            next: ptr::null_mut(),
            entry: bindings::ib_cqe {
                done: Some(Buffer::done),
            },
            len: 0,
            elements,
            pieces,
        };
        Ok(KBox::new(buffer, GFP_KERNEL)?)
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        for buffer in &self.all {
            // SAFETY: It came from `KBox::leak`, and whoever could use it is gone.
            drop(unsafe { KBox::from_raw(buffer.as_ptr()) });
        }
    }
}

/// A stack of buffers.
///
/// # Invariants
///
/// The chain has the right to use the buffers that `head` leads to.
pub(super) struct Chain {
    head: *mut Buffer,
}

impl Chain {
    pub(super) const EMPTY: Self = Self {
        head: ptr::null_mut(),
    };

    /// # Safety
    ///
    /// The caller has the right to use `buffer`, and gives it up.
    #[inline]
    unsafe fn push(&mut self, buffer: *mut Buffer) {
        // SAFETY: The buffer is ours now.
        unsafe { (*buffer).next = self.head };
        self.head = buffer;
    }

    /// Returns the message in the first buffer.
    #[inline]
    pub(super) fn first(&self) -> Option<Message<'_>> {
        // SAFETY: By the invariant, it is null or ours for as long as the chain is borrowed.
        unsafe { self.head.as_ref() }.map(Message)
    }

    /// Makes the first buffer ready for the adapter and moves it to `spent`. Tells if there was
    /// one.
    #[inline]
    pub(super) fn recycle_first(&mut self, spent: &mut Self) -> bool {
        let first = self.head;
        let Some(Message(buffer)) = self.first() else {
            return false;
        };
        buffer.for_each_used(Mapping::sync_for_device);
        self.head = buffer.next;
        // SAFETY: The buffer was ours, and is no longer in this chain.
        unsafe { spent.push(first) };
        true
    }

    /// Gives the buffers up to `post`, as lists of work requests, until that returns an error.
    ///
    /// The requests lie on the stack and not in the buffers: a driver may read a request after the
    /// adapter has seen it, when its buffer can already be full and on its way to another CPU.
    #[inline]
    pub(super) fn post(&mut self, post: impl Fn(*const bindings::ib_recv_wr) -> c_int) -> c_int {
        let mut status = 0;
        while status == 0 && !self.head.is_null() {
            let mut requests = [const { MaybeUninit::uninit() }; POST_BATCH];
            let mut first: *mut bindings::ib_recv_wr = ptr::null_mut();
            for request in &mut requests {
                // SAFETY: By the invariant, it is null or ours until it is posted.
                let Some(buffer) = (unsafe { self.head.as_ref() }) else {
                    break;
                };
                first = request.write(bindings::ib_recv_wr {
                    next: first,
                    __bindgen_anon_1: bindings::ib_recv_wr__bindgen_ty_1 {
                        // SAFETY: `head` points to a buffer, which the handler finds from this.
                        wr_cqe: unsafe { &raw mut (*self.head).entry },
                    },
                    // Drivers only read the elements.
                    sg_list: buffer.elements.as_ptr().cast_mut(),
                    num_sge: buffer.elements.len() as c_int,
                });
                self.head = buffer.next;
            }
            status = post(first);
        }
        status
    }
}

/// The buffers whose completions the owner of a queue pair has not seen yet.
///
/// # Invariants
///
/// It has the right to use the buffers that `newest` leads to.
pub(super) struct Arrivals {
    newest: Atomic<*mut c_void>,
    /// How many of the buffers that were ever added held a message.
    count: Atomic<u32>,
}

impl Arrivals {
    pub(super) fn new() -> Self {
        Self {
            newest: Atomic::new(ptr::null_mut()),
            count: Atomic::new(0),
        }
    }

    /// # Safety
    ///
    /// The caller has the right to use `buffer`, and gives it up.
    unsafe fn add(&self, buffer: *mut Buffer) {
        let mut older = self.newest.load(Relaxed);
        loop {
            // SAFETY: The buffer is ours until the exchange succeeds.
            unsafe { (*buffer).next = older.cast() };
            match self.newest.cmpxchg(older, buffer.cast(), Release) {
                Ok(_) => return,
                Err(newer) => older = newer,
            }
        }
    }

    /// Returns how many messages have arrived, modulo 2<sup>32</sup>.
    #[inline]
    pub(super) fn count(&self) -> u32 {
        self.count.load(Relaxed)
    }

    /// Takes all buffers, oldest first.
    #[inline]
    pub(super) fn collect(&self) -> Chain {
        let mut chain = Chain::EMPTY;
        if self.newest.load(Relaxed).is_null() {
            return chain;
        }
        let mut buffer: *mut Buffer = self.newest.xchg(ptr::null_mut(), Acquire).cast();
        while !buffer.is_null() {
            // SAFETY: By the invariant, the exchange made all of them ours.
            unsafe {
                let older = (*buffer).next;
                (*buffer).for_each_used(Mapping::sync_for_cpu);
                chain.push(buffer);
                buffer = older;
            }
        }
        chain
    }
}

/// What the peer sent with one Send. Nothing else that the buffer holds can be read.
#[derive(Clone, Copy)]
pub struct Message<'a>(&'a Buffer);

impl Message<'_> {
    /// Returns the length in bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len
    }

    /// Tells whether the message has no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.len == 0
    }

    /// Returns some bytes from `offset` on; none if it is past the end.
    #[inline]
    fn chunk(&self, mut offset: usize) -> &[u8] {
        let rest = self.0.len.saturating_sub(offset);
        for piece in &self.0.pieces {
            // SAFETY: The message borrows the chain that has the buffer, so it is not posted.
            match unsafe { piece.bytes() }.get(offset..) {
                Some(bytes) if !bytes.is_empty() => return bytes.get(..rest).unwrap_or(bytes),
                _ => offset = offset.saturating_sub(piece.len()),
            }
        }
        &[]
    }

    /// Fills `out` from `offset` on. Returns whether the message was long enough.
    #[inline]
    pub fn read_at(&self, mut offset: usize, mut out: &mut [u8]) -> bool {
        while !out.is_empty() {
            let chunk = self.chunk(offset);
            let len = chunk.len().min(out.len());
            let (Some(from @ [_, ..]), Some((to, rest))) =
                (chunk.get(..len), out.split_at_mut_checked(len))
            else {
                return false;
            };
            to.copy_from_slice(from);
            (offset, out) = (offset.saturating_add(len), rest);
        }
        true
    }

    /// As [`Self::read_at`], into all of a page buffer.
    #[inline]
    pub fn read_pages(&self, offset: usize, out: &mut PageBuffer) -> bool {
        (0..out.len())
            .step_by(PAGE_SIZE)
            .all(|at| self.read_at(offset.saturating_add(at), out.chunk_mut(at)))
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Reads and writes that end without an interrupt.

use super::{end_bio, Device};
use crate::{
    errno::EOPNOTSUPP,
    io::{Io, Transfer, Wait},
    owned::{Item, Node, Owned},
};
use core::ptr;
use kernel::{
    prelude::*,
    sync::atomic::{Acquire, Atomic, Release},
};

/// I/O on poll queues, which makes no progress unless somebody calls [`Self::poll`].
///
/// Dropping it leaks what has not completed.
///
/// # Invariants
///
/// Each node starts with a bio that was submitted. The block layer has the bio until `bi_private` is
/// not null, and nobody uses the node's value until it is taken out of `nodes`.
pub struct Poller<T: Item> {
    nodes: KVec<*mut Node<T>>,
}

// SAFETY: It owns its nodes as `Owned` does, and a bio may be polled from any thread.
unsafe impl<T: Item> Send for Poller<T> {}

impl<T: Item> Default for Poller<T> {
    fn default() -> Self {
        Self { nodes: KVec::new() }
    }
}

/// # Safety
///
/// `bio` stays valid for `'a`, and its `bi_private` is used only through this function.
unsafe fn end_mark<'a>(bio: *mut bindings::bio) -> &'a Atomic<*mut c_void> {
    // SAFETY: By the contract. The field is aligned.
    unsafe { Atomic::from_ptr(&raw mut (*bio).bi_private) }
}

/// Whoever else polls the same queue may call this, so it leaves the node to its owner.
///
/// # Safety
///
/// `bio` is one that a `Poller` has submitted.
unsafe extern "C" fn mark_ended(bio: *mut bindings::bio) {
    // SAFETY: The bio is valid until the store has been seen.
    unsafe { end_mark(bio) }.store(bio.cast(), Release);
}

impl<T: Io<Device>> Poller<T> {
    /// Returns how many I/Os it has.
    #[inline]
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Tells whether it has none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// As [`submit`](super::submit) with [`Wait::No`], which it falls back to.
    pub fn submit(&mut self, mut io: Owned<T>, transfer: Transfer) {
        let can_poll = io.parts().is_some_and(|(device, _)| device.has_poll_queues);
        if !can_poll || self.nodes.reserve(1, GFP_KERNEL | __GFP_NOWARN).is_err() {
            return super::submit(io, transfer, Wait::No);
        }
        let node = io.into_raw();
        let bio: *mut bindings::bio = node.cast();
        // SAFETY: The node is ours, and starts with room for a bio. By the invariants, what its value
        // lends here stays valid until the bio has ended.
        let prepared = unsafe {
            let parts = (*node).value.parts().ok_or(ENODEV);
            parts.and_then(|(device, data)| device.init_bio(bio, data, transfer, Wait::No))
        };
        if let Err(error) = prepared {
            // SAFETY: Nothing was submitted, so the node is still ours.
            return T::complete(unsafe { Owned::from_raw(node) }, Err(error));
        }
        // SAFETY: The bio is initialised. One that was merged would not say which queue it is in.
        unsafe {
            (*bio).bi_opf |= bindings::REQ_POLLED | bindings::REQ_NOMERGE;
            (*bio).bi_end_io = Some(mark_ended);
            bindings::submit_bio(bio);
        }
        // Cannot fail: the room was reserved above.
        let _ = self.nodes.push_within_capacity(node);
    }

    /// Looks once at each queue that has I/O, and completes what has ended.
    pub fn poll(&mut self) {
        let mut last_queue = None;
        self.nodes.retain(|node| {
            let bio: *mut bindings::bio = node.cast();
            // SAFETY: By the invariants the bio is valid.
            let has_ended = || !unsafe { end_mark(bio) }.load(Acquire).is_null();
            // SAFETY: As above, and its node keeps its device open. The block layer writes both
            // fields whole, and `bio_poll` reads them in the same way.
            unsafe {
                let device = (&raw const (*bio).bi_bdev).read_volatile();
                let queue = Some((device, bindings::bio_cookie(bio)));
                if !has_ended() && core::mem::replace(&mut last_queue, queue) != queue {
                    bindings::bio_poll(bio, ptr::null_mut(), bindings::BLK_POLL_ONESHOT);
                }
            }
            if !has_ended() {
                return true;
            }
            // SAFETY: The bio has ended, and its node leaves the list.
            match unsafe { end_bio::<T>(bio) } {
                // The device has lost its poll queues in a reset.
                (io, Err(EOPNOTSUPP)) => T::complete(io, Err(EAGAIN)),
                (io, result) => T::complete(io, result),
            }
            false
        });
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Receive queues that many connections draw from.

use super::{
    device::{created, Device, Domain},
    receive::{Buffers, Chain, Layout},
};
use core::ptr::NonNull;
use kernel::{
    error::to_result,
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};

/// A shared receive queue, with its buffers and the domain of all its queue pairs.
pub(super) struct SharedQueue {
    raw: NonNull<bindings::ib_srq>,
    /// How many buffers it has.
    pub(super) size: u32,
    buffers: Buffers,
    pub(super) domain: Domain,
}

// SAFETY: The C objects are not tied to a thread.
unsafe impl Send for SharedQueue {}
// SAFETY: Posting takes the driver's lock, and `buffers` is not used again until it is dropped.
unsafe impl Sync for SharedQueue {}

impl SharedQueue {
    fn new(device: Device, size: u32, message_len: usize) -> Result<Self> {
        let limits = device.limits();
        // The completion queue of every user must have room for all buffers and for its sends.
        // bnxt_re refuses the very size that it gives as its limit.
        let size = size
            .min(limits.max_cqe / 2)
            .min(limits.max_srq_wr.saturating_sub(1));
        let layout = Layout::new(message_len, limits.max_srq_sge)?;
        let domain = Domain::new(device)?;
        // SAFETY: It has only integers and pointers, and a function pointer that may be null.
        let mut attributes: bindings::ib_srq_init_attr = unsafe { core::mem::zeroed() };
        attributes.srq_type = bindings::ib_srq_type_IB_SRQT_BASIC;
        attributes.attr.max_wr = size;
        attributes.attr.max_sge = layout.pieces();
        // SAFETY: The domain is valid, and is dropped after the queue.
        let raw = created(unsafe { bindings::ib_create_srq(domain.as_ptr(), &mut attributes) })?;
        let mut queue = Self {
            raw,
            size,
            buffers: Buffers::new(layout),
            domain,
        };
        let mut chain = Chain::EMPTY;
        queue
            .buffers
            .grow(&queue.domain, size as usize, &mut chain)?;
        // SAFETY: They are the queue's own buffers.
        to_result(unsafe { queue.post(&mut chain) })?;
        Ok(queue)
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::ib_srq {
        self.raw.as_ptr()
    }

    /// # Safety
    ///
    /// The buffers of `chain` belong to this queue.
    #[inline]
    pub(super) unsafe fn post(&self, chain: &mut Chain) -> c_int {
        // SAFETY: The queue is valid, and its buffers outlive it.
        chain.post(|requests| unsafe { bindings::ib_post_srq_recv(self.as_ptr(), requests) })
    }
}

impl Drop for SharedQueue {
    fn drop(&mut self) {
        // SAFETY: Every queue pair that used it was destroyed before its subscription ended.
        unsafe { bindings::ib_destroy_srq(self.as_ptr()) };
    }
}

struct Entry {
    queue: Arc<SharedQueue>,
    vector: u32,
    subscriptions: usize,
}

/// Shared receive queues, one for each adapter and completion vector that connections use.
///
/// A queue exists only while it has connections. They all share one protection domain.
#[pin_data]
pub struct SharedReceives {
    size: u32,
    pub(super) message_len: usize,
    #[pin]
    entries: Mutex<KVec<Entry>>,
}

impl SharedReceives {
    /// Creates a set with no queues yet. Each will have `size` buffers of `message_len` bytes, or
    /// as many as the adapter allows.
    pub fn new(size: u32, message_len: usize) -> Result<Arc<Self>> {
        let this = pin_init!(Self {
            size,
            message_len,
            entries <- new_mutex!(KVec::new()),
        });
        Arc::pin_init(this, GFP_KERNEL)
    }
}

/// Keeps a shared queue in existence while one connection uses it.
///
/// # Invariants
///
/// `queue` is that of an entry of `set` which counts this subscription.
pub(super) struct Subscription {
    queue: NonNull<SharedQueue>,
    set: Arc<SharedReceives>,
}

impl Subscription {
    /// Returns `None` if the adapter has no shared receive queues.
    ///
    /// The ID that `device` came from must outlive the subscription. That keeps the adapter for as
    /// long as the queue needs it, because dropping the last subscription destroys the queue.
    pub(super) fn new(
        set: &Arc<SharedReceives>,
        device: Device,
        vector: u32,
    ) -> Result<Option<Self>> {
        if device.limits().max_srq == 0 || device.limits().max_srq_wr <= 1 {
            return Ok(None);
        }
        let subscription = |queue: &SharedQueue| Self {
            queue: NonNull::from(queue),
            set: set.clone(),
        };
        let mut entries = set.entries.lock();
        for entry in entries.iter_mut() {
            if entry.queue.domain.device.raw == device.raw && entry.vector == vector {
                entry.subscriptions = entry.subscriptions.saturating_add(1);
                return Ok(Some(subscription(&entry.queue)));
            }
        }
        let queue = SharedQueue::new(device, set.size, set.message_len)?;
        let entry = Entry {
            queue: Arc::new(queue, GFP_KERNEL)?,
            vector,
            subscriptions: 1,
        };
        entries.push(entry, GFP_KERNEL)?;
        Ok(entries.last().map(|entry| subscription(&entry.queue)))
    }

    #[inline]
    pub(super) fn queue(&self) -> &SharedQueue {
        // SAFETY: By the invariant, the entry keeps the queue alive.
        unsafe { self.queue.as_ref() }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.set.entries.lock().retain(|entry| {
            if core::ptr::eq(&*entry.queue, self.queue.as_ptr()) {
                entry.subscriptions = entry.subscriptions.saturating_sub(1);
            }
            entry.subscriptions != 0
        });
    }
}

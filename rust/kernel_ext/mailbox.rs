// SPDX-License-Identifier: GPL-2.0

//! Passing objects to a task from any context, without a lock.

use crate::{
    owned::{Item, List, Node, Owned},
    task::Waker,
};
use core::ptr;
use kernel::{
    prelude::*,
    sync::atomic::{Acquire, Atomic, Relaxed, Release},
};

/// Ends the chain, in place of null, while the consumer needs no wake-up.
const HUSHED: usize = 1;

/// A lock-free list with many producers, as C's `llist`, that wakes its consumer.
///
/// # Invariants
///
/// `newest` starts a chain of `Node<T>`s that the mailbox owns, which ends in null or `HUSHED`.
///
/// # Examples
///
/// ```
/// use kernel_ext::mailbox::Mailbox;
/// use kernel_ext::owned::{Item, Owned};
///
/// struct Finished(u32);
/// impl Item for Finished {}
///
/// /// Any context will do, even an interrupt handler.
/// fn report(mailbox: &Mailbox<Finished>, finished: Owned<Finished>) {
///     mailbox.post(finished);
/// }
///
/// /// The job that the mailbox wakes calls this in each turn.
/// fn reap(mailbox: &Mailbox<Finished>) {
///     for finished in mailbox.collect() {
///         pr_info!("{} has finished\n", finished.0);
///     }
/// }
/// ```
#[repr(align(64))]
pub struct Mailbox<T: Item> {
    newest: Atomic<*mut c_void>,
    waker: Waker,
    _items: core::marker::PhantomData<fn(T) -> T>,
}

impl<T: Item> Mailbox<T> {
    /// Creates an empty mailbox for the task of `waker`.
    pub fn new(waker: Waker) -> Self {
        Self {
            newest: Atomic::new(ptr::null_mut()),
            waker,
            _items: core::marker::PhantomData,
        }
    }

    /// Adds `item` and wakes the consumer. Never sleeps.
    #[inline]
    pub fn post(&self, item: Owned<T>) {
        let node = item.into_raw();
        let mut older = self.newest.load(Relaxed);
        loop {
            // SAFETY: We own `node` until the exchange succeeds.
            unsafe { (*node).next = older.cast() };
            match self.newest.cmpxchg(older, node.cast(), Release) {
                Ok(_) => break,
                Err(newer) => older = newer,
            }
        }
        // Only the first item needs a wake-up, because the consumer takes all items at once.
        if older.is_null() {
            self.waker.wake();
        }
    }

    /// Turns wake-ups off until the next [`Self::collect`]. The consumer must call that without
    /// waiting to be woken.
    #[inline]
    pub fn hush(&self) {
        // If it is not empty, the wake-up has been made already.
        let hushed = ptr::without_provenance_mut(HUSHED);
        let _ = self.newest.cmpxchg(ptr::null_mut(), hushed, Relaxed);
    }

    /// Takes everything that was posted, oldest first.
    pub fn collect(&self) -> List<T> {
        let mut items = List::default();
        if self.newest.load(Relaxed).is_null() {
            return items;
        }
        let mut node: *mut Node<T> = self.newest.xchg(ptr::null_mut(), Acquire).cast();
        while node.addr() > HUSHED {
            // SAFETY: By the invariant, the exchange made the whole chain ours.
            let (older, item) = unsafe { ((*node).next, Owned::from_raw(node)) };
            items.push_front(item);
            node = older;
        }
        items
    }
}

impl<T: Item> Drop for Mailbox<T> {
    fn drop(&mut self) {
        drop(self.collect());
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Keeping a host's writes behind those of a connection that it has lost.
//!
//! A host sends such a write again on another path at once, and may then write newer data to the
//! same blocks. If the device still held the first attempt, that could land last.
//!
//! Commands in a backend hold their queue's [namespace reference](super::namespace_ref), so the
//! barrier only has to follow references. It is up for a namespace while a queue that has
//! stopped has one under which it may have written.

use super::notifier::Notifier;
use kernel::{
    alloc::AllocError,
    new_mutex,
    prelude::*,
    rbtree::RBTree,
    sync::{
        atomic::{AtomicFlag, Relaxed},
        Arc, Mutex,
    },
};

/// Shared by the controllers that one host has in one subsystem.
#[pin_data]
pub(crate) struct WriteBarrier {
    /// By namespace identifier.
    #[pin]
    namespaces: Mutex<RBTree<u32, Users>>,
}

#[derive(Default)]
struct Users {
    /// The queue of each reference.
    queues: KVVec<Arc<Notifier>>,
    is_up: bool,
}

impl Users {
    /// Raises or lowers the barrier, and has the queues take new references if that is a change.
    fn update(&mut self) {
        let is_up = self.queues.iter().any(|queue| queue.is_stopped());
        if core::mem::replace(&mut self.is_up, is_up) != is_up {
            self.queues.iter().for_each(|queue| queue.notify());
        }
    }
}

impl WriteBarrier {
    pub(super) fn new() -> Result<Arc<Self>> {
        let barrier = pin_init!(Self { namespaces <- new_mutex!(RBTree::new()) });
        Arc::pin_init(barrier, GFP_KERNEL)
    }

    /// Notes a reference of `queue`. Gives `None` if that has stopped, since it would come too
    /// late.
    pub(super) fn enter(
        this: &Arc<Self>,
        nsid: u32,
        queue: &Arc<Notifier>,
    ) -> Result<Option<Pass>, AllocError> {
        let mut namespaces = this.namespaces.lock();
        if queue.is_stopped() {
            return Ok(None);
        }
        let holds_writes = if let Some(users) = namespaces.get_mut(&nsid) {
            users.queues.push(queue.clone(), GFP_KERNEL)?;
            users.is_up
        } else {
            let mut users = Users::default();
            users.queues.push(queue.clone(), GFP_KERNEL)?;
            let inserted = namespaces.try_create_and_insert(nsid, users, GFP_KERNEL);
            inserted.map(|_| false).map_err(|_| AllocError)?
        };
        Ok(Some(Pass {
            barrier: this.clone(),
            nsid,
            queue: queue.clone(),
            holds_writes,
            left: AtomicFlag::new(false),
        }))
    }

    /// Raises the barrier wherever a queue that has just stopped has a namespace reference.
    pub(super) fn raise(&self) {
        self.namespaces.lock().values_mut().for_each(Users::update);
    }
}

/// A namespace reference's entry with the barrier. It must be dropped in process context.
pub(super) struct Pass {
    barrier: Arc<WriteBarrier>,
    nsid: u32,
    pub(super) queue: Arc<Notifier>,
    /// Whether the barrier was up when the namespace reference was taken.
    pub(super) holds_writes: bool,
    left: AtomicFlag,
}

impl Pass {
    pub(super) fn is_outdated(&self) -> bool {
        let namespaces = self.barrier.namespaces.lock();
        let users = namespaces.get(&self.nsid);
        users.is_some_and(|users| users.is_up != self.holds_writes)
    }

    /// Leaves early, for a reference under which nothing has been written or is going to be.
    pub(super) fn leave(&self) {
        if self.left.xchg(true, Relaxed) {
            return;
        }
        let mut namespaces = self.barrier.namespaces.lock();
        let Some(users) = namespaces.get_mut(&self.nsid) else {
            return;
        };
        let own = |queue: &Arc<Notifier>| Arc::ptr_eq(queue, &self.queue);
        if let Some(index) = users.queues.iter().position(own) {
            let _ = users.queues.remove(index);
        }
        if users.queues.is_empty() {
            namespaces.remove(&self.nsid);
        } else if users.is_up {
            users.update();
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.leave();
    }
}

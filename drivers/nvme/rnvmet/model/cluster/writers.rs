// SPDX-License-Identifier: GPL-2.0

//! Writes that wait until the server has the locks on their stripes.

use super::Sharing;
use crate::model::request::{self, Request, Slot};
use kernel::sync::{
    atomic::{Full, Relaxed},
    Arc,
};
use kernel_ext::owned::List;
use nvme_proto::{
    cluster::stripes::{Access, Writers},
    status::Status,
};

#[derive(Default)]
pub(super) struct Waiting {
    /// For the next batch.
    later: List<Slot>,
    needed: Access,
    /// The agent is taking their locks.
    batch: List<Slot>,
}

impl Waiting {
    /// They go back to their queues, and run again.
    pub(super) fn release_all(&mut self) {
        drop(self.batch.drain());
        drop(self.later.drain());
    }

    pub(super) fn withdraw(&mut self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        let mut withdrawn = self.batch.extract(&wanted);
        withdrawn.append(self.later.extract(&wanted));
        withdrawn
    }
}

/// Keeps the locks of a batch until its command has ended, however much other servers want them.
pub(crate) struct Permit(Arc<Sharing>);

impl Drop for Permit {
    fn drop(&mut self) {
        if self.0.permits.fetch_sub(1, Full) == 1 {
            self.0.agent.wake();
        }
    }
}

impl Sharing {
    /// Returns `request` if the server has the locks that it needs. Otherwise it runs again later.
    ///
    /// The caller has a namespace reference, for whose epoch the agent waits before a lock goes.
    #[inline]
    pub(crate) fn admit(&self, request: Request, needed: Access) -> Option<Request> {
        let held = Access {
            write: self.writable.load(Relaxed),
            exclusive: self.exclusive.load(Relaxed),
        };
        if held.covers(needed) {
            return Some(request);
        }
        self.keep(request, needed);
        None
    }

    #[cold]
    fn keep(&self, mut request: Request, needed: Access) {
        let mut state = self.state.lock();
        if !state.is_serving {
            return request::complete(request, Err(Status::ANA_INACCESSIBLE.into()));
        }
        request.park();
        state.waiting.later.push_back(request);
        state.waiting.needed = state.waiting.needed.union(needed);
        self.agent.wake();
    }

    pub(super) fn begin_drain(&self) -> u64 {
        let ended = self.with_namespace(|active| active.renew_references(&self.subsystem, None));
        ended.unwrap_or(0)
    }

    pub(super) fn is_drained(&self, mark: u64) -> bool {
        self.with_namespace(|active| active.epochs.has_passed(mark)) != Some(false)
    }
}

/// What the agent's stripes see of the namespace.
pub(super) struct Commands<'a>(pub(super) &'a Arc<Sharing>);

impl Writers for Commands<'_> {
    fn set_access(&mut self, access: Access) {
        self.0.writable.store(access.write, Relaxed);
        self.0.exclusive.store(access.exclusive, Relaxed);
    }

    fn begin_drain(&mut self) -> u64 {
        self.0.begin_drain()
    }

    fn is_drained(&self, mark: u64) -> bool {
        self.0.is_drained(mark)
    }

    fn form_batch(&mut self) -> Option<Access> {
        let waiting = &mut self.0.state.lock().waiting;
        waiting.batch = waiting.later.drain();
        let needed = core::mem::take(&mut waiting.needed);
        (!waiting.batch.is_empty()).then_some(needed)
    }

    fn start_batch(&mut self) {
        let batch = self.0.state.lock().waiting.batch.drain();
        for mut request in batch {
            self.0.permits.add(1, Relaxed);
            request.permit = Some(Permit(self.0.clone()));
        }
    }

    fn is_batch_over(&self) -> bool {
        self.0.permits.load(Relaxed) == 0
    }
}

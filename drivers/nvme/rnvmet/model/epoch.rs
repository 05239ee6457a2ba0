// SPDX-License-Identifier: GPL-2.0

//! Waiting, without a thread, for the commands that were admitted under a namespace's old rules.
//!
//! A [namespace reference](super::namespace_ref) copies the rules that it enforces when it is
//! taken, so commands read no shared state. Whoever changes a rule ends the namespace's epoch.
//! Queues then drop their references, and the epoch goes when the last command that holds
//! one has come back from the backend.

use super::request::{Request, Slot};
use kernel::{
    new_mutex,
    prelude::*,
    sync::{
        atomic::{Acquire, AtomicFlag, Release},
        Arc, Mutex,
    },
};
use kernel_ext::{owned::List, task::Waker};

/// Held by the references that were taken during it, and by its namespace while it lasts.
pub(super) struct Epoch {
    number: u64,
    over: AtomicFlag,
    clock: Arc<Clock>,
}

impl Epoch {
    pub(super) fn is_over(&self) -> bool {
        self.over.load(Acquire)
    }
}

impl Drop for Epoch {
    fn drop(&mut self) {
        let mut state = self.clock.state.lock();
        state.living.retain(|number| *number != self.number);
        let oldest = state.living.first().copied().unwrap_or(u64::MAX);
        // Dropping a request sends it back to its queue.
        while state
            .parked
            .front()
            .is_some_and(|r| r.awaited_epoch < oldest)
        {
            drop(state.parked.pop_front());
        }
        state.watcher.iter().for_each(Waker::wake);
    }
}

/// The epochs of one namespace.
#[pin_data]
pub(super) struct Clock {
    #[pin]
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The epoch that new references join. It starts with the first of them.
    current: Option<Arc<Epoch>>,
    started: u64,
    /// The numbers of the epochs that are still held, in ascending order.
    living: KVec<u64>,
    /// In the order of the epochs that they wait for.
    parked: List<Slot>,
    /// Woken whenever an epoch goes.
    watcher: Option<Waker>,
}

impl Clock {
    pub(super) fn new() -> Result<Arc<Self>> {
        let clock = pin_init!(Self { state <- new_mutex!(State::default()) });
        Arc::pin_init(clock, GFP_KERNEL)
    }

    pub(super) fn join(this: &Arc<Self>) -> Result<Arc<Epoch>, kernel::alloc::AllocError> {
        let mut state = this.state.lock();
        if let Some(current) = &state.current {
            return Ok(current.clone());
        }
        // Both allocations come first, since dropping an epoch takes this lock.
        state.living.reserve(1, GFP_KERNEL)?;
        let room = kernel::sync::UniqueArc::new_uninit(GFP_KERNEL)?;
        let number = state.started.wrapping_add(1);
        state.started = number;
        let _ = state.living.push_within_capacity(number);
        let epoch = room.write(Epoch {
            number,
            over: AtomicFlag::new(false),
            clock: this.clone(),
        });
        Ok(state.current.insert(epoch.into()).clone())
    }

    pub(super) fn withdraw(&self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        self.state.lock().parked.extract(wanted)
    }

    pub(super) fn watch(&self, watcher: Waker) {
        self.state.lock().watcher = Some(watcher);
    }

    /// Tells whether the epoch of that number, and all before it, have gone.
    pub(super) fn has_passed(&self, number: u64) -> bool {
        let state = self.state.lock();
        state.living.first().is_none_or(|oldest| *oldest > number)
    }

    /// Ends the current epoch, and returns its number. `waiter` is dropped when that has passed.
    pub(super) fn advance(&self, waiter: Option<Request>) -> u64 {
        let mut state = self.state.lock();
        let ended = state.current.take();
        if let Some(epoch) = &ended {
            epoch.over.store(true, Release);
        }
        if let Some(mut request) = waiter.filter(|_| !state.living.is_empty()) {
            request.awaited_epoch = state.started;
            state.parked.push_back(request);
        }
        let number = state.started;
        drop(state);
        drop(ended);
        number
    }
}

// SPDX-License-Identifier: GPL-2.0

//! A namespace's own workers, for commands that have to wait for the backend.

use super::request::{Request, Slot};
use crate::command;
use kernel::{new_spinlock, prelude::*, sync::SpinLock};
use kernel_ext::{
    owned::List,
    workqueue::{Handle, Work},
};

/// How many threads one namespace can tie up, and so how few a stuck one takes from the others.
const MAX_WORKERS: u32 = 16;

#[pin_data]
pub(crate) struct Offload {
    workqueue: Handle,
    #[pin]
    state: SpinLock<State>,
}

#[derive(Default)]
struct State {
    busy: u32,
    waiting: List<Slot>,
}

impl Offload {
    pub(super) fn new(workqueue: Handle) -> impl PinInit<Self> {
        pin_init!(Self {
            workqueue,
            state <- new_spinlock!(State::default()),
        })
    }

    /// Has `request`, which holds a lease on this namespace, run where it may sleep.
    pub(super) fn push(&self, request: Request) {
        let mut state = self.state.lock();
        if state.busy >= MAX_WORKERS {
            return state.waiting.push_back(request);
        }
        state.busy = state.busy.saturating_add(1);
        drop(state);
        self.workqueue.run(request);
    }

    /// Takes back a request that no worker has started on.
    pub(super) fn withdraw(&self, wanted: impl Fn(&Slot) -> bool) -> Option<Request> {
        self.state.lock().waiting.remove(wanted)
    }

    fn pass_on(&self) {
        let mut state = self.state.lock();
        let Some(next) = state.waiting.pop_front() else {
            state.busy = state.busy.saturating_sub(1);
            return;
        };
        drop(state);
        self.workqueue.run(next);
    }
}

impl Work for Slot {
    fn run(request: Request) {
        if let Some(lease) = request.lease.clone() {
            command::run_blocking(&lease.volume, request);
            lease.volume.offload.pass_on();
        }
    }
}

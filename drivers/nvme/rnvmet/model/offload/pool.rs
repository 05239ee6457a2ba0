// SPDX-License-Identifier: GPL-2.0

//! A bounded number of workers, and the commands that wait for them.

use super::{backlog::Backlog, Run};
use crate::model::request::{Request, Slot};
use kernel::{
    alloc::AllocError,
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use kernel_ext::{
    block,
    owned::{Item, List, Owned},
    workqueue::{Handle, Work},
};

/// After this many commands, or bytes of their data, the CPU's other work has its turn.
const BATCH: usize = 32;
const BATCH_LEN: u32 = 1 << 20;

#[pin_data]
pub(crate) struct Pool {
    workqueue: Handle,
    run: Run,
    #[pin]
    state: Mutex<State>,
}

struct State {
    backlog: Backlog,
    /// How many workers there may be, as of the last command.
    limit: u8,
    /// The workers that run or are about to.
    busy: u8,
    /// Whether one of them has yet to start. It does when the others sleep, and then calls the
    /// next.
    called: bool,
    /// Never empty while none is busy, so that a lack of memory only costs parallelism.
    idle: List<Worker>,
}

/// A request is no work item itself: its next use would wait until this worker had returned.
struct Worker {
    /// Set while it is busy.
    pool: Option<Arc<Pool>>,
}

impl Item for Worker {}

/// Calls a worker for what has been pushed, when it is dropped.
pub(super) struct Wakeup(Arc<Pool>);

impl Drop for Wakeup {
    fn drop(&mut self) {
        Pool::call_worker(&self.0, &mut self.0.state.lock());
    }
}

impl Pool {
    pub(super) fn new(workqueue: &Handle, run: Run) -> Result<Arc<Self>, AllocError> {
        let mut state = State {
            backlog: Backlog::default(),
            limit: 1,
            busy: 0,
            called: false,
            idle: List::default(),
        };
        state.idle.push_back(Owned::new(Worker { pool: None })?);
        let pool = pin_init!(Self {
            workqueue: workqueue.clone(),
            run,
            state <- new_mutex!(state),
        });
        Arc::pin_init(pool, GFP_KERNEL).map_err(|_: Error| AllocError)
    }

    /// Adds `request`, and makes `wakeup` this pool's.
    pub(super) fn push(this: &Arc<Self>, request: Request, limit: u8, wakeup: &mut Option<Wakeup>) {
        let mut state = this.state.lock();
        state.limit = limit;
        state.backlog.push(request);
        drop(state);
        if !wakeup.as_ref().is_some_and(|w| Arc::ptr_eq(&w.0, this)) {
            *wakeup = Some(Wakeup(this.clone()));
        }
    }

    /// Takes back the waiting commands that are `wanted`.
    pub(super) fn withdraw(&self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        self.state.lock().backlog.extract(wanted)
    }

    /// Tells whether a command waits that would have its turn if `request` gave way.
    pub(crate) fn is_contended(&self, request: &Slot) -> bool {
        self.state.lock().backlog.has_other_flow(request.flow)
    }

    /// Has a command that gives way go on later. Only its worker may call this.
    pub(crate) fn put_back(&self, request: Request) {
        self.state.lock().backlog.put_back(request);
    }

    fn call_worker(this: &Arc<Self>, state: &mut State) {
        if state.called || state.busy >= state.limit || state.backlog.is_empty() {
            return;
        }
        let idle = state.idle.pop_front();
        // Queues' jobs take this lock, and must not wait for reclaim to write anything.
        let another = || Owned::with_flags(Worker { pool: None }, GFP_NOWAIT).ok();
        let Some(mut worker) = idle.or_else(another) else {
            return;
        };
        state.called = true;
        state.busy = state.busy.saturating_add(1);
        worker.pool = Some(this.clone());
        this.workqueue.run(worker);
    }

    /// Returns the next command for `worker`, or else makes that idle.
    fn next(this: &Arc<Self>, worker: &mut Option<Owned<Worker>>) -> Option<Request> {
        let mut state = this.state.lock();
        // Only a worker that has just been called still has the pool.
        if worker
            .as_mut()
            .and_then(|worker| worker.pool.take())
            .is_some()
        {
            state.called = false;
        }
        if state.busy <= state.limit {
            if let Some(request) = state.backlog.pop() {
                Self::call_worker(this, &mut state);
                return Some(request);
            }
        }
        Self::retire(&mut state, worker.take());
        None
    }

    fn retire(state: &mut State, worker: Option<Owned<Worker>>) {
        if let Some(worker) = worker {
            state.busy = state.busy.saturating_sub(1);
            state.idle.push_back(worker);
        }
    }
}

impl Work for Worker {
    fn run(this: Owned<Self>) {
        let Some(pool) = this.pool.clone() else {
            return;
        };
        let (mut worker, mut bytes) = (Some(this), 0u32);
        block::plugged(|_| {
            for request in (0..BATCH).map_while(|_| Pool::next(&pool, &mut worker)) {
                bytes = bytes.saturating_add(request.data_len);
                (pool.run)(&pool, request);
                if bytes >= BATCH_LEN {
                    break;
                }
            }
        });
        if worker.is_some() {
            let mut state = pool.state.lock();
            Pool::retire(&mut state, worker);
            Pool::call_worker(&pool, &mut state);
        }
    }
}

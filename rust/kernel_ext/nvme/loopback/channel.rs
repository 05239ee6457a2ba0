// SPDX-License-Identifier: GPL-2.0

//! One queue: the host's end, which lasts as long as its controller, and the target's, which is
//! new after each reset.

use super::{
    command::{Backlog, Command},
    controller::Controller,
};
use crate::{task::Waker, wait_group::Member};
use core::ptr::NonNull;
use kernel::{
    new_spinlock,
    prelude::*,
    sync::{
        atomic::{Acquire, AtomicFlag, Release},
        Arc, SpinLock,
    },
};

/// The command identifier of the host's Asynchronous Event Request. It is no command's tag.
pub const EVENT_REQUEST_ID: u16 = bindings::NVME_AQ_BLK_MQ_DEPTH as u16;

const OK: bindings::blk_status_t = bindings::BLK_STS_OK as bindings::blk_status_t;

/// What the host is to do about a queue that its target has given up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Recovery {
    /// Connect once more, and remove the controller if that fails.
    Reset,
    /// Remove the controller.
    Remove,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Closed,
    /// It is closed for good, since the target has fewer queues now.
    Retired,
    /// It takes Connect and authentication.
    Connecting,
    Live,
}

#[derive(Default)]
struct State {
    phase: Phase,
    commands: Backlog,
    has_event_request: bool,
    waker: Option<Waker>,
}

impl State {
    #[inline]
    fn wake(&self) {
        if let Some(waker) = &self.waker {
            waker.wake_here();
        }
    }
}

/// The host's end. The block layer calls it in process context only.
#[pin_data]
pub(super) struct HostQueue {
    #[pin]
    state: SpinLock<State>,
    is_closing: AtomicFlag,
}

impl HostQueue {
    pub(super) fn new() -> Result<Arc<Self>> {
        let queue = pin_init!(Self {
            state <- new_spinlock!(State::default()),
            is_closing: AtomicFlag::new(false),
        });
        Arc::pin_init(queue, GFP_KERNEL)
    }

    /// Has `serve` start the target's end.
    ///
    /// # Safety
    ///
    /// The queue has no channel, and `controller` outlives `user`.
    pub(super) unsafe fn open(
        this: &Arc<Self>,
        controller: &Controller,
        depth: u16,
        user: Member,
        serve: impl FnOnce(Channel) -> Result<Waker>,
    ) -> Result {
        this.is_closing.store(false, Release);
        this.state.lock().phase = Phase::Connecting;
        let waker = serve(Channel {
            queue: this.clone(),
            taken: Backlog::default(),
            depth,
            controller: controller.into(),
            _user: user,
        })?;
        let old = this.state.lock().waker.replace(waker);
        drop(old);
        Ok(())
    }

    pub(super) fn go_live(&self) {
        let mut state = self.state.lock();
        if state.phase == Phase::Connecting {
            state.phase = Phase::Live;
        }
    }

    /// Fails the requests that wait for it. It is closed already.
    pub(super) fn retire(&self) {
        self.state.lock().phase = Phase::Retired;
    }

    pub(super) fn is_live(&self) -> bool {
        self.state.lock().phase == Phase::Live
    }

    /// Takes no more commands, and asks the target to drop its channel.
    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        state.phase = Phase::Closed;
        self.is_closing.store(true, Release);
        state.wake();
    }

    pub(super) fn request_event(&self) {
        let mut state = self.state.lock();
        state.has_event_request = state.phase == Phase::Live;
        state.wake();
    }

    pub(super) fn wake(&self) {
        self.state.lock().wake();
    }

    /// Does the work of `queue_rq`. The target is woken for the `last` of a batch.
    ///
    /// # Safety
    ///
    /// The block layer dispatches `request`, of `ctrl` and its namespace `ns`, to this queue.
    #[inline]
    pub(super) unsafe fn submit(
        &self,
        ctrl: *mut bindings::nvme_ctrl,
        ns: *mut bindings::nvme_ns,
        request: *mut bindings::request,
        last: bool,
    ) -> bindings::blk_status_t {
        // Held throughout, so that a request for one channel cannot reach the next.
        let mut state = self.state.lock();
        // SAFETY: As the caller promises. None of these sleeps, and the request is completed only
        // without the lock.
        unsafe {
            let phase = state.phase;
            if matches!(phase, Phase::Closed | Phase::Retired)
                || !bindings::nvme_check_ready(ctrl, request, phase == Phase::Live)
            {
                // This may have been the last of its batch, and counts as taken.
                state.wake();
                drop(state);
                // Authentication would be kept until the controller is live, which waits for it.
                if ns.is_null() || phase == Phase::Retired {
                    return bindings::nvme_host_path_error(request);
                }
                return bindings::nvme_fail_nonready_command(ctrl, request);
            }
            let status = bindings::nvme_setup_cmd(ns, request);
            if status != OK {
                return status;
            }
            bindings::nvme_start_request(request);
            let command = Command::new(NonNull::new_unchecked(request));
            state.commands.push(command);
        }
        if last {
            state.wake();
        }
        OK
    }
}

/// The target's end of a queue. It must be dropped in process context.
///
/// # Invariants
///
/// `controller` is valid while `_user` exists.
pub struct Channel {
    queue: Arc<HostQueue>,
    taken: Backlog,
    depth: u16,
    controller: NonNull<Controller>,
    _user: Member,
}

// SAFETY: What it uses of the controller may be used from any thread.
unsafe impl Send for Channel {}

impl Channel {
    /// Returns a number that exceeds every tag.
    pub fn depth(&self) -> u16 {
        self.depth
    }

    /// Returns the oldest command that it has not returned yet.
    #[inline]
    pub fn next_command(&mut self) -> Option<Command> {
        if self.taken.is_empty() {
            core::mem::swap(&mut self.taken, &mut self.queue.state.lock().commands);
        }
        self.taken.pop()
    }

    /// Tells whether the host has made an Asynchronous Event Request since the last call.
    pub fn take_event_request(&mut self) -> bool {
        core::mem::take(&mut self.queue.state.lock().has_event_request)
    }

    /// Completes such a request, as [`Command::complete`] does.
    pub fn report_event(&self, status: u16, result: u64) {
        // A controller that is going away must not be given new work.
        if self.is_closing() {
            return;
        }
        let mut result = bindings::nvme_completion_nvme_result {
            u64_: result.to_le(),
        };
        // SAFETY: By the invariant.
        unsafe {
            let ctrl = self.controller.as_ref().as_ptr();
            bindings::nvme_complete_async_event(ctrl, status.to_le(), &mut result);
        }
    }

    /// Tells whether the host sends no more, and waits for the channel to be dropped.
    #[inline]
    pub fn is_closing(&self) -> bool {
        self.queue.is_closing.load(Acquire)
    }

    /// Takes no more commands, and has the host recover unless it has closed the queue itself.
    pub fn fail(&mut self, recovery: Recovery) {
        if !self.is_closing() {
            // SAFETY: By the invariant.
            unsafe { self.controller.as_ref() }.recover(recovery);
        }
        self.cancel_commands();
    }

    fn cancel_commands(&mut self) {
        let mut state = self.queue.state.lock();
        (state.phase, state.has_event_request) = (Phase::Closed, false);
        let commands = core::mem::take(&mut state.commands);
        drop(state);
        self.taken = Backlog::default();
        drop(commands);
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.cancel_commands();
    }
}

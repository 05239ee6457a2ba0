// SPDX-License-Identifier: GPL-2.0

//! Telling a queue that the world around it has changed.

use kernel::sync::atomic::{Acquire, AtomicFlag, Full, Relaxed, Release};
use kernel_ext::task::Waker;

/// Makes a queue look at its port, controller and namespaces again.
///
/// A queue works from its own copy of what it needs, so all that it reads of shared state for a
/// command is this flag.
#[repr(align(64))]
pub(crate) struct Notifier {
    pending: AtomicFlag,
    stopped: AtomicFlag,
    waker: Waker,
}

impl Notifier {
    pub(crate) fn new(waker: Waker) -> Self {
        Self {
            pending: AtomicFlag::new(false),
            stopped: AtomicFlag::new(false),
            waker,
        }
    }

    pub(crate) fn waker(&self) -> &Waker {
        &self.waker
    }

    pub(crate) fn notify(&self) {
        self.pending.store(true, Release);
        self.waker.wake();
    }

    /// Keeps workers from starting any more of the queue's commands, even before its job has run.
    pub(crate) fn stop(&self) {
        self.stopped.store(true, Release);
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.stopped.load(Acquire)
    }

    /// Tells whether it was notified since the last call.
    #[inline]
    pub(crate) fn take(&self) -> bool {
        self.pending.load(Relaxed) && self.pending.xchg(false, Full)
    }
}

// SPDX-License-Identifier: GPL-2.0

//! What dropping a request means. Only this file changes a request's stage.
//!
//! A request that is dropped goes to its queue's mailbox. The queue's job then looks at its stage:
//!
//! | Stage                     | The queue                                     |
//! |---------------------------|-----------------------------------------------|
//! | `Received`, `InBackend`   | completes the command with [`Slot::outcome`]  |
//! | `Parked`                  | runs the command again                        |
//! | `WouldBlock`, `WantsCopy` | passes the command to a worker                |
//! | `Completed`, `Abandoned`  | frees its entry, and keeps the slot for reuse |
//! | `Answered`                | keeps the slot for reuse                      |
//!
//! The outcome is an error until somebody sets it, so a request that is lost fails.

use super::{Request, Slot};
use crate::model::{namespace_ref::NamespaceRef, operation::Operation};
use kernel::sync::Arc;
use kernel_ext::{io::Wait, mailbox::Mailbox, owned::Item, time::Instant};
use nvme_proto::status::Outcome;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// It is not in use. Dropping it frees it.
    Pooled,
    /// It has not reached a backend.
    Received,
    /// It waits for other commands.
    Parked,
    /// A backend has it, and may or may not sleep.
    InBackend(Wait),
    /// The backend could not take it without sleeping, or there is more to do.
    WouldBlock,
    /// The backend could not write from its loan.
    WantsCopy,
    /// Its outcome is final, and the host is to be told.
    Completed,
    /// It is over, and the host is not to be told.
    Abandoned,
    /// The transport has taken its completion.
    Answered,
}

impl Item for Slot {
    #[inline]
    fn return_address(&self) -> Option<Arc<Mailbox<Self>>> {
        (self.stage != Stage::Pooled).then(|| self.home.clone())
    }
}

/// The steps of a command, in their order.
impl Slot {
    #[inline]
    pub(crate) fn stage(&self) -> Stage {
        self.stage
    }

    /// Takes the slot into use for a new command.
    #[inline]
    pub(crate) fn begin(&mut self) {
        self.stage = Stage::Received;
        self.outcome = Err(Self::UNDECIDED);
        self.data_len = 0;
        self.due = None;
        self.throttled_micros = 0;
    }

    /// Makes it run again when it is dropped, by whatever it waits for.
    pub(in crate::model) fn park(&mut self) {
        self.stage = Stage::Parked;
    }

    /// Makes a command that was parked, or taken back from the workers, one that has yet to run.
    pub(crate) fn rewind(&mut self) {
        self.stage = Stage::Received;
        if let Some(namespace) = self.namespace.take() {
            namespace.account.undo_start();
        }
    }

    /// Hands it to the backend of `namespace`, which must not sleep for it.
    #[inline]
    pub(crate) fn enter_backend(
        &mut self,
        namespace: Arc<NamespaceRef>,
        operation: Operation,
        now: Instant,
    ) {
        self.stage = Stage::InBackend(Wait::No);
        self.operation = operation;
        self.started = now;
        self.namespace = Some(namespace);
    }

    /// Lets the backend sleep for it, since it is going to a worker.
    pub(crate) fn allow_sleep(&mut self) {
        self.stage = Stage::InBackend(Wait::Yes);
    }

    /// Counts the command, whose outcome is final, and lets go of its namespace.
    #[inline(always)]
    pub(crate) fn leave_backend(&mut self, now: Instant) {
        if let Some(namespace) = self.namespace.take() {
            namespace.account.add_times(self, now);
            namespace.account.count(self);
        }
    }

    /// Ends the command with a completion for the host.
    #[inline]
    pub(crate) fn conclude(&mut self) {
        self.stage = Stage::Completed;
    }

    /// Ends the command without one.
    pub(crate) fn abandon(&mut self) {
        self.stage = Stage::Abandoned;
    }

    /// Notes that the transport has seen to the command, and tells whether it has a completion.
    #[inline]
    pub(crate) fn answer(&mut self) -> bool {
        core::mem::replace(&mut self.stage, Stage::Answered) == Stage::Completed
    }

    /// Takes the slot out of use.
    #[inline]
    pub(crate) fn end(&mut self) {
        self.stage = Stage::Pooled;
    }
}

/// Completes `request` from any context.
#[inline]
pub(crate) fn complete(mut request: Request, outcome: Outcome) {
    request.outcome = outcome;
}

/// Sends a request from its backend to a worker, in any context. It goes by way of its queue, which
/// keeps the order of such requests.
#[inline]
pub(crate) fn defer(request: Request) {
    send_to_worker(request, Stage::WouldBlock);
}

/// As [`defer`], and has its data copied out of its loan first.
pub(crate) fn defer_with_copy(request: Request) {
    send_to_worker(request, Stage::WantsCopy);
}

#[inline]
fn send_to_worker(mut request: Request, stage: Stage) {
    if let (Some(namespace), Operation::Transfer(_)) = (&request.namespace, request.operation) {
        namespace.begin_deferral();
    }
    request.stage = stage;
}

// SPDX-License-Identifier: GPL-2.0

//! Pairing the halves of a fused operation.
//!
//! They belong together if their capsules are adjacent, whenever their data arrives. The first to
//! have its data waits for the other, and then the first half carries the second to the backend.

use super::{cancel::Key, Queue};
use crate::model::request::Request;
use kernel_ext::{
    task::Next,
    time::{Duration, Instant},
};
use nvme_proto::{capsule::Half, status::Status};

/// How long a first half waits for the next capsule.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Fused {
    /// The last capsule, if it was a first half.
    open: Option<Open>,
}

struct Open {
    serial: u32,
    /// Set by the next poll.
    deadline: Option<Instant>,
    failed: bool,
}

impl Fused {
    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    #[inline]
    pub(super) fn next_run(&self) -> Next {
        match &self.open {
            Some(open) => open.deadline.map_or(Next::Soon, Next::At),
            None => Next::OnWake,
        }
    }
}

/// Tells whether `key` is the other half of `request`.
fn pairs(request: Key, key: Key) -> bool {
    match (request.half, key.half) {
        (Some(Half::First), Some(Half::Second)) => key.serial == request.serial.wrapping_add(1),
        (Some(Half::Second), Some(Half::First)) => request.serial == key.serial.wrapping_add(1),
        _ => false,
    }
}

impl Queue {
    /// Notes a capsule that is a half, or that follows a first half.
    #[cold]
    pub(super) fn sequence(&mut self, request: &mut Request) {
        let half = request.sqe.half();
        let mut verdict = match (self.fused.open.take(), half) {
            (Some(first), Some(Half::Second)) => {
                first.failed.then_some(Status::FAILED_FUSED_COMMAND)
            }
            (None, Some(Half::Second)) => Some(Status::MISSING_FUSED_COMMAND),
            (Some(first), _) => {
                self.cancel(
                    |key| key.serial == first.serial,
                    Status::MISSING_FUSED_COMMAND,
                );
                None
            }
            (None, _) => None,
        };
        // Without a record, a half could not be told that the other has failed.
        if half.is_some() && !self.away.track(request) {
            verdict = verdict.or(Some(Status::INTERNAL_ERROR.retryable()));
        }
        if let Some(status) = verdict {
            request.command = request.command.and(Err(status.into()));
        }
        if half == Some(Half::First) {
            self.fused.open = Some(Open {
                serial: request.serial,
                deadline: None,
                failed: false,
            });
        }
    }

    /// Fails a first half that nothing has followed in time.
    #[cold]
    pub(super) fn watch_fused(&mut self) {
        let now = self.now;
        let expired =
            |open: &mut Open| now >= *open.deadline.get_or_insert(now.saturating_add(PATIENCE));
        if let Some(first) = self.fused.open.take_if(expired) {
            self.cancel(
                |key| key.serial == first.serial,
                Status::MISSING_FUSED_COMMAND,
            );
        }
    }

    /// Takes a half that has its data, and returns the pair if it is the last.
    #[cold]
    pub(super) fn meet(&mut self, request: Request) -> Option<Request> {
        let own = Key::of(&request);
        let Some(other) = self.dependents.remove(|half| pairs(own, Key::of(half))) else {
            self.dependents.push_back(request);
            return None;
        };
        let (mut first, mut second) = match own.half {
            Some(Half::First) => (request, other),
            _ => (other, request),
        };
        second.outcome = Err(Status::FAILED_FUSED_COMMAND.into());
        first.partner = Some(second);
        Some(first)
    }

    /// Follows up a half that has been finished, which without `partner` means that it failed.
    #[cold]
    pub(super) fn finish_other_half(&mut self, own: Key, partner: Option<Request>) {
        match (partner, &mut self.fused.open) {
            (Some(second), _) => {
                let outcome = second.outcome;
                self.finish(second, outcome);
            }
            (None, Some(open)) if open.serial == own.serial => open.failed = true,
            (None, _) => drop(self.cancel(|key| pairs(own, key), Status::FAILED_FUSED_COMMAND)),
        }
    }
}

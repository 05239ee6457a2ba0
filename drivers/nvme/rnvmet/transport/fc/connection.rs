// SPDX-License-Identifier: GPL-2.0

//! The job of one connection, which is one queue.

use super::{
    association::{Hold, Shared},
    link::{End, Link},
};
use crate::{
    model::{
        endpoint::{Endpoint, Peer},
        request::Slot,
    },
    queue::Queue,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    nvme::fc::{Exchanges, Fault, TargetPort},
    task::{Job, Next, Task, Waker},
    time::{Duration, Instant},
};
use nvme_proto::{
    fc::{Binding, Progress},
    property::Phase,
};

/// A reset or shutdown ends the association (§11.6.7), but the host has yet to read the status.
const RESET_GRACE: Duration = Duration::from_secs(5);
/// How often it looks whether an adapter that has yet to end operations is dead.
const ADAPTER_CHECK: Duration = Duration::from_secs(1);

/// The fields are dropped in this order, so the controller is gone before a host is told so.
pub(super) struct FcConnection {
    state: State,
    queue: Queue,
    shared: Arc<Shared>,
    ends_at: Option<Instant>,
    _undrained: Hold,
}

/// It only moves forward.
enum State {
    Open(KBox<Link>, Hold),
    /// The adapter is ending its last operations.
    Aborting {
        exchanges: Exchanges<Slot>,
        _open: Hold,
    },
    /// The adapter has every exchange back, and the last commands are leaving their backends.
    Draining,
}

impl FcConnection {
    /// Returns the connection's identifier, and what makes it look at `shared`.
    pub(super) fn start(
        endpoint: &Arc<Endpoint>,
        peer: Peer,
        adapter: &TargetPort,
        binding: Binding,
        shared: &Arc<Shared>,
    ) -> Result<(u64, Waker)> {
        let task = Task::new(&endpoint.target.queue_workers)?;
        // First, so that a peer that is refused makes us allocate little.
        let queue = Queue::new(endpoint, peer, task.waker())?;
        let link = Link::new(adapter, binding, endpoint.settings.strict, task.waker())?;
        let started = (link.id(), task.waker());
        let connection = Self {
            state: State::Open(link, Hold::new(shared, Progress::Aborted)),
            queue,
            shared: shared.clone(),
            ends_at: None,
            _undrained: Hold::new(shared, Progress::Drained),
        };
        task.start(KBox::new(connection, GFP_KERNEL)?);
        Ok(started)
    }

    #[inline]
    fn serve(&mut self) -> Result<Next, End> {
        let (State::Open(link, _), false) = (&mut self.state, self.shared.is_ending()) else {
            return Err(End::Closed);
        };
        let next = link.run(&mut self.queue, &self.shared)?;
        if self.queue.is_io_queue() {
            return Ok(next);
        }
        Ok(next.earliest(self.watch_for_reset()?))
    }

    fn watch_for_reset(&mut self) -> Result<Next, End> {
        let Some(membership) = self.queue.membership() else {
            return Ok(Next::OnWake);
        };
        let now = Instant::now();
        let state = membership.controller.lock();
        if !matches!(state.registers().phase(), Phase::New | Phase::Ready)
            && !state.is_shutting_down()
        {
            let strict = self.queue.endpoint.settings.strict;
            let grace = if strict { Duration::ZERO } else { RESET_GRACE };
            self.ends_at.get_or_insert(now.saturating_add(grace));
        }
        match self.ends_at {
            Some(end) if now >= end => Err(End::Closed),
            end => Ok(end.map_or(Next::OnWake, Next::At)),
        }
    }

    #[cold]
    fn wind_down(&mut self, end: End) -> Next {
        match end {
            // A host aborts its commands whenever it resets or disconnects.
            End::Closed | End::Fault(Fault::AbortedByHost) => self.queue.close(),
            End::Fault(Fault::Overrun) => self
                .queue
                .fatal_error("the host overran a submission queue"),
            End::Fault(Fault::Transfer) => {
                self.queue.fatal_error("the adapter failed in a transfer")
            }
            End::Fault(Fault::Timeout) => self.queue.fatal_error("a transfer timed out"),
            End::IllegalConnect => self
                .queue
                .fatal_error("its Connect differs from its link service"),
        }
        self.state = match core::mem::replace(&mut self.state, State::Draining) {
            State::Open(link, _open) => {
                self.shared.end();
                let exchanges = Link::into_exchanges(link);
                State::Aborting { exchanges, _open }
            }
            later => later,
        };
        if let State::Aborting { exchanges, .. } = &mut self.state {
            if exchanges.wind_down() {
                self.state = State::Draining;
            }
        }
        self.queue.poll();
        match self.state {
            State::Draining if self.queue.is_drained() => Next::Done,
            State::Aborting { .. } => Next::At(Instant::now().saturating_add(ADAPTER_CHECK)),
            _ => Next::OnWake,
        }
    }
}

impl Job for FcConnection {
    fn run(&mut self) -> Next {
        self.serve().unwrap_or_else(|end| self.wind_down(end))
    }
}

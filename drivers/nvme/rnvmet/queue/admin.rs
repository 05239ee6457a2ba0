// SPDX-License-Identifier: GPL-2.0

//! What an admin queue does besides commands: it keeps the time and reports events.

use crate::model::{
    controller::{Controller, Liveness},
    request::{Request, Slot},
};
use kernel_ext::{owned::List, time::Millis};
use nvme_proto::property::Phase;

/// How many Asynchronous Event Requests may be outstanding.
pub(crate) const MAX_EVENT_REQUESTS: u8 = 4;

/// How long an association may be disabled, or a discovery controller without a keep alive timer
/// unused. NVMe-oF §4.6 asks for two minutes at least.
const INACTIVITY_LIMIT: Millis = 125_000;

/// For how many keep alive timeouts in a row the messages of I/O queues that have not authenticated
/// stand in for the host's. It sends no Keep Alive for up to half a timeout after each of the six
/// completions of a Connect and a transaction (TBKAS), but a stranger could send the same.
const MAX_UNPROVEN_PERIODS: u8 = 4;

pub(super) struct Admin {
    event_requests: List<Slot>,
    event_request_count: u8,
    last_heard: Millis,
    unproven_periods: u8,
    pub(super) deadline: Option<Millis>,
}

impl Admin {
    pub(super) fn new(now: Millis) -> Self {
        Self {
            event_requests: List::default(),
            event_request_count: 0,
            last_heard: now,
            unproven_periods: 0,
            deadline: None,
        }
    }

    pub(super) fn hold(&mut self, request: Request) -> Result<(), Request> {
        if self.event_request_count >= MAX_EVENT_REQUESTS {
            return Err(request);
        }
        self.event_request_count = self.event_request_count.saturating_add(1);
        self.event_requests.push_back(request);
        Ok(())
    }

    pub(super) fn take_event_request(&mut self, cid: u16) -> Option<Request> {
        let request = self.event_requests.remove(|r| r.sqe.cid.get() == cid)?;
        self.event_request_count = self.event_request_count.saturating_sub(1);
        Some(request)
    }

    pub(super) fn take_event_requests(&mut self) -> List<Slot> {
        self.event_request_count = 0;
        self.event_requests.drain()
    }

    /// Returns a request with the result that reports an event.
    pub(super) fn next_event(&mut self, controller: &Controller) -> Option<(Request, u32)> {
        self.event_requests.front()?;
        let event = controller.lock().events.take()?;
        self.event_request_count = self.event_request_count.saturating_sub(1);
        Some((self.event_requests.pop_front()?, event.result()))
    }

    pub(super) fn restart_timer(&mut self, controller: &Controller, now: Millis) {
        self.last_heard = now;
        self.unproven_periods = 0;
        controller.take_traffic();
        controller.take_unproven_traffic();
    }

    /// Tells whether the I/O queues have shown a sign of life in the timeout that has just passed.
    fn heard_from_io_queues(&mut self, controller: &Controller) -> bool {
        let unproven = controller.take_unproven_traffic();
        if controller.take_traffic() {
            self.unproven_periods = 0;
            return true;
        }
        self.unproven_periods = self.unproven_periods.saturating_add(1);
        unproven && self.unproven_periods <= MAX_UNPROVEN_PERIODS
    }

    /// Ends the association if its time is up, and else sets the next deadline.
    pub(super) fn watch(&mut self, controller: &Controller, now: Millis) {
        let state = controller.lock();
        let (liveness, phase, kato) = (state.liveness(), state.registers().phase(), state.kato);
        drop(state);

        let keep_alive = kato != 0 && matches!(phase, Phase::New | Phase::Ready);
        let timeout = if keep_alive {
            Some(kato.into())
        } else {
            (phase != Phase::Ready || controller.is_discovery()).then_some(INACTIVITY_LIMIT)
        };
        let expiry = |since: Millis| timeout.map(|timeout| since.saturating_add(timeout));
        if expiry(self.last_heard).is_some_and(|expiry| now >= expiry) {
            if !keep_alive {
                controller.end();
            } else if !self.heard_from_io_queues(controller) {
                controller.fail("its keep alive timer expired");
            }
            self.last_heard = now;
        }
        self.deadline = expiry(self.last_heard);
        if let Liveness::EndsAt(end) = liveness {
            if now >= end {
                controller.end();
            }
            self.deadline = Some(self.deadline.map_or(end, |deadline| deadline.min(end)));
        }
    }
}

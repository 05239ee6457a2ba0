// SPDX-License-Identifier: GPL-2.0

//! The timer of an admin queue, which ends an association whose host has gone silent.

use crate::model::controller::{Controller, Liveness};
use kernel_ext::time::{Duration, Instant};
use nvme_proto::property::Phase;

/// How long an association may be disabled, or a discovery controller without a keep alive timer
/// unused. NVMe-oF §4.6 asks for two minutes at least.
const INACTIVITY_LIMIT: Duration = Duration::from_secs(125);

/// For how many keep alive timeouts in a row the messages of I/O queues that have not authenticated
/// stand in for the host's. It sends no Keep Alive for up to half a timeout after each of the six
/// completions of a Connect and a transaction (TBKAS), but a stranger could send the same.
const MAX_UNPROVEN_PERIODS: u8 = 4;

pub(super) struct Timer {
    last_heard: Instant,
    unproven_periods: u8,
    pub(super) deadline: Option<Instant>,
}

impl Timer {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            last_heard: now,
            unproven_periods: 0,
            deadline: None,
        }
    }

    pub(super) fn restart(&mut self, controller: &Controller, now: Instant) {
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
    pub(super) fn watch(&mut self, controller: &Controller, now: Instant) {
        let state = controller.lock();
        let (liveness, phase, kato) = (state.liveness(), state.registers().phase(), state.kato);
        drop(state);

        let keep_alive = kato != 0 && matches!(phase, Phase::New | Phase::Ready);
        let timeout = if keep_alive {
            Some(Duration::from_millis(kato.into()))
        } else {
            (phase != Phase::Ready || controller.is_discovery()).then_some(INACTIVITY_LIMIT)
        };
        let expiry = |since: Instant| timeout.map(|timeout| since.saturating_add(timeout));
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

// SPDX-License-Identifier: GPL-2.0

//! When an association ends because its host has gone silent, or has lost an I/O queue.
//!
//! A keep alive timeout (KATO) is in milliseconds, and 0 if there is no timer.

use crate::{property::Phase, time::Timestamp};
use core::time::Duration;

/// Keep alive timeouts are multiples of this many milliseconds.
pub const KATO_GRANULARITY: u32 = 1000;

/// How long an association may be disabled, or a discovery controller without a keep alive timer
/// unused. NVMe-oF §4.6 asks for two minutes at least.
const INACTIVITY_LIMIT: Duration = Duration::from_secs(125);

/// For how many keep alive timeouts in a row the messages of I/O queues that have not authenticated
/// stand in for the host's. It sends no Keep Alive for up to half a timeout after each of the six
/// completions of a Connect and a transaction (TBKAS), but a stranger could send the same.
const MAX_UNPROVEN_PERIODS: u8 = 4;

/// How long the admin queue outlives the loss of an I/O connection. That ends the association
/// (NVMe-oF §1.5.2), but Linux closes its I/O queues first and shuts the controller down
/// afterwards. Between these bounds, the keep alive timeout says how slow the host may be about it.
const MIN_GRACE: Duration = Duration::from_secs(5);
const MAX_GRACE: Duration = Duration::from_secs(60);

/// How long the connection of an admin queue that has no such grace stays to refuse the shutdown.
const LINGER: Duration = Duration::from_secs(2);

/// Returns the timeout that a host gets when it asks for `kato`.
pub fn round_kato(kato: u32) -> u32 {
    kato.checked_next_multiple_of(KATO_GRANULARITY)
        .unwrap_or(kato)
}

/// How near an association is to its end. It only moves forward.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness<T> {
    /// It has no end in sight.
    Alive,
    /// The I/O queues have ended, and the admin queue does so at this time.
    EndsAt(T),
    /// All of its queues are to close.
    Ended,
}

impl<T: Timestamp> Liveness<T> {
    /// Returns the state of an association that cannot go on without the I/O queue it lost `now`.
    pub fn after_lost_queue(kato: u32, now: T) -> Self {
        let grace = Duration::from_millis(kato.into()).clamp(MIN_GRACE, MAX_GRACE);
        Self::EndsAt(now.later_by(grace))
    }

    /// The same for an association that gets no grace.
    pub fn lingering(now: T) -> Self {
        Self::EndsAt(now.later_by(LINGER))
    }

    /// Keeps the admin queue for a host that has `now` been told that its shutdown is under way.
    pub fn extend_grace(&mut self, now: T) {
        if let Self::EndsAt(end) = self {
            *end = now.later_by(MIN_GRACE).max(*end);
        }
    }
}

/// What a [`Timer`] goes by, as it was at one moment.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Snapshot<T> {
    pub liveness: Liveness<T>,
    pub phase: Phase,
    pub kato: u32,
    pub discovery: bool,
}

/// The controller that a [`Timer`] watches.
pub trait Watched {
    /// A reading of the clock.
    type Time: Timestamp;

    /// Returns how it stands now.
    fn snapshot(&self) -> Snapshot<Self::Time>;

    /// Tells whether its I/O queues have had a command since the last call.
    fn take_traffic(&self) -> bool;

    /// The same for I/O queues that have yet to authenticate, and so could be anybody's.
    fn take_unproven_traffic(&self) -> bool;

    /// Ends the association.
    fn end(&self);

    /// Ends the association with a fatal status, because the keep alive timer has expired.
    fn expire(&self);
}

/// The timer of an admin queue.
pub struct Timer<C: Watched> {
    last_heard: C::Time,
    unproven_periods: u8,
    /// When [`Self::watch`] has to be called again, if nothing changes before.
    pub deadline: Option<C::Time>,
}

impl<C: Watched> Timer<C> {
    /// Starts the timer. It has no deadline before the first [`Self::watch`].
    pub fn new(now: C::Time) -> Self {
        Self {
            last_heard: now,
            unproven_periods: 0,
            deadline: None,
        }
    }

    /// Notes that the admin queue has heard from the host.
    pub fn restart(&mut self, controller: &C, now: C::Time) {
        self.last_heard = now;
        self.unproven_periods = 0;
        controller.take_traffic();
        controller.take_unproven_traffic();
    }

    /// Tells whether the I/O queues have shown a sign of life in the timeout that has just passed.
    fn heard_from_io_queues(&mut self, controller: &C) -> bool {
        let unproven = controller.take_unproven_traffic();
        if controller.take_traffic() {
            self.unproven_periods = 0;
            return true;
        }
        self.unproven_periods = self.unproven_periods.saturating_add(1);
        unproven && self.unproven_periods <= MAX_UNPROVEN_PERIODS
    }

    /// Ends the association if its time is up, and else sets the next deadline.
    pub fn watch(&mut self, controller: &C, now: C::Time) {
        let state = controller.snapshot();
        let keep_alive = state.kato != 0 && matches!(state.phase, Phase::New | Phase::Ready);
        let timeout = if keep_alive {
            Some(Duration::from_millis(state.kato.into()))
        } else {
            (state.phase != Phase::Ready || state.discovery).then_some(INACTIVITY_LIMIT)
        };
        let expiry = |since: C::Time| timeout.map(|timeout| since.later_by(timeout));
        if expiry(self.last_heard).is_some_and(|expiry| now >= expiry) {
            if !keep_alive {
                controller.end();
            } else if !self.heard_from_io_queues(controller) {
                controller.expire();
            }
            self.last_heard = now;
        }
        self.deadline = expiry(self.last_heard);
        if let Liveness::EndsAt(end) = state.liveness {
            if now >= end {
                controller.end();
            }
            self.deadline = Some(self.deadline.map_or(end, |deadline| deadline.min(end)));
        }
    }
}

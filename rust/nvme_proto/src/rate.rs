// SPDX-License-Identifier: GPL-2.0

//! Rate limits.
//!
//! Each command books the next free stretch of a schedule, and waits until that starts. So the
//! queues that share a limit are served in order, and a late timer costs no throughput.

use crate::time::Timestamp;
use core::time::Duration;

const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// How much unused time can be made up for.
const BURST: Duration = Duration::from_millis(50);

/// What is allowed in a second; 0 means any amount.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Rates {
    pub commands: u64,
    pub bytes: u64,
}

/// A time that many queues change at once.
pub trait SharedTime {
    /// A reading of the clock.
    type Time: Timestamp;

    /// Replaces the time by `change` of it, atomically, and returns the old one.
    fn update(&self, change: impl Fn(Self::Time) -> Self::Time) -> Self::Time;
}

/// When the booked time ends, for each rate. Every call must pass the same [`Rates`].
pub struct Schedule<S> {
    commands_until: S,
    bytes_until: S,
}

impl<S: SharedTime> Schedule<S> {
    /// Creates an empty schedule. `long_ago` returns a time in the past.
    pub fn new(long_ago: impl Fn() -> S) -> Self {
        Self {
            commands_until: long_ago(),
            bytes_until: long_ago(),
        }
    }

    /// Books a command of `bytes`, and returns when it may start; `None` if no rate applies to it.
    pub fn book(&self, rates: Rates, bytes: u64, now: S::Time) -> Option<S::Time> {
        let earliest = now.earlier_by(BURST);
        let book = |until: &S, rate, amount| {
            let duration = duration(rate, amount)?;
            let booked = until.update(|booked| booked.max(earliest).later_by(duration));
            Some(booked.max(earliest))
        };
        let as_command = book(&self.commands_until, rates.commands, 1);
        as_command.max(book(&self.bytes_until, rates.bytes, bytes))
    }

    /// Takes back the booking of a command that is not going to start.
    ///
    /// The schedule gets shorter at its end, which keeps the rate on average.
    pub fn refund(&self, rates: Rates, bytes: u64) {
        let refund = |until: &S, rate, amount| {
            if let Some(duration) = duration(rate, amount) {
                until.update(|booked| booked.earlier_by(duration));
            }
        };
        refund(&self.commands_until, rates.commands, 1);
        refund(&self.bytes_until, rates.bytes, bytes);
    }
}

/// Returns how long `amount` takes at `rate`, unless either is 0.
#[inline]
fn duration(rate: u64, amount: u64) -> Option<Duration> {
    let nanos = amount.saturating_mul(NANOS_PER_SECOND).checked_div(rate);
    nanos.filter(|_| amount != 0).map(Duration::from_nanos)
}

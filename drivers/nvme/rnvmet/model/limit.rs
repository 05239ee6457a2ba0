// SPDX-License-Identifier: GPL-2.0

//! Rate limits.
//!
//! Each command books the next free stretch of a schedule, and waits until that starts. So the
//! queues that share a limit are served in order, and a late timer costs no throughput.

use kernel::{
    alloc::AllocError,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};
use kernel_ext::time::{Duration, Instant};

const NANOS_PER_SECOND: u64 = 1_000_000_000;
/// How much unused time can be made up for.
const BURST: Duration = Duration::from_millis(50);

/// What is allowed in a second; 0 means any amount.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Rates {
    pub(crate) commands: u64,
    pub(crate) bytes: u64,
}

pub(crate) struct Limiter {
    pub(crate) rates: Rates,
    /// When the booked time ends, for each rate.
    commands_until: Atomic<Instant>,
    bytes_until: Atomic<Instant>,
}

/// A command's place in a schedule.
pub(crate) struct Booking {
    pub(crate) limiter: Arc<Limiter>,
    pub(crate) start: Instant,
}

impl Limiter {
    /// Returns `None` if there is nothing to limit.
    pub(crate) fn new(rates: Rates) -> Result<Option<Arc<Self>>, AllocError> {
        let limiter = Self {
            rates,
            commands_until: Atomic::new(Instant::BOOT),
            bytes_until: Atomic::new(Instant::BOOT),
        };
        let limits = rates != Rates::default();
        limits.then(|| Arc::new(limiter, GFP_KERNEL)).transpose()
    }

    /// Books a command of `bytes`, and returns when it may start.
    pub(crate) fn book(&self, bytes: u64, now: Instant) -> Instant {
        let as_command = book(&self.commands_until, self.rates.commands, 1, now);
        as_command.max(book(&self.bytes_until, self.rates.bytes, bytes, now))
    }

    /// Takes back the booking of a command that is not going to start.
    ///
    /// The schedule gets shorter at its end, which keeps the rate on average.
    pub(crate) fn refund(&self, bytes: u64) {
        refund(&self.commands_until, self.rates.commands, 1);
        refund(&self.bytes_until, self.rates.bytes, bytes);
    }
}

fn duration(rate: u64, amount: u64) -> Option<Duration> {
    let duration = amount.saturating_mul(NANOS_PER_SECOND).checked_div(rate);
    duration.filter(|_| amount != 0).map(Duration::from_nanos)
}

fn refund(until: &Atomic<Instant>, rate: u64, amount: u64) {
    let duration = duration(rate, amount).unwrap_or_default();
    let mut booked = until.load(Relaxed);
    while let Err(newer) = until.cmpxchg(booked, booked.saturating_sub(duration), Relaxed) {
        booked = newer;
    }
}

fn book(until: &Atomic<Instant>, rate: u64, amount: u64, now: Instant) -> Instant {
    let Some(duration) = duration(rate, amount) else {
        return Instant::BOOT;
    };
    let mut booked = until.load(Relaxed);
    loop {
        let start = booked.max(now.saturating_sub(BURST));
        match until.cmpxchg(booked, start.saturating_add(duration), Relaxed) {
            Ok(_) => return start,
            Err(newer) => booked = newer,
        }
    }
}

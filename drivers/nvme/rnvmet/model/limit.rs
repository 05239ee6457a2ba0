// SPDX-License-Identifier: GPL-2.0

//! A rate limit that queues share without a lock.

use kernel::{
    alloc::AllocError,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};
use kernel_ext::time::Instant;
use nvme_proto::rate::{Rates, Schedule, SharedTime};

pub(crate) struct Limiter {
    pub(crate) rates: Rates,
    schedule: Schedule<AtomicInstant>,
}

/// A command's place in a schedule.
pub(crate) struct Booking {
    pub(crate) limiter: Arc<Limiter>,
    pub(crate) start: Instant,
}

impl Limiter {
    /// Returns `None` if there is nothing to limit.
    pub(crate) fn new(rates: Rates) -> Result<Option<Arc<Self>>, AllocError> {
        let schedule = Schedule::new(|| AtomicInstant(Atomic::new(Instant::BOOT)));
        let limiter = Self { rates, schedule };
        let limits = rates != Rates::default();
        limits.then(|| Arc::new(limiter, GFP_KERNEL)).transpose()
    }

    /// Books a command of `bytes`, and returns when it may start.
    pub(crate) fn book(&self, bytes: u64, now: Instant) -> Instant {
        let start = self.schedule.book(self.rates, bytes, now);
        start.unwrap_or(Instant::BOOT)
    }

    /// Takes back the booking of a command that is not going to start.
    pub(crate) fn refund(&self, bytes: u64) {
        self.schedule.refund(self.rates, bytes);
    }
}

struct AtomicInstant(Atomic<Instant>);

impl SharedTime for AtomicInstant {
    type Time = Instant;

    fn update(&self, change: impl Fn(Instant) -> Instant) -> Instant {
        let mut old = self.0.load(Relaxed);
        while let Err(newer) = self.0.cmpxchg(old, change(old), Relaxed) {
            old = newer;
        }
        old
    }
}

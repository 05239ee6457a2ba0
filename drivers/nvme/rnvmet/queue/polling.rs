// SPDX-License-Identifier: GPL-2.0

//! Polling for the next command, and for the disk, in place of sleeping until an interrupt.
//!
//! A job spins for a short slice at most, and then lets the CPU's other work have its turn.

use super::Queue;
use crate::model::{
    request::{Request, Slot},
    Target,
};
use kernel::{
    cpu::CpuId,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};
use kernel_ext::{
    block::Poller,
    io::Transfer,
    task::{Next, Waker},
    time::{Duration, Instant},
};

/// The longest that other work waits for a queue that polls.
const SLICE: Duration = Duration::from_micros(20);
/// No interrupt tells of polled I/O, so the job spins for it whatever the port's period is. A disk
/// that has been silent for this long is only looked at from a timer.
const DISK_PATIENCE: Duration = Duration::from_millis(100);
const DISK_TIMER: Duration = Duration::from_millis(1);

pub(super) struct Polling {
    period: Duration,
    disk: Poller<Slot>,
    /// How many commands had arrived, and were in a backend, when that last changed.
    counts: (u32, u32),
    last_active: Instant,
    seat: Option<Seat>,
}

impl Polling {
    pub(super) fn new(usecs: u32) -> Result<Option<KBox<Self>>> {
        let polling = || Self {
            period: Duration::from_micros(usecs.into()),
            disk: Poller::default(),
            counts: (0, 0),
            last_active: Instant::BOOT,
            seat: None,
        };
        let made = (usecs != 0).then(|| KBox::new(polling(), GFP_KERNEL));
        Ok(made.transpose()?)
    }

    /// Counts the queue among those that poll on this CPU, and tells whether it is the only one.
    fn take_seat(&mut self, target: &Arc<Target>) -> bool {
        let cpu = CpuId::current().as_u32() as usize;
        self.seat.take_if(|seat| seat.cpu != cpu);
        let seat = self.seat.get_or_insert_with(|| Seat::new(target, cpu));
        seat.count().is_some_and(|count| count.load(Relaxed) == 1)
    }
}

struct Seat {
    target: Arc<Target>,
    cpu: usize,
}

impl Seat {
    fn new(target: &Arc<Target>, cpu: usize) -> Self {
        let target = target.clone();
        let seat = Self { target, cpu };
        seat.count().inspect(|count| count.add(1, Relaxed));
        seat
    }

    fn count(&self) -> Option<&Atomic<u32>> {
        self.target.pollers.get(self.cpu)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.count().map(|count| count.fetch_sub(1, Relaxed));
    }
}

impl Queue {
    #[inline]
    pub(crate) fn polls(&self) -> bool {
        self.polling.is_some()
    }

    #[inline(never)]
    pub(super) fn start_polled(&mut self, request: Request, transfer: Transfer) {
        if let Some(polling) = &mut self.polling {
            polling.disk.submit(request, transfer);
        }
    }

    /// Ends a turn that would end with `next`, and returns what it ends with now. A transport calls
    /// this after every turn, even of a queue that has closed.
    ///
    /// `poll_adapter` polls at least once, until the job is woken or the time has come.
    #[inline(never)]
    pub(crate) fn busy_wait(
        &mut self,
        next: Next,
        poll_adapter: impl FnOnce(&Waker, Instant),
    ) -> Next {
        let is_live = self.is_io_queue() && self.is_open();
        let (waker, now) = (self.notifier.waker(), Instant::now());
        let Some(polling) = &mut self.polling else {
            return next;
        };
        polling.disk.poll();
        let counts = (self.arrivals, self.in_backend);
        let is_active = core::mem::replace(&mut polling.counts, counts) != counts;
        if is_active {
            polling.last_active = now;
        }
        let period = match polling.disk.is_empty() {
            true => polling.period,
            false => polling.period.max(DISK_PATIENCE),
        };
        if !is_live || now >= polling.last_active.saturating_add(period) {
            polling.seat = None;
            return match polling.disk.is_empty() {
                true => next,
                false => next.earliest(Next::At(now.saturating_add(DISK_TIMER))),
            };
        }
        // A worker on this CPU may have just been given commands.
        let has_unpolled = self.in_backend as usize > polling.disk.len();
        if next == Next::Soon || (is_active && has_unpolled && !waker.is_woken()) {
            return Next::Soon;
        }
        let deadline = match polling.take_seat(&self.endpoint.target) {
            true => now.saturating_add(SLICE),
            false => now,
        };
        if !polling.disk.is_empty() {
            while !waker.is_woken() && Instant::now() < deadline {
                polling.disk.poll();
            }
        } else if !waker.is_woken() {
            poll_adapter(waker, deadline);
        }
        if waker.is_woken() {
            next
        } else {
            Next::Soon
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The commands that rate limits delay. Only I/O queues have any, so Keep Alive never waits.

use super::Queue;
use crate::model::{
    limit::Booking,
    namespace_ref::NamespaceRef,
    request::{Request, Slot},
    traffic::Throttled,
};
use kernel::sync::Arc;
use kernel_ext::{owned::List, time::Instant};

#[derive(Default)]
pub(super) struct Throttle {
    pub(super) delayed: List<Slot>,
    /// When the first of them is due.
    pub(super) next_due: Option<Instant>,
    /// Tells the limits that they last looked at.
    limit_changes: u64,
}

impl Throttle {
    fn delay(&mut self, request: Request, due: Instant) {
        self.next_due = Some(self.next_due.map_or(due, |next| next.min(due)));
        self.delayed.push_back(request);
    }
}

#[inline]
fn bytes_of(request: &Slot) -> u64 {
    let fused = request.partner.as_ref().map_or(0, |second| second.data_len);
    u64::from(request.data_len).saturating_add(fused.into())
}

fn end_delay(request: &mut Slot, now: Instant) {
    if let Some(throttled) = request.throttled.take() {
        let micros = now.micros_since(throttled.since);
        request.throttled_micros = request.throttled_micros.saturating_add(micros);
    }
}

impl Queue {
    /// Returns `request` if the limits of `namespace` let it start now, and else runs it again
    /// later.
    pub(super) fn pace(
        &mut self,
        mut request: Request,
        namespace: &NamespaceRef,
    ) -> Option<Request> {
        if request.due.is_none() {
            request.bookings = [None, None];
        }
        let bytes = bytes_of(&request);
        // A command that runs again keeps its place under each limit that has not been replaced.
        for (booking, limiter) in request.bookings.iter_mut().zip(&namespace.limiters) {
            let kept = booking.take();
            *booking = limiter.as_ref().map(|limiter| {
                let kept = kept.filter(|kept| Arc::ptr_eq(&kept.limiter, limiter));
                kept.unwrap_or_else(|| Booking {
                    limiter: limiter.clone(),
                    start: limiter.book(bytes, self.now),
                })
            });
        }
        let starts = request.bookings.iter().flatten().map(|b| b.start);
        // The commands of one millisecond are released together, in one pass over the list.
        let due = starts.max().map_or(Instant::BOOT, Instant::floor_to_millis);
        request.due = Some(due);
        if due <= self.now {
            return Some(request);
        }
        request.throttled = Some(Throttled::new(&namespace.account, self.now));
        self.throttle.delay(request, due);
        None
    }

    #[cold]
    pub(super) fn release_due(&mut self) {
        self.throttle.next_due = None;
        for mut request in self.throttle.delayed.drain() {
            match request.due {
                Some(due) if due > self.now => self.throttle.delay(request, due),
                _ => {
                    end_delay(&mut request, self.now);
                    self.ready.push_back(request);
                }
            }
        }
    }

    /// Gives back the time of a delayed command that is to fail. Else a host that timed out and
    /// tried again would push the schedule ever further ahead, for every host that shares it.
    pub(super) fn refund(&self, request: &mut Slot) {
        end_delay(request, self.now);
        if request.due.take().is_some() {
            let (bytes, bookings) = (bytes_of(request), request.bookings.iter().flatten());
            bookings.for_each(|booking| booking.limiter.refund(bytes));
        }
    }

    /// Lets the delayed commands run now, on a queue that is going to fail them.
    pub(super) fn refund_delayed(&mut self) {
        for mut request in self.throttle.delayed.drain() {
            self.refund(&mut request);
            self.ready.push_back(request);
        }
    }

    /// Has the delayed commands look at their limits again if any limit has changed.
    pub(super) fn follow_limits(&mut self) {
        let changes = self.endpoint.target.limit_changes();
        if core::mem::replace(&mut self.throttle.limit_changes, changes) != changes {
            let (mut released, now) = (List::default(), Instant::now());
            for mut request in self.throttle.delayed.drain() {
                end_delay(&mut request, now);
                released.push_back(request);
            }
            self.ready.prepend(released);
        }
    }
}

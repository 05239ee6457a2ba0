// SPDX-License-Identifier: GPL-2.0

//! Rate limits.

use fastrand::Rng;
use nvme_proto::rate::{Rates, Schedule, SharedTime};
use std::{cell::Cell, time::Duration};

const BURST: Duration = Duration::from_millis(50);

struct Time(Cell<Duration>);

impl SharedTime for Time {
    type Time = Duration;

    fn update(&self, change: impl Fn(Duration) -> Duration) -> Duration {
        // As when another queue gets in between, the first result is thrown away.
        change(self.0.get());
        self.0.replace(change(self.0.get()))
    }
}

/// Returns a time in milliseconds since the limit was set, an hour after boot.
fn at(millis: i64) -> Duration {
    Duration::from_millis((3_600_000 + millis) as u64)
}

struct Limiter(Rates, Schedule<Time>);

impl Limiter {
    fn new(commands: u64, bytes: u64) -> Self {
        let schedule = Schedule::new(|| Time(Cell::default()));
        Self(Rates { commands, bytes }, schedule)
    }

    fn book(&self, bytes: u64, now: Duration) -> Option<Duration> {
        self.1.book(self.0, bytes, now)
    }

    fn refund(&self, bytes: u64) {
        self.1.refund(self.0, bytes);
    }

    /// Books commands of these sizes at time 0, and checks when each may start.
    #[track_caller]
    fn assert_starts<const N: usize>(&self, sizes: [u64; N], starts: [i64; N]) {
        let booked = sizes.map(|bytes| self.book(bytes, at(0)));
        assert_eq!(booked, starts.map(|start| Some(at(start))));
    }
}

#[test]
fn commands_start_in_order_at_their_rate_whatever_their_size() {
    Limiter::new(10, 0).assert_starts([512, 0, 1 << 20, 512], [-50, 50, 150, 250]);
}

#[test]
fn a_command_waits_for_the_bytes_before_it_and_not_for_its_own() {
    Limiter::new(0, 10_240).assert_starts([10_240, 1024, 512, 512], [-50, 950, 1050, 1100]);
}

#[test]
fn the_stricter_rate_decides() {
    let sizes = [1, 1, 1000, 1, 1];
    Limiter::new(10, 1000).assert_starts(sizes, [-50, 50, 150, 952, 953]);
}

#[test]
fn a_rate_of_zero_and_a_command_without_data_are_not_limited() {
    assert_eq!(Limiter::new(0, 0).book(512, at(0)), None);
    let limiter = Limiter::new(0, 1);
    limiter.book(4096, at(0));
    assert_eq!(limiter.book(0, at(0)), None);
}

#[test]
fn a_pause_of_any_length_allows_a_burst_of_50_ms() {
    let limiter = Limiter::new(1000, 0);
    for now in [0, 1000, 86_400_000].map(at) {
        let starts = (0..100).map(|_| limiter.book(512, now));
        assert_eq!(starts.filter(|&start| start <= Some(now)).count(), 51);
    }
}

#[test]
fn a_late_timer_costs_no_throughput() {
    let (limiter, mut rng, mut now) = (Limiter::new(100, 0), Rng::with_seed(1), at(0));
    for count in 0..1000 {
        let start = limiter.book(512, now).unwrap();
        assert_eq!(start, at(10 * count - 50));
        now = now.max(start + Duration::from_millis(rng.u64(..=50)));
    }
}

#[test]
fn no_stretch_of_time_has_more_than_the_rate_and_a_burst() {
    const RATE: u64 = 1_000_000;
    let (limiter, mut rng, mut now) = (Limiter::new(0, RATE), Rng::with_seed(2), at(0));
    let started = Vec::from_iter((0..500).map(|_| {
        now += Duration::from_millis(if rng.u8(..20) == 0 { 300 } else { 1 });
        let bytes = rng.u64(1..20_000);
        (limiter.book(bytes, now).unwrap().max(now), bytes)
    }));
    for (first, &(from, _)) in started.iter().enumerate() {
        let mut before = 0;
        for &(start, bytes) in &started[first..] {
            assert!(Duration::from_micros(before) <= start - from + BURST);
            before += bytes;
        }
    }
}

#[test]
fn a_host_that_keeps_giving_up_does_not_push_the_schedule_ahead() {
    for limiter in [
        Limiter::new(10, 0),
        Limiter::new(0, 5120),
        Limiter::new(10, 5120),
    ] {
        limiter.assert_starts([512], [-50]);
        for _ in 0..100 {
            limiter.assert_starts([512, 512], [50, 150]);
            limiter.refund(512);
            limiter.refund(512);
        }
    }
}

#[test]
fn a_refund_makes_the_burst_no_longer() {
    let limiter = Limiter::new(1, 0);
    limiter.assert_starts([512], [-50]);
    limiter.refund(512);
    assert_eq!(limiter.book(512, at(500)), Some(at(450)));
}

#[test]
fn extreme_rates_and_sizes_do_not_overflow() {
    Limiter::new(u64::MAX, u64::MAX).assert_starts([1 << 32; 3], [-50; 3]);
    Limiter::new(0, 1).assert_starts([1 << 32, 1], [-50, (1000 << 32) - 50]);
    let limiter = Limiter::new(0, 1);
    limiter.book(u64::MAX, at(0));
    assert_eq!(
        limiter.book(1, at(0)),
        Some(at(-50) + Duration::from_nanos(u64::MAX))
    );
}

// SPDX-License-Identifier: GPL-2.0

//! When a silent host loses its association. Times are in milliseconds since Connect.

use nvme_proto::{
    keep_alive::{round_kato, Liveness, Snapshot, Timer, Watched},
    property::Phase,
};
use std::{cell::Cell, time::Duration};

fn at(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fate {
    Ended,
    Expired,
}

struct Controller {
    state: Snapshot<Duration>,
    traffic: Cell<bool>,
    unproven_traffic: Cell<bool>,
    fate: Cell<Option<Fate>>,
}

impl Watched for Controller {
    type Time = Duration;

    fn snapshot(&self) -> Snapshot<Duration> {
        self.state
    }

    fn take_traffic(&self) -> bool {
        self.traffic.take()
    }

    fn take_unproven_traffic(&self) -> bool {
        self.unproven_traffic.take()
    }

    fn end(&self) {
        self.fate.set(self.fate.get().or(Some(Fate::Ended)));
    }

    fn expire(&self) {
        self.fate.set(Some(Fate::Expired));
    }
}

struct AdminQueue {
    controller: Controller,
    timer: Timer<Controller>,
}

impl AdminQueue {
    fn new(phase: Phase, kato: u32) -> Self {
        let controller = Controller {
            state: Snapshot {
                liveness: Liveness::Alive,
                phase,
                kato,
                discovery: false,
            },
            traffic: Cell::new(false),
            unproven_traffic: Cell::new(false),
            fate: Cell::new(None),
        };
        let timer = Timer::new(at(0));
        Self { controller, timer }
    }

    fn watch(&mut self, now: u64) -> Option<Fate> {
        self.timer.watch(&self.controller, at(now));
        self.controller.fate.get()
    }

    fn command(&mut self, now: u64) {
        self.timer.restart(&self.controller, at(now));
        assert_eq!(self.watch(now), None);
    }

    /// Checks that the queue asks to be woken at `end`, and meets its `fate` then and no sooner.
    #[track_caller]
    fn assert_ends(&mut self, end: u64, fate: Fate) {
        assert_eq!(self.watch(end - 1), None);
        assert_eq!(self.timer.deadline, Some(at(end)));
        assert_eq!(self.watch(end), Some(fate));
    }

    /// Lets timeouts of a second pass, with only unproven traffic in each.
    #[track_caller]
    fn hear_strangers(&mut self, seconds: impl Iterator<Item = u64>) {
        for second in seconds {
            self.controller.unproven_traffic.set(true);
            assert_eq!(self.watch(1000 * second), None);
        }
        self.controller.unproven_traffic.set(true);
    }
}

#[test]
fn a_timeout_is_rounded_up_to_seconds_if_that_fits() {
    let asked = [0, 1, 1000, 100_001, 4_294_967_000, u32::MAX];
    let given = [0, 1000, 1000, 101_000, 4_294_967_000, u32::MAX];
    assert_eq!(asked.map(round_kato), given);
}

#[test]
fn the_timer_runs_from_connect() {
    for phase in [Phase::New, Phase::Ready] {
        for kato in [1000, 600_000, u32::MAX] {
            AdminQueue::new(phase, kato).assert_ends(kato.into(), Fate::Expired);
        }
    }
}

#[test]
fn each_admin_command_restarts_the_timer() {
    let mut queue = AdminQueue::new(Phase::Ready, 4000);
    (1..=10).for_each(|count| queue.command(3999 * count));
    queue.assert_ends(39_990 + 4000, Fate::Expired);
}

#[test]
fn a_new_timeout_applies_at_once() {
    let mut queue = AdminQueue::new(Phase::Ready, 600_000);
    queue.command(500);
    queue.controller.state.kato = 1000;
    queue.assert_ends(1500, Fate::Expired);
}

#[test]
fn traffic_on_io_queues_is_good_for_one_more_timeout() {
    let mut queue = AdminQueue::new(Phase::Ready, 1000);
    for second in 1..=300 {
        queue.controller.traffic.set(true);
        assert_eq!(queue.watch(1000 * second - 500), None);
        assert_eq!(queue.watch(1000 * second), None);
    }
    queue.assert_ends(301_000, Fate::Expired);
}

#[test]
fn traffic_before_the_last_admin_command_does_not_count() {
    let mut queue = AdminQueue::new(Phase::Ready, 1000);
    queue.controller.traffic.set(true);
    queue.controller.unproven_traffic.set(true);
    queue.command(500);
    queue.assert_ends(1500, Fate::Expired);
}

#[test]
fn unproven_traffic_counts_four_times_in_a_row() {
    let mut queue = AdminQueue::new(Phase::Ready, 1000);
    queue.hear_strangers(1..=4);
    queue.assert_ends(5000, Fate::Expired);
}

#[test]
fn the_host_itself_starts_that_count_again() {
    let mut queue = AdminQueue::new(Phase::Ready, 1000);
    queue.hear_strangers(1..=4);
    queue.controller.traffic.set(true);
    assert_eq!(queue.watch(5000), None);
    queue.hear_strangers(6..=9);
    queue.command(9000);
    queue.hear_strangers(10..=13);
    queue.assert_ends(14_000, Fate::Expired);
}

#[test]
fn unproven_traffic_is_not_saved_for_a_later_timeout() {
    for proven_too in [false, true] {
        let mut queue = AdminQueue::new(Phase::Ready, 1000);
        queue.controller.traffic.set(proven_too);
        queue.controller.unproven_traffic.set(true);
        assert_eq!(queue.watch(1000), None);
        queue.assert_ends(2000, Fate::Expired);
    }
}

#[test]
fn a_ready_io_controller_without_a_timeout_has_no_timer() {
    let mut queue = AdminQueue::new(Phase::Ready, 1000);
    queue.command(0);
    queue.controller.state.kato = 0;
    assert_eq!(queue.watch(1 << 40), None);
    assert_eq!(queue.timer.deadline, None);
}

#[test]
fn a_disabled_controller_gets_over_two_minutes_whatever_its_timeout_and_traffic() {
    AdminQueue::new(Phase::New, 0).assert_ends(125_000, Fate::Ended);
    for phase in [Phase::Reset, Phase::ShutDown, Phase::Misconfigured] {
        for kato in [0, 3000, 600_000] {
            let mut queue = AdminQueue::new(phase, kato);
            queue.controller.traffic.set(true);
            queue.assert_ends(125_000, Fate::Ended);
        }
    }
}

#[test]
fn the_timer_resumes_when_the_controller_is_enabled_again() {
    let mut queue = AdminQueue::new(Phase::Reset, 3000);
    assert_eq!(queue.watch(100_000), None);
    queue.controller.state.phase = Phase::Ready;
    queue.command(100_000);
    queue.assert_ends(103_000, Fate::Expired);
}

#[test]
fn a_discovery_controller_always_has_a_timer() {
    for (kato, end, fate) in [(0, 126_000, Fate::Ended), (600_000, 601_000, Fate::Expired)] {
        let mut queue = AdminQueue::new(Phase::Ready, kato);
        queue.controller.state.discovery = true;
        queue.command(1000);
        queue.assert_ends(end, fate);
    }
}

#[test]
fn after_losing_an_io_queue_a_host_has_its_timeout_to_shut_down_within_bounds() {
    for (kato, grace) in [(0, 5000), (4000, 5000), (30_000, 30_000), (600_000, 60_000)] {
        let mut queue = AdminQueue::new(Phase::Ready, kato);
        queue.controller.state.liveness = Liveness::after_lost_queue(kato, at(700));
        // Commands do not put off the end.
        queue.command(grace);
        queue.assert_ends(700 + grace, Fate::Ended);
    }
}

#[test]
fn the_keep_alive_timer_runs_during_the_grace_time() {
    let mut queue = AdminQueue::new(Phase::Ready, 1000);
    queue.controller.state.liveness = Liveness::after_lost_queue(1000, at(0));
    queue.assert_ends(1000, Fate::Expired);
}

#[test]
fn a_host_that_waits_for_its_shutdown_has_five_seconds_at_least() {
    use Liveness::{Alive, Ended, EndsAt};
    for (mut liveness, after) in [
        (EndsAt(at(11_000)), EndsAt(at(15_000))),
        (EndsAt(at(60_000)), EndsAt(at(60_000))),
        (Alive, Alive),
        (Ended, Ended),
    ] {
        liveness.extend_grace(at(10_000));
        assert_eq!(liveness, after);
    }
}

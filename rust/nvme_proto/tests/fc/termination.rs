// SPDX-License-Identifier: GPL-2.0

use crate::for_all;
use nvme_proto::fc::{Answer, Progress, Step, Termination};
use std::time::Duration;

type Ending = Termination<Duration>;

fn steps(termination: &mut Ending, progress: Progress, seconds: u64) -> Vec<Step> {
    let now = Duration::from_secs(seconds);
    std::iter::from_fn(|| termination.next_step(progress, now)).collect()
}

/// One whose Disconnect was sent at 100 seconds.
fn waiting() -> Ending {
    let mut termination = Ending::default();
    assert_eq!(steps(&mut termination, Progress::Open, 0), [Step::Abort]);
    assert_eq!(steps(&mut termination, Progress::Open, 99), []);
    assert_eq!(termination.deadline(), None);
    let sent = steps(&mut termination, Progress::Aborted, 100);
    assert_eq!(sent, [Step::SendDisconnect]);
    termination
}

#[test]
fn a_mute_host_gets_a_second_disconnect_after_two_r_a_tov_and_is_left_after_four() {
    let mut termination = waiting();
    for (due, expected) in [
        (120, &[Step::RepeatDisconnect][..]),
        (140, &[Step::GiveUp, Step::Forget]),
    ] {
        assert_eq!(termination.deadline(), Some(Duration::from_secs(due)));
        assert_eq!(steps(&mut termination, Progress::Drained, due - 1), []);
        assert_eq!(steps(&mut termination, Progress::Drained, due), expected);
    }
    assert_eq!(termination.deadline(), None);
}

#[test]
fn an_accept_or_an_unknown_association_ends_the_wait() {
    for answer in [Answer::Accepted, Answer::UnknownAssociation] {
        for seconds in [101, 121] {
            let mut termination = waiting();
            steps(&mut termination, Progress::Drained, seconds);
            termination.answered(answer);
            assert_eq!(steps(&mut termination, Progress::Aborted, 500), []);
            let last = steps(&mut termination, Progress::Drained, 500);
            assert_eq!(last, [Step::Forget]);
        }
    }
}

#[test]
fn any_other_reject_ends_the_repeating_and_not_the_wait() {
    let mut termination = waiting();
    termination.answered(Answer::Rejected);
    assert_eq!(steps(&mut termination, Progress::Drained, 139), []);
    let last = steps(&mut termination, Progress::Drained, 140);
    assert_eq!(last, [Step::GiveUp, Step::Forget]);
}

#[test]
fn the_hosts_disconnect_ends_the_wait_and_is_accepted_when_storage_is_done() {
    let mut termination = waiting();
    termination.host_disconnected();
    assert_eq!(steps(&mut termination, Progress::Aborted, 500), []);
    let last = steps(&mut termination, Progress::Drained, 500);
    assert_eq!(last, [Step::AcceptDisconnect, Step::Forget]);
}

#[test]
fn being_cut_off_waits_only_for_the_exchanges() {
    let mut termination = Ending::default();
    termination.host_disconnected();
    termination.cut_off();
    assert_eq!(steps(&mut termination, Progress::Open, 0), [Step::Abort]);
    let last = steps(&mut termination, Progress::Aborted, 0);
    assert_eq!(last, [Step::SendDisconnect, Step::Forget]);
}

#[test]
fn no_step_is_taken_twice_or_early_and_the_last_always_comes() {
    for_all(|rng| {
        let (mut termination, mut taken) = (Ending::default(), Vec::new());
        let (mut progress, mut now) = (Progress::Open, 0);
        let (mut disconnected, mut cut_off) = (false, false);
        let answers = [
            Answer::Accepted,
            Answer::UnknownAssociation,
            Answer::Rejected,
        ];
        for turn in 0..32 {
            match if turn < 30 { rng.u8(0..24) } else { 0 } {
                0 => (progress, now) = (Progress::Drained, now + 40),
                1..4 => progress = progress.max(Progress::Aborted),
                4 => {
                    termination.host_disconnected();
                    disconnected = true;
                }
                5 => {
                    termination.cut_off();
                    cut_off = true;
                }
                6 => termination.answered(rng.choice(answers).unwrap()),
                _ => now += rng.u64(0..8),
            }
            for step in steps(&mut termination, progress, now) {
                assert!(!taken.contains(&step) && !taken.contains(&Step::Forget));
                let sent = taken.contains(&Step::SendDisconnect);
                let drained = progress == Progress::Drained;
                assert!(match step {
                    Step::Abort => taken.is_empty(),
                    Step::SendDisconnect => taken == [Step::Abort] && progress != Progress::Open,
                    Step::RepeatDisconnect | Step::GiveUp => sent && !disconnected && !cut_off,
                    Step::AcceptDisconnect => sent && disconnected && drained,
                    Step::Forget if !drained => sent && cut_off,
                    Step::Forget => disconnected == taken.contains(&Step::AcceptDisconnect),
                });
                taken.push(step);
            }
        }
        assert_eq!(taken.last(), Some(&Step::Forget));
    });
}

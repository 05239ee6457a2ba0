// SPDX-License-Identifier: GPL-2.0

//! Sharing a total of memory.

use nvme_proto::allowance::Usage;

const TOTAL: usize = 1200;

fn limit(allowances: &[usize], user: usize) -> usize {
    let usage = Usage {
        total: TOTAL,
        granted: allowances.iter().sum(),
        users: allowances.iter().filter(|&&bytes| bytes != 0).count(),
    };
    usage.limit(allowances[user])
}

#[test]
fn a_user_alone_may_have_everything() {
    assert_eq!(limit(&[0], 0), TOTAL);
}

#[test]
fn light_users_leave_a_heavy_one_more_than_its_share() {
    assert_eq!(limit(&[1; 100], 0), TOTAL / 2 - 99);
}

#[test]
fn nobody_gets_more_than_is_left() {
    assert_eq!(limit(&[1100, 0], 1), 100);
    assert_eq!(limit(&[1300, 0], 1), 0);
}

#[test]
fn a_user_within_its_share_keeps_what_it_has_when_the_total_is_overdrawn() {
    assert_eq!(limit(&[1300, 200], 1), 200);
}

#[test]
fn greedy_users_end_with_equal_shares() {
    let mut allowances = [TOTAL, 0, 0, 0];
    for user in (0..4).cycle().take(16) {
        // As a queue does for its one command, each takes a little even if nothing is left.
        allowances[user] = limit(&allowances, user).max(1);
        assert!(allowances.iter().sum::<usize>() < TOTAL + allowances.len());
    }
    assert_eq!(allowances, [TOTAL / 4; 4]);
}

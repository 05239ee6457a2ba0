// SPDX-License-Identifier: GPL-2.0

//! Sharing a total of memory fairly among those who need some.

/// How a total stands. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// What there is to share.
    pub total: usize,
    /// The sum of all allowances.
    pub granted: usize,
    /// How many allowances are not 0.
    pub users: usize,
}

impl Usage {
    /// Returns the most that a user may have whose allowance is `own`.
    ///
    /// The first half of the total goes to whoever asks, so that many light users do not keep a
    /// heavy one short. Beyond that, nobody gets more than an equal share, or than is left.
    pub fn limit(&self, own: usize) -> usize {
        let others = self.granted.saturating_sub(own);
        let users = self.users.saturating_add((own == 0).into());
        let share = self.total.checked_div(users).unwrap_or(self.total);
        // Whoever is within their share keeps what they have, even if the total is overdrawn.
        let left = self.total.saturating_sub(others).max(own);
        share.min(left).max((self.total / 2).saturating_sub(others))
    }
}

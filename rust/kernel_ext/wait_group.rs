// SPDX-License-Identifier: GPL-2.0

//! Waiting until the users of something are gone.

use kernel::{
    prelude::*,
    sync::{Arc, Completion},
};

struct Signal(Arc<Completion>);

impl Drop for Signal {
    fn drop(&mut self) {
        self.0.complete_all();
    }
}

/// Keeps [`WaitGroup::wait`] from returning. It may be cloned and dropped in any context.
#[derive(Clone)]
pub struct Member {
    _signal: Arc<Signal>,
}

/// A set of [`Member`]s.
///
/// # Examples
///
/// ```
/// use kernel_ext::wait_group::{Member, WaitGroup};
///
/// /// Returns when each of four workers has dropped its member.
/// fn run_all(start_worker: impl Fn(Member)) -> Result {
///     let workers = WaitGroup::new()?;
///     for _ in 0..4 {
///         start_worker(workers.join());
///     }
///     workers.wait();
///     Ok(())
/// }
/// ```
pub struct WaitGroup {
    member: Member,
    empty: Arc<Completion>,
}

impl WaitGroup {
    /// Creates a group with no members.
    pub fn new() -> Result<Self> {
        let empty = Arc::pin_init(Completion::new(), GFP_KERNEL)?;
        let _signal = Arc::new(Signal(empty.clone()), GFP_KERNEL)?;
        Ok(Self {
            member: Member { _signal },
            empty,
        })
    }

    /// Adds a member.
    pub fn join(&self) -> Member {
        self.member.clone()
    }

    /// Sleeps until every member has been dropped.
    pub fn wait(self) {
        drop(self.member);
        self.empty.wait_for_completion();
    }
}

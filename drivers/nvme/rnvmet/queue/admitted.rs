// SPDX-License-Identifier: GPL-2.0

//! When a transport may spend memory on a queue.

use super::Queue;
use nvme_proto::gate::QueueState;

impl Queue {
    /// Tells whether Connect and authentication have succeeded, and the queue takes commands.
    #[allow(dead_code, reason = "not every transport asks")]
    pub(crate) fn is_admitted(&self) -> bool {
        matches!(
            self.state.gate(),
            Some(QueueState::Disabled(_) | QueueState::Ready(_))
        )
    }
}

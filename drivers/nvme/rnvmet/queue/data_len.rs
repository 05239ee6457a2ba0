// SPDX-License-Identifier: GPL-2.0

//! How much data a command moves, for a transport that has a length of its own to check.

use super::Queue;
use crate::model::request::Slot;
use nvme_proto::command::{Command, DataLen};

impl Queue {
    /// Returns the least that the command moves, or 0 if it is invalid or has no namespace.
    #[inline]
    pub(crate) fn needed_len(&mut self, request: &Slot) -> u64 {
        let Ok(command) = &request.command else {
            return 0;
        };
        match (command.data_len(), command, self.state.membership()) {
            (DataLen::Exactly(len) | DataLen::AtLeast(len), ..) => len,
            (DataLen::Blocks, Command::Nvm(command), Some(membership)) => {
                let (nsid, controller) = (request.sqe.nsid.get(), &membership.controller);
                let namespace = self.namespaces.get(nsid, controller, &self.notifier);
                let known = command.blocks().zip(namespace.ok());
                known.map_or(0, |(blocks, namespace)| blocks.len(namespace.block_shift))
            }
            (DataLen::Blocks, ..) => 0,
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Holding back a Connect that would be refused now, but may not be in a moment. A host gives up
//! for good when it is refused.

use super::checks;
use crate::queue::{state::State, Queue};
use kernel_ext::{
    page::PageBuffer,
    time::{Duration, Instant},
};
use nvme_proto::connect::{Connect, ConnectData};

/// How long a Connect waits for the queue that has its identifier to close.
const OLD_QUEUE_LIMIT: Duration = Duration::from_secs(2);

/// What the Connect of a queue waits for.
#[derive(Clone, Copy, Default)]
pub(in crate::queue) enum Delay {
    #[default]
    None,
    /// For the port to be no longer new. A host that is reconnecting can come between the first
    /// link to the port and the rest of the configuration.
    NewPort,
    /// For the old queue of its identifier, until this time. The host may have closed that just
    /// before, and nothing keeps the news of two connections in order.
    OldQueue(Instant),
}

impl Queue {
    /// Tells whether the Connect is to be tried again later.
    pub(in crate::queue) fn delays_connect(&mut self, command: Connect, data: &PageBuffer) -> bool {
        let State::Unconnected { delay, .. } = self.state else {
            return false;
        };
        let data = ConnectData::decode(data.chunk(0));
        let next = data.map_or(Delay::None, |data| self.next_delay(delay, command, &data));
        if let State::Unconnected { delay, .. } = &mut self.state {
            *delay = next;
        }
        !matches!(next, Delay::None)
    }

    fn next_delay(&self, delay: Delay, command: Connect, data: &ConnectData) -> Delay {
        let is_new = self.endpoint.is_new();
        match delay {
            // It waits to the end: a host that was let in at once could come before its key is set.
            Delay::NewPort if is_new => Delay::NewPort,
            _ if is_new && !self.is_served(data) => Delay::NewPort,
            _ if command.qid == 0 || !self.has_old_queue(command.qid, data) => Delay::None,
            Delay::OldQueue(end) if self.now >= end => Delay::None,
            Delay::OldQueue(_) => delay,
            Delay::None | Delay::NewPort => {
                Delay::OldQueue(self.now.saturating_add(OLD_QUEUE_LIMIT))
            }
        }
    }

    fn is_served(&self, data: &ConnectData) -> bool {
        let topology = self.endpoint.target.topology.lock();
        let subsystem = topology.subsystem(&data.subnqn);
        let linked = subsystem.filter(|s| s.is_linked_to(&self.endpoint.port));
        topology.is_discovery(&data.subnqn) || linked.is_some_and(|s| s.admits(&data.host.nqn))
    }

    fn has_old_queue(&self, qid: u16, data: &ConnectData) -> bool {
        let topology = self.endpoint.target.topology.lock();
        let subsystem = topology.subsystem(&data.subnqn);
        let controller = subsystem.and_then(|s| s.lock().controllers.get(data.cntlid).cloned());
        controller.is_some_and(|controller| {
            checks::mismatch(self, &controller, data).is_none() && controller.lock().has_queue(qid)
        })
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The discovery log (NVMe-oF §5.3): gathers what a controller's host may reach.

use super::window::Window;
use crate::model::{
    controller::Controller,
    endpoint::{Peer, ADMIN_QUEUE_SIZE},
    subsystem::Subsystem,
};
use nvme_proto::{discovery, nqn::Nqn};

/// Returns the log's length. The locks make one read atomic.
#[inline(never)]
pub(super) fn log(controller: &Controller, peer: &Peer, window: &mut Window<'_>) -> usize {
    let endpoint = &controller.endpoint;
    let topology = endpoint.target.topology.lock();
    let members = endpoint.port.members();
    let log = discovery::Log {
        generation: topology.generation,
        host: &controller.host.nqn,
        own_name: &topology.discovery_nqn,
        address: &endpoint.settings.address,
        local_traddr: peer.local_traddr.as_ref(),
        admin_queue_size: ADMIN_QUEUE_SIZE,
        subsystems: &members.subsystems,
        referrals: &members.referrals,
    };
    // A copy, because a subsystem's lock must not be taken under a controller's.
    let mut bookmark = controller.lock().bookmark;
    let len = log.write(&mut bookmark, window);
    controller.lock().bookmark = bookmark;
    len
}

impl discovery::Subsystem for Subsystem {
    fn nqn(&self) -> &Nqn {
        &self.nqn
    }

    fn admits(&self, host: &Nqn) -> bool {
        Subsystem::admits(self, host)
    }

    fn is_static(&self) -> bool {
        self.lock().controllers.is_static()
    }
}

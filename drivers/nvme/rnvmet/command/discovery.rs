// SPDX-License-Identifier: GPL-2.0

//! The discovery log (NVMe-oF §5.3): gathers what a controller's host may reach.

use super::window::Window;
use crate::model::{
    controller::Controller,
    endpoint::{Peer, ADMIN_QUEUE_SIZE},
    subsystem::Subsystem,
};
use kernel::prelude::*;
use nvme_proto::{
    connect::HostIdentity,
    discovery::{self, Address, Scope},
    nqn::Nqn,
    status::{self, Status},
};

/// Returns the log's length. The locks make one read atomic.
#[inline(never)]
pub(super) fn log(
    controller: &Controller,
    peer: &Peer,
    window: &mut Window<'_>,
) -> Result<usize, status::Error> {
    let endpoint = &controller.endpoint;
    let topology = endpoint.target.topology.lock();
    let mut everything = KVVec::new();
    for subsystem in topology.subsystems().take_while(|_| controller.is_central) {
        let pushed = everything.push(subsystem.clone(), GFP_KERNEL);
        pushed.map_err(|_| Status::INTERNAL_ERROR.retryable())?;
    }
    let members = endpoint.port.members();
    let (scope, subsystems) = match (controller.is_central, endpoint.port.lists_all_ports()) {
        (true, _) => (Scope::Everything, &everything),
        (false, true) => (Scope::AllPorts, &members.subsystems),
        (false, false) => (Scope::Port, &members.subsystems),
    };
    let log = discovery::Log {
        generation: topology.generation,
        host: &controller.host,
        scope,
        own_name: &topology.discovery.nqn,
        address: &endpoint.settings.address,
        local_traddr: peer.local_traddr.as_ref(),
        admin_queue_size: ADMIN_QUEUE_SIZE,
        subsystems,
        referrals: &members.referrals,
    };
    // A copy, because a subsystem's lock must not be taken under a controller's.
    let mut bookmark = controller.lock().bookmark;
    let len = log.write(&mut bookmark, window);
    controller.lock().bookmark = bookmark;
    Ok(len)
}

impl discovery::Subsystem for Subsystem {
    fn nqn(&self) -> &Nqn {
        &self.nqn
    }

    fn admits(&self, host: &Nqn) -> bool {
        Subsystem::admits(self, host)
    }

    fn paths(&self, host: &HostIdentity, each: &mut dyn FnMut(&Address, u16)) {
        let state = self.lock();
        for endpoint in &state.endpoints {
            let cntlid = state.controllers.id_to_ask_for(host, endpoint.port.id);
            each(&endpoint.settings.address, cntlid);
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The transport `loop`, by which this machine's own host reaches the target.

mod connection;

use super::Resources;
use crate::{
    model::{
        endpoint::Endpoint,
        transport::{Capabilities, Listener, Transport},
    },
    refusal::Verdict,
};
use connection::LoopConnection;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use kernel_ext::{
    nvme::loopback::{self, Channel, Destination, Registration},
    task::Waker,
    util::Escaped,
    workqueue::{Handle, Kind, Workqueue},
};
use nvme_proto::{discovery::TransportType, nqn::Nqn};

/// The ports that listen, oldest first.
#[pin_data]
struct Ports {
    /// At high priority, a queue would preempt the host's program for each command that it sends.
    workers: Handle,
    #[pin]
    endpoints: Mutex<KVec<Arc<Endpoint>>>,
}

struct Loop(Arc<Ports>);

/// Offers the transport to the host.
pub(super) fn load(_: &Handle, resources: &mut Resources) -> Result<KBox<dyn Transport>> {
    let ports = resources.keep(|| {
        let (workqueue, workers) = Workqueue::new(c"rnvmet_loop", Kind::PerCpu)?;
        let ports = pin_init!(Ports { workers, endpoints <- new_mutex!(KVec::new()) });
        let ports: Arc<Ports> = Arc::pin_init(ports, GFP_KERNEL)?;
        Ok(((Registration::new(ports.clone())?, workqueue), ports))
    })?;
    Ok(KBox::new(Loop(ports), GFP_KERNEL)?)
}

impl Transport for Loop {
    fn kind(&self) -> TransportType {
        TransportType::Loop
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            default_inline_data: 0,
            // No capsule has data, and the setting stays as it is, as under nvmet.
            max_inline_data: i32::MAX,
            default_queue_size: 1024,
            max_queue_size: i32::MAX,
            max_mdts: u8::MAX,
            sgls: 0,
            msdbd: 0,
            queue_deletion: false,
            is_local: true,
        }
    }

    fn listen(&self, endpoint: &Arc<Endpoint>) -> Verdict<KBox<dyn Listener>> {
        let entry = Entry(self.0.clone(), endpoint.clone());
        let entry = KBox::new(entry, GFP_KERNEL)?;
        self.0.endpoints.lock().push(endpoint.clone(), GFP_KERNEL)?;
        Ok(entry)
    }
}

struct Entry(Arc<Ports>, Arc<Endpoint>);

impl Listener for Entry {}

impl Drop for Entry {
    fn drop(&mut self) {
        let mut endpoints = self.0.endpoints.lock();
        endpoints.retain(|endpoint| !Arc::ptr_eq(endpoint, &self.1));
    }
}

impl Ports {
    /// Of the ports that have the address, if one is given, it prefers one that has the subsystem.
    fn find(&self, destination: Destination<'_>) -> Option<Arc<Endpoint>> {
        let nqn = Nqn::new(destination.subsystem.to_bytes());
        let has_address = |endpoint: &&Arc<Endpoint>| {
            let own = endpoint.settings.address.traddr;
            let wanted = destination.address.map(CStr::to_bytes);
            wanted.is_none_or(|wanted| wanted == own.as_bytes())
        };
        let has_subsystem = |endpoint: &&Arc<Endpoint>| {
            let members = endpoint.port.members();
            members.subsystems.iter().any(|s| Some(s.nqn) == nqn)
        };
        let endpoints = self.endpoints.lock();
        let candidates = || endpoints.iter().filter(has_address);
        let found = candidates().find(has_subsystem);
        found.or_else(|| candidates().next()).cloned()
    }
}

impl loopback::Target for Ports {
    fn open(&self, destination: Destination<'_>, channel: Channel) -> Result<Waker> {
        let Some(endpoint) = self.find(destination) else {
            let address = Escaped(destination.address.unwrap_or_default().to_bytes());
            host_warn!("no loop port listens on address \"{address}\"");
            // As under nvmet.
            return Err(EIO);
        };
        LoopConnection::start(&endpoint, channel, &self.workers)
    }
}

// SPDX-License-Identifier: GPL-2.0

//! FC-NVMe-2. Section numbers here refer to that standard.
//!
//! Each port of an adapter has a job for its link services and associations, and each connection
//! has one for its queue. A configfs port only says which names it serves.

mod association;
mod connection;
mod directory;
mod link;
mod port;
mod refusal;

use super::Resources;
use crate::{
    model::{
        endpoint::Endpoint,
        transport::{Capabilities, Listener, Transport},
    },
    refusal::Verdict,
};
use directory::Directory;
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    nvme::fc::{self, Names, Registration, TargetPort, COMMAND_LEN, MAX_LINK_RESPONSE_LEN},
    workqueue::Handle,
};
use nvme_proto::{
    discovery::TransportType,
    fc::{Address, CommandUnit, Message, Reject},
    identify::controller::SGLS_TRANSPORT,
};

struct Fc(Arc<Directory>);

/// Lets the drivers of adapters register their ports.
pub(super) fn load(workers: &Handle, resources: &mut Resources) -> Result<KBox<dyn Transport>> {
    let directory = Directory::new()?;
    let adapters = Adapters {
        directory: directory.clone(),
        workers: workers.clone(),
    };
    let adapters = Arc::new(adapters, GFP_KERNEL)?;
    resources.keep(|| Ok((Registration::new(adapters)?, ())))?;
    Ok(KBox::new(Fc(directory), GFP_KERNEL)?)
}

impl Transport for Fc {
    fn kind(&self) -> TransportType {
        TransportType::Fc
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            default_inline_data: 0,
            max_inline_data: 0,
            default_queue_size: 1024,
            max_queue_size: i32::MAX,
            max_mdts: u8::MAX,
            sgls: SGLS_TRANSPORT,
            msdbd: 1,
            // An association ends with any of its connections (§4.3.1).
            queue_deletion: false,
            is_local: false,
        }
    }

    fn listen(&self, endpoint: &Arc<Endpoint>) -> Verdict<KBox<dyn Listener>> {
        directory::listen(&self.0, endpoint)
    }
}

struct Adapters {
    directory: Arc<Directory>,
    workers: Handle,
}

impl fc::Target for Adapters {
    fn attach(&self, port: TargetPort) -> Result {
        port::start(&self.directory, &self.workers, port)
    }

    fn connection_id(&self, command: &[u8; COMMAND_LEN]) -> Option<u64> {
        CommandUnit::decode(command).map(CommandUnit::connection)
    }

    fn refuse(&self, request: &[u8], response: &mut [u8; MAX_LINK_RESPONSE_LEN]) -> usize {
        let message = Message::reject(request, Reject::Unable);
        let pairs = response.iter_mut().zip(message.as_bytes());
        pairs.map(|(to, byte)| *to = *byte).count()
    }

    fn turned_away(&self, port: Names, host: Option<Names>, cause: &'static str) {
        refusal::log(None, port, host, cause);
    }

    fn stranded(&self, port: Names, count: usize) {
        let address = address_of(port);
        host_warn!("adapter {address} has gone without ending {count} operations");
    }
}

fn address_of(Names { node, port }: Names) -> Address {
    Address { node, port }
}

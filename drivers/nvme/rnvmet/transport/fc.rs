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

pub(crate) use directory::Directory;

use super::{Capabilities, Listener, Transport};
use crate::{
    model::{endpoint::Endpoint, Target},
    refusal::Verdict,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::nvme::fc::{
    self, Names, Registration, TargetPort, COMMAND_LEN, MAX_LINK_RESPONSE_LEN,
};
use nvme_proto::{
    fc::{Address, CommandUnit, Message, Reject},
    identify::controller::SGLS_TRANSPORT,
};

pub(super) struct Fc;

impl Transport for Fc {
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
        }
    }

    fn listen(&self, endpoint: &Arc<Endpoint>) -> Verdict<KBox<dyn Listener>> {
        directory::listen(endpoint)
    }
}

/// Lets the drivers of adapters register their ports with `target`.
pub(crate) fn register(target: &Arc<Target>) -> Result<Registration> {
    Registration::new(Arc::new(Adapters(target.clone()), GFP_KERNEL)?)
}

struct Adapters(Arc<Target>);

impl fc::Target for Adapters {
    fn attach(&self, port: TargetPort) -> Result {
        port::start(&self.0, port)
    }

    fn connection_id(&self, command: &[u8; COMMAND_LEN]) -> Option<u64> {
        CommandUnit::decode(command).map(CommandUnit::connection)
    }

    fn refuse(&self, request: &[u8], response: &mut [u8; MAX_LINK_RESPONSE_LEN]) -> usize {
        let message = Message::reject(request, Reject::Unable);
        let pairs = response.iter_mut().zip(message.as_bytes());
        pairs.map(|(to, byte)| *to = *byte).count()
    }
}

fn address_of(Names { node, port }: Names) -> Address {
    Address { node, port }
}

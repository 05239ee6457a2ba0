// SPDX-License-Identifier: GPL-2.0

//! NVMe/TCP 1.1. Section numbers here refer to that specification.

mod connection;
mod listener;
#[cfg(CONFIG_RNVMET_TCP_TLS)]
mod plaintext;
mod receive;
mod send;
#[cfg(CONFIG_RNVMET_TCP_TLS)]
mod tls;
mod transfers;

use super::Resources;
use crate::{
    model::{
        endpoint::Endpoint,
        transport::{Capabilities, Listener, Transport},
    },
    refusal::Verdict,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::workqueue::Handle;
use nvme_proto::{
    discovery::TransportType,
    identify::controller::{SGLS_OFFSET, SGLS_TRANSPORT},
};

/// The most data that one H2CData PDU may carry. It is received in place, so this costs nothing.
const MAX_H2C_DATA: u32 = 4 << 20;

struct Tcp;

pub(super) fn load(_: &Handle, _: &mut Resources) -> Result<KBox<dyn Transport>> {
    Ok(KBox::new(Tcp, GFP_KERNEL)?)
}

impl Transport for Tcp {
    fn kind(&self) -> TransportType {
        TransportType::Tcp
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            default_inline_data: 16 << 10,
            max_inline_data: i32::MAX,
            default_queue_size: 1024,
            max_queue_size: i32::MAX,
            max_mdts: u8::MAX,
            // Admin commands may carry data in their capsules whatever the port says.
            sgls: SGLS_OFFSET | SGLS_TRANSPORT,
            msdbd: 1,
            queue_deletion: true,
            is_local: false,
        }
    }

    fn listen(&self, endpoint: &Arc<Endpoint>) -> Verdict<KBox<dyn Listener>> {
        listener::start(endpoint)
    }
}

// SPDX-License-Identifier: GPL-2.0

//! What the model asks of a transport.

use super::endpoint::Endpoint;
use crate::refusal::Verdict;
use kernel::{prelude::*, sync::Arc};
use nvme_proto::discovery::TransportType;

/// What a transport can do, in the units of a port's parameters.
#[derive(Clone, Copy)]
pub(crate) struct Capabilities {
    pub(crate) default_inline_data: i32,
    pub(crate) max_inline_data: i32,
    pub(crate) default_queue_size: i32,
    pub(crate) max_queue_size: i32,
    pub(crate) max_mdts: u8,
    /// Its bits in the field SGLS of Identify Controller.
    pub(crate) sgls: u32,
    /// How many SGL descriptors a command may have.
    pub(crate) msdbd: u8,
    /// Whether an association can outlive one of its I/O queues.
    pub(crate) queue_deletion: bool,
    /// Whether its hosts are this machine itself.
    pub(crate) is_local: bool,
}

pub(crate) trait Transport: Send + Sync {
    fn kind(&self) -> TransportType;

    fn capabilities(&self) -> Capabilities;

    /// Starts to accept connections. It runs under the topology lock, so it must not wait for a
    /// queue.
    fn listen(&self, endpoint: &Arc<Endpoint>) -> Verdict<KBox<dyn Listener>>;
}

/// Accepts connections until it is dropped, after which its address is free. By then the endpoint
/// is closed, which ends the connections.
pub(crate) trait Listener: Send {
    /// Tells hosts by the fabric's own means that the discovery log has changed. It must not wait.
    fn discovery_changed(&self) {}
}

// SPDX-License-Identifier: GPL-2.0

//! What a queue may take while anybody could be at its other end.

use super::Queue;
use crate::model::{
    endpoint::{Endpoint, Peer, ADMIN_QUEUE_SIZE},
    object_counts::{Counted, Kind},
    quota::Share,
};
use kernel::prelude::*;
use nvme_proto::{
    capsule::field,
    status::{Error, Status},
};

/// How many commands a pending queue may have outstanding. A host has use for one.
const MAX_OUTSTANDING: u32 = 32;
/// How many it may send in all, which bounds the responses that wait for it in a socket.
const MAX_COMMANDS: u32 = 4096;

/// The longest transfer that a discovery controller's first place covers in each of its entries.
pub(super) const SMALL_TRANSFER: u32 = 4096;
/// The bytes of buffers that a place in the discovery quota stands for.
const PLACE: u32 = SMALL_TRANSFER * ADMIN_QUEUE_SIZE as u32;

pub(super) struct Admission {
    /// Until Connect and authentication have succeeded, or else until the queue is gone.
    pending: Option<Share>,
    /// It never shrinks, since pools and sockets keep pages after their command is over.
    discovery: Option<Share>,
    _counted: Counted,
}

impl Admission {
    /// Fails with `EBUSY` if the port has no place for another pending connection.
    pub(super) fn new(endpoint: &Endpoint, peer: &Peer) -> Result<Self> {
        let (port, address) = (&endpoint.port, peer.host_traddr);
        let pending = Share::take(&port.limits.pending, address).inspect_err(|&error| {
            if error == EBUSY {
                host_warn!("port {} refuses {address}: param_max_pending", port.id);
            }
        })?;
        Ok(Self {
            pending: Some(pending),
            discovery: None,
            _counted: Counted::new(Kind::Queue),
        })
    }
}

impl Queue {
    /// Takes the place that the queue needs to become a discovery controller's.
    pub(crate) fn apply_for_discovery(&self) -> Result<Share, Error> {
        let (port, address) = (&self.endpoint.port, self.peer.host_traddr);
        Share::take(&port.limits.discovery, address).map_err(|_| {
            host_warn!("port {} refuses {address}: param_max_discovery", port.id);
            Status::CONTROLLER_BUSY.into()
        })
    }

    /// Ends the queue's time as a pending one.
    pub(crate) fn welcome(&mut self, discovery: Option<Share>) {
        self.admission.pending = None;
        self.admission.discovery = discovery;
    }

    /// Closes a pending queue that floods us.
    pub(super) fn watch_pending(&mut self) {
        let floods = self.buffers.slots_in_use() > MAX_OUTSTANDING || self.arrivals > MAX_COMMANDS;
        if floods && self.admission.pending.is_some() && self.is_open() {
            self.fatal_error("it sent too many commands before it was admitted");
        }
    }

    /// Decides on a transfer that is longer than those which the queue takes without a look.
    #[cold]
    pub(super) fn allow_long_transfer(&mut self, len: u32) -> Result<(), Error> {
        let share = self.admission.discovery.as_mut();
        let share = share.filter(|_| len <= self.endpoint.max_transfer(true));
        let share = share.ok_or(Status::INVALID_FIELD.at(field::SGL))?;
        let charged = u32::try_from(self.buffers.charged()).unwrap_or(u32::MAX);
        let places = charged.saturating_add(len).div_ceil(PLACE);
        share.grow_to(places).map_err(|_| {
            let (port, address) = (self.endpoint.port.id, self.peer.host_traddr);
            host_warn!("port {port} refuses {address} {len} bytes: param_max_discovery");
            Status::COMMAND_INTERRUPTED.into()
        })
    }
}

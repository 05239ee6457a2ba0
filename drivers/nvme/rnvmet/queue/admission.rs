// SPDX-License-Identifier: GPL-2.0

//! What a queue may take while anybody could be at its other end.

use super::{state::State, Queue};
use crate::model::{endpoint::Peer, port::Port, quota::Share, request::Request};
use kernel::prelude::*;
use nvme_proto::{
    auth,
    capsule::field,
    gate::QueueState,
    status::{Error, Status},
};

/// How many commands a pending queue may have outstanding. A host has use for one.
const MAX_PENDING_COMMANDS: u32 = 32;
/// How many it may send in all, which bounds the responses that wait for it in a socket.
const MAX_COMMANDS: u32 = 4096;

/// A place in the discovery quota covers [`MAX_PENDING_COMMANDS`] transfers of this length.
pub(super) const SMALL_TRANSFER: u32 = 4096;
/// The bytes of buffers that a place in the discovery quota stands for.
const PLACE: u32 = SMALL_TRANSFER * MAX_PENDING_COMMANDS;
/// A queue that has not authenticated gets no further buffer once it holds this many bytes.
const UNAUTHENTICATED_BUDGET: usize = 2 * auth::MAX_TRANSFER as usize;

/// What a queue holds of its port's quotas.
#[derive(Default)]
pub(super) enum Place {
    #[default]
    None,
    /// Until Connect and authentication have succeeded, or else until the queue is gone.
    Pending(#[expect(dead_code, reason = "it counts until it is dropped")] Share),
    /// It never shrinks, since pools and sockets keep pages after their command is over.
    Discovery(Share),
}

impl Place {
    /// Fails with `EBUSY` if the port has no place for another pending connection.
    pub(super) fn pending(port: &Port, peer: &Peer) -> Result<Self> {
        let address = peer.host_traddr;
        let share = Share::take(&port.limits.pending, address).inspect_err(|&error| {
            if error == EBUSY {
                host_warn!("port {} refuses {address}: param_max_pending", port.id);
            }
        });
        share.map(Self::Pending)
    }

    /// Takes the place that a queue needs to become a discovery controller's.
    pub(super) fn discovery(port: &Port, peer: &Peer) -> Result<Self, Error> {
        let address = peer.host_traddr;
        let share = Share::take(&port.limits.discovery, address).map_err(|_| {
            host_warn!("port {} refuses {address}: param_max_discovery", port.id);
            Status::CONTROLLER_BUSY.into()
        });
        share.map(Self::Discovery)
    }
}

impl Queue {
    /// How many commands a transport needs room for until the queue is admitted.
    pub(crate) const PENDING_DEPTH: u16 = MAX_PENDING_COMMANDS as u16;

    /// Tells whether Connect and authentication have succeeded, so that a transport may spend
    /// memory on the queue.
    pub(crate) fn is_admitted(&self) -> bool {
        matches!(
            self.state.gate(),
            Some(QueueState::Disabled(_) | QueueState::Ready(_))
        )
    }

    /// Holds a stranger's new command to what its place covers. It may fail the command, or close
    /// the queue and give `None`.
    pub(super) fn ration(&mut self, mut request: Request) -> Option<Request> {
        if let Some(cause) = self.excess() {
            self.buffers.recycle(request);
            self.fatal_error(cause);
            return None;
        }
        if !self.state.is_unauthenticated() {
            return Some(request);
        }
        match (&request.command, &self.state) {
            (Ok(_), _) if self.buffers.charged() >= UNAUTHENTICATED_BUDGET => {
                request.command = Err(Status::COMMAND_INTERRUPTED.into());
            }
            (Err(error), State::Joining(joining))
                if error.status == Status::AUTHENTICATION_REQUIRED =>
            {
                let (port, address) = (self.endpoint.port.id, self.peer.host_traddr);
                host_warn!(
                    "port {port} refuses {address}: {} has not authenticated; \
                     dhchap_admin_only waives that",
                    joining.wanted
                );
            }
            _ => {}
        }
        Some(request)
    }

    /// Returns in what way the host has sent too many commands, if it has.
    fn excess(&mut self) -> Option<&'static str> {
        let (outstanding, arrivals) = (self.buffers.slots_in_use(), self.arrivals);
        match self.state.place()? {
            Place::None => None,
            Place::Pending(_) => (outstanding > MAX_PENDING_COMMANDS || arrivals > MAX_COMMANDS)
                .then_some("it sent too many commands before it was admitted"),
            Place::Discovery(share) => {
                let grown = share.grow_to(outstanding.div_ceil(MAX_PENDING_COMMANDS));
                grown
                    .err()
                    .map(|_| "its commands exceed param_max_discovery")
            }
        }
    }

    /// Decides on a transfer that is longer than those which the queue takes without a look.
    #[cold]
    pub(super) fn allow_long_transfer(&mut self, len: u32) -> Result<(), Error> {
        let share = match self.state.place() {
            Some(Place::Discovery(share)) if len <= self.endpoint.max_transfer(true) => share,
            _ => return Err(Status::INVALID_FIELD.at(field::SGL)),
        };
        let charged = u32::try_from(self.buffers.charged()).unwrap_or(u32::MAX);
        let places = charged.saturating_add(len).div_ceil(PLACE);
        share.grow_to(places).map_err(|_| {
            let (port, address) = (self.endpoint.port.id, self.peer.host_traddr);
            host_warn!("port {port} refuses {address} {len} bytes: param_max_discovery");
            Status::COMMAND_INTERRUPTED.into()
        })
    }
}

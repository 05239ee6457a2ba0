// SPDX-License-Identifier: GPL-2.0

//! What each command does.
//!
//! A handler gets a [`Context`] and a request, and returns an [`Action`] for the queue to carry
//! out. It runs in the queue's job, and so must not wait for a backend.

pub(crate) mod admin;
pub(crate) mod nvm;
#[cfg(CONFIG_RNVMET_PASSTHRU)]
pub(crate) mod passthru;

mod blocking;
mod discovery;
mod lookup;
#[cfg(CONFIG_RNVMET_PI)]
mod protection;
mod reservation;
mod scan;
mod window;
#[cfg(CONFIG_RNVMET_ZONED)]
mod zoned;

pub(crate) use blocking::run_blocking;
pub(crate) use nvm::Turn;

use crate::model::{
    cluster::Sharing,
    controller::Controller,
    endpoint::Peer,
    namespace_ref::{Denied, NamespaceRef, NamespaceRefs},
    notifier::Notifier,
    operation::Operation,
    port::Port,
};
use kernel::sync::Arc;
use kernel_ext::io::Transfer;
use nvme_proto::{cluster::replica::Change, reservation::HostId, status::Outcome};

/// What a handler may know of the queue that its command came on.
pub(crate) struct Context<'a> {
    pub(crate) controller: &'a Arc<Controller>,
    pub(crate) port: &'a Port,
    pub(crate) peer: &'a Peer,
    pub(crate) namespaces: &'a mut NamespaceRefs,
    /// Tells the queue when a namespace that it refers to has changed.
    pub(crate) notifier: &'a Arc<Notifier>,
}

impl Context<'_> {
    /// Returns the queue's reference to a namespace.
    #[inline]
    fn namespace(&mut self, nsid: u32) -> Result<Arc<NamespaceRef>, Denied> {
        self.namespaces
            .get(nsid, self.controller, self.notifier)
            .cloned()
    }
}

/// What is to happen to a command.
pub(crate) enum Action {
    Complete(Outcome),
    /// Start to read or write the request's buffer, without sleeping.
    Submit(Arc<NamespaceRef>, Transfer),
    /// Have [`run_blocking`] carry out the operation on one of the namespace's workers.
    Offload(Arc<NamespaceRef>, Operation),
    /// Look at the write barrier, the order of zones, the rate limits and the claims on blocks, here
    /// and in a cluster. If none keeps the command back, go on with [`Turn::proceed`]. Otherwise
    /// run the handler again later.
    AwaitTurn(Arc<NamespaceRef>, Turn),
    /// Have the servers of a cluster make a change for this host.
    Propose(Arc<Sharing>, HostId, Change),
    /// Run the handler again when there may be memory.
    Retry,
    /// Complete it when the controller has an event to report.
    AwaitEvent,
    /// Pass it to the queue whose command it is to abort.
    ForwardAbort {
        qid: u16,
    },
}

impl From<Denied> for Action {
    #[inline]
    fn from(denied: Denied) -> Self {
        match denied {
            Denied::Error(error) => Self::Complete(Err(error)),
            Denied::Later => Self::Retry,
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! An NVM subsystem, or the discovery service.

mod access;
mod controllers;
mod identity;
mod namespaces;

pub(crate) use controllers::MAX_QID;
pub(crate) use identity::Identity;
pub(crate) use namespaces::{Presence, MAX_NAMESPACES};

use super::{controller::Controller, port::Port};
use access::Access;
use controllers::Controllers;
use kernel::{
    debugfs::Dir,
    new_mutex,
    prelude::*,
    str::CString,
    sync::{Arc, Mutex, MutexGuard},
};
use namespaces::Namespaces;
use nvme_proto::{event::Event, nqn::Nqn};

#[pin_data]
pub(crate) struct Subsystem {
    pub(crate) nqn: Nqn,
    #[pin]
    state: Mutex<State>,
}

pub(crate) struct State {
    pub(crate) identity: Identity,
    pub(crate) access: Access,
    pub(crate) namespaces: Namespaces,
    pub(crate) controllers: Controllers,
    /// The ports that it is linked to.
    pub(super) ports: KVec<Arc<Port>>,
}

impl Subsystem {
    pub(super) fn new(nqn: Nqn, debugfs: &Dir) -> Result<Arc<Self>> {
        let directory = debugfs.subdir(&CString::try_from_fmt(format_args!("{nqn}"))?);
        let state = State {
            identity: Identity::new(),
            access: Access::default(),
            namespaces: Namespaces::default(),
            controllers: Controllers::new(directory),
            ports: KVec::new(),
        };
        let subsystem = pin_init!(Self {
            nqn,
            state <- new_mutex!(state),
        });
        Arc::pin_init(subsystem, GFP_KERNEL)
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(crate) fn admits(&self, host: &Nqn) -> bool {
        self.lock().access.admits(host)
    }

    pub(super) fn port(&self, index: usize) -> Option<Arc<Port>> {
        self.lock().ports.get(index).cloned()
    }

    /// Frees the name at once, although controllers may take a while to go.
    pub(super) fn remove_from_debugfs(&self) {
        self.lock().controllers.remove_from_debugfs();
    }
}

impl State {
    pub(crate) fn controllers(&self) -> impl Iterator<Item = &Arc<Controller>> {
        self.controllers.iter()
    }

    /// Raises `event` on the controllers that it `concerns`.
    pub(crate) fn raise(&self, event: Event, concerns: impl Fn(&Controller) -> bool) {
        let controllers = self.controllers().filter(|c| concerns(c));
        controllers.for_each(|controller| controller.raise(event));
    }

    /// Tells hosts and queues that a namespace came, went or changed.
    pub(crate) fn namespace_changed(&self, nsid: u32) {
        self.controllers().for_each(|c| c.namespace_changed(nsid));
    }
}

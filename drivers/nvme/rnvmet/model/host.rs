// SPDX-License-Identifier: GPL-2.0

//! A host that the administrator has named.

#[cfg(CONFIG_RNVMET_AUTH)]
mod secrets;

#[cfg(CONFIG_RNVMET_AUTH)]
pub(crate) use secrets::{Credentials, Key, Secrets};

use super::object_counts::{Counted, Kind};
use kernel::{
    prelude::*,
    sync::{
        atomic::{AtomicFlag, Relaxed},
        Arc,
    },
};
use nvme_proto::nqn::Nqn;

pub(crate) struct Host {
    pub(crate) nqn: Nqn,
    /// No other lock of ours is taken under this one.
    #[cfg(CONFIG_RNVMET_AUTH)]
    pub(crate) secrets: Pin<KBox<kernel::sync::Mutex<Secrets>>>,
    /// Whether its I/O queues are admitted without authentication, as boot firmware needs.
    pub(crate) admin_only: AtomicFlag,
    _counted: Counted,
}

impl Host {
    pub(crate) fn new(nqn: Nqn) -> Result<Arc<Self>> {
        let host = Self {
            nqn,
            #[cfg(CONFIG_RNVMET_AUTH)]
            secrets: KBox::pin_init(kernel::new_mutex!(Secrets::default()), GFP_KERNEL)?,
            admin_only: AtomicFlag::new(false),
            _counted: Counted::new(Kind::Host),
        };
        Ok(Arc::new(host, GFP_KERNEL)?)
    }

    pub(crate) fn authenticates_admin_only(&self) -> bool {
        self.admin_only.load(Relaxed)
    }

    /// Tells whether the host has to authenticate.
    pub(crate) fn has_key(&self) -> bool {
        #[cfg(CONFIG_RNVMET_AUTH)]
        if self
            .secrets
            .lock()
            .credentials()
            .key(nvme_proto::auth::Role::Host)
            .is_some()
        {
            return true;
        }
        false
    }
}

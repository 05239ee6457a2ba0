// SPDX-License-Identifier: GPL-2.0

//! `hosts/` and `hosts/NQN/`.

#[cfg(CONFIG_RNVMET_AUTH)]
mod dhchap;

use super::{make, value};
use crate::model::{host::Host, Target};
use kernel::{fmt, prelude::*, sync::Arc};
use kernel_ext::configfs::{Attribute, Directory, Group};

pub(super) struct Hosts(pub(super) Arc<Target>);

#[vtable]
impl Directory for Hosts {
    fn make_child(&self, name: &CStr) -> Result<Group> {
        make("hosts", name, |value| {
            let host = self.0.add_host(value::nqn(value.bytes())?)?;
            Ok(Group::new(name, HostDirectory(host, self.0.clone()))?)
        })
    }
}

pub(super) struct HostDirectory(pub(super) Arc<Host>, Arc<Target>);

impl Drop for HostDirectory {
    fn drop(&mut self) {
        self.1.remove_host(&self.0);
    }
}

#[vtable]
impl Directory for HostDirectory {
    #[cfg(CONFIG_RNVMET_AUTH)]
    const ATTRIBUTES: &'static [Attribute<Self>] = dhchap::ATTRIBUTES;
    #[cfg(not(CONFIG_RNVMET_AUTH))]
    const ATTRIBUTES: &'static [Attribute<Self>] = &[];
}

impl fmt::Display for HostDirectory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "host {}", self.0.nqn)
    }
}

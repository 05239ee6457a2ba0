// SPDX-License-Identifier: GPL-2.0

//! `hosts/` and `hosts/NQN/`.

use super::{
    make,
    value::{self, only_off, Value},
};
use crate::{refusal::Verdict, target::host::Host};
use core::fmt;
use kernel::{prelude::*, sync::Arc};
use kernel_ext::configfs::{Attribute, Directory, Group};

pub(super) struct Hosts;

#[vtable]
impl Directory for Hosts {
    fn make_child(&self, name: &CStr) -> Result<Group> {
        make("hosts", name, |value| {
            let host = Host::new(value::nqn(value.bytes())?)?;
            Ok(Group::new(name, HostDirectory(host))?)
        })
    }
}

pub(super) struct HostDirectory(pub(super) Arc<Host>);

fn only(value: Value<'_>, off: &[u8]) -> Verdict {
    only_off(value.line() != off, "authentication is not supported")
}

#[vtable]
impl Directory for HostDirectory {
    const ATTRIBUTES: &'static [Attribute<Self>] = &[
        attribute!(c"dhchap_key", |_, page| page.line(""), |_, value| only(
            value, b""
        )),
        attribute!(
            c"dhchap_ctrl_key",
            |_, page| page.line(""),
            |_, value| only(value, b"")
        ),
        attribute!(
            c"dhchap_hash",
            |_, page| page.line("hmac(sha256)"),
            |_, value| only(value, b"hmac(sha256)"),
        ),
        attribute!(
            c"dhchap_dhgroup",
            |_, page| page.line("null"),
            |_, value| only(value, b"null")
        ),
    ];
}

impl fmt::Display for HostDirectory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "host {}", self.0.nqn)
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The `dhchap_*` attributes of a host.

use super::HostDirectory;
use crate::{
    configfs::value::Value,
    model::host::Key,
    refusal::{refuse, Refusal, Verdict},
};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};
use kernel_ext::{
    configfs::{Attribute, Text},
    nvme::auth::KeyPair,
};
use nvme_proto::auth::{Group, Hash, Role};

pub(super) const ATTRIBUTES: &[Attribute<HostDirectory>] = &[
    attribute!(
        c"dhchap_key",
        |dir: &HostDirectory, page| dir.show_key(Role::Host, page),
        |dir, value| dir.store_key(Role::Host, value),
    )
    .secret(),
    attribute!(
        c"dhchap_old_key",
        |dir: &HostDirectory, page| show(dir.0.secrets.lock().credentials().old_key(), page),
        HostDirectory::store_old_key,
    )
    .secret(),
    attribute!(
        c"dhchap_ctrl_key",
        |dir: &HostDirectory, page| dir.show_key(Role::Controller, page),
        |dir, value| dir.store_key(Role::Controller, value),
    )
    .secret(),
    attribute!(
        c"dhchap_hash",
        |dir, page| page.line(dir.0.secrets.lock().credentials().hash.name()),
        HostDirectory::store_hash,
    ),
    attribute!(
        c"dhchap_dhgroup",
        |dir, page| page.line(dir.0.secrets.lock().credentials().group.name()),
        HostDirectory::store_group,
    ),
    attribute!(
        c"dhchap_admin_only",
        |dir, page| page.line(u8::from(dir.0.admin_only.load(Relaxed))),
        |dir, value| value
            .boolean()
            .map(|on| dir.0.admin_only.store(on, Relaxed)),
    ),
];

/// nvmet ignores whatever follows a name.
fn named<T: Copy>(value: Value<'_>, all: &[T], name: fn(T) -> &'static str) -> Verdict<T> {
    let found = all
        .iter()
        .find(|each| value.bytes().starts_with(name(**each).as_bytes()));
    found
        .copied()
        .ok_or(Refusal::new(EINVAL, "not a value that it takes"))
}

fn show(key: Option<&Arc<Key>>, page: &mut Text<'_>) -> Result {
    page.bytes_line(key.map_or(&[], |key| key.text.as_ref()))
}

impl HostDirectory {
    fn show_key(&self, role: Role, page: &mut Text<'_>) -> Result {
        show(self.0.secrets.lock().credentials().key(role), page)
    }

    fn store_key(&self, role: Role, value: Value<'_>) -> Verdict {
        let key = self.parse_key(value)?;
        self.0.secrets.lock().set_key(role, key);
        Ok(())
    }

    /// It takes the empty line that it shows, so that a tool can restore it.
    fn store_old_key(&self, value: Value<'_>) -> Verdict {
        let key = match value.line() {
            [] => None,
            _ => self.parse_key(value)?,
        };
        self.0.secrets.lock().set_old_key(key);
        Ok(())
    }

    fn parse_key(&self, value: Value<'_>) -> Verdict<Option<Arc<Key>>> {
        let key = match value.bytes() {
            [] => None,
            text => Some(
                Key::new(text.trim_ascii_end()).map_err(|error| match error {
                    EINVAL => {
                        Refusal::new(error, "it does not start with DHHC-1:00: to DHHC-1:03:")
                    }
                    _ => error.into(),
                })?,
            ),
        };
        if key.as_ref().is_some_and(|key| key.decoded.is_none()) {
            pr_warn!("{self}: the key is damaged, and matches no other\n");
        }
        Ok(key)
    }

    fn store_hash(&self, value: Value<'_>) -> Verdict {
        let hash = named(value, &Hash::ALL, Hash::name)?;
        self.0.secrets.lock().set_hash(hash);
        Ok(())
    }

    fn store_group(&self, value: Value<'_>) -> Verdict {
        let group = named(value, &Group::ALL, Group::name)?;
        if group != Group::Null && !KeyPair::is_available(group as u8) {
            return refuse(EINVAL, "the kernel lacks that group");
        }
        self.0.secrets.lock().set_group(group);
        Ok(())
    }
}

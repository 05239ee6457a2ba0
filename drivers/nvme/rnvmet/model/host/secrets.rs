// SPDX-License-Identifier: GPL-2.0

//! What a host and the target prove themselves to each other with.

use crate::model::psk::Psk;
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    errno::EKEYREVOKED,
    nvme::auth::{self, Secret},
};
use nvme_proto::auth::{Group, Hash, Role, SecretText};

/// A DH-HMAC-CHAP secret as the administrator wrote it.
pub(crate) struct Key {
    pub(crate) text: Secret,
    /// `None` if the text is damaged. nvmet takes such a text too, and refusing it would leave a
    /// new host with no key at all.
    pub(crate) decoded: Option<auth::Key>,
}

impl Key {
    /// Fails with `EINVAL` if `text` has a wrong prefix.
    pub(crate) fn new(text: &[u8]) -> Result<Arc<Self>> {
        let parts = SecretText::parse(text).ok_or(EINVAL)?;
        let decoded = match auth::Key::decode(parts.encoded, parts.transformation) {
            Err(ENOMEM) => return Err(ENOMEM),
            decoded => decoded.ok(),
        };
        let text = Secret::concat(&[text])?;
        Ok(Arc::new(Self { text, decoded }, GFP_KERNEL)?)
    }
}

/// A host's settings at one moment. A transaction works from a copy.
#[derive(Clone, Default)]
pub(crate) struct Credentials {
    host_key: Option<Arc<Key>>,
    controller_key: Option<Arc<Key>>,
    pub(crate) hash: Hash,
    pub(crate) group: Group,
}

impl Credentials {
    pub(crate) fn key(&self, role: Role) -> Option<&Arc<Key>> {
        match role {
            Role::Host => self.host_key.as_ref(),
            Role::Controller => self.controller_key.as_ref(),
        }
    }

    fn has_host_key(&self, key: Option<&Arc<Key>>) -> bool {
        let both = self.host_key.as_ref().zip(key);
        both.is_some_and(|(a, b)| auth::equal(a.text.as_ref(), b.text.as_ref()))
    }
}

#[derive(Default)]
pub(crate) struct Secrets {
    credentials: Credentials,
    /// The PSKs that stand for the present host key, oldest first.
    generated: KVVec<Psk>,
}

impl Secrets {
    pub(crate) fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    pub(crate) fn set_key(&mut self, role: Role, key: Option<Arc<Key>>) {
        match role {
            Role::Controller => self.credentials.controller_key = key,
            Role::Host if self.credentials.has_host_key(key.as_ref()) => {}
            Role::Host => {
                self.credentials.host_key = key;
                self.withdraw_psks();
            }
        }
    }

    pub(crate) fn set_hash(&mut self, hash: Hash) {
        self.credentials.hash = hash;
    }

    pub(crate) fn set_group(&mut self, group: Group) {
        self.credentials.group = group;
    }

    /// Calls `publish`, unless the host key has changed since the host proved itself with `proof`.
    pub(crate) fn add_psk(
        &mut self,
        proof: &Credentials,
        publish: impl FnOnce() -> Result<Psk>,
    ) -> Result<Psk> {
        /// Each takes kernel memory for an hour.
        const MAX_PSKS: usize = 1024;

        if !self.credentials.has_host_key(proof.host_key.as_ref()) {
            return Err(EKEYREVOKED);
        }
        self.generated.retain(|psk| psk.validate().is_ok());
        if self.generated.len() >= MAX_PSKS {
            self.generated.remove(0)?.invalidate();
        }
        self.generated.reserve(1, GFP_KERNEL)?;
        let psk = publish()?;
        self.generated.push_within_capacity(psk.clone())?;
        Ok(psk)
    }

    fn withdraw_psks(&mut self) {
        self.generated.drain_all().for_each(|psk| psk.invalidate());
    }
}

impl Drop for Secrets {
    fn drop(&mut self) {
        self.withdraw_psks();
    }
}

// SPDX-License-Identifier: GPL-2.0

//! What a host and the target prove themselves to each other with.

use crate::model::psk::Psk;
use kernel::{
    prelude::*,
    sync::{
        atomic::{AtomicFlag, Relaxed},
        Arc,
    },
};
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
    /// Whether the host has been given another since.
    superseded: AtomicFlag,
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
        let key = Self {
            text,
            decoded,
            superseded: AtomicFlag::new(false),
        };
        Ok(Arc::new(key, GFP_KERNEL)?)
    }

    pub(crate) fn is_superseded(&self) -> bool {
        self.superseded.load(Relaxed)
    }
}

fn is_same(one: Option<&Arc<Key>>, other: Option<&Arc<Key>>) -> bool {
    let both = one.zip(other);
    both.is_some_and(|(a, b)| auth::equal(a.text.as_ref(), b.text.as_ref()))
}

fn supersede(key: Option<&Arc<Key>>) {
    if let Some(key) = key {
        key.superseded.store(true, Relaxed);
    }
}

/// A host's settings at one moment. A transaction works from a copy.
#[derive(Clone, Default)]
pub(crate) struct Credentials {
    host_key: Option<Arc<Key>>,
    /// Stands in for `host_key` until the host has learnt that.
    old_key: Option<Arc<Key>>,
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

    pub(crate) fn old_key(&self) -> Option<&Arc<Key>> {
        self.old_key.as_ref()
    }

    /// Makes the old key the host's, and tells whether there was one.
    pub(crate) fn fall_back(&mut self) -> bool {
        let old = self.old_key.take().filter(|_| self.host_key.is_some());
        old.map(|old| self.host_key = Some(old)).is_some()
    }

    pub(crate) fn without_old_key(&self) -> Self {
        Self {
            old_key: None,
            ..self.clone()
        }
    }

    fn accepts(&self, key: Option<&Arc<Key>>) -> bool {
        is_same(self.host_key.as_ref(), key) || is_same(self.old_key.as_ref(), key)
    }
}

#[derive(Default)]
pub(crate) struct Secrets {
    credentials: Credentials,
    /// The PSKs that stand for a host key that is valid, oldest first.
    generated: KVVec<Psk>,
}

impl Secrets {
    pub(crate) fn credentials(&self) -> &Credentials {
        &self.credentials
    }

    pub(crate) fn set_key(&mut self, role: Role, key: Option<Arc<Key>>) {
        match role {
            Role::Controller => self.credentials.controller_key = key,
            Role::Host if is_same(self.credentials.host_key.as_ref(), key.as_ref()) => {}
            Role::Host => {
                let replaced = core::mem::replace(&mut self.credentials.host_key, key);
                supersede(replaced.as_ref());
                self.withdraw_psks_of(replaced);
            }
        }
    }

    pub(crate) fn set_old_key(&mut self, key: Option<Arc<Key>>) {
        supersede(key.as_ref());
        let replaced = core::mem::replace(&mut self.credentials.old_key, key);
        self.withdraw_psks_of(replaced);
    }

    /// A PSK does not tell which key it stands for, so all go.
    fn withdraw_psks_of(&mut self, replaced: Option<Arc<Key>>) {
        if replaced.is_some() && !self.credentials.accepts(replaced.as_ref()) {
            self.withdraw_psks();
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

        if !self.credentials.accepts(proof.host_key.as_ref()) {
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

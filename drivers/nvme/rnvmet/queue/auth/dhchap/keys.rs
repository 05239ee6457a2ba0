// SPDX-License-Identifier: GPL-2.0

//! A transaction's secrets, and the kernel's cryptography.

use crate::model::{
    controller::Controller,
    host::{Credentials, Host},
    psk::Psk,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    nvme::auth::{self, KeyPair, Secret},
    util,
};
use nvme_proto::{
    auth::{Channel, Group, Hash, Keyholder, Policy, Role},
    nqn::Nqn,
};

pub(super) struct Keys {
    pub(super) controller: Arc<Controller>,
    pub(super) credentials: Credentials,
    pub(super) generated: Option<Psk>,
    channel: Channel,
}

fn allowed_host(controller: &Controller) -> Option<Arc<Host>> {
    let subsystem = controller.subsystem.lock();
    subsystem.access.find(&controller.host.nqn).cloned()
}

fn with_c_str<T>(nqn: &Nqn, use_it: impl FnOnce(&CStr) -> Option<T>) -> Option<T> {
    use_it(CStr::from_bytes_until_nul(&nqn.to_field()).ok()?)
}

impl Keys {
    /// I/O queues go by what their admin queue last proved. A host takes its queues in turn, and
    /// a key that changes meanwhile must not fail the later ones.
    pub(super) fn new(controller: &Arc<Controller>, qid: u16, channel: Channel) -> Self {
        let proven = controller.lock().credentials.clone().filter(|_| qid != 0);
        let configured = || {
            Some(
                allowed_host(controller)?
                    .secrets
                    .lock()
                    .credentials()
                    .clone(),
            )
        };
        Self {
            controller: controller.clone(),
            // A host that is no longer allowed has no key, and fails.
            credentials: proven.or_else(configured).unwrap_or_default(),
            generated: None,
            channel,
        }
    }
}

impl Keyholder for Keys {
    type Secret = Secret;
    type KeyPair = KeyPair;

    fn policy(&self) -> Policy<'_> {
        Policy {
            hostnqn: self.controller.host.nqn.as_bytes(),
            subnqn: self.controller.subnqn.as_bytes(),
            hash: self.credentials.hash,
            group: self.credentials.group,
            channel: self.channel,
        }
    }

    fn fill_random(&mut self, bytes: &mut [u8]) {
        util::fill_random(bytes);
    }

    fn next_seqnum(&mut self) -> u32 {
        auth::next_seqnum()
    }

    fn equal(&self, a: &[u8], b: &[u8]) -> bool {
        auth::equal(a, b)
    }

    fn hmac(&self, hash: Hash, key: &[u8], parts: &[&[u8]]) -> Option<Secret> {
        auth::hmac(hash as u8, key, parts).ok()
    }

    fn key(&self, role: Role) -> Option<Secret> {
        let key = self.credentials.key(role)?.decoded.as_ref()?;
        let nqn = match role {
            Role::Host => &self.controller.host.nqn,
            Role::Controller => &self.controller.subnqn,
        };
        with_c_str(nqn, |nqn| key.transform(nqn).ok())
    }

    fn fall_back(&mut self) -> bool {
        self.credentials.fall_back()
    }

    fn key_pair(&mut self, group: Group) -> Option<KeyPair> {
        KeyPair::generate(group as u8).ok()
    }

    fn session_key(&self, ours: KeyPair, theirs: &[u8], hash: Hash) -> Option<Secret> {
        ours.into_session_key(theirs, hash as u8).ok()
    }

    fn publish_psk(&mut self, hash: Hash, psk: &[u8]) -> Option<()> {
        let host = allowed_host(&self.controller)?;
        let published = with_c_str(&host.nqn, |hostnqn| {
            with_c_str(&self.controller.subnqn, |subnqn| {
                let tls = auth::TlsPsk::derive(hash as u8, psk, hostnqn, subnqn).ok()?;
                let (key, digest) = (tls.key.as_ref(), tls.digest());
                let publish = || Psk::publish(hostnqn, subnqn, hash as u8, key, digest);
                host.secrets.lock().add_psk(&self.credentials, publish).ok()
            })
        });
        self.generated = Some(published?);
        Some(())
    }
}

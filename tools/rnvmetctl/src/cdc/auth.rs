// SPDX-License-Identifier: GPL-2.0

//! The DH-HMAC-CHAP secret with which the controller proves itself to targets.

use crate::keys::secret;
use anyhow::{Context, Result};
use hmac::{Hmac, Mac};
use nvme_proto::{
    auth::{host::Challenge, Hash},
    nqn::Nqn,
};
use sha2::{Sha256, Sha384, Sha512};
use std::{env, path::Path};

/// The name under which systemd passes it to the unit.
const CREDENTIAL: &str = "rnvmet-cdc.secret";

pub struct Secret {
    bytes: Vec<u8>,
    transformation: Option<Hash>,
}

fn hmac(hash: Hash, key: &[u8], message: &[u8]) -> Vec<u8> {
    fn with<M: Mac + hmac::digest::KeyInit>(key: &[u8], message: &[u8]) -> Vec<u8> {
        let mac = <M as Mac>::new_from_slice(key).expect("HMAC takes a key of any length");
        mac.chain_update(message).finalize().into_bytes().to_vec()
    }
    match hash {
        Hash::Sha256 => with::<Hmac<Sha256>>(key, message),
        Hash::Sha384 => with::<Hmac<Sha384>>(key, message),
        Hash::Sha512 => with::<Hmac<Sha512>>(key, message),
    }
}

impl Secret {
    pub fn load(given: Option<&Path>) -> Result<Option<Self>> {
        let credential =
            env::var_os("CREDENTIALS_DIRECTORY").map(|at| Path::new(&at).join(CREDENTIAL));
        let Some(path) = given.or(credential.as_deref().filter(|path| path.exists())) else {
            return Ok(None);
        };
        let (id, bytes) = secret::decode(&secret::read(path, 1)?.concat())
            .ok()
            .context("the secret is damaged")?;
        let transformation = Hash::ALL.into_iter().find(|hash| *hash as u8 == id);
        Ok(Some(Self {
            bytes,
            transformation,
        }))
    }

    pub fn respond(&self, challenge: &Challenge, host: &Nqn, subsystem: &Nqn) -> Vec<u8> {
        let key = match self.transformation {
            Some(hash) => hmac(
                hash,
                &self.bytes,
                &[host.as_bytes(), b"NVMe-over-Fabrics"].concat(),
            ),
            None => self.bytes.clone(),
        };
        let mut transcript = Vec::new();
        challenge.transcript(host, subsystem, |piece| transcript.extend(piece));
        hmac(challenge.hash, &key, &transcript)
    }
}

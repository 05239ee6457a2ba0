// SPDX-License-Identifier: GPL-2.0

//! Secrets and pre-shared keys. nvme-cli makes and derives them, and none passes on a command line.
//!
//! nvmetcli's file has no place for TLS keys, and a reboot empties the keyring, so they have a file
//! of their own.

use crate::{
    model::{Kind, Node, DISCOVERY_NQN},
    storage,
};
use anyhow::{anyhow, bail, Context, Result};
use linux_keyutils::{KeyRing, KeyRingIdentifier};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs,
    io::{self, Write},
    path::Path,
    process::{Command, Stdio},
};

const PATH: &str = "/etc/nvmet/tls-keys.json";

fn nvme(arguments: &[&str], input: &str) -> Result<String> {
    let mut child = Command::new("nvme")
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context("keys need nvme-cli, whose nvme cannot be run")?;
    let written = (child.stdin.take()).map(|mut stdin| stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output()?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        bail!("nvme {} failed: {}", arguments[0], complaint.trim());
    }
    written.transpose()?;
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn generate(arguments: &[&str], prefix: &str) -> Result<String> {
    let output = nvme(arguments, "")?;
    let key = output.lines().find(|line| line.starts_with(prefix));
    Ok(key.context("nvme-cli printed no key")?.to_owned())
}

/// Returns a new DH-HMAC-CHAP secret for a host or subsystem.
pub fn new_secret(nqn: &str) -> Result<String> {
    generate(&["gen-dhchap-key", "--hmac=1", "--nqn", nqn], "DHHC-1:")
}

/// Returns the keys in the `.nvme` keyring by their identities.
fn keyring() -> Result<BTreeMap<String, String>> {
    let listing = nvme(&["tls-key", "--export"], "")?;
    let keys = listing.lines().filter_map(|line| line.rsplit_once(' '));
    Ok(keys.map(|(id, key)| (id.into(), key.into())).collect())
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TlsKey {
    host: String,
    subsystem: String,
    /// What the host is given.
    configured: String,
    /// What the keyring holds, which is derived from that.
    identity: String,
    derived: String,
}

/// The keys that this program has made.
pub struct TlsKeys(Vec<TlsKey>);

impl TlsKeys {
    pub fn load() -> Result<Self> {
        let keys = match fs::read(PATH) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
        };
        Ok(Self(keys.with_context(|| format!("cannot read {PATH}"))?))
    }

    pub fn save(&self) -> Result<()> {
        let json = serde_json::to_string_pretty(&self.0)? + "\n";
        storage::replace(Path::new(PATH), &json, storage::PRIVATE)
    }

    /// Returns the key that `host` needs for `subsystem`.
    pub fn configured(&self, host: &str, subsystem: &str) -> Option<&str> {
        let mut keys = self.0.iter();
        let key = keys.find(|key| key.host == host && key.subsystem == subsystem)?;
        Some(&key.configured)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Makes a key for the pair, unless it has one, and puts it in the keyring.
    pub fn provide(&mut self, host: &str, subsystem: &str) -> Result<()> {
        if self.configured(host, subsystem).is_some() {
            return Ok(());
        }
        let before = keyring()?;
        let options = ["gen-tls-key", "--hmac=1", "--identity=1", "--insert"];
        let names = ["--hostnqn", host, "--subsysnqn", subsystem];
        let configured = generate(&[options, names].concat(), "NVMeTLSkey-1:")?;
        let prefix = format!("NVMe1R01 {host} {subsystem} ");
        let (identity, derived) = (keyring()?.into_iter())
            .find(|(identity, _)| identity.starts_with(&prefix) && !before.contains_key(identity))
            .context("nvme-cli has put no key in the keyring")?;
        self.0.push(TlsKey {
            host: host.into(),
            subsystem: subsystem.into(),
            configured,
            identity,
            derived,
        });
        Ok(())
    }

    /// Puts in the keyring what it lacks of the keys that `config` has a use for.
    pub fn install(&self, config: &Node) -> Result<()> {
        let mut needed: Vec<_> = self.0.iter().filter(|key| key.serves(config)).collect();
        if !needed.is_empty() {
            let present = keyring()?;
            needed.retain(|key| !present.contains_key(&key.identity));
        }
        if needed.is_empty() {
            return Ok(());
        }
        let lines = needed
            .iter()
            .map(|key| format!("{} {}\n", key.identity, key.derived));
        nvme(
            &["tls-key", "--import"],
            &lines.collect::<Vec<_>>().concat(),
        )?;
        // nvme-cli passes over a line that it cannot take.
        let present = keyring()?;
        match needed
            .iter()
            .find(|key| !present.contains_key(&key.identity))
        {
            Some(key) => bail!("{PATH}: the keyring refuses \"{}\"", key.identity),
            None => Ok(()),
        }
    }

    /// Revokes and forgets the keys that were made after there were `count`.
    pub fn revoke_after(&mut self, count: usize) -> Result<()> {
        revoke(&self.0.split_off(count))
    }

    /// Revokes and forgets the keys of `subsystem`, and those for discovery that were made for it.
    pub fn revoke_subsystem(&mut self, subsystem: &str) -> Result<()> {
        let keys = std::mem::take(&mut self.0).into_iter();
        let (mut gone, kept): (Vec<_>, Vec<_>) = keys.partition(|key| key.subsystem == subsystem);
        let (discovery, others): (Vec<_>, _) =
            (kept.into_iter()).partition(|key| key.subsystem == DISCOVERY_NQN);
        self.0 = others;
        for key in discovery {
            match self.0.iter().any(|other| other.host == key.host) {
                true => self.0.push(key),
                false => gone.push(key),
            }
        }
        if gone.is_empty() {
            return Ok(());
        }
        revoke(&gone)?;
        self.save()
    }
}

impl TlsKey {
    fn serves(&self, config: &Node) -> bool {
        let mut subsystems = config.linking(Kind::Subsystem, &self.host);
        subsystems.any(|(id, _)| [&id.name, DISCOVERY_NQN].contains(&&*self.subsystem))
    }
}

fn revoke(keys: &[TlsKey]) -> Result<()> {
    for key in keys {
        // Only a process that possesses a key may revoke it. Listing the keys links them into the
        // session's keyring, which outlasts that command only if it is ours.
        KeyRing::from_special_id(KeyRingIdentifier::Session, true)
            .map_err(|error| anyhow!("cannot get a session keyring: {error:?}"))?;
        if keyring()?.contains_key(&key.identity) {
            nvme(&["tls-key", "--revoke", &key.identity], "")?;
        }
    }
    Ok(())
}

/// Tells whether the daemon that does the kernel's TLS handshakes is running.
pub fn tlshd_runs() -> bool {
    let mut processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    processes.any(|process| fs::read(process.path().join("comm")).is_ok_and(|n| n == b"tlshd\n"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::releases;

    #[test]
    fn released_keys_are_read_and_written_without_a_loss_and_are_still_needed() {
        for release in releases::all() {
            let keys: Vec<TlsKey> = serde_json::from_str(&release.read("tls-keys.json")).unwrap();
            release.assert_json_kept("tls-keys.json", &serde_json::to_string(&keys).unwrap());
            let config = release.config();
            let needed = keys.iter().filter(|key| key.serves(&config));
            let lines = needed.map(|key| format!("{} {}", key.identity, key.derived));
            release.assert_kept("keyring", lines);
        }
    }
}

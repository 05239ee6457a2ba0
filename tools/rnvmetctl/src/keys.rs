// SPDX-License-Identifier: GPL-2.0

//! Secrets and pre-shared keys.
//!
//! nvmetcli's file has no place for TLS keys, and a reboot empties the keyring, so they have a file
//! of their own. While a key is being replaced, that has the old one and then the new one.

pub mod keyring;
mod nvme_cli;
pub mod secret;

use crate::{
    failure::{fail, Code},
    model::{Kind, Node, DISCOVERY_NQN},
    storage,
};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, fs, io, path::Path};

pub const PATH: &str = "/etc/nvmet/tls-keys.json";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsKey {
    pub host: String,
    pub subsystem: String,
    /// What the host is given.
    configured: String,
    /// What the keyring holds, which is derived from that.
    pub identity: String,
    derived: String,
}

/// The keys that this program has made.
#[derive(Default)]
pub struct TlsKeys {
    keys: Vec<TlsKey>,
    /// The identities of those in the file.
    loaded: BTreeSet<String>,
}

fn identities<'a>(keys: impl IntoIterator<Item = &'a TlsKey>) -> BTreeSet<String> {
    keys.into_iter().map(|key| key.identity.clone()).collect()
}

impl TlsKeys {
    pub fn load() -> Result<Self> {
        let keys: io::Result<Vec<_>> = match fs::read(PATH) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
        };
        let keys = keys.context(Code::InvalidFile.with(format!("cannot read {PATH}")))?;
        let loaded = identities(&keys);
        Ok(Self { keys, loaded })
    }

    pub fn save(&self) -> Result<()> {
        let json = serde_json::to_string_pretty(&self.keys)? + "\n";
        storage::replace(Path::new(PATH), json, storage::PRIVATE)
    }

    pub fn mark_as_saved(&mut self) {
        self.loaded = identities(&self.keys);
    }

    pub fn have_changed(&self) -> bool {
        identities(&self.keys) != self.loaded
    }

    pub fn have_grown(&self) -> bool {
        !identities(&self.keys).is_subset(&self.loaded)
    }

    /// Returns the key that `host` needs for `subsystem`, if it has one yet.
    pub fn configured(&self, host: &str, subsystem: &str) -> Option<&str> {
        let key = self.current(host, subsystem)?;
        Some(key.configured.as_str()).filter(|key| !key.is_empty())
    }

    pub fn current(&self, host: &str, subsystem: &str) -> Option<&TlsKey> {
        let mut keys = self.keys.iter();
        keys.rfind(|key| key.host == host && key.subsystem == subsystem)
    }

    /// Returns those that have been replaced, and are still valid.
    pub fn old(&self) -> Vec<&TlsKey> {
        let mut seen = BTreeSet::new();
        let newest_first = self.keys.iter().rev();
        let old = newest_first.filter(|key| !seen.insert((&key.host, &key.subsystem)));
        old.collect()
    }

    /// Returns the subsystems for which `host` has a key, and the discovery service.
    pub fn subsystems_of(&self, host: &str) -> BTreeSet<String> {
        let own = self.keys.iter().filter(|key| key.host == host);
        own.map(|key| key.subsystem.clone()).collect()
    }

    /// Makes another key for the pair, and puts it in the keyring. A dry run only takes note.
    pub fn add(&mut self, host: &str, subsystem: &str, dry_run: bool) -> Result<()> {
        let prefix = format!("NVMe1R01 {host} {subsystem} ");
        let (configured, (identity, derived)) = match dry_run {
            true => (String::new(), (prefix, String::new())),
            false => {
                let before = keyring::list()?;
                let options = ["gen-tls-key", "--hmac=1", "--identity=1", "--insert"];
                let names = ["--hostnqn", host, "--subsysnqn", subsystem];
                let key = nvme_cli::generate(&[options, names].concat(), "NVMeTLSkey-1:")?;
                let mut present = keyring::list()?.into_iter();
                let new =
                    present.find(|(id, _)| id.starts_with(&prefix) && !before.contains_key(id));
                let absent = Code::Keys.with("nvme-cli has put no key in the keyring");
                (key, new.context(absent)?)
            }
        };
        self.keys.push(TlsKey {
            host: host.into(),
            subsystem: subsystem.into(),
            configured,
            identity,
            derived,
        });
        Ok(())
    }

    pub fn forget(&mut self, identities: &BTreeSet<String>) {
        self.keys.retain(|key| !identities.contains(&key.identity));
    }

    /// Returns the keys that one of `configs` has a use for. That for discovery goes with the
    /// host's last other one.
    fn needed(&self, configs: &[&Node]) -> Vec<&TlsKey> {
        let is_allowed = |key: &TlsKey| {
            let mut found =
                (configs.iter()).filter_map(|c| c.child(Kind::Subsystem, &key.subsystem));
            found.any(|subsystem| subsystem.links.contains(&key.host))
        };
        let allowed = self.keys.iter().filter(|key| is_allowed(key));
        let hosts: BTreeSet<_> = allowed.map(|key| &key.host).collect();
        let needed = self.keys.iter().filter(|key| match &*key.subsystem {
            DISCOVERY_NQN => hosts.contains(&key.host),
            _ => is_allowed(key),
        });
        needed.collect()
    }

    /// Returns the identities of the keys that none of `configs` has a use for.
    pub fn unused(&self, configs: &[&Node]) -> BTreeSet<String> {
        &identities(&self.keys) - &identities(self.needed(configs))
    }

    /// Returns the keys that `live` needs and the keyring lacks.
    pub fn lacking(&self, live: &Node) -> Result<Vec<&TlsKey>> {
        let mut needed = self.needed(&[live]);
        if !needed.is_empty() {
            let present = keyring::list()?;
            needed.retain(|key| !present.contains_key(&key.identity));
        }
        Ok(needed)
    }

    /// Puts those in the keyring.
    pub fn install(&self, live: &Node) -> Result<()> {
        let lacking = self.lacking(live)?;
        if lacking.is_empty() {
            return Ok(());
        }
        let lines = (lacking.iter()).flat_map(|key| [&key.identity, " ", &key.derived, "\n"]);
        nvme_cli::run(&["tls-key", "--import"], &lines.collect::<String>())?;
        // nvme-cli passes over a line that it cannot take.
        match self.lacking(live)?.first() {
            Some(key) => fail!(Keys, "{PATH}: the keyring refuses \"{}\"", key.identity),
            None => Ok(()),
        }
    }

    /// Returns the identities that are to stay valid. A key that has only been lost from the file
    /// stays until it is replaced or its host is removed, since the keyring may have its only copy.
    fn valid(&self, live: &Node) -> BTreeSet<String> {
        let is_in_use = |host: &str, subsystem: &str| {
            let mut allowing = live.linking(Kind::Subsystem, host);
            self.current(host, subsystem).is_none()
                && allowing.any(|(id, _)| [&id.name, DISCOVERY_NQN].contains(&subsystem))
        };
        let mut lost = &keyring::inserted() - &self.loaded;
        lost.retain(|identity| {
            let mut names = identity.split(' ').skip(1);
            names
                .next()
                .zip(names.next())
                .is_some_and(|(host, nqn)| is_in_use(host, nqn))
        });
        &lost | &identities(self.needed(&[live]))
    }

    /// Returns the identities in the keyring that came from this program, and `live` does not need.
    pub fn stale(&self, live: &Node) -> Result<BTreeSet<String>> {
        let ours = &keyring::inserted() | &self.loaded;
        let mut stale = &ours - &self.valid(live);
        if !stale.is_empty() {
            let present = keyring::list()?;
            stale.retain(|identity| present.contains_key(identity));
        }
        Ok(stale)
    }

    /// Revokes those.
    pub fn settle(&self, live: &Node, stale: &BTreeSet<String>) -> Result<()> {
        keyring::revoke(stale)?;
        keyring::set_inserted(&(&self.valid(live) - stale))
    }

    /// Revokes the keys that were made since the file was read.
    pub fn revoke_new(&self) -> Result<()> {
        keyring::revoke(identities(&self.keys).difference(&self.loaded))
    }
}

/// Returns the steps that revoke `identities`.
pub fn revocations(identities: &BTreeSet<String>) -> impl Iterator<Item = String> + '_ {
    let identities = identities.iter().map(crate::output::plain);
    identities.map(|identity| format!("revoke {identity}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{file::tests::config, releases};

    #[test]
    fn released_keys_are_read_and_written_without_a_loss_and_are_still_needed() {
        for release in releases::all() {
            let keys: Vec<TlsKey> = serde_json::from_str(&release.read("tls-keys.json")).unwrap();
            release.assert_json_kept("tls-keys.json", &serde_json::to_string(&keys).unwrap());
            let loaded = identities(&keys);
            let keys = TlsKeys { keys, loaded };
            let needed = keys.needed(&[&release.config()]).into_iter();
            let lines = needed.map(|key| format!("{} {}", key.identity, key.derived));
            release.assert_kept("keyring", lines);
            assert!(keys.old().is_empty());
        }
    }

    #[test]
    fn the_key_for_discovery_goes_with_the_last_other_key_of_its_host() {
        let mut keys = TlsKeys::default();
        for subsystem in ["s", "t", DISCOVERY_NQN] {
            keys.add("h", subsystem, true).unwrap();
        }
        let unused = |nqn| {
            let json = format!(r#"{{"subsystems": {{"nqn": "{nqn}", "allowed_hosts": "h"}}}}"#);
            keys.unused(&[&config(json)]).len()
        };
        assert_eq!((unused("s"), unused("without TLS")), (1, 3));
    }
}

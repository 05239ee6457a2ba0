// SPDX-License-Identifier: GPL-2.0

//! The kernel's `.nvme` keyring, and which of its keys this program has put there.

use super::nvme_cli;
use crate::{failure::Code, storage};
use anyhow::Result;
use linux_keyutils::{KeyRing, KeyRingIdentifier};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

/// An identity on each line. A key that has left the saved file can still be revoked by it.
const INSERTED: &str = "/run/rnvmetctl/inserted-keys";

/// Returns the keys by their identities.
pub fn list() -> Result<BTreeMap<String, String>> {
    let listing = nvme_cli::run(&["tls-key", "--export"], "")?;
    let keys = listing.lines().filter_map(|line| line.rsplit_once(' '));
    Ok(keys.map(|(id, key)| (id.into(), key.into())).collect())
}

pub fn inserted() -> BTreeSet<String> {
    let text = fs::read_to_string(INSERTED).unwrap_or_default();
    text.lines().map(String::from).collect()
}

pub fn set_inserted(identities: &BTreeSet<String>) -> Result<()> {
    if *identities == inserted() {
        return Ok(());
    }
    let lines: String = identities.iter().flat_map(|id| [id, "\n"]).collect();
    storage::replace(Path::new(INSERTED), lines, storage::PRIVATE)
}

/// Passes over those that are not there.
pub fn revoke<'a>(identities: impl IntoIterator<Item = &'a String>) -> Result<()> {
    let mut identities = identities.into_iter().peekable();
    if identities.peek().is_none() {
        return Ok(());
    }
    // Only a process that possesses a key may revoke it. Listing the keys links them into the
    // session's keyring, which outlasts that command only if it is ours.
    KeyRing::from_special_id(KeyRingIdentifier::Session, true)
        .map_err(|error| Code::Keys.with(format!("cannot get a session keyring: {error:?}")))?;
    let present = list()?;
    for identity in identities.filter(|identity| present.contains_key(*identity)) {
        nvme_cli::run(&["tls-key", "--revoke", identity], "")?;
    }
    Ok(())
}

/// Returns the identity of the key with the number `serial`, also if it has been revoked.
pub fn identity_of(serial: i32) -> Option<String> {
    let keys = fs::read_to_string("/proc/keys").ok()?;
    let prefix = format!("{serial:08x} ");
    let line = keys.lines().find(|line| line.starts_with(&prefix))?;
    let description = &line[line.find("NVMe")?..];
    let without_length = description.rsplit_once(": ").map(|(identity, _)| identity);
    Some(without_length.unwrap_or(description).to_owned())
}

/// Tells whether the daemon that does the kernel's TLS handshakes is running.
pub fn tlshd_runs() -> bool {
    let mut processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    processes.any(|process| fs::read(process.path().join("comm")).is_ok_and(|n| n == b"tlshd\n"))
}

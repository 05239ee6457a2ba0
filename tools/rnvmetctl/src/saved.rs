// SPDX-License-Identifier: GPL-2.0

//! The saved configuration and its TLS keys, which change together.

use crate::{
    failure::Code,
    file::{self, Document, Unknown, DEFAULT_PATH},
    history,
    keys::{self, TlsKeys},
    model::Node,
    output::warn,
};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};

/// Returns the saved configuration, which is empty if there is no file.
pub fn load() -> Result<Node> {
    let path = Path::new(DEFAULT_PATH);
    match path.try_exists()? {
        true => Ok(Document::load(path, Unknown::Refuse)?.config),
        false => Ok(Node::default()),
    }
}

/// Tells whether `path` is the file that is restored at boot.
pub fn is_at(path: &Path) -> bool {
    let resolve = |path| std::fs::canonicalize(path).or_else(|_| std::path::absolute(path));
    resolve(path).ok() == resolve(Path::new(DEFAULT_PATH)).ok()
}

pub struct Update<'a> {
    /// `None` if it has not changed.
    pub config: Option<&'a Node>,
    pub keys: &'a TlsKeys,
    /// Whether secrets go that the user has not named.
    pub drops_secrets: bool,
}

impl Update<'_> {
    pub fn steps(&self) -> Vec<String> {
        let config = self.config.map(|_| DEFAULT_PATH);
        let keys = self.keys.have_changed().then_some(keys::PATH);
        let files = config.into_iter().chain(keys);
        files.map(|path| format!("write {path}")).collect()
    }

    /// Returns where the earlier version is. After a crash, the configuration has all its keys.
    pub fn store(&self) -> Result<Option<PathBuf>> {
        if self.steps().is_empty() {
            return Ok(None);
        }
        let context = format!("cannot write {DEFAULT_PATH} without keeping its earlier version");
        let earlier = history::keep(self.drops_secrets).context(Code::Storage.with(context))?;
        let keys_first = self.keys.have_grown() || self.config.is_none();
        if keys_first && self.keys.have_changed() {
            self.keys.save()?;
        }
        if let Some(config) = self.config {
            file::save(Path::new(DEFAULT_PATH), config)?;
        }
        if !keys_first && self.keys.have_changed() {
            (self.keys.save()).unwrap_or_else(|error| warn(format!("{error:#}")));
        }
        Ok(earlier)
    }
}

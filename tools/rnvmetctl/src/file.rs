// SPDX-License-Identifier: GPL-2.0

//! nvmetcli's JSON file.

mod check;
mod json;
mod read;
#[cfg(test)]
pub mod tests;
mod text;
mod write;

pub use write::to_json;

use crate::{model::Node, output::note, problem::Problem, storage};
use anyhow::{bail, Context, Result};
use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read},
    path::Path,
};

pub const DEFAULT_PATH: &str = "/etc/nvmet/config.json";

/// Enough for some 50,000 namespaces.
const MAX_BYTES: usize = 32 << 20;

/// Problems beyond these are only counted.
const MAX_REPORTED: usize = 20;

/// What to do about a key that this program, or the target, does not know.
#[derive(Clone, Copy, PartialEq)]
pub enum Unknown {
    Refuse,
    /// Report it, and go on without it.
    Skip,
}

/// Where each part of a configuration stands in its file.
#[derive(Default)]
pub struct Origin {
    name: String,
    lines: HashMap<String, usize>,
}

impl Origin {
    /// Returns the problem after the file's name and the line, as a compiler would.
    pub fn locate(&self, problem: &Problem) -> String {
        let keys = std::iter::successors(Some(problem.key.as_str()), |key| {
            key.rsplit_once('/').map(|(parent, _)| parent)
        });
        let mut lines = keys.filter_map(|key| self.lines.get(key).copied());
        match problem.line.or_else(|| lines.next()) {
            Some(line) => format!("{}:{line}: {problem}", self.name),
            None if self.name.is_empty() => problem.to_string(),
            None => format!("{}: {problem}", self.name),
        }
    }

    fn list(&self, problems: &[Problem]) -> String {
        let shown = problems.iter().take(MAX_REPORTED);
        let mut lines: Vec<_> = shown.map(|problem| self.locate(problem)).collect();
        if problems.len() > MAX_REPORTED {
            lines.push(format!("and {} more", problems.len() - MAX_REPORTED));
        }
        lines.join("\n")
    }

    pub fn warn(&self, problems: &[Problem]) {
        note(self.list(problems));
    }

    /// Fails if there are problems.
    pub fn refuse(&self, problems: &[Problem]) -> Result<()> {
        if !problems.is_empty() {
            bail!(self.list(problems));
        }
        Ok(())
    }
}

pub struct Document {
    pub config: Node,
    pub origin: Origin,
    pub warnings: Vec<Problem>,
}

impl Document {
    /// Reads and checks a file, or standard input for `-`.
    pub fn load(path: &Path, unknown: Unknown) -> Result<Self> {
        let mut bytes = Vec::new();
        let mut fill =
            |file: &mut dyn Read| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes);
        match path.to_str() {
            Some("-") => fill(&mut io::stdin()),
            _ => File::open(path).and_then(|mut file| fill(&mut file)),
        }
        .with_context(|| format!("cannot read {}", path.display()))?;
        Self::parse(&path.to_string_lossy(), &bytes, unknown)
    }

    pub fn parse(name: &str, bytes: &[u8], unknown: Unknown) -> Result<Self> {
        if bytes.len() > MAX_BYTES {
            bail!("{name}: the file is larger than {} MiB", MAX_BYTES >> 20);
        }
        let mut found = read::Findings::default();
        let config = text::decode(bytes)
            .and_then(|text| read::read(&text, unknown, &mut found))
            .unwrap_or_else(|problem| {
                found.errors.push(problem);
                Node::default()
            });
        let origin = Origin {
            name: name.to_owned(),
            lines: found.lines,
        };
        found.errors.sort_by_key(|problem| problem.line);
        origin.refuse(&found.errors)?;
        origin.refuse(&check::check(&config))?;
        Ok(Self {
            config,
            origin,
            warnings: found.warnings,
        })
    }
}

/// Returns the saved configuration, which is empty if there is no file.
pub fn load_saved() -> Result<Node> {
    let path = Path::new(DEFAULT_PATH);
    if !path.try_exists()? {
        return Ok(Node::default());
    }
    match Document::load(path, Unknown::Refuse) {
        Ok(document) => Ok(document.config),
        Err(error) => bail!("{error:#}\nmend the file, or leave it alone with --no-save"),
    }
}

pub fn save(path: &Path, config: &Node) -> Result<()> {
    storage::replace(path, &to_json(config), storage::PRIVATE)
}

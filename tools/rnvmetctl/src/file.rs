// SPDX-License-Identifier: GPL-2.0

//! nvmetcli's JSON file.

mod check;
mod json;
mod read;
#[cfg(test)]
pub mod tests;
mod text;
mod write;

pub use json::Json;
pub use read::{items, Reader};
pub use write::to_json;

use crate::{
    failure::{fail, Code},
    model::Node,
    output::{abridged, warn},
    problem::Problem,
    storage,
};
use anyhow::{Context, Result};
use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read},
    path::Path,
};

pub const DEFAULT_PATH: &str = "/etc/nvmet/config.json";

/// Enough for some 50,000 namespaces.
const MAX_BYTES: usize = 32 << 20;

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
        abridged(problems.iter().map(|problem| self.locate(problem)))
    }

    pub fn warn(&self, problems: &[Problem]) {
        warn(self.list(problems));
    }

    /// Fails if there are problems.
    pub fn refuse(&self, problems: &[Problem]) -> Result<()> {
        if !problems.is_empty() {
            fail!(InvalidFile, "{}", self.list(problems));
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct Document {
    pub config: Node,
    pub origin: Origin,
    pub warnings: Vec<Problem>,
    /// Only [`Self::salvage`] returns any. The objects that they are in must not be used.
    pub faults: Vec<Problem>,
}

/// Reads a file, or standard input for `-`.
fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut fill = |file: &mut dyn Read| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes);
    match path.to_str() {
        Some("-") => fill(&mut io::stdin()),
        _ => File::open(path).and_then(|mut file| fill(&mut file)),
    }
    .with_context(|| Code::InvalidFile.with(format!("cannot read {}", path.display())))?;
    Ok(bytes)
}

/// As [`read_bytes`], in any of the encodings that a configuration may have.
pub fn read_text(path: &Path) -> Result<String> {
    match text::decode(&read_bytes(path)?) {
        Ok(text) => Ok(text),
        Err(problem) => fail!(InvalidInput, "{}: {problem}", path.display()),
    }
}

/// Reads a file of another kind by the same rules. `read` reports the faults that it finds.
pub fn load_with<T>(path: &Path, read: fn(&mut Reader, &Json) -> T) -> Result<T> {
    parse_with(&path.to_string_lossy(), &read_bytes(path)?, read)
}

pub fn parse_with<T>(name: &str, bytes: &[u8], read: fn(&mut Reader, &Json) -> T) -> Result<T> {
    check_size(name, bytes)?;
    let (mut found, name) = (read::Findings::default(), name.to_owned());
    let origin = Origin {
        name,
        ..Origin::default()
    };
    let json = match text::decode(bytes).and_then(|text| json::parse(&text)) {
        Ok(json) => json,
        Err(problem) => fail!(InvalidFile, "{}", origin.locate(&problem)),
    };
    let value = read(&mut Reader::new(Unknown::Refuse, &mut found), &json);
    found.errors.sort_by_key(|problem| problem.line);
    origin.refuse(&found.errors).map(|()| value)
}

fn check_size(name: &str, bytes: &[u8]) -> Result<()> {
    if bytes.len() > MAX_BYTES {
        let most = MAX_BYTES >> 20;
        fail!(InvalidFile, "{name}: the file is larger than {most} MiB");
    }
    Ok(())
}

impl Document {
    /// Reads and checks a file, or standard input for `-`.
    pub fn load(path: &Path, unknown: Unknown) -> Result<Self> {
        Self::parse(&path.to_string_lossy(), &read_bytes(path)?, unknown)
    }

    pub fn load_with_faults(path: &Path, unknown: Unknown) -> Result<Self> {
        Self::salvage(&path.to_string_lossy(), &read_bytes(path)?, unknown)
    }

    pub fn parse(name: &str, bytes: &[u8], unknown: Unknown) -> Result<Self> {
        let document = Self::read(name, bytes, unknown)?;
        document.origin.refuse(&document.faults)?;
        document.origin.refuse(&check::check(&document.config))?;
        Ok(document)
    }

    /// Fails only if nothing in the file can be trusted.
    pub fn salvage(name: &str, bytes: &[u8], unknown: Unknown) -> Result<Self> {
        let mut document = Self::read(name, bytes, unknown)?;
        document.faults.extend(check::check(&document.config));
        Ok(document)
    }

    fn read(name: &str, bytes: &[u8], unknown: Unknown) -> Result<Self> {
        check_size(name, bytes)?;
        let mut found = read::Findings::default();
        let config = text::decode(bytes).and_then(|text| read::read(&text, unknown, &mut found));
        let origin = Origin {
            name: name.to_owned(),
            lines: found.lines,
        };
        found.errors.sort_by_key(|problem| problem.line);
        match config {
            Ok(config) => Ok(Self {
                config,
                origin,
                warnings: found.warnings,
                faults: found.errors,
            }),
            Err(problem) => fail!(InvalidFile, "{}", origin.locate(&problem)),
        }
    }
}

pub fn save(path: &Path, config: &Node) -> Result<()> {
    storage::replace(path, to_json(config), storage::PRIVATE)
}

// SPDX-License-Identifier: GPL-2.0

//! Earlier versions of the saved files, in numbered directories.

use crate::{
    file::DEFAULT_PATH,
    keys,
    storage::{self, PRIVATE},
};
use anyhow::Result;
use std::{
    fs, io,
    path::{Path, PathBuf},
};

pub const DIRECTORY: &str = "/etc/nvmet/history";

/// How many of those without [`LASTING`] stay.
const VERSIONS: usize = 20;

/// Ends the name of a version that may hold the only copy of a secret. It is never removed.
const LASTING: &str = "-secrets";

/// Copies the files before they change. Returns where to, unless there are none.
pub fn keep(lasting: bool) -> Result<Option<PathBuf>> {
    let files = [DEFAULT_PATH, keys::PATH].map(Path::new);
    keep_in(Path::new(DIRECTORY), &files, lasting)
}

fn keep_in(history: &Path, files: &[&Path], lasting: bool) -> Result<Option<PathBuf>> {
    let mut versions = versions(history);
    let number = versions.last().map_or(0, |(number, _)| *number) + 1;
    let suffix = if lasting { LASTING } else { "" };
    let version = history.join(format!("{number}{suffix}"));
    for file in files {
        match fs::read(file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            bytes => {
                let copy = version.join(file.file_name().unwrap_or_default());
                storage::replace(&copy, bytes?, PRIVATE)?;
            }
        }
    }
    versions.retain(|(_, path)| !path.to_string_lossy().ends_with(LASTING));
    for (_, path) in versions.iter().rev().skip(VERSIONS - 1) {
        fs::remove_dir_all(path)?;
    }
    Ok(version.exists().then_some(version))
}

/// The oldest comes first.
fn versions(history: &Path) -> Vec<(u64, PathBuf)> {
    let entries = fs::read_dir(history).into_iter().flatten().flatten();
    let numbered = entries.filter_map(|entry| {
        let name = entry.file_name().into_string().ok()?;
        Some((name.trim_end_matches(LASTING).parse().ok()?, entry.path()))
    });
    let mut versions: Vec<_> = numbered.collect();
    versions.sort();
    versions
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_versions_go_unless_they_are_to_last() {
        let root = std::env::temp_dir().join(format!("rnvmetctl-history-{}", std::process::id()));
        let (history, file) = (root.join("history"), root.join("file"));
        assert_eq!(keep_in(&history, &[&file], false).unwrap(), None);
        fs::create_dir_all(&root).unwrap();
        for number in 1..=30 {
            fs::write(&file, number.to_string()).unwrap();
            keep_in(&history, &[&file], number == 2).unwrap();
        }
        let kept = versions(&history).into_iter();
        let kept = kept.map(|(_, path)| fs::read_to_string(path.join("file")).unwrap());
        let expected = [2].into_iter().chain(11..=30).map(|n| n.to_string());
        assert_eq!(Vec::from_iter(kept), Vec::from_iter(expected));
        fs::remove_dir_all(root).unwrap();
    }
}

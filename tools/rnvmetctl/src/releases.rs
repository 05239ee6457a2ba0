// SPDX-License-Identifier: GPL-2.0

//! For tests: what the releases in `tools/testing/releases` wrote and offered.

use crate::{file, model::Node};
use serde_json::Value;
use std::{collections::BTreeSet, fs, path::PathBuf};

const RELEASES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../testing/releases");

pub struct Release(PathBuf);

pub fn all() -> Vec<Release> {
    let entries = fs::read_dir(RELEASES).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    let releases: Vec<_> = paths.filter(|path| path.is_dir()).map(Release).collect();
    assert!(!releases.is_empty());
    releases
}

impl Release {
    pub fn read(&self, name: &str) -> String {
        let text = fs::read_to_string(self.0.join(name)).unwrap();
        assert!(!text.is_empty(), "{name}");
        text
    }

    pub fn config(&self) -> Node {
        file::tests::config(self.read("config.json"))
    }

    /// Each line of the list `name` must be among those of `now`, which may have more.
    pub fn assert_kept(&self, name: &str, now: impl IntoIterator<Item = String>) {
        self.assert_among(name, self.read(name).lines().map(String::from), now);
    }

    /// Each value of the JSON file `name` must be in `now`, at the same place. An empty text
    /// says no more than a missing one.
    pub fn assert_json_kept(&self, name: &str, now: &str) {
        let values = |text: &str| {
            let json = serde_json::from_str(text).unwrap();
            let members = members(&json, |index| format!("[{index}]")).into_iter();
            let leaves = members.filter(|(_, v)| !v.is_object() && !v.is_array() && *v != "");
            let lines = leaves.map(|(path, value)| format!("{path} {value}"));
            lines.collect::<Vec<_>>()
        };
        self.assert_among(name, values(&self.read(name)), values(now));
    }

    fn assert_among(
        &self,
        name: &str,
        then: impl IntoIterator<Item = String>,
        now: impl IntoIterator<Item = String>,
    ) {
        let now = BTreeSet::from_iter(now);
        let gone = Vec::from_iter(then.into_iter().filter(|line| !now.contains(line)));
        assert!(
            gone.is_empty(),
            "gone of {:?}: {gone:#?}",
            self.0.join(name)
        );
    }
}

/// Returns everything within `value`, each with its path. `element` names those of an array.
pub fn members(value: &Value, element: fn(usize) -> String) -> Vec<(String, &Value)> {
    let children: Vec<_> = match value {
        Value::Object(map) => map.iter().map(|(key, v)| (format!(".{key}"), v)).collect(),
        Value::Array(list) => (0..).map(element).zip(list).collect(),
        _ => Vec::new(),
    };
    let mut found = Vec::new();
    for (path, child) in children {
        let below = members(child, element).into_iter();
        found.extend(below.map(|(rest, value)| (format!("{path}{rest}"), value)));
        found.push((path, child));
    }
    found
}

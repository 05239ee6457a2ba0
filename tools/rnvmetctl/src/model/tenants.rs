// SPDX-License-Identifier: GPL-2.0

//! What the attributes that list hosts mean.

use super::Node;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};

fn words(list: &str) -> impl Iterator<Item = &str> {
    list.split_whitespace().filter(|word| *word != "-")
}

fn list(words: impl Iterator<Item = String>) -> String {
    let list = words.reduce(|all, word| all + " " + &word);
    list.unwrap_or("-".into())
}

/// The hosts that see a namespace, or `None` if all of the subsystem's do.
#[derive(Clone, PartialEq, Serialize)]
pub struct Mask(pub Option<BTreeSet<String>>);

impl Mask {
    pub fn of(namespace: &Node) -> Self {
        Self::parse(namespace.get("device_hosts"))
    }

    pub fn parse(text: &str) -> Self {
        Self((!matches!(text, "" | "*")).then(|| words(text).map(String::from).collect()))
    }

    pub fn hosts(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flatten().map(String::as_str)
    }

    pub fn shows(&self, host: &str) -> bool {
        self.0.as_ref().is_none_or(|hosts| hosts.contains(host))
    }

    pub fn text(&self) -> String {
        (self.0.as_ref()).map_or("*".into(), |hosts| list(hosts.iter().cloned()))
    }

    /// Leaves the attribute as it is if it means the same.
    pub fn store(&self, namespace: &mut Node) {
        if Self::of(namespace) != *self {
            namespace.set("device_hosts", self.text());
        }
    }

    /// Changes the list of `namespace`, if it has one.
    pub fn edit(namespace: &mut Node, change: impl FnOnce(&mut BTreeSet<String>)) {
        if let Self(Some(mut hosts)) = Self::of(namespace) {
            change(&mut hosts);
            Self(Some(hosts)).store(namespace);
        }
    }
}

/// Per second. 0 is no limit.
#[derive(Clone, Copy, Default, PartialEq, Serialize)]
pub struct Limit {
    pub iops: u64,
    pub bandwidth: u64,
}

impl Limit {
    pub fn of_namespace(namespace: &Node) -> Self {
        let rate = |name| namespace.get(name).parse().unwrap_or(0);
        Self {
            iops: rate("device_iops_limit"),
            bandwidth: rate("device_bps_limit"),
        }
    }

    pub fn store_in_namespace(self, namespace: &mut Node) {
        let old = Self::of_namespace(namespace);
        if self.iops != old.iops {
            namespace.set("device_iops_limit", self.iops);
        }
        if self.bandwidth != old.bandwidth {
            namespace.set("device_bps_limit", self.bandwidth);
        }
    }

    pub fn of_hosts(subsystem: &Node) -> BTreeMap<String, Self> {
        let limits = words(subsystem.get("attr_host_limits")).filter_map(|word| {
            let (host, _) = word.rsplit_once('=')?;
            let (_, iops, bandwidth) = nvme_proto::setting::host_limit(word.as_bytes())?;
            Some((host.to_owned(), Self { iops, bandwidth }))
        });
        limits.collect()
    }

    pub fn of_host(subsystem: &Node, host: &str) -> Self {
        Self::of_hosts(subsystem).remove(host).unwrap_or_default()
    }

    /// Leaves the words of the other hosts as they are.
    pub fn store_for_host(self, subsystem: &mut Node, host: &str) {
        if self == Self::of_host(subsystem, host) {
            return;
        }
        let is_other = |word: &&str| word.rsplit_once('=').is_none_or(|(name, _)| name != host);
        let others = words(subsystem.get("attr_host_limits")).filter(is_other);
        let own = format!("{host}={}/{}", self.iops, self.bandwidth);
        let own = (self != Self::default()).then_some(own);
        subsystem.set(
            "attr_host_limits",
            list(others.map(String::from).chain(own)),
        );
    }
}

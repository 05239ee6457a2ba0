// SPDX-License-Identifier: GPL-2.0

//! How the server, and each of its namespaces, stands with its cluster.

use super::absolute;
use crate::{
    device::entries,
    model::{join, Node, Place},
    output::plain,
};
use serde::Serialize;
use std::{collections::BTreeMap, fs, path::Path, process::Command};

/// It is part of the JSON.
#[derive(Clone, Serialize)]
pub struct Membership {
    pub state: String,
    pub cause: String,
    /// This server's ID, while the lock manager runs.
    pub node: Option<u32>,
    /// As of the last update that this server has had.
    pub members: Vec<u32>,
    pub sequence: u64,
    /// On how many of the 64 stripes it may write, and do Compare and Write, without asking.
    pub writable_stripes: u32,
    pub exclusive_stripes: u32,
}

impl Membership {
    /// Returns `None` for a namespace that is disabled, or this server's alone.
    pub fn read(place: &Place) -> Option<Self> {
        let text = fs::read_to_string(absolute(&join(&place.path(), "cluster"))).ok()?;
        let lines: BTreeMap<_, _> = text.lines().filter_map(|l| l.split_once(' ')).collect();
        let get = |name| lines.get(name).copied().unwrap_or_default();
        let count = |name| u64::from_str_radix(get(name).trim_start_matches("0x"), 16);
        Some(Self {
            state: plain(lines.get("state")?),
            cause: plain(get("cause")),
            node: get("node").parse().ok(),
            members: get("members").split(' ').flat_map(str::parse).collect(),
            sequence: get("sequence").parse().ok()?,
            writable_stripes: count("writable_stripes").ok()?.count_ones(),
            exclusive_stripes: count("exclusive_stripes").ok()?.count_ones(),
        })
    }

    pub fn is_serving(&self) -> bool {
        self.state == "serving"
    }

    pub fn member_list(&self) -> String {
        Vec::from_iter(self.members.iter().map(u32::to_string)).join(" ")
    }

    pub fn describe(&self, place: &Place) -> String {
        format!(
            "{place} is inaccessible through this server: {}",
            self.cause
        )
    }
}

pub fn read_all(live: &Node) -> BTreeMap<Place, Membership> {
    let shared = |place: &Place| live.children[&place.subsystem].is_on("attr_cluster");
    let places = live.namespaces().map(|(place, _)| place).filter(shared);
    places
        .filter_map(|place| Membership::read(&place).map(|own| (place, own)))
        .collect()
}

/// Returns the ID that `dlm_controld` has told the kernel, if it runs.
pub fn own_node_id() -> Option<u32> {
    let mut nodes = entries("/sys/kernel/config/dlm/cluster/comms");
    let own =
        nodes.find(|at| fs::read_to_string(at.join("local")).is_ok_and(|t| t.trim() == "1"))?;
    own.file_name()?.to_str()?.parse().ok()
}

/// Without corosync's tool it cannot tell, and leaves it to the target.
pub fn has_lockspace_or_quorum() -> bool {
    let ask = || Command::new("corosync-quorumtool").arg("-s").output();
    Path::new("/sys/kernel/dlm/rnvmet").exists() || ask().map_or(true, |a| a.status.success())
}

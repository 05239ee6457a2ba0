// SPDX-License-Identifier: GPL-2.0

//! What kind of RDMA there is at an address.

use crate::device::entries;
use std::{collections::BTreeSet, fs, net::IpAddr, path::Path};

fn read(path: &Path) -> String {
    fs::read_to_string(path)
        .unwrap_or_default()
        .trim()
        .to_owned()
}

/// Returns the words that mDNS has for the adapters at `address`. InfiniBand has none of its own,
/// and a host connects over it as it does over RoCE.
pub fn protocols(address: IpAddr) -> Vec<&'static str> {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    let interfaces = Vec::from_iter(
        interfaces
            .filter(|each| each.ip() == address)
            .map(|each| each.name),
    );
    let adapters = entries("/sys/class/infiniband").map(|adapter| {
        let ports = entries(adapter.join("ports"));
        let mut links = ports.flat_map(|port| entries(port.join("gid_attrs/ndevs")));
        let is_iwarp = read(&adapter.join("node_type")).ends_with("RNIC");
        (
            if is_iwarp { "iwarp" } else { "roce" },
            links.any(|link| interfaces.contains(&read(&link))),
        )
    });
    // Not every adapter names its interface, and a wildcard is on all.
    let adapters = Vec::from_iter(adapters);
    let is_known = adapters.iter().any(|(_, has_address)| *has_address);
    let chosen = adapters
        .into_iter()
        .filter(|(_, has_address)| *has_address || !is_known);
    Vec::from_iter(BTreeSet::from_iter(chosen.map(|(protocol, _)| protocol)))
}

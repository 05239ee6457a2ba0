// SPDX-License-Identifier: GPL-2.0

//! `export --cluster`: one command, which every server takes its own part of.

use crate::{
    cli::{Export, Transport},
    device::Device,
    failure::fail,
    model::{port, Id, Kind, Node, Place},
    output::{note, warn},
    prerequisites,
    session::Configs,
    target::cluster::{self, Membership},
};
use anyhow::Result;

/// How the referrals to the other servers start their names.
const REFERRAL: &str = "cluster-";
/// The identifiers of controllers are dealt out evenly to node IDs up to this.
const MAX_NODE_ID: u16 = 64;
const IDS_OF_A_NODE: u16 = 0xffef / MAX_NODE_ID;

pub struct Server {
    node_id: u16,
    /// What every server knows the disk by.
    pub disk: String,
    /// The addresses on the command line that this machine lacks.
    others: Vec<String>,
}

impl Server {
    /// Leaves `options` with what is for this server.
    pub fn prepare(device: &Device, options: &mut Export) -> Result<Self> {
        let path = &device.path;
        if !device.storage.is_device() {
            fail!(
                InvalidInput,
                "{path} is a file, and a cluster shares a block device"
            );
        }
        let given = options.uuid.map(|uuid| uuid.to_string());
        let Some(disk) = given.or_else(|| device.storage.world_wide_name()) else {
            fail!(
                InvalidInput,
                "{path} has no identifier that other servers would see too; give all the same --uuid"
            );
        };
        let Some(node_id) = cluster::own_node_id() else {
            fail!(
                NotFound,
                "this server is in no cluster; start corosync and dlm first"
            );
        };
        if !(1..=MAX_NODE_ID.into()).contains(&node_id) {
            fail!(
                Unsupported,
                "this is node {node_id}, and node IDs go up to {MAX_NODE_ID}"
            );
        }
        let transport = options.transport;
        let (others, own) = (options.addresses.iter().cloned())
            .partition::<Vec<_>, _>(|address| is_foreign(address, transport));
        if own.is_empty() && !others.is_empty() {
            fail!(NotFound, "none of the addresses is this machine's");
        }
        options.addresses = own;
        options.reservations |= options.state_file.is_none();
        Ok(Self {
            node_id: node_id as u16,
            disk,
            others,
        })
    }

    pub(super) fn configure(&self, subsystem: &mut Node) {
        subsystem.set("attr_cluster", 1);
        subsystem.set("attr_cntlid_min", (self.node_id - 1) * IDS_OF_A_NODE + 1);
        subsystem.set("attr_cntlid_max", self.node_id * IDS_OF_A_NODE);
    }

    /// Makes the ports send a host that asks for the discovery log on to the other servers.
    pub(super) fn refer(&self, configs: &mut Configs, nqn: &str, options: &Export) {
        let transport = options.transport.name();
        for root in configs.both_mut() {
            let ports = root.linking(Kind::Port, nqn);
            let ports = ports.filter(|(_, node)| node.get("addr_trtype") == transport);
            for id in Vec::from_iter(ports.map(|(id, _)| id.clone())) {
                let node = root.entry(&id);
                for address in &self.others {
                    let referral = referral(node, address);
                    let name = Id::new(Kind::Referral, format!("{REFERRAL}{address}"));
                    node.children.entry(name).or_insert(referral);
                }
            }
        }
    }

    /// Returns the other servers' addresses, each with a port that it is like.
    pub(super) fn other_paths(&self, own: &[(Id, Option<String>)]) -> Vec<(Id, Option<String>)> {
        let like = |address: &String| Some((own.first()?.0.clone(), Some(address.clone())));
        self.others.iter().filter_map(like).collect()
    }
}

fn is_foreign(address: &str, transport: Transport) -> bool {
    let mut node = Node::default();
    node.set("addr_trtype", transport.name());
    node.set("addr_traddr", address);
    prerequisites::missing_address(&node).is_some()
}

fn referral(like: &Node, address: &str) -> Node {
    let mut node = Node::default();
    node.set("addr_trtype", like.get("addr_trtype"));
    node.set(
        "addr_adrfam",
        port::parse_ip(address).map_or("", port::family),
    );
    node.set("addr_traddr", address);
    node.set("addr_trsvcid", port::service(like));
    if port::requires_tls(like) {
        node.set("addr_tsas", "tls1.3");
        node.set("addr_treq", "required");
    }
    node.set("enable", 1);
    node
}

/// Tells whether a child of a port is one that [`Server::refer`] has made.
pub fn is_referral(id: &Id) -> bool {
    id.kind == Kind::Referral && id.name.starts_with(REFERRAL)
}

/// A server that takes itself for the first, and is not, has been given another disk or name.
pub(super) fn remark(place: &Place) {
    match Membership::read(place) {
        Some(own) if !own.is_serving() => warn(own.describe(place)),
        Some(own) if own.members.len() < 2 => note("no other server exports it yet"),
        Some(own) => note(format!("its servers are the nodes {}", own.member_list())),
        None => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::export::identity::Identities;

    #[test]
    fn the_ranges_of_nodes_follow_each_other_and_are_valid() {
        let mut end = 0;
        for node_id in 1..=MAX_NODE_ID {
            let (disk, others, mut node) = Default::default();
            Server {
                node_id,
                disk,
                others,
            }
            .configure(&mut node);
            assert_eq!(node.get("attr_cntlid_min"), (end + 1).to_string());
            end = node.get("attr_cntlid_max").parse::<u32>().unwrap();
        }
        assert_eq!(end, 65_472);
    }

    #[test]
    fn the_identity_comes_from_the_disk_and_not_from_its_path() {
        let of = |disk, path| {
            let identities = Identities::of_cluster(disk);
            let nqn = identities.nqn(path);
            (identities.uuid(&nqn, path), identities.serial(&nqn), nqn)
        };
        assert_eq!(of("naa.1", "/dev/sda"), of("naa.1", "/dev/sdb"));
        assert_ne!(of("naa.1", "/dev/sda").0, of("naa.2", "/dev/sda").0);
    }
}

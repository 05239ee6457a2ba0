// SPDX-License-Identifier: GPL-2.0

//! `status`. The structures here are its JSON: fields may be added, and none may change.

mod text;

use super::Snapshot;
use crate::{
    keys::TlsKeys,
    model::{
        port,
        tenants::{Limit, Mask},
        value::NO_PATH,
        Id, Kind, Node, Place,
    },
    output::{plain, print},
    reservations::{Registrant, State},
    target::{self, backend, cluster::Membership, controllers::Controller},
};
use anyhow::Result;
use serde::Serialize;
use std::collections::BTreeSet;

#[derive(Serialize)]
pub(super) struct Status<'a> {
    target: &'static str,
    ports: Vec<Port>,
    subsystems: Vec<Subsystem>,
    controllers: Option<&'a [Controller]>,
    left_out: serde_json::Value,
    differences: Option<Vec<String>>,
    #[serde(skip)]
    problems: Vec<String>,
}

#[derive(Serialize)]
struct Port {
    id: Option<u32>,
    transport: String,
    address: String,
    service: String,
    tls: &'static str,
    listening: bool,
    drained: bool,
    protection: bool,
    subsystems: BTreeSet<String>,
    ana_groups: Vec<AnaGroup>,
}

#[derive(Serialize)]
struct AnaGroup {
    id: Option<u32>,
    state: String,
}

#[derive(Serialize)]
struct Subsystem {
    nqn: String,
    serial: String,
    any_host: bool,
    allowed_hosts: Vec<String>,
    /// Those that are allowed or limited.
    hosts: Vec<Host>,
    protection: bool,
    cluster: bool,
    namespaces: Vec<Namespace>,
    passthru: Option<Passthru>,
}

#[derive(Serialize)]
struct Passthru {
    device: String,
    enabled: bool,
    clear_ids: bool,
    replaced: bool,
    closing: bool,
}

/// What takes root to know is `None` without.
#[derive(Serialize)]
struct Host {
    nqn: String,
    authentication: Option<&'static str>,
    tls_key: Option<bool>,
    /// Whether an old secret or key is still valid.
    rotating: Option<bool>,
    limit: Limit,
}

#[derive(Serialize)]
struct Namespace {
    id: Option<u32>,
    device: Option<String>,
    enabled: bool,
    read_only: bool,
    uuid: String,
    nguid: String,
    eui64: String,
    ana_group: Option<u32>,
    size: Option<u64>,
    block_size: Option<u64>,
    zone_size: Option<u64>,
    protection_type: Option<u64>,
    claimed: bool,
    replaced: bool,
    closing: bool,
    reservations: bool,
    mask: Mask,
    limit: Limit,
    cluster: Option<Cluster>,
}

#[derive(Serialize)]
struct Cluster {
    #[serde(flatten)]
    membership: Membership,
    /// The type of the reservation, if there is one. To know it takes root.
    reservation: Option<String>,
    holders: Vec<Registrant>,
}

pub fn status(json: bool) -> Result<()> {
    let snapshot = Snapshot::of_settings()?;
    let status = Status::of(&snapshot, TlsKeys::load().ok().as_ref());
    Ok(print(&match json {
        true => serde_json::to_string_pretty(&status)? + "\n",
        false => status.text(),
    })?)
}

fn each<T>(parent: &Node, kind: Kind, view: impl Fn(&Id, &Node) -> T) -> Vec<T> {
    parent.all(kind).map(|(id, node)| view(id, node)).collect()
}

impl Port {
    fn of(id: &Id, node: &Node) -> Self {
        Self {
            id: id.number,
            transport: plain(node.get("addr_trtype")),
            address: plain(node.get("addr_traddr")),
            service: plain(port::service(node)),
            tls: match (port::has_tls(node), port::requires_tls(node)) {
                (false, _) => "off",
                (true, false) => "permitted",
                (true, true) => "required",
            },
            listening: port::is_listening(node),
            drained: node.is_on("param_drained"),
            protection: node.is_on("param_pi_enable"),
            subsystems: node.links.iter().map(plain).collect(),
            ana_groups: each(node, Kind::AnaGroup, |id, group| AnaGroup {
                id: id.number,
                state: plain(port::ana_state(node, group)),
            }),
        }
    }
}

struct Viewer<'a> {
    snapshot: &'a Snapshot,
    keys: Option<&'a TlsKeys>,
    hosts_with_old_keys: BTreeSet<&'a str>,
}

impl Viewer<'_> {
    fn subsystem(&self, id: &Id, node: &Node) -> Subsystem {
        let limits = Limit::of_hosts(node);
        let hosts: BTreeSet<_> = node.links.iter().chain(limits.keys()).collect();
        let host =
            |name: &String| self.host(name, id, limits.get(name).copied().unwrap_or_default());
        Subsystem {
            nqn: plain(&id.name),
            serial: plain(node.get("attr_serial")),
            any_host: node.is_on("attr_allow_any_host"),
            allowed_hosts: node.links.iter().map(plain).collect(),
            hosts: hosts.into_iter().map(host).collect(),
            namespaces: each(node, Kind::Namespace, |nsid, node| {
                self.namespace(&Place::new(&id.name, &nsid.name), node)
            }),
            protection: node.is_on("attr_pi_enable"),
            cluster: node.is_on("attr_cluster"),
            passthru: self.passthru(&Place::of_drive(&id.name)),
        }
    }

    fn passthru(&self, place: &Place) -> Option<Passthru> {
        let node = self.snapshot.config.at(place)?;
        (!matches!(node.get("device_path"), "" | NO_PATH)).then(|| Passthru {
            device: plain(node.get("device_path")),
            enabled: node.is_on("enable"),
            clear_ids: !matches!(node.get("clear_ids"), "" | "0"),
            replaced: self.snapshot.replaced.contains(place),
            closing: (self.snapshot.backends.get(place)).is_some_and(|open| open.closing),
        })
    }

    fn host(&self, nqn: &str, subsystem: &Id, limit: Limit) -> Host {
        let (config, is_known) = (&self.snapshot.config, self.snapshot.has_hosts);
        let is_allowed = config.children[subsystem].links.contains(nqn);
        let node = config.child(Kind::Host, nqn).filter(|_| is_allowed);
        let has = |name| node.is_some_and(|node| !node.get(name).is_empty());
        Host {
            nqn: plain(nqn),
            authentication: is_known.then(|| match (has("dhchap_key"), has("dhchap_ctrl_key")) {
                (false, _) => "none",
                (true, false) => "one-way",
                (true, true) => "two-way",
            }),
            tls_key: (self.keys).map(|keys| keys.current(nqn, &subsystem.name).is_some()),
            rotating: is_known
                .then(|| has("dhchap_old_key") || self.hosts_with_old_keys.contains(nqn)),
            limit,
        }
    }

    fn namespace(&self, place: &Place, node: &Node) -> Namespace {
        let device = Some(node.get("device_path")).filter(|path| *path != NO_PATH);
        let open = self.snapshot.backends.get(place);
        Namespace {
            id: place.namespace.number,
            device: device.map(plain),
            enabled: node.is_on("enable"),
            read_only: node.is_on("device_read_only") || open.is_some_and(|open| open.read_only),
            uuid: plain(node.get("device_uuid")),
            nguid: plain(node.get("device_nguid")),
            eui64: plain(node.get("device_eui64")),
            ana_group: node.get("ana_grpid").parse().ok(),
            size: open.map(|open| open.size),
            block_size: open.map(|open| open.block_size),
            zone_size: open.and_then(|open| open.zone_size),
            protection_type: open.and_then(|open| open.protection_type),
            claimed: node.is_on("device_exclusive")
                && open.is_some_and(|open| open.storage.is_device()),
            replaced: self.snapshot.replaced.contains(place),
            closing: open.is_some_and(|open| open.closing),
            reservations: node.is_on("resv_enable"),
            mask: Mask::parse(&plain(node.get("device_hosts"))),
            limit: Limit::of_namespace(node),
            cluster: self.cluster(place),
        }
    }

    fn cluster(&self, place: &Place) -> Option<Cluster> {
        let membership = self.snapshot.clustered.get(place)?.clone();
        let state = State::read(&self.snapshot.config, place).ok().flatten();
        let (reservation, mut holders) =
            (state.map(|state| (state.r#type, state.registrants))).unwrap_or_default();
        holders.retain(|each| each.holder);
        Some(Cluster {
            membership,
            reservation,
            holders,
        })
    }
}

impl<'a> Status<'a> {
    pub(super) fn of(snapshot: &'a Snapshot, keys: Option<&TlsKeys>) -> Self {
        let old_keys = keys.map(TlsKeys::old).unwrap_or_default();
        let viewer = Viewer {
            snapshot,
            keys,
            hosts_with_old_keys: old_keys.iter().map(|key| key.host.as_str()).collect(),
        };
        let config = &snapshot.config;
        let left_out = snapshot.left_out.0.iter();
        let left_out = left_out.map(|each| format!("{} is left out: {}", each.object, each.cause));
        let replaced = snapshot.replaced.iter().filter_map(|place| {
            let path = config.at(place)?.get("device_path");
            Some(backend::describe_replacement(place, path))
        });
        let cut_off = snapshot.clustered.iter().filter(|(_, c)| !c.is_serving());
        let cut_off = cut_off.map(|(place, own)| own.describe(place));
        Self {
            target: target::name(),
            ports: each(config, Kind::Port, Port::of),
            subsystems: each(config, Kind::Subsystem, |id, node| {
                viewer.subsystem(id, node)
            }),
            controllers: snapshot.controllers.as_deref(),
            left_out: snapshot.left_out.json(),
            differences: snapshot.differences(),
            problems: left_out.chain(replaced).chain(cut_off).map(plain).collect(),
        }
    }
}

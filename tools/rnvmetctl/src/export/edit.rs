// SPDX-License-Identifier: GPL-2.0

//! What an export adds to the target's configuration, and to the saved one.

use super::{cluster, hosts, identity::Identities, passthru, ports, STATE_DIRECTORY};
use crate::{
    cli::Export,
    device::{Device, Name},
    failure::fail,
    model::{tenants::Mask, Id, Kind, Node, Place},
    output::warn,
    session::Configs,
};
use anyhow::{Context, Result};

pub struct Request<'a> {
    pub options: &'a Export,
    pub device: Device,
    /// The block size that the partition table of a file calls for.
    pub partitioned_for: Option<u32>,
    pub identities: Identities,
    pub cluster: Option<cluster::Server>,
    /// The user's own secret for the host, and perhaps one for the target.
    pub secrets: Vec<String>,
    /// Makes a secret for the host or subsystem of this name.
    pub generate: fn(&str) -> Result<String>,
}

pub struct Exported {
    pub place: Place,
    /// The target's ports. One on a wildcard may stand for an address that the user has given.
    pub ports: Vec<(Id, Option<String>)>,
}

/// Returns the lowest number that is free in each of `parents`.
pub fn free_id(kind: Kind, parents: &[&Node]) -> Result<Id> {
    let mut ids = (1..=u16::MAX).map(|number| Id::new(kind, number));
    ids.find(|id| parents.iter().all(|node| !node.children.contains_key(id)))
        .context("no identifier is free")
}

pub fn choose_subsystem(configs: &Configs, request: &Request) -> Result<Id> {
    let path = &request.device.path;
    let name = Name::new(path);
    let volumes = configs.both().into_iter().flat_map(Node::volumes);
    let holders = volumes.filter(|(_, node)| name.matches(node.get("device_path")));
    let holders: Vec<_> = holders.map(|(place, _)| place.subsystem.name).collect();
    let nqn = match (&request.options.nqn, holders.first()) {
        (Some(nqn), Some(holder)) if !holders.contains(nqn) => {
            fail!(
                Conflict,
                "{path} is exported as {holder}; unexport it first"
            )
        }
        (Some(nqn), _) | (None, Some(nqn)) => nqn.clone(),
        (None, None) => request.identities.nqn(path),
    };
    Ok(Id::new(Kind::Subsystem, nqn))
}

/// What only the saved file knows of the export, such as its identity, is kept.
pub fn add(configs: &mut Configs, id: &Id, request: &Request) -> Result<Exported> {
    let was_saved = configs.saved.children.contains_key(id);
    add_subsystem(configs, id, request)?;
    hosts::add(configs, id, request)?;
    let exported = Exported {
        place: match request.options.passthru {
            true => passthru::add(configs, id, request)?,
            false => add_namespace(configs, id, request)?,
        },
        ports: ports::add(configs, &id.name, was_saved, request.options)?,
    };
    if let Some(server) = &request.cluster {
        server.refer(configs, &id.name, request.options);
    }
    Ok(exported)
}

fn add_subsystem(Configs { live, saved }: &mut Configs, id: &Id, request: &Request) -> Result<()> {
    let (nqn, any_host) = (&id.name, request.options.any_host);
    if !live.children.contains_key(id) {
        let subsystem = saved.children.get(id).cloned().unwrap_or_else(|| {
            let mut new = Node::default();
            new.set("attr_serial", request.identities.serial(nqn));
            new.set("attr_allow_any_host", u8::from(any_host));
            if request.options.protection {
                new.set("attr_pi_enable", 1);
            }
            if let Some(server) = &request.cluster {
                server.configure(&mut new);
            }
            new
        });
        for host in subsystem.links.iter().map(|host| Id::new(Kind::Host, host)) {
            hosts::bring_up(live, saved, &host)?;
        }
        live.children.insert(id.clone(), subsystem);
    }
    let subsystem = &live.children[id];
    let recorded = saved.children.entry(id.clone()).or_insert_with(|| Node {
        attributes: subsystem.attributes.clone(),
        ..Node::default()
    });
    let is_protected = subsystem.is_on("attr_pi_enable") && recorded.is_on("attr_pi_enable");
    if request.options.protection && !is_protected {
        fail!(
            Conflict,
            "{nqn} is exported without protection information; unexport it first"
        );
    }
    let is_shared = subsystem.is_on("attr_cluster") && recorded.is_on("attr_cluster");
    if request.cluster.is_some() && !is_shared {
        fail!(Conflict, "{nqn} is this server's alone; unexport it first");
    }
    match [subsystem, recorded].map(|node| node.is_on("attr_allow_any_host")) {
        [true, _] if !any_host => fail!(Conflict, "{nqn} is open to every host; unexport it first"),
        [false, _] if any_host => {
            fail!(
                Conflict,
                "{nqn} is not open to every host; unexport it first"
            )
        }
        [now, later] if now != later => {
            fail!(
                Conflict,
                "the saved file admits other hosts to {nqn}; save or restore first"
            )
        }
        _ => Ok(()),
    }
}

fn add_namespace(configs: &mut Configs, subsystem: &Id, request: &Request) -> Result<Place> {
    let (options, path) = (request.options, &request.device.path);
    passthru::refuse_namespace(configs, subsystem)?;
    let name = Name::new(path);
    let parents = configs.both().map(|root| &root.children[subsystem]);
    let found = parents.map(|parent| {
        let mut all = parent.all(Kind::Namespace);
        all.find(|(_, node)| name.matches(node.get("device_path")))
    });
    let (id, namespace) = match (found[0].or(found[1]), options.nsid) {
        (Some((id, known)), _) => {
            check_agreement(id, known, request)?;
            (id.clone(), known.clone())
        }
        (None, _) if request.cluster.is_none() && parents[0].is_on("attr_cluster") => {
            let nqn = &subsystem.name;
            fail!(Conflict, "{nqn} is shared by a cluster; add --cluster")
        }
        (None, nsid) => {
            let id = nsid.map(|nsid| Ok(Id::new(Kind::Namespace, nsid)));
            let id = id.unwrap_or_else(|| free_id(Kind::Namespace, &parents))?;
            let new = new_namespace(&subsystem.name, request)?;
            refuse_twin(configs, &new)?;
            (id, new)
        }
    };
    let ids = found.map(|found| found.map(|(id, _)| id.clone()));
    let place = Place::new(&subsystem.name, &id.name);
    for (root, own) in configs.both_mut().into_iter().zip(ids) {
        let parent = root.entry(subsystem);
        if let (None, Some(other)) = (&own, parent.children.get(&id)) {
            fail!(Conflict, "{place} is {}", other.get("device_path"));
        }
        let node = parent.children.entry(own.unwrap_or(id.clone()));
        let node = node.or_insert_with(|| namespace.clone());
        node.set("enable", 1);
        Mask::edit(node, |mask| mask.extend(options.hosts.iter().cloned()));
    }
    Ok(place)
}

/// Returns the attributes that the options ask for.
fn chosen_settings(options: &Export) -> Result<Vec<(&'static str, String)>> {
    let state_file = options.state_file.as_ref().map(std::path::absolute);
    let state_file = state_file.transpose()?.map(|p| p.display().to_string());
    let reserves = options.reservations || state_file.is_some();
    let settings = [
        ("device_uuid", options.uuid.map(|uuid| uuid.to_string())),
        (
            "device_block_size",
            options.block_size.map(|s| s.to_string()),
        ),
        ("resv_enable", reserves.then(|| "1".into())),
        ("resv_state_file", state_file),
    ];
    let given = settings.into_iter();
    Ok(given.filter_map(|(name, v)| Some((name, v?))).collect())
}

fn new_namespace(nqn: &str, request: &Request) -> Result<Node> {
    let Request {
        options,
        device,
        identities,
        ..
    } = request;
    let mut new = Node::default();
    let uuid = options.uuid.unwrap_or(identities.uuid(nqn, &device.path));
    new.set("device_path", &device.path);
    new.set("device_uuid", uuid);
    // Two servers that are given one UUID have to agree on this too.
    new.set(
        "device_nguid",
        options.uuid.unwrap_or(identities.nguid(nqn, &device.path)),
    );
    if options.read_only {
        new.set("device_read_only", 1);
    }
    if !device.is_file() && !options.no_claim {
        new.set("device_exclusive", 1);
    }
    if options.reservations {
        new.set("resv_state_file", format!("{STATE_DIRECTORY}/{uuid}.resv"));
    }
    let block_size = options.block_size.or(request.partitioned_for);
    if let Some(size) = block_size.filter(|_| device.is_file()) {
        if let Some(needed) = request.partitioned_for.filter(|needed| *needed != size) {
            warn(format!(
                "hosts will find no partitions: they need blocks of {needed} bytes"
            ));
        }
        if !device.takes_direct_io(size) {
            warn(format!(
                "blocks of {size} bytes need the page cache on this file system"
            ));
            new.set("buffered_io", 1);
        }
        new.set("device_block_size", size);
    }
    for (name, value) in chosen_settings(options)? {
        new.set(name, value);
    }
    Ok(new)
}

fn refuse_twin(configs: &Configs, new: &Node) -> Result<()> {
    let uuid = new.get("device_uuid");
    let mut all = configs.both().into_iter().flat_map(Node::namespaces);
    match all.find(|(_, other)| other.get("device_uuid") == uuid) {
        Some((other, _)) => fail!(Conflict, "{other} has the UUID {uuid} already"),
        None => Ok(()),
    }
}

/// A namespace would have to vanish from its hosts to change any of these.
fn check_agreement(id: &Id, known: &Node, request: &Request) -> Result<()> {
    let (options, path) = (request.options, &request.device.path);
    let mut settings = chosen_settings(options)?.into_iter();
    let differing = settings.find(|(name, value)| known.get(name) != value);
    let how = match (known.is_on("device_read_only"), options.read_only) {
        (true, false) => "read-only".into(),
        (false, true) => "for writing".into(),
        _ if options.nsid.is_some_and(|nsid| id.number != Some(nsid)) => {
            format!("as namespace {}", id.name)
        }
        _ if options.no_claim && known.is_on("device_exclusive") => "with a claim".into(),
        _ => match differing {
            Some((name, _)) => format!("with \"{}\" for {name}", known.get(name)),
            None => return Ok(()),
        },
    };
    fail!(Conflict, "{path} is exported {how}; unexport it first")
}

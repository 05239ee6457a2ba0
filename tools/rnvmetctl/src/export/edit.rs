// SPDX-License-Identifier: GPL-2.0

//! What an export adds to a configuration, and what its end takes away.

use super::{
    device::{self, Device},
    identity::Identities,
};
use crate::{
    cli::{Export, Transport},
    model::{port, Id, Kind, Node},
};
use anyhow::{bail, ensure, Context, Result};

const DEFAULT_SERVICE: u16 = 4420;

pub struct Exported {
    pub subsystem: Id,
    pub namespace: Id,
    pub ports: Vec<Id>,
}

fn namespace_of<'a>(subsystem: &'a Node, path: &str) -> Option<(&'a Id, &'a Node)> {
    let mut namespaces = subsystem.all(Kind::Namespace);
    namespaces.find(|(_, namespace)| device::same(namespace.get("device_path"), path))
}

/// Returns the lowest number that is free in each of `parents`.
fn free_id(kind: Kind, parents: &[&Node]) -> Result<Id> {
    let mut ids = (1..=u16::MAX).map(|number| Id::new(kind, number));
    ids.find(|id| parents.iter().all(|node| !node.children.contains_key(id)))
        .context("no identifier is free")
}

/// Adds an export to `root`. What only `saved` knows of it, such as its identity, is kept.
pub fn add(
    root: &mut Node,
    saved: &Node,
    options: &Export,
    device: &Device,
    identities: &Identities,
) -> Result<Exported> {
    let id = choose_subsystem([root, saved], options, device, identities)?;
    let recorded = saved.children.get(&id);
    let mut subsystem = match root.children.get(&id).or(recorded) {
        Some(known) => known.clone(),
        None => {
            let mut new = Node::default();
            new.set("attr_serial", identities.serial(&id.name));
            new.set("attr_allow_any_host", u8::from(options.any_host));
            new
        }
    };
    admit(&id.name, &mut subsystem, options)?;
    let namespace = add_namespace(
        &id.name,
        &mut subsystem,
        recorded,
        options,
        device,
        identities,
    )?;
    for host in &subsystem.links {
        let host = Id::new(Kind::Host, host);
        let known = saved.children.get(&host).cloned().unwrap_or_default();
        root.children.entry(host).or_insert(known);
    }
    root.children.insert(id.clone(), subsystem);
    Ok(Exported {
        ports: add_ports(root, saved, &id.name, options)?,
        subsystem: id,
        namespace,
    })
}

fn choose_subsystem(
    roots: [&Node; 2],
    options: &Export,
    device: &Device,
    identities: &Identities,
) -> Result<Id> {
    let subsystems = roots.iter().flat_map(|root| root.all(Kind::Subsystem));
    let holders = subsystems.filter(|(_, node)| namespace_of(node, &device.path).is_some());
    let holders: Vec<_> = holders.map(|(id, _)| &id.name).collect();
    let nqn = match (&options.nqn, holders.first()) {
        (Some(nqn), Some(holder)) if !holders.contains(&nqn) => {
            bail!("{} is exported as {holder}; unexport it first", device.path)
        }
        (Some(nqn), _) | (None, Some(&nqn)) => nqn.clone(),
        (None, None) => identities.nqn(&device.path),
    };
    Ok(Id::new(Kind::Subsystem, nqn))
}

fn admit(nqn: &str, subsystem: &mut Node, options: &Export) -> Result<()> {
    match (subsystem.is_on("attr_allow_any_host"), options.any_host) {
        (true, false) => bail!("{nqn} is open to every host; unexport it first"),
        (false, true) => bail!("{nqn} is not open to every host; unexport it first"),
        _ => subsystem.links.extend(options.hosts.iter().cloned()),
    }
    Ok(())
}

fn add_namespace(
    nqn: &str,
    subsystem: &mut Node,
    recorded: Option<&Node>,
    options: &Export,
    device: &Device,
    identities: &Identities,
) -> Result<Id> {
    let remembered = recorded
        .and_then(|recorded| namespace_of(recorded, &device.path))
        .filter(|(id, _)| !subsystem.children.contains_key(id));
    let (id, mut namespace) = match namespace_of(subsystem, &device.path).or(remembered) {
        Some((id, known)) => (id.clone(), known.clone()),
        None => {
            let mut new = Node::default();
            new.set("device_path", &device.path);
            new.set("device_uuid", identities.uuid(nqn, &device.path));
            new.set("device_nguid", identities.nguid(nqn, &device.path));
            if options.read_only {
                new.set("device_read_only", 1);
            }
            let parents = [subsystem, recorded.unwrap_or(subsystem)];
            (free_id(Kind::Namespace, &parents)?, new)
        }
    };
    ensure!(
        namespace.is_on("device_read_only") == options.read_only,
        "{} is exported {}; unexport it first",
        device.path,
        if options.read_only {
            "for writing"
        } else {
            "read-only"
        }
    );
    namespace.set("enable", 1);
    subsystem.children.insert(id.clone(), namespace);
    Ok(id)
}

fn new_port(options: &Export, address: &str) -> Result<Node> {
    let mut node = Node::default();
    node.set("addr_trtype", options.transport.name());
    node.set("addr_traddr", address);
    if options.transport == Transport::Fc {
        ensure!(
            is_fc_address(address),
            "{address} is not nn-0xNODE:pn-0xPORT"
        );
        node.set("addr_adrfam", "fc");
        node.set("addr_trsvcid", "none");
        return Ok(node);
    }
    let ip = port::parse_ip(address).with_context(|| format!("{address} is not an IP address"))?;
    node.set("addr_adrfam", port::family(ip));
    node.set("addr_trsvcid", options.port.unwrap_or(DEFAULT_SERVICE));
    if options.tls {
        node.set("addr_tsas", "tls1.3");
        node.set("addr_treq", "required");
    }
    Ok(node)
}

fn is_fc_address(address: &str) -> bool {
    let is_name = |name: &str| name.len() == 16 && name.bytes().all(|b| b.is_ascii_hexdigit());
    let names = address.strip_prefix("nn-0x");
    let names = names.and_then(|names| names.split_once(":pn-0x"));
    names.is_some_and(|(node, port)| is_name(node) && is_name(port))
}

/// Returns the ports of `root` that suit an export for which no address was given.
fn usual_ports(root: &Node, nqn: &str, options: &Export) -> Vec<Node> {
    let service = options.port.unwrap_or(DEFAULT_SERVICE).to_string();
    let ports = root.all(Kind::Port).map(|(_, node)| node);
    let ports = ports.filter(|node| node.get("addr_trtype") == options.transport.name());
    let (mut own, mut others): (Vec<_>, Vec<_>) =
        ports.cloned().partition(|node| node.links.contains(nqn));
    own.retain(|node| options.port.is_none() || port::service(node) == service);
    others.retain(|node| port::is_ip(node) && port::service(node) == service);
    match own.is_empty() {
        true => others,
        false => own,
    }
}

fn port_at<'a>(root: &'a Node, address: &Node) -> Option<(&'a Id, &'a Node)> {
    let ports = root.all(Kind::Port);
    let matching = ports.filter(|(_, node)| port::same_address(node, address));
    matching.min_by_key(|(_, node)| !port::is_listening(node))
}

fn add_ports(root: &mut Node, saved: &Node, nqn: &str, options: &Export) -> Result<Vec<Id>> {
    let given = options.addresses.iter().map(|at| new_port(options, at));
    let mut addresses = given.collect::<Result<Vec<_>>>()?;
    for known in [&*root, saved] {
        if addresses.is_empty() {
            addresses = usual_ports(known, nqn, options);
        }
    }
    if addresses.is_empty() {
        ensure!(options.transport != Transport::Fc, "fc needs --address");
        addresses.push(new_port(options, "0.0.0.0")?);
    }
    let mut paths = (root.linking(Kind::Port, nqn)).chain(saved.linking(Kind::Port, nqn));
    let private = paths.next().is_some_and(|(_, first)| {
        port::requires_tls(first) && paths.all(|(_, node)| port::requires_tls(node))
    });
    drop(paths);
    ensure!(
        options.tls || !private,
        "{nqn} is exported with TLS; add --tls"
    );

    let mut ids = Vec::new();
    for address in addresses {
        let id = place_port(root, saved, address)?;
        let node = root.entry(&id);
        ensure!(
            port::requires_tls(node) == options.tls,
            "the port at {} {} TLS; choose another with --port",
            port::describe(node),
            if options.tls {
                "does not require"
            } else {
                "requires"
            }
        );
        node.links.insert(nqn.to_owned());
        ids.push(id);
    }
    ids.sort();
    ids.dedup();
    Ok(ids)
}

/// Returns the port of `root` that has the address of `node`. If there is none, it is made, after
/// that of `other` if that has one.
fn place_port(root: &mut Node, other: &Node, node: Node) -> Result<Id> {
    if let Some((id, _)) = port_at(root, &node) {
        return Ok(id.clone());
    }
    let (id, mut node) = match port_at(other, &node) {
        Some((id, known)) if !root.children.contains_key(id) => (id.clone(), known.clone()),
        Some((_, known)) => (free_id(Kind::Port, &[root, other])?, known.clone()),
        None => (free_id(Kind::Port, &[root, other])?, node),
    };
    node.links.clear();
    root.children.insert(id.clone(), node);
    Ok(id)
}

/// Gives the export's hosts the secrets for two-way authentication, unless they have theirs.
pub fn add_secrets(
    root: &mut Node,
    saved: &Node,
    options: &Export,
    exported: &Exported,
    new_secret: impl Fn(&str) -> Result<String>,
) -> Result<()> {
    for host in &options.hosts {
        let id = Id::new(Kind::Host, host);
        if !root.entry(&id).get("dhchap_key").is_empty() {
            continue;
        }
        let mut others = (root.linking(Kind::Subsystem, host))
            .chain(saved.linking(Kind::Subsystem, host))
            .filter(|(other, _)| **other != exported.subsystem);
        if let (Some((other, _)), false) = (others.next(), options.force) {
            bail!(
                "{host} reaches {} without a secret, and would need it there too; \
                 add --force if that is meant",
                other.name
            );
        }
        drop(others);
        let node = root.entry(&id);
        node.set("dhchap_key", new_secret(host)?);
        node.set("dhchap_ctrl_key", new_secret(&exported.subsystem.name)?);
        if matches!(node.get("dhchap_dhgroup"), "" | "null") {
            node.set("dhchap_dhgroup", "ffdhe2048");
        }
    }
    Ok(())
}

/// Copies an export, with its hosts and ports, from `root` to `saved`.
pub fn record(saved: &mut Node, root: &Node, exported: &Exported) -> Result<()> {
    let nqn = &exported.subsystem.name;
    let subsystem = &root.children[&exported.subsystem];
    let recorded = saved.entry(&exported.subsystem);
    recorded.attributes.extend(subsystem.attributes.clone());
    recorded.children.extend(subsystem.children.clone());
    match subsystem.is_on("attr_allow_any_host") {
        true => recorded.links.clear(),
        false => recorded.links.extend(subsystem.links.iter().cloned()),
    }
    for host in &subsystem.links {
        let host = Id::new(Kind::Host, host);
        let mut settings = root.children[&host].attributes.clone();
        // A secret that only the file has is not lost.
        settings.retain(|_, value| !value.is_empty());
        saved.entry(&host).attributes.extend(settings);
    }
    for (_, node) in root.linking(Kind::Port, nqn) {
        let id = place_port(saved, root, node.clone())?;
        let recorded = saved.entry(&id);
        ensure!(
            port::requires_tls(recorded) == port::requires_tls(node),
            "the saved port at {} differs in TLS from the target's; save or restore first",
            port::describe(node)
        );
        recorded.links.insert(nqn.clone());
    }
    Ok(())
}

/// Removes the subsystem called `name`, or else the namespaces on the device of that name, and
/// whatever was there only for them. Returns the subsystems that went.
pub fn remove(root: &mut Node, name: &str) -> Vec<String> {
    let mut gone = Vec::new();
    if root.child(Kind::Subsystem, name).is_some() {
        gone.push(name.to_owned());
    } else {
        for (id, subsystem) in &mut root.children {
            let had = subsystem.all(Kind::Namespace).count();
            subsystem.children.retain(|id, child| {
                id.kind != Kind::Namespace || !device::same(child.get("device_path"), name)
            });
            if had > 0 && subsystem.all(Kind::Namespace).count() == 0 {
                gone.push(id.name.clone());
            }
        }
    }
    for nqn in &gone {
        remove_subsystem(root, nqn);
    }
    gone
}

fn remove_subsystem(root: &mut Node, nqn: &str) {
    let subsystem = root.children.remove(&Id::new(Kind::Subsystem, nqn));
    for host in subsystem.unwrap_or_default().links {
        if root.linking(Kind::Subsystem, &host).count() == 0 {
            root.children.remove(&Id::new(Kind::Host, host));
        }
    }
    root.children.retain(|id, node| {
        let was_linked = id.kind == Kind::Port && node.links.remove(nqn);
        !was_linked || port::is_listening(node) || node.all(Kind::Referral).count() > 0
    });
}

// SPDX-License-Identifier: GPL-2.0

//! `kickstart`: asks a central discovery controller to pull the discovery log.

mod peer;
pub mod saved;

use crate::{
    cli::{Change, Kickstart},
    keys::secret,
    lock::Lock,
    model::{port, tenants::Mask, Id, Kind, Node},
    output::{note, plain},
    report::Report,
    session::Session,
    target,
};
use anyhow::{ensure, Context, Result};
use nvme_proto::nqn::Nqn;
use peer::Peer;
use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

const CENTRAL_HOSTS: &str = "discovery_central_hosts";

/// As [`nvme_proto::tcp::Crc32c`] has it.
pub fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!crc, bytes)
}

pub fn kickstart(options: &Kickstart) -> Result<Report> {
    let secret = options
        .secret_file
        .as_deref()
        .map(|path| secret::read(path, 1));
    let secret = secret.transpose()?.map(|one| one.concat());
    let root = target::read_ports()?;
    let ports = chosen_ports(&root, &options.ports);
    for &id in &options.ports {
        ensure!(
            !chosen_ports(&root, &[id]).is_empty(),
            "port {id} does not listen on TCP"
        );
    }
    let (address, dry_run) = (&options.address, options.mode.dry_run);
    let action = if options.deregister { "forget" } else { "pull" };
    let mut report = Report::default();
    // A controller that is gone for good cannot be asked to forget anything.
    if options.deregister {
        report.add(saved::remove(address, &options.ports, dry_run)?);
    }
    let outcome = (|| {
        ensure!(!ports.is_empty(), "no port listens on TCP");
        // It fails without root, which is better found out before the controller is asked.
        drop(
            (options.save || options.trust)
                .then(Lock::take)
                .transpose()?,
        );
        let offer = Offer::of(&root, &ports);
        let asked = (!dry_run).then(|| offer.send(address, options.timeout, !options.deregister));
        asked.transpose().with_context(|| address.clone())
    })();
    let controller = match outcome {
        Err(error) => return Ok(report.failed(error)),
        Ok(controller) => controller,
    };
    report.add(ports.iter().map(|node| {
        plain(format!(
            "ask {address} to {action} the log of {}",
            port::describe(node)
        ))
    }));
    if options.save {
        report.add(saved::add(address, &options.ports, dry_run)?);
    }
    let Some(nqn) = controller else {
        report.add(
            options
                .trust
                .then(|| plain(format!("add the name of {address} to {CENTRAL_HOSTS}"))),
        );
        return Ok(report);
    };
    report.text = format!("{nqn} will {action} the discovery log\n");
    report.details = serde_json::json!({"controller": nqn.to_string()});
    let is_trusted = is_central(&root, &nqn.to_string());
    if options.trust || (options.deregister && is_trusted && options.ports.is_empty()) {
        match set_trust(&nqn, options, secret.as_deref()) {
            Ok(more) => report.add(more.steps()),
            Err(error) => report.error = Some(error),
        }
    } else if !is_trusted && !options.deregister {
        note("it will see only the subsystems that admit it; --trust shows it all");
    }
    Ok(report)
}

fn central_hosts(root: &Node) -> Mask {
    Mask(Some(
        Mask::parse(root.get(CENTRAL_HOSTS)).0.unwrap_or_default(),
    ))
}

fn is_central(root: &Node, host: &str) -> bool {
    central_hosts(root).shows(host)
}

fn set_trust(nqn: &Nqn, options: &Kickstart, secret: Option<&str>) -> Result<Report> {
    // It becomes a word of a list, and the name of a directory.
    let name = nqn.to_string();
    let is_plain = name.as_bytes() == nqn.as_bytes() && !name.contains([' ', '/']);
    ensure!(nqn.is_well_formed() && is_plain, "\"{name}\" is not an NQN");
    let change = Change {
        no_save: false,
        mode: options.mode,
    };
    Session::run(change, |session| {
        let host = Id::new(Kind::Host, &name);
        session.focus(&host)?;
        // Whoever answers at the address chooses the name, and must not choose a real host's.
        let is_admitted = |root: &&Node| root.linking(Kind::Subsystem, &name).next().is_some();
        ensure!(
            secret.is_none() || !session.before.both().iter().any(is_admitted),
            "{name} is a host of a subsystem"
        );
        for root in session.wanted.both_mut() {
            let mut hosts = central_hosts(root);
            hosts.0.iter_mut().for_each(|all| match options.trust {
                true => drop(all.insert(name.clone())),
                false => drop(all.remove(&name)),
            });
            root.set(CENTRAL_HOSTS, hosts.text());
            secret.inspect(|secret| root.entry(&host).set("dhchap_key", secret));
        }
        session.commit()
    })
}

/// Returns the TCP ports that listen, among `ids` unless there are none.
fn chosen_ports<'a>(root: &'a Node, ids: &[u16]) -> Vec<&'a Node> {
    let is_chosen =
        |port: &Id| ids.is_empty() || ids.iter().any(|&id| port.number == Some(id.into()));
    let chosen = port::listening_on_tcp(root).filter(|(id, _)| is_chosen(id));
    chosen.map(|(_, node)| node).collect()
}

/// Where the log can be pulled, each with the most entries that it has there.
#[derive(Clone, Default, PartialEq)]
struct Offer(Vec<(SocketAddr, usize)>);

impl Offer {
    fn of(root: &Node, ports: &[&Node]) -> Self {
        let everywhere = root.all(Kind::Port).map(|(_, node)| node.links.len()).sum();
        let has_central = central_hosts(root).hosts().next().is_some();
        let each = ports.iter().filter_map(|node| {
            let lists_all = has_central || node.is_on("param_list_all_ports");
            let subsystems = if lists_all {
                everywhere
            } else {
                node.links.len()
            };
            let referrals = node.all(Kind::Referral).filter(|(_, r)| r.is_on("enable"));
            let address = SocketAddr::new(port::ip_address(node)?, port::number(node)?);
            // The log also has an entry for the discovery controller itself.
            Some((address, subsystems + referrals.count() + 1))
        });
        Self(each.collect())
    }

    /// Returns the name of the controller, if it agrees.
    fn send(&self, controller: &str, timeout: Duration, registers: bool) -> Result<Nqn> {
        let peer = Peer::connect(controller, timeout)?;
        let local = peer.local_address()?;
        let reachable = self
            .0
            .iter()
            .filter_map(|&(address, entries)| Some((as_seen_from(address, local)?, entries)));
        let (addresses, entries): (Vec<_>, Vec<_>) = reachable.unzip();
        ensure!(
            !addresses.is_empty(),
            "it could reach none of the TCP ports"
        );
        let entries = entries.iter().sum::<usize>().try_into().unwrap_or(u16::MAX);
        peer.request(&addresses, if registers { entries } else { 0 })
    }
}

/// Returns the address of a port for a controller that this machine reaches from `local`.
fn as_seen_from(port: SocketAddr, local: IpAddr) -> Option<SocketAddr> {
    match port.ip() {
        any if any.is_unspecified() => {
            port::covers(any, local).then_some((local, port.port()).into())
        }
        address if address.is_loopback() && !local.is_loopback() => None,
        _ => Some(port),
    }
}

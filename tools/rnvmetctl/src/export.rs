// SPDX-License-Identifier: GPL-2.0

//! `export`.

pub mod cluster;
pub mod connect;
mod edit;
mod hosts;
mod identity;
mod passthru;
mod ports;
#[cfg(test)]
mod tests;

use crate::{
    advice,
    cli::{Export, Transport},
    device::{drive, partition_table, usage::Use, Device, Name},
    failure::fail,
    keys::{keyring, secret},
    left_out::{Omission, Start},
    model::{port, Id, Kind, Node, Place, DISCOVERY_NQN},
    output::{note, warn, warn_of_each},
    plan::Step,
    prerequisites::{self, Hindrance, Object},
    report::Report,
    session::Session,
    target::{self, backend, backend::Backend, cluster::Membership},
};
use anyhow::Result;
use edit::{Exported, Request};
use identity::Identities;
use serde_json::json;
use std::{fs, path::Path};

/// Where `--reservations` keeps its files.
pub const STATE_DIRECTORY: &str = "/var/lib/nvmet";

pub fn export(options: &Export) -> Result<Report> {
    let device = Device::find(&options.device)?;
    check_kind(&device, options)?;
    let mut options = options.clone();
    let cluster = (options.cluster).then(|| cluster::Server::prepare(&device, &mut options));
    let (cluster, options) = (cluster.transpose()?, &options);
    let secrets = options.secret_file.as_deref().map(|p| secret::read(p, 2));
    let mut request = Request {
        options,
        partitioned_for: (device.is_file())
            .then(|| partition_table::block_size(&device.path))
            .flatten(),
        device,
        identities: match &cluster {
            Some(server) => Identities::of_cluster(&server.disk),
            None => Identities::of_this_machine()?,
        },
        cluster,
        secrets: secrets.transpose()?.unwrap_or_default(),
        generate: match options.change.mode.dry_run {
            true => |_| Ok(connect::UNMADE.into()),
            false => secret::generate,
        },
    };
    warn_of_each(
        options
            .hosts
            .iter()
            .filter_map(|host| advice::host_name(host)),
    );
    Session::run(options.change, |session| {
        if target::is_loaded() && target::name() == "nvmet" {
            if let Some(size) = request.partitioned_for.take().filter(|size| *size != 4096) {
                warn(format!(
                    "the partitions need blocks of {size} bytes, which nvmet cannot set"
                ));
            }
        }
        run(session, &request)
    })
}

/// Compares what the device is with what the options take it for.
fn check_kind(device: &Device, options: &Export) -> Result<()> {
    let path = &device.path;
    match (device.storage.is_drive(), options.passthru) {
        (true, false) => fail!(
            InvalidInput,
            "{path} is an NVMe controller; name one of its disks, or add --passthru"
        ),
        (false, true) => fail!(
            InvalidInput,
            "{path} is not an NVMe controller, such as /dev/nvme0"
        ),
        (true, true) if !Path::new(path).is_symlink() => warn(format!(
            "{path} may be another drive after a reboot, and udev has no name for it in {}",
            drive::LINKS
        )),
        _ => {}
    }
    if options.protection && !device.storage.is_protected() {
        fail!(
            InvalidInput,
            "{path} has no protection information with a 16-bit CRC"
        );
    }
    if options.protection && options.transport != Transport::Rdma {
        warn("Linux hosts take protection information only over rdma; give them a port without it");
    }
    Ok(())
}

fn run(session: &mut Session, request: &Request) -> Result<Report> {
    let (options, device) = (request.options, &request.device);
    refuse_if_replaced(session, device)?;
    let machine = prerequisites::survey(&session.before.live, &session.backends);
    if let Some(Use::Active(cause) | Use::Idle(cause)) = machine.use_of(device.storage) {
        fail!(InUse, "cannot export {}: {cause}", device.path);
    }
    let id = edit::choose_subsystem(&session.before, request)?;
    focus(session, &id, options)?;
    let mut exported = edit::add(&mut session.wanted, &id, request)?;
    if options.reservations && !session.is_dry_run() {
        fs::create_dir_all(STATE_DIRECTORY)?;
    }
    leave_out_the_absent(session, &mut exported, options)?;
    provide_keys(session, &exported, options)?;

    let place = &exported.place;
    let is_new = session
        .before
        .both()
        .iter()
        .all(|root| root.at(place).is_none());
    let mut report = session.commit_with(|saved| match is_new && device.is_file() {
        true => record_block_size(saved, place),
        false => Ok(()),
    })?;
    if !session.is_dry_run() {
        note(format!("{} is {place}", device.path));
    }
    remark(session, &exported, options);
    if let Some(server) = &request.cluster {
        cluster::remark(place);
        let ports = server.other_paths(&exported.ports);
        exported.ports.extend(ports);
    }
    let access = connect::Access::of(
        &session.wanted.live,
        &exported,
        &options.hosts,
        &session.keys,
    );
    report.text = access.lines("");
    report.details = details(&session.wanted.live, place, &access);
    Ok(report)
}

/// Neither the path nor the disk may be part of an export that has since lost the other.
fn refuse_if_replaced(session: &Session, device: &Device) -> Result<()> {
    let name = Name::new(&device.path);
    for (place, open) in &session.backends {
        let namespace = session.before.live.at(place);
        let path = namespace.map_or("", |node| node.get("device_path"));
        let is_open = open.storage == device.storage;
        if is_open != name.matches(path) {
            let (given, cause) = (&device.path, backend::describe_replacement(place, path));
            fail!(Replaced, "cannot export {given}: {cause}");
        }
        if is_open && open.closing {
            fail!(
                InUse,
                "{place} is being removed, and waits for {}",
                device.path
            );
        }
    }
    Ok(())
}

fn focus(session: &mut Session, subsystem: &Id, options: &Export) -> Result<()> {
    session.focus(subsystem)?;
    let known = session
        .before
        .both()
        .map(|root| root.children.get(subsystem));
    let hosts = known.into_iter().flatten().flat_map(|node| &node.links);
    let hosts = hosts.chain(&options.hosts).map(|h| Id::new(Kind::Host, h));
    (hosts.collect::<Vec<_>>().iter()).try_for_each(|host| session.focus(host))
}

/// What the user has not named must not fail the export. It is saved, and starts when it can.
fn leave_out_the_absent(
    session: &mut Session,
    exported: &mut Exported,
    options: &Export,
) -> Result<()> {
    let (live, nqn) = (&mut session.wanted.live, &exported.place.subsystem.name);
    let is_named = !options.addresses.is_empty();
    for (id, _) in exported.ports.iter().filter(|_| !is_named) {
        let node = live.entry(id);
        // It has failed to start before, perhaps for want of an adapter.
        if session.left_out.waiting_for(id).is_some() && node.links.len() == 1 {
            warn(format!(
                "the port at {} has not started yet",
                port::describe(node)
            ));
            let start = Start::port(id, node, node.links.clone());
            node.links.clear();
            session.left_out.add(Omission {
                object: id.under(""),
                cause: String::new(),
                awaited: true,
                start: Some(start),
            });
        }
    }
    for obstacle in prerequisites::find(&session.before.live, live, &session.backends) {
        let is_essential = match &obstacle.object {
            Object::Namespace(place) => *place == exported.place,
            Object::Port(_) => is_named,
        };
        let is_ours_to_make = options.reservations
            && options.state_file.is_none()
            && obstacle.problem.key.ends_with("resv_state_file");
        if is_ours_to_make && options.change.mode.dry_run {
            continue;
        } else if obstacle.hindrance == Hindrance::Risky {
            warn(&obstacle.problem);
        } else if is_essential {
            return Err(obstacle.code().with(&obstacle.problem.cause).into());
        } else {
            let (omission, problem) = obstacle.leave_out(live);
            session.left_out.add(omission);
            warn(problem);
        }
    }
    exported
        .ports
        .retain(|(id, _)| live.entry(id).links.contains(nqn));
    if exported.ports.is_empty() {
        fail!(
            NotFound,
            "none of its addresses is there; give one with --address"
        );
    }
    Ok(())
}

fn provide_keys(session: &mut Session, exported: &Exported, options: &Export) -> Result<()> {
    let (live, dry_run) = (&session.wanted.live, session.is_dry_run());
    if !(exported.ports.iter()).any(|(id, _)| port::requires_tls(&live.children[id])) {
        return Ok(());
    }
    for host in &options.hosts {
        for subsystem in [&exported.place.subsystem.name, DISCOVERY_NQN] {
            if session.keys.current(host, subsystem).is_none() {
                session.keys.add(host, subsystem, dry_run)?;
            }
        }
    }
    if !keyring::tlshd_runs() {
        warn("TLS needs tlshd, of ktls-utils, which is not running");
    }
    match dry_run {
        true => Ok(()),
        false => session.keys.install(live),
    }
}

/// The target's choice depends on the file system, and the file may be moved to another.
fn record_block_size(saved: &mut Node, place: &Place) -> Result<()> {
    let Some(Backend { block_size, .. }) = Backend::read(place) else {
        return Ok(());
    };
    target::perform(&Step::set(&place.path(), "device_block_size", block_size))?;
    if saved.at(place).is_some() {
        saved.entry_at(place).set("device_block_size", block_size);
    }
    Ok(())
}

fn remark(session: &Session, exported: &Exported, options: &Export) {
    let (live, id) = (&session.wanted.live, &exported.place.subsystem);
    for (_, node) in live.linking(Kind::Port, &id.name) {
        let address = port::describe(node);
        if options.tls && !port::requires_tls(node) {
            warn(format!("it is still offered without TLS, at {address}"));
        }
        if node.is_on("param_drained") {
            warn(format!("the path at {address} is drained"));
        }
    }
    for (place, open) in session
        .backends
        .iter()
        .filter(|(at, _)| at.subsystem == *id)
    {
        let path = live.at(place).map_or("", |node| node.get("device_path"));
        if open.has_left(path) {
            warn(backend::describe_replacement(place, path));
        }
    }
    warn_of_each(advice::review_subsystem(live, id, &live.children[id]));
}

fn details(live: &Node, place: &Place, access: &connect::Access) -> serde_json::Value {
    let subsystem = &live.children[&place.subsystem];
    let (namespace, open) = (&subsystem.children[&place.namespace], Backend::read(place));
    let open = open.filter(|_| !place.is_drive());
    let text = |name| Some(namespace.get(name)).filter(|text| !text.is_empty());
    json!({
        "nqn": place.subsystem.name,
        "serial": subsystem.get("attr_serial"),
        "any_host": subsystem.is_on("attr_allow_any_host"),
        "nsid": place.namespace.number,
        "uuid": text("device_uuid"),
        "nguid": text("device_nguid"),
        "device": text("device_path"),
        "size": open.map(|open| open.size),
        "block_size": open.map(|open| open.block_size),
        "read_only": open.map_or(namespace.is_on("device_read_only"), |open| open.read_only),
        "zone_size": open.and_then(|open| open.zone_size),
        "protection": subsystem.is_on("attr_pi_enable"),
        "passthru": place.is_drive(),
        "cluster": Membership::read(place),
        "addresses": access.addresses,
        "hosts": access.hosts,
        "connect": access.commands(""),
    })
}

// SPDX-License-Identifier: GPL-2.0

//! `unexport`: of a device or a subsystem, or only for some hosts or at some addresses.

use crate::{
    cli::Unexport,
    export::cluster,
    export::STATE_DIRECTORY,
    failure::fail,
    model::{
        port,
        tenants::{Limit, Mask},
        Id, Kind, Node, Place,
    },
    output::warn,
    plan::Step,
    report::Report,
    saved,
    select::{self, Selection},
    session::{Configs, Session},
    storage,
    target::{self, controllers},
};
use anyhow::Result;
use serde_json::json;
use std::{collections::BTreeSet, path::Path};

pub fn unexport(options: &Unexport) -> Result<Report> {
    Session::run(options.change, |session| {
        let selection = Selection::in_session(session, &options.target)?;
        let mut absent = Vec::new();
        if selection.is_empty() {
            absent.push(format!("{} is not exported", options.target));
        } else if options.hosts.is_empty() && options.addresses.is_empty() {
            remove(&mut session.wanted, &selection);
        } else {
            let id = selection.only_subsystem(session.before.both(), &options.target)?;
            absent.extend(remove_hosts(session, &id, &options.hosts)?);
            absent.extend(remove_paths(session, &id, options)?);
        }
        if !absent.is_empty() && !options.missing_ok && !session.is_resumed() {
            fail!(NotFound, "{}", absent.join("\n"));
        }
        remove_closed_ports(session);
        let mut report = session.commit()?;
        if !session.is_dry_run() {
            remove_state_files(session, &selection);
        }
        let subsystems = selection.subsystems().into_iter().map(|id| id.name);
        report.details = json!({"subsystems": Vec::from_iter(subsystems)});
        Ok(report)
    })
}

/// Removes what is selected, and whatever was there only for it.
pub fn remove(configs: &mut Configs, selection: &Selection) {
    let trees = configs.both_mut().into_iter();
    for (root, places) in trees.zip([&selection.live, &selection.saved]) {
        for Place {
            subsystem,
            namespace,
        } in places
        {
            let node = root.entry(subsystem);
            node.children.remove(namespace);
            if node.all(Kind::Namespace).next().is_none() && !node.has_drive() {
                remove_subsystem(root, subsystem);
            }
        }
        if let Some(id) = &selection.whole {
            remove_subsystem(root, id);
        }
    }
}

fn remove_subsystem(root: &mut Node, id: &Id) {
    let subsystem = root.children.remove(id).unwrap_or_default();
    subsystem
        .links
        .iter()
        .for_each(|host| drop_if_unused(root, host));
    let ports = root.linking(Kind::Port, &id.name).map(|(id, _)| id.clone());
    for port in Vec::from_iter(ports) {
        unlink(root, &port, &id.name);
    }
}

fn drop_if_unused(root: &mut Node, host: &str) {
    if root.linking(Kind::Subsystem, host).next().is_none() {
        root.children.remove(&Id::new(Kind::Host, host));
    }
}

fn is_unused(port: &Node) -> bool {
    let mut referrals = port.all(Kind::Referral);
    !port::is_listening(port) && referrals.all(|(id, _)| cluster::is_referral(id))
}

fn unlink(root: &mut Node, port: &Id, nqn: &str) {
    let node = root.entry(port);
    if node.links.remove(nqn) && is_unused(node) {
        root.children.remove(port);
    }
}

/// Returns a complaint for each host that was not there.
fn remove_hosts(session: &mut Session, id: &Id, hosts: &[String]) -> Result<Vec<String>> {
    let (nqn, mut absent) = (&id.name, Vec::new());
    for host in hosts {
        let mut was_allowed = false;
        for root in session.wanted.both_mut() {
            let Some(subsystem) = root.children.get_mut(id) else {
                continue;
            };
            if subsystem.is_on("attr_allow_any_host") {
                fail!(
                    Conflict,
                    "{nqn} is open to every host, so {host} would come back"
                );
            }
            Limit::default().store_for_host(subsystem, host);
            for namespace in subsystem.children.values_mut() {
                Mask::edit(namespace, |mask| mask.retain(|other| other != host));
            }
            if subsystem.links.remove(host) {
                was_allowed = true;
                drop_if_unused(root, host);
            }
        }
        let connected = controllers::of(nqn).unwrap_or_default();
        let is_there = was_allowed || connected.iter().any(|each| each.is_of(host));
        if !is_there {
            absent.push(format!("{nqn} is not exported to {host}"));
        } else if target::name() == "nvmet" {
            warn(format!(
                "nvmet cannot evict {host}, which keeps the connections that it has"
            ));
        } else if session.wanted.live.children.contains_key(id) {
            session
                .triggers
                .push(Step::set(&id.under(""), "evict_host", host));
        }
    }
    Ok(absent)
}

/// Returns a complaint for each address that was not there.
fn remove_paths(session: &mut Session, id: &Id, options: &Unexport) -> Result<Vec<String>> {
    let (nqn, mut absent) = (&id.name, Vec::new());
    for address in options.addresses() {
        let (addresses, mut was_there) = (std::slice::from_ref(&address), false);
        for root in session.wanted.both_mut() {
            for port in select::ports(root, addresses, |_, node| node.links.contains(nqn))? {
                unlink(root, &port, nqn);
                was_there = true;
            }
        }
        let is_closed = |_: &Id, node: &Node| !port::is_listening(node);
        for port in select::ports(&session.wanted.live, addresses, is_closed).unwrap_or_default() {
            let waiting = session.left_out.waiting_for(&port);
            was_there |= waiting.is_some_and(|waiting| waiting.remove(nqn));
        }
        if !was_there {
            absent.push(format!("{nqn} is not exported at {}", address.address));
        }
    }
    Ok(absent)
}

/// A port that could not start has no links in the target, so it goes when its saved twin does.
fn remove_closed_ports(session: &mut Session) {
    let Configs { live, saved } = &mut session.wanted;
    for (id, recorded) in session.before.saved.all(Kind::Port) {
        let is_twin = |node: &Node| is_unused(node) && port::same_address(node, recorded);
        if !saved.children.contains_key(id) && live.children.get(id).is_some_and(is_twin) {
            live.children.remove(id);
        }
    }
}

/// The next disk at the same path would get the same file, and with it the old reservations.
fn remove_state_files(session: &Session, selection: &Selection) {
    let file_of = |node: &Node| node.get("resv_state_file").to_owned();
    let [live, recorded] = session.before.both();
    let namespaces = (selection.live.iter().filter_map(|place| live.at(place))).chain(
        selection
            .saved
            .iter()
            .filter_map(|place| recorded.at(place)),
    );
    let mut files: BTreeSet<_> = namespaces.map(file_of).collect();
    files.retain(|file| Path::new(file).parent() == Some(Path::new(STATE_DIRECTORY)));
    // With --no-save the file may still have the namespace.
    let Some(Ok(saved)) = files.first().map(|_| saved::load()) else {
        return;
    };
    for (_, node) in session.wanted.live.namespaces().chain(saved.namespaces()) {
        files.remove(&file_of(node));
    }
    for file in files {
        if let Err(error) = storage::remove(Path::new(&file)) {
            warn(format!("cannot remove {file}: {error}"));
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! `drain` and `resume`: a path that hosts keep, and do not use.

use crate::{
    cli::{Drain, Path},
    failure::{fail, Code},
    interrupt,
    model::{join, port, Id, Kind, Node},
    monitor::counters::Counters,
    report::Report,
    select,
    session::Session,
    target::{self, controllers},
};
use anyhow::Result;
use serde_json::json;
use std::{
    thread,
    time::{Duration, Instant},
};

pub fn drain(options: &Drain) -> Result<Report> {
    let mut ports = Vec::new();
    let mut report = Session::run(options.path.change, |session| {
        ports = set_drained(session, &options.path, true)?;
        if !options.force {
            refuse_last_path(&session.before.live, &session.wanted.live, &ports)?;
        }
        commit(session, &ports)
    })?;
    if !options.path.change.mode.dry_run {
        report.error = wait_until_quiet(&ports, options.timeout).err();
    }
    Ok(report)
}

pub fn resume(options: &Path) -> Result<Report> {
    Session::run(options.change, |session| {
        let ports = set_drained(session, options, false)?;
        commit(session, &ports)
    })
}

fn commit(session: &mut Session, ports: &[Id]) -> Result<Report> {
    let ids: Vec<_> = ports.iter().map(|id| id.number).collect();
    Ok(session.commit()?.with(json!({"ports": ids})))
}

/// Returns the target's ports at the address.
fn set_drained(session: &mut Session, options: &Path, drained: bool) -> Result<Vec<Id>> {
    let (address, mut found) = (&options.address.address, Vec::new());
    for root in session.wanted.both_mut() {
        let ports = select::ports(root, std::slice::from_ref(&options.address), |_, _| true)?;
        for id in &ports {
            if root.entry(id).is_on("param_drained") != drained {
                root.entry(id).set("param_drained", u8::from(drained));
            }
        }
        found.push(ports);
    }
    match [found[0].is_empty(), found[1].is_empty()] {
        [true, true] => fail!(NotFound, "no port has the address {address}"),
        [false, true] => session.warn_of_unsaved(format!("the port at {address}")),
        _ => {}
    }
    Ok(found.swap_remove(0))
}

/// Tells whether I/O can pass through a port to the namespaces of an ANA group.
fn serves(port: &Node, group: &str) -> bool {
    let state = port
        .child(Kind::AnaGroup, group)
        .map(|g| port::ana_state(port, g));
    state.is_some_and(|state| state.ends_with("optimized"))
}

/// A host may have a path through another server, which only the user knows.
fn refuse_last_path(before: &Node, after: &Node, ports: &[Id]) -> Result<()> {
    for nqn in ports.iter().flat_map(|id| &before.children[id].links) {
        let connected = controllers::of(nqn).unwrap_or_default();
        if connected.is_empty() {
            continue;
        }
        let subsystem = target::read_object(&Id::new(Kind::Subsystem, nqn))?;
        let enabled = subsystem.own_volumes().filter(|(_, n)| n.is_on("enable"));
        // A drive is in the first group.
        let groups = enabled.map(|(_, volume)| volume.attributes.get("ana_grpid"));
        for group in groups.map(|group| group.map_or("1", String::as_str)) {
            let has_path = |root: &Node, host: &str| {
                let mut open = root.all(Kind::Port).filter(|(_, node)| serves(node, group));
                open.any(|(id, _)| connected.iter().any(|c| c.host == host && c.is_on(id)))
            };
            let mut hosts = connected.iter().map(|each| &each.host);
            if let Some(host) = hosts.find(|h| has_path(before, h) && !has_path(after, h)) {
                let address = port::describe(&before.children[&ports[0]]);
                fail!(
                    NeedsForce,
                    "{address} is the last path of host {host} to {nqn} on this server, so its I/O \
                     would stall; add --force if that is meant"
                );
            }
        }
    }
    Ok(())
}

fn in_flight(ports: &[Id]) -> u64 {
    let stats = |id: &Id| Counters::read(&target::absolute(&join(&id.under(""), "stats")));
    ports.iter().filter_map(stats).map(|s| s.in_flight).sum()
}

/// A command that was admitted just before the change shows only at the second look.
fn wait_until_quiet(ports: &[Id], patience: Duration) -> Result<()> {
    let (start, mut was_quiet) = (Instant::now(), false);
    loop {
        let busy = in_flight(ports);
        if busy == 0 && was_quiet {
            return Ok(());
        }
        let state = format!("the path is drained, but disks still have {busy} of its commands");
        if busy != 0 && start.elapsed() > patience {
            fail!(Timeout, "{state}");
        }
        interrupt::check().map_err(|error| Code::Interrupted.with(format!("{error}; {state}")))?;
        was_quiet = busy == 0;
        thread::sleep(Duration::from_millis(200));
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The devices and addresses that a configuration needs of the machine.

use crate::{
    model::{join, port, Id, Kind, Node},
    plan::{plan, Action},
    problem::Problem,
};
use std::{
    collections::HashSet,
    fs, io,
    net::UdpSocket,
    os::unix::fs::FileTypeExt,
    thread,
    time::{Duration, Instant},
};

enum Needer {
    Namespace(Id, Id),
    Port(Id),
}

/// Returns what keeps the namespaces and ports that would start from starting.
pub fn problems(live: &Node, wanted: &Node) -> Vec<Problem> {
    let missing = missing(live, wanted).into_iter();
    missing.map(|(_, problem)| problem).collect()
}

/// Returns when nothing is missing, or after `patience`.
pub fn wait(wanted: &Node, patience: Duration) {
    let start = Instant::now();
    while !missing(&Node::default(), wanted).is_empty() && start.elapsed() < patience {
        thread::sleep(Duration::from_millis(250));
    }
}

/// Turns off the namespaces and ports that cannot start, and says which.
pub fn leave_out_missing(live: &Node, wanted: &mut Node) -> Vec<Problem> {
    let missing = missing(live, wanted).into_iter();
    let left_out = missing.map(|(needer, problem)| {
        let outcome = match needer {
            Needer::Namespace(subsystem, id) => {
                wanted.entry(&subsystem).entry(&id).set("enable", 0);
                "the namespace stays disabled"
            }
            Needer::Port(id) => {
                wanted.entry(&id).links.clear();
                "the port stays closed"
            }
        };
        Problem::new(&problem.key, format!("{}; {outcome}", problem.cause))
    });
    left_out.collect()
}

fn missing(live: &Node, wanted: &Node) -> Vec<(Needer, Problem)> {
    let mut missing = missing_devices(live, wanted);
    missing.extend(missing_addresses(live, wanted));
    missing
}

fn missing_devices(live: &Node, wanted: &Node) -> Vec<(Needer, Problem)> {
    let steps = plan(live, wanted);
    let enabled: HashSet<_> = (steps.iter())
        .filter(|step| step.action == Action::Set("1".into()))
        .filter_map(|step| step.path.strip_suffix("/enable"))
        .collect();
    let mut missing = Vec::new();
    for (subsystem_id, subsystem) in wanted.all(Kind::Subsystem) {
        for (id, namespace) in subsystem.all(Kind::Namespace) {
            let path = id.under(&subsystem_id.under(""));
            if !enabled.contains(path.as_str()) {
                continue;
            }
            let device = namespace.get("device_path");
            let cause = match fs::metadata(device).map(|metadata| metadata.file_type()) {
                Ok(kind) if kind.is_file() || kind.is_block_device() => continue,
                Ok(_) => format!("{device} is neither a block device nor a regular file"),
                Err(error) => format!("{device}: {error}"),
            };
            let needer = Needer::Namespace(subsystem_id.clone(), id.clone());
            missing.push((needer, Problem::new(&join(&path, "device_path"), cause)));
        }
    }
    missing
}

fn missing_addresses(live: &Node, wanted: &Node) -> Vec<(Needer, Problem)> {
    let starting = wanted.all(Kind::Port).filter(|(id, node)| {
        let old = live.children.get(id);
        let runs =
            old.is_some_and(|old| port::is_listening(old) && old.attributes == node.attributes);
        port::is_ip(node) && port::is_listening(node) && !runs
    });
    let missing = starting.filter_map(|(id, node)| {
        let address = port::ip_address(node)?;
        let error = UdpSocket::bind((address, 0)).err()?;
        let cause = format!("{address} is not an address of this machine");
        let problem = Problem::new(&join(&id.under(""), "addr_traddr"), cause);
        (error.kind() == io::ErrorKind::AddrNotAvailable)
            .then(|| (Needer::Port(id.clone()), problem))
    });
    missing.collect()
}

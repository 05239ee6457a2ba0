// SPDX-License-Identifier: GPL-2.0

//! Settings that the target accepts, and that are most likely mistakes.

use crate::{
    keys::secret,
    model::{join, port, tenants::Mask, Id, Kind, Node},
    problem::Problem,
};
use nvme_proto::nqn::Nqn;
use std::collections::HashMap;

pub fn review(root: &Node) -> Vec<Problem> {
    let mut problems = shared_identifiers(root);
    for (id, node) in &root.children {
        match id.kind {
            Kind::Host => problems.extend(review_host(id, node)),
            Kind::Subsystem => problems.extend(review_subsystem(root, id, node)),
            _ => {}
        }
    }
    problems
}

/// Returns why `name` may not be what a host calls itself.
pub fn host_name(name: &str) -> Option<String> {
    let is_nqn = Nqn::new(name.as_bytes()).is_some_and(|nqn| nqn.is_well_formed());
    (!is_nqn).then(|| format!("\"{name}\" is not an NQN; a host has its own in /etc/nvme/hostnqn"))
}

fn review_host(id: &Id, host: &Node) -> Vec<Problem> {
    let path = id.under("");
    let names = ["dhchap_key", "dhchap_old_key", "dhchap_ctrl_key"].into_iter();
    let secrets = names.filter(|name| !host.get(name).is_empty());
    let damaged = secrets.filter_map(|name| {
        let fault = secret::fault(host.get(name))?;
        let cause = format!("the secret {fault}, so authentication with it will fail");
        Some(Problem::new(&join(&path, name), cause))
    });
    let name = host_name(&id.name).map(|cause| Problem::new(&path, cause));
    damaged.chain(name).collect()
}

pub fn review_subsystem(root: &Node, id: &Id, subsystem: &Node) -> Vec<Problem> {
    let mut problems = Vec::new();
    let is_stranger =
        |host: &str| !subsystem.is_on("attr_allow_any_host") && !subsystem.links.contains(host);
    let ports: Vec<_> = root.linking(Kind::Port, &id.name).collect();
    for (nsid, namespace) in subsystem.all(Kind::Namespace) {
        let path = nsid.under(&id.under(""));
        for host in Mask::of(namespace).hosts().filter(|host| is_stranger(host)) {
            let cause = format!("{host} is not an allowed host, so it cannot see the namespace");
            problems.push(Problem::new(&join(&path, "device_hosts"), cause));
        }
        let group = namespace.get("ana_grpid");
        let has_group = |(_, node): &(&Id, &Node)| port::has_ana_group(node, group);
        if !ports.is_empty() && !ports.iter().any(has_group) {
            let cause = format!("none of its ports has ANA group {group}, so no host can use it");
            problems.push(Problem::new(&join(&path, "ana_grpid"), cause));
        }
    }
    problems
}

/// A Linux host ignores the second of two namespaces that share one, even in another subsystem.
fn shared_identifiers(root: &Node) -> Vec<Problem> {
    let (mut problems, mut seen) = (Vec::new(), HashMap::new());
    for (place, node) in root.namespaces().filter(|(_, node)| node.is_on("enable")) {
        for name in ["device_uuid", "device_nguid", "device_eui64"] {
            if node.get(name).trim_matches(['0', '-']).is_empty() {
                continue;
            }
            if let Some(other) = seen.insert((name, node.get(name)), place.clone()) {
                let cause = format!("{other} has the same, so a host takes only one of the two");
                problems.push(Problem::new(&join(&place.path(), name), cause));
            }
        }
    }
    problems
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::file::tests::{config, edited};

    const SOUND: &str = r#"{
        "hosts": {"nqn": "nqn.2026-12.org.example:h", "dhchap": {"key": ""}},
        "subsystems": {"nqn": "s", "allowed_hosts": "nqn.2026-12.org.example:h", "namespaces": [
            {"nsid": 1, "enable": 1, "ana_grpid": 2,
             "device": {"path": "/a", "uuid": "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", "hosts": "*"}},
            {"nsid": 2, "enable": 1,
             "device": {"path": "/b", "uuid": "bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb"}}]},
        "ports": {"portid": 1, "subsystems": "s", "ana_groups": {"grpid": 2},
                  "addr": {"trtype": "tcp", "traddr": "::1"}}}"#;

    #[test]
    fn each_likely_mistake_is_named() {
        assert!(review(&config(SOUND)).is_empty());
        let (a, b) = ("a".repeat(32), "b".repeat(32));
        for (from, to, expected) in [
            (r#""key": """#, r#""key": "DHHC-1:00:abcd:""#, "cut short"),
            (r#""*""#, r#""other""#, "other is not an allowed host"),
            (r#"{"grpid": 2}"#, r#"{"grpid": 3}"#, "has ANA group 2"),
            (&b, &a, "namespace 1 of s has the same"),
            ("nqn.2026-12.org.example:h", "node1", "is not an NQN"),
        ] {
            let problems = review(&config(edited(SOUND, from, to)));
            assert!(
                matches!(&problems[..], [one] if one.cause.contains(expected)),
                "{problems:?}"
            );
        }
    }
}

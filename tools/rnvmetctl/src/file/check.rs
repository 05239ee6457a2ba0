// SPDX-License-Identifier: GPL-2.0

//! The rules that tie the parts of a configuration together. None needs the target.

use crate::{
    model::{join, port, value::NO_PATH, Kind, Node, DISCOVERY_NQN},
    problem::Problem,
};

pub fn check(root: &Node) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (id, node) in &root.children {
        let path = id.under("");
        let mut report = |key: &str, cause: String| {
            problems.push(Problem::new(&join(&path, key), cause));
        };
        if let Some((links, kind)) = id.kind.shape().links {
            for name in &node.links {
                if root.child(kind, name).is_none() {
                    let list = kind.shape().list;
                    report(&join(links, name), format!("is not among the \"{list}\""));
                }
            }
        }
        match id.kind {
            Kind::Subsystem if [DISCOVERY_NQN, root.get("discovery_nqn")].contains(&&*id.name) => {
                report("", "is the name of the discovery service".into());
            }
            Kind::Subsystem => check_subsystem(node, &mut report),
            Kind::Port => check_port(node, &mut report),
            _ => {}
        }
    }
    problems
}

fn check_subsystem(subsystem: &Node, report: &mut impl FnMut(&str, String)) {
    if subsystem.is_on("attr_allow_any_host") && !subsystem.links.is_empty() {
        let cause = "is on, but there are \"allowed_hosts\"; choose one of the two";
        report("attr_allow_any_host", cause.into());
    }
    let bound = |name| subsystem.get(name).parse::<u16>().ok();
    if let (Some(min), Some(max)) = (bound("attr_cntlid_min"), bound("attr_cntlid_max")) {
        if min > max {
            report("attr_cntlid_min", format!("is above the maximum, {max}"));
        }
    }
    if subsystem.has_drive() && subsystem.all(Kind::Namespace).next().is_some() {
        let cause = "is enabled, but there are \"namespaces\"; choose one of the two";
        report("passthru", cause.into());
    }
    for name in ["attr_pi_enable", "attr_cluster"] {
        if subsystem.has_drive() && subsystem.is_on(name) {
            report(
                name,
                "cannot apply to a drive that is passed through".into(),
            );
        }
    }
    for (id, child) in &subsystem.children {
        if subsystem.is_on("attr_cluster") && child.is_on("buffered_io") {
            let cause = "has buffered_io, which would hide the writes of the other servers";
            report(&id.under(""), cause.into());
        }
        if child.is_on("enable") && matches!(child.get("device_path"), "" | NO_PATH) {
            report(&id.under(""), "is enabled, but has no device path".into());
        }
    }
}

fn check_port(node: &Node, report: &mut impl FnMut(&str, String)) {
    if port::has_tls(node) && node.get("addr_trtype") != "tcp" {
        report("addr_tsas", "only a TCP port can have TLS".into());
    }
    if !port::is_listening(node) {
        return;
    }
    let needed: &[&str] = match node.get("addr_trtype") {
        "tcp" | "rdma" | "fc" => &["addr_traddr"],
        _ => &["addr_trtype"],
    };
    if let Some(name) = needed.iter().find(|name| node.get(name).is_empty()) {
        return report(name, "is missing, and the port has subsystems".into());
    }
    if !port::is_ip(node) || node.get("addr_adrfam") == "ib" {
        return;
    }
    let [address, family, service] =
        ["addr_traddr", "addr_adrfam", "addr_trsvcid"].map(|name| node.get(name));
    match port::ip_address(node) {
        None => report("addr_traddr", format!("\"{address}\" is not an IP address")),
        Some(ip) if !family.is_empty() && family != port::family(ip) => {
            report("addr_adrfam", format!("is {family}, but {address} is not"));
        }
        Some(_) => {}
    }
    let padded = matches!(service.as_bytes(), [b'0', b'0'..=b'9', ..]);
    if !service.is_empty() && (padded || port::number(node).is_none()) {
        report(
            "addr_trsvcid",
            format!("\"{service}\" is not a port number"),
        );
    }
}

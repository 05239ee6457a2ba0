// SPDX-License-Identifier: GPL-2.0

//! `announce`: mDNS for the discovery ports, as service files that Avahi watches.

mod rdma;

use crate::{
    cli::Mode,
    failure::fail,
    lock::Lock,
    model::{port, Id, Kind, Node, DISCOVERY_NQN},
    output::{plain, warn},
    report::Report,
    storage::{self, PUBLIC},
    target,
};
use anyhow::Result;
use std::{
    collections::BTreeMap,
    fs,
    net::IpAddr,
    path::{Path, PathBuf},
};

const SERVICES: &str = "/etc/avahi/services";
const PREFIX: &str = "rnvmetctl-port-";

/// Ports are announced while this exists.
const SWITCH: &str = "/etc/nvmet/announce";

pub fn announce(off: bool, mode: Mode) -> Result<Report> {
    let _lock = Lock::take()?;
    let mut wanted = BTreeMap::new();
    if !off {
        if !Path::new(SERVICES).is_dir() {
            fail!(Unsupported, "there is no {SERVICES}; install avahi-daemon");
        }
        wanted = services(&target::read_ports()?, rdma::protocols);
        if wanted.is_empty() {
            warn("no TCP or RDMA port listens on the network yet");
        }
    }
    let mut edits = edits(wanted)?;
    if Path::new(SWITCH).exists() == off {
        edits.push((SWITCH.into(), (!off).then(String::new)));
    }
    let mut report = Report::default();
    report.add(edits.iter().map(|(path, text)| match text {
        Some(_) => format!("write {}", path.display()),
        None => format!("remove {}", path.display()),
    }));
    if !mode.dry_run {
        apply(&edits)?;
    }
    Ok(report)
}

/// Follows a change of the configuration. The caller holds the lock.
pub fn refresh() -> Result<()> {
    match Path::new(SWITCH).exists() {
        true => apply(&edits(services(&target::read_ports()?, rdma::protocols))?),
        false => Ok(()),
    }
}

/// A file and its new contents, or `None` if it is to go.
type Edit = (PathBuf, Option<String>);

/// Touches only the files that differ, since Avahi withdraws a service whose file has changed.
fn edits(services: BTreeMap<String, String>) -> Result<Vec<Edit>> {
    let mut edits = Vec::new();
    for entry in fs::read_dir(SERVICES).into_iter().flatten() {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(PREFIX) && !services.contains_key(&name) {
            edits.push((entry.path(), None));
        }
    }
    for (name, xml) in services {
        let path = Path::new(SERVICES).join(name);
        if !fs::read(&path).is_ok_and(|present| present == xml.as_bytes()) {
            edits.push((path, Some(xml)));
        }
    }
    Ok(edits)
}

fn apply(edits: &[Edit]) -> Result<()> {
    edits.iter().try_for_each(|(path, text)| match text {
        Some(text) => storage::replace(path, text, PUBLIC),
        None => Ok(storage::remove(path)?),
    })
}

/// Returns the service files by their names.
fn services(
    root: &Node,
    rdma_protocols: fn(IpAddr) -> Vec<&'static str>,
) -> BTreeMap<String, String> {
    let nqn = match root.get("discovery_nqn") {
        "" => DISCOVERY_NQN,
        nqn => nqn,
    };
    let listening = root
        .all(Kind::Port)
        .filter(|(_, node)| port::is_listening(node));
    let files = listening.filter_map(|(id, node)| {
        let protocols = match node.get("addr_trtype") {
            "tcp" => vec!["tcp"],
            "rdma" => rdma_protocols(port::ip_address(node)?),
            _ => return None,
        };
        let name = format!("{PREFIX}{}.service", id.name);
        Some((name, service(id, node, nqn, &protocols)?))
    });
    files.collect()
}

fn service(id: &Id, node: &Node, nqn: &str, protocols: &[&str]) -> Option<String> {
    let address = port::ip_address(node).filter(|address| !address.is_loopback())?;
    let (id, family) = (&id.name, port::family(address));
    let service = port::number(node)?;
    let nqn = plain(nqn)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    let services = protocols.iter().map(|protocol| {
        let carrier = if *protocol == "roce" { "udp" } else { "tcp" };
        format!(
            r#"  <service protocol="{family}">
    <type>_nvme-disc._{carrier}</type>
    <port>{service}</port>
    <txt-record>p={protocol}</txt-record>
    <txt-record>nqn={nqn}</txt-record>
  </service>
"#
        )
    });
    let services = services.reduce(|all, one| all + &one)?;
    Some(format!(
        r#"<?xml version="1.0" standalone="no"?>
<!-- rnvmetctl writes and removes this file. -->
<service-group>
  <name replace-wildcards="yes">%h port {id}</name>
{services}</service-group>
"#
    ))
}

#[cfg(test)]
mod tests {
    use super::services;
    use crate::file::tests::config;

    #[test]
    fn only_ports_that_others_can_reach_are_announced() {
        let services = services(
            &config(
                r#"{"discovery": {"nqn": "a<b&c"}, "subsystems": [{"nqn": "s"}], "ports": [
            {"portid": 1, "addr": {"trtype": "tcp", "traddr": "::", "trsvcid": "0x1f49"},
             "subsystems": ["s"]},
            {"portid": 2, "addr": {"trtype": "tcp", "traddr": "127.0.0.1", "trsvcid": 1},
             "subsystems": ["s"]},
            {"portid": 3, "addr": {"trtype": "rdma", "traddr": "::", "trsvcid": 2},
             "subsystems": ["s"]},
            {"portid": 4, "addr": {"trtype": "tcp", "traddr": "::", "trsvcid": 3}}]}"#,
            ),
            |_| vec!["iwarp", "roce"],
        );
        assert_eq!(services.len(), 2);
        let rdma = services["rnvmetctl-port-3.service"].replace([' ', '\n'], "");
        for (carrier, protocol) in [("tcp", "iwarp"), ("udp", "roce")] {
            assert!(rdma.contains(&format!(
                "_{carrier}</type><port>2</port><txt-record>p={protocol}<"
            )));
        }
        for part in ["\"ipv6\"", "<port>8009<", ">nqn=a&lt;b&amp;c<"] {
            assert!(services["rnvmetctl-port-1.service"].contains(part));
        }
    }
}

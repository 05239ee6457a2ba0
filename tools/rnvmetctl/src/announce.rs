// SPDX-License-Identifier: GPL-2.0

//! `announce`: mDNS for the discovery ports, as service files that Avahi watches.

use crate::{
    model::{port, Id, Node, DISCOVERY_NQN},
    output::{note, plain},
    storage::{self, Lock, PUBLIC},
    target,
};
use anyhow::{ensure, Result};
use std::{collections::BTreeMap, fs, path::Path};

const SERVICES: &str = "/etc/avahi/services";
const PREFIX: &str = "rnvmetctl-port-";

/// Ports are announced while this exists.
const SWITCH: &str = "/etc/nvmet/announce";

pub fn announce(off: bool) -> Result<()> {
    let _lock = Lock::take()?;
    if off {
        publish(&BTreeMap::new())?;
        return Ok(storage::remove(Path::new(SWITCH))?);
    }
    ensure!(
        Path::new(SERVICES).is_dir(),
        "there is no {SERVICES}; install avahi-daemon"
    );
    let services = services(&target::read_public()?);
    publish(&services)?;
    if services.is_empty() {
        note("no TCP port listens on the network yet");
    }
    storage::replace(Path::new(SWITCH), "", PUBLIC)
}

/// Follows a change of the configuration. The caller holds the lock.
pub fn refresh() -> Result<()> {
    match Path::new(SWITCH).exists() {
        true => publish(&services(&target::read_public()?)),
        false => Ok(()),
    }
}

/// Touches only the files that differ, since Avahi withdraws a service whose file has changed.
fn publish(services: &BTreeMap<String, String>) -> Result<()> {
    for entry in fs::read_dir(SERVICES).into_iter().flatten() {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(PREFIX) && !services.contains_key(&name) {
            storage::remove(&entry.path())?;
        }
    }
    for (name, xml) in services {
        let path = Path::new(SERVICES).join(name);
        if !fs::read(&path).is_ok_and(|present| present == xml.as_bytes()) {
            storage::replace(&path, xml, PUBLIC)?;
        }
    }
    Ok(())
}

/// Returns the service files by their names.
fn services(root: &Node) -> BTreeMap<String, String> {
    let nqn = match root.get("discovery_nqn") {
        "" => DISCOVERY_NQN,
        nqn => nqn,
    };
    let files = port::listening_on_tcp(root).filter_map(|(id, node)| {
        let name = format!("{PREFIX}{}.service", id.name);
        Some((name, service(id, node, nqn)?))
    });
    files.collect()
}

fn service(id: &Id, node: &Node, nqn: &str) -> Option<String> {
    let address = port::ip_address(node).filter(|address| !address.is_loopback())?;
    let (id, family) = (&id.name, port::family(address));
    let service = port::number(node)?;
    let nqn = plain(nqn)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    Some(format!(
        r#"<?xml version="1.0" standalone="no"?>
<!-- rnvmetctl writes and removes this file. -->
<service-group>
  <name replace-wildcards="yes">%h port {id}</name>
  <service protocol="{family}">
    <type>_nvme-disc._tcp</type>
    <port>{service}</port>
    <txt-record>p=tcp</txt-record>
    <txt-record>nqn={nqn}</txt-record>
  </service>
</service-group>
"#
    ))
}

#[cfg(test)]
mod tests {
    use super::services;
    use crate::file::tests::config;

    #[test]
    fn only_tcp_ports_that_others_can_reach_are_announced() {
        let services = services(&config(
            r#"{"discovery": {"nqn": "a<b&c"}, "subsystems": [{"nqn": "s"}], "ports": [
            {"portid": 1, "addr": {"trtype": "tcp", "traddr": "::", "trsvcid": "0x1f49"},
             "subsystems": ["s"]},
            {"portid": 2, "addr": {"trtype": "tcp", "traddr": "127.0.0.1", "trsvcid": 1},
             "subsystems": ["s"]},
            {"portid": 3, "addr": {"trtype": "rdma", "traddr": "::", "trsvcid": 2},
             "subsystems": ["s"]},
            {"portid": 4, "addr": {"trtype": "tcp", "traddr": "::", "trsvcid": 3}}]}"#,
        ));
        assert_eq!(services.len(), 1);
        for part in ["\"ipv6\"", "<port>8009<", ">nqn=a&lt;b&amp;c<"] {
            assert!(services["rnvmetctl-port-1.service"].contains(part));
        }
    }
}

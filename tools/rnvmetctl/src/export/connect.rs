// SPDX-License-Identifier: GPL-2.0

//! What hosts need to reach a subsystem. The structures here are part of the JSON.

use super::edit::Exported;
use crate::{
    keys::TlsKeys,
    model::{port, Id, Kind, Node, DISCOVERY_NQN},
    output::shell_word,
};
use serde::Serialize;
use std::{fs, net::IpAddr};

/// Stands for a secret that a dry run has not made.
pub const UNMADE: &str = "DHHC-1:00:";

/// A cluster has to notice that a server is cut off before a host does. Otherwise the host's writes
/// through another server could overtake those that the first still has. With corosync's defaults,
/// the cluster takes nine seconds, and a Linux host five.
const FOR_A_CLUSTER: &str = " --keep-alive-tmo 15";

pub struct Access {
    nqn: String,
    is_clustered: bool,
    pub addresses: Vec<Address>,
    /// Empty if any host may connect.
    pub hosts: Vec<Host>,
}

#[derive(Serialize)]
pub struct Address {
    transport: String,
    address: String,
    /// `None` on Fibre Channel and loop.
    service: Option<String>,
    tls: bool,
}

#[derive(Default, Serialize)]
pub struct Host {
    nqn: String,
    dhchap_secret: Option<String>,
    dhchap_ctrl_secret: Option<String>,
    tls_key: Option<String>,
    discovery_tls_key: Option<String>,
}

impl Access {
    pub fn of(root: &Node, exported: &Exported, hosts: &[String], keys: &TlsKeys) -> Self {
        Self::through(
            root,
            &exported.place.subsystem.name,
            &exported.ports,
            hosts,
            keys,
        )
    }

    /// Through every port that has the subsystem.
    pub fn of_subsystem(root: &Node, nqn: &str, host: &str, keys: &TlsKeys) -> Self {
        let ports = root
            .linking(Kind::Port, nqn)
            .map(|(id, _)| (id.clone(), None));
        Self::through(root, nqn, &Vec::from_iter(ports), &[host.into()], keys)
    }

    fn through(
        root: &Node,
        nqn: &str,
        ports: &[(Id, Option<String>)],
        hosts: &[String],
        keys: &TlsKeys,
    ) -> Self {
        let address = |(id, given): &(Id, Option<String>)| Address::of(&root.children[id], given);
        Self {
            nqn: nqn.to_owned(),
            is_clustered: root
                .child(Kind::Subsystem, nqn)
                .is_some_and(|subsystem| subsystem.is_on("attr_cluster")),
            addresses: ports.iter().map(address).collect(),
            hosts: hosts
                .iter()
                .map(|host| Host::of(root, nqn, host, keys))
                .collect(),
        }
    }

    /// Returns a line of shell for each host and port. Those for discovery over TLS are comments.
    pub fn lines(&self, more_options: &str) -> String {
        let (anyone, mut text) = ([Host::default()], String::new());
        let hosts = if self.hosts.is_empty() {
            &anyone
        } else {
            &self.hosts[..]
        };
        let timeout = if self.is_clustered { FOR_A_CLUSTER } else { "" };
        let more_options = format!("{timeout}{more_options}");
        for host in hosts {
            let name = option("hostnqn", Some(&host.nqn));
            let secrets = option("dhchap-secret", host.dhchap_secret.as_ref())
                + &option("dhchap-ctrl-secret", host.dhchap_ctrl_secret.as_ref());
            for address in &self.addresses {
                let (at, nqn) = (address.options(), option("nqn", Some(&self.nqn)));
                let key = host.tls_key.as_ref().filter(|_| address.tls);
                let tls = if address.tls { " --tls" } else { "" };
                let key = option("tls-key", key);
                text += &format!("nvme connect{at}{nqn}{name}{secrets}{tls}{key}{more_options}\n");
                // Unlike "nvme connect", "nvme discover" puts no key in the keyring.
                if let Some(key) = host.discovery_tls_key.as_ref().filter(|_| address.tls) {
                    text += &format!(
                        "# nvme check-tls-key{}{name} --subsysnqn {DISCOVERY_NQN} --identity 1 \
                         --insert && nvme discover{at}{name} --tls\n",
                        option("keydata", Some(key))
                    );
                }
            }
        }
        text
    }

    /// Returns the lines that connect.
    pub fn commands(&self, more_options: &str) -> Vec<String> {
        let lines = self.lines(more_options);
        let commands = lines.lines().filter(|line| !line.starts_with('#'));
        commands.map(String::from).collect()
    }
}

fn option(name: &str, value: Option<&String>) -> String {
    let value = value.filter(|value| !value.is_empty());
    value.map_or(String::new(), |v| format!(" --{name} {}", shell_word(v)))
}

impl Host {
    fn of(root: &Node, subsystem: &str, nqn: &str, keys: &TlsKeys) -> Self {
        let secret = |name| {
            let secret = root.child(Kind::Host, nqn)?.get(name);
            (!matches!(secret, "" | UNMADE)).then(|| secret.to_owned())
        };
        let key = |subsystem| keys.configured(nqn, subsystem).map(String::from);
        Self {
            nqn: nqn.to_owned(),
            dhchap_secret: secret("dhchap_key"),
            dhchap_ctrl_secret: secret("dhchap_key").and(secret("dhchap_ctrl_key")),
            tls_key: key(subsystem),
            discovery_tls_key: key(subsystem).and(key(DISCOVERY_NQN)),
        }
    }
}

impl Address {
    fn of(node: &Node, given: &Option<String>) -> Self {
        let address = match (given, port::ip_address(node)) {
            (Some(given), _) => given.clone(),
            (None, Some(all)) if all.is_unspecified() => own_address(all).to_string(),
            (None, _) => node.get("addr_traddr").to_owned(),
        };
        Self {
            transport: node.get("addr_trtype").to_owned(),
            address,
            service: port::is_ip(node).then(|| port::service(node)),
            tls: port::requires_tls(node),
        }
    }

    fn options(&self) -> String {
        let rest = match &self.service {
            Some(service) => option("trsvcid", Some(service)),
            None if self.transport == "loop" => String::new(),
            // Only the host knows the names of its adapter.
            None => r#" --host-traddr "${HOST_TRADDR:?}""#.to_owned(),
        };
        option("transport", Some(&self.transport)) + &option("traddr", Some(&self.address)) + &rest
    }
}

/// Returns the likeliest address of this machine in the family of `wildcard`.
fn own_address(wildcard: IpAddr) -> IpAddr {
    let routes = fs::read_to_string("/proc/net/route").unwrap_or_default();
    let uplink = routes.lines().find_map(|route| {
        let (interface, rest) = route.split_once('\t')?;
        rest.starts_with("00000000").then_some(interface)
    });
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    interfaces
        .filter(|each| each.ip().is_ipv4() == wildcard.is_ipv4() && !each.is_link_local())
        .min_by_key(|each| (each.is_loopback(), Some(each.name.as_str()) != uplink))
        .map_or(wildcard, |each| each.ip())
}

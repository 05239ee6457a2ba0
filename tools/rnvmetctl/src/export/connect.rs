// SPDX-License-Identifier: GPL-2.0

//! The commands with which hosts reach an export.

use super::edit::Exported;
use crate::{
    cli::Export,
    keys::TlsKeys,
    model::{port, Kind, Node, DISCOVERY_NQN},
    output::shell_word,
};
use std::{fs, net::IpAddr};

/// Returns a line of shell for each host and port. Those for discovery over TLS are comments.
pub fn lines(root: &Node, exported: &Exported, options: &Export, keys: &TlsKeys) -> String {
    let nqn = &exported.subsystem.name;
    let hosts: Vec<_> = match options.any_host {
        true => vec![None],
        false => options.hosts.iter().map(Some).collect(),
    };
    let mut text = String::new();
    for host in hosts {
        let key = |subsystem| keys.configured(host.filter(|_| options.tls)?, subsystem);
        let tls = key(nqn).map_or(String::new(), |key| {
            format!(" --tls{}", option("tls-key", key))
        });
        let name = host.map_or(String::new(), |host| option("hostnqn", host));
        let settings = host.and_then(|host| root.child(Kind::Host, host));
        let secrets = settings.map_or(String::new(), secrets);
        for id in &exported.ports {
            let at = address(&root.children[id]);
            text += &format!(
                "nvme connect{at}{}{name}{secrets}{tls}\n",
                option("nqn", nqn)
            );
            // Unlike "nvme connect", "nvme discover" puts no key in the keyring.
            if let Some(key) = key(DISCOVERY_NQN) {
                text += &format!(
                    "# nvme check-tls-key{}{name} --subsysnqn {DISCOVERY_NQN} --identity 1 --insert \
                     && nvme discover{at}{name} --tls\n",
                    option("keydata", key)
                );
            }
        }
    }
    text
}

/// Returns nothing for an empty value.
fn option(name: &str, value: &str) -> String {
    match value {
        "" => String::new(),
        _ => format!(" --{name} {}", shell_word(value)),
    }
}

fn secrets(host: &Node) -> String {
    match host.get("dhchap_key") {
        "" => String::new(),
        key => {
            option("dhchap-secret", key)
                + &option("dhchap-ctrl-secret", host.get("dhchap_ctrl_key"))
        }
    }
}

fn address(node: &Node) -> String {
    let transport = option("transport", node.get("addr_trtype"));
    let traddr = match port::ip_address(node) {
        Some(wildcard) if wildcard.is_unspecified() => own_address(wildcard).to_string(),
        _ => node.get("addr_traddr").to_owned(),
    };
    let rest = match port::is_ip(node) {
        true => option("trsvcid", &port::service(node)),
        // Only the host knows the names of its adapter.
        false => r#" --host-traddr "${HOST_TRADDR:?}""#.to_owned(),
    };
    transport + &option("traddr", &traddr) + &rest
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

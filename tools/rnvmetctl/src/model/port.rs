// SPDX-License-Identifier: GPL-2.0

//! What the attributes of a port mean.

use super::{Id, Kind, Node};
use nvme_proto::setting;
use std::net::IpAddr;

/// Returns the IP address of a port, without its zone.
pub fn ip_address(port: &Node) -> Option<IpAddr> {
    parse_ip(port.get("addr_traddr"))
}

pub fn parse_ip(address: &str) -> Option<IpAddr> {
    match address.split_once('%') {
        Some((address, _zone)) => address.parse().ok().map(IpAddr::V6),
        None => address.parse().ok(),
    }
}

/// Returns the number on which an IP port listens.
pub fn number(port: &Node) -> Option<u16> {
    setting::port_number(port.get("addr_trsvcid").as_bytes())
}

/// Returns `addr_trsvcid` as hosts are to be told it, which is in decimal.
pub fn service(port: &Node) -> String {
    let number = number(port).filter(|_| is_ip(port));
    number.map_or_else(|| port.get("addr_trsvcid").to_owned(), |n| n.to_string())
}

pub fn family(address: IpAddr) -> &'static str {
    match address {
        IpAddr::V4(_) => "ipv4",
        IpAddr::V6(_) => "ipv6",
    }
}

pub fn is_ip(port: &Node) -> bool {
    matches!(port.get("addr_trtype"), "tcp" | "rdma")
}

pub fn has_tls(port: &Node) -> bool {
    port.get("addr_tsas") == "tls1.3"
}

pub fn requires_tls(port: &Node) -> bool {
    has_tls(port) && port.get("addr_treq") != "not required"
}

pub fn is_listening(port: &Node) -> bool {
    !port.links.is_empty()
}

/// Returns the TCP ports on which a discovery controller answers.
pub fn listening_on_tcp(root: &Node) -> impl Iterator<Item = (&Id, &Node)> {
    root.all(Kind::Port)
        .filter(|(_, port)| is_listening(port) && port.get("addr_trtype") == "tcp")
}

pub fn same_address(one: &Node, other: &Node) -> bool {
    let same = |name| one.get(name) == other.get(name);
    let same_ip = ip_address(one).is_some()
        && ip_address(one) == ip_address(other)
        && !one.get("addr_traddr").contains('%');
    let same_service = service(one) == service(other) || !is_ip(one);
    same("addr_trtype") && (same("addr_traddr") || same_ip) && same_service
}

/// Tells whether a port on `wildcard` takes the connections to `address`.
pub fn covers(wildcard: IpAddr, address: IpAddr) -> bool {
    wildcard.is_unspecified() && (wildcard.is_ipv6() || address.is_ipv4())
}

/// Tells whether two ports with different addresses cannot both listen.
pub fn overlap(one: &Node, other: &Node) -> bool {
    let addresses = ip_address(one).zip(ip_address(other));
    one.get("addr_trtype") == other.get("addr_trtype")
        && service(one) == service(other)
        && addresses.is_some_and(|(a, b)| a != b && (covers(a, b) || covers(b, a)))
}

/// Returns the state of one of its groups, as hosts see it.
pub fn ana_state<'a>(port: &Node, group: &'a Node) -> &'a str {
    match group.get("ana_state") {
        state if state != "persistent-loss" && port.is_on("param_drained") => "inaccessible",
        state => state,
    }
}

pub fn has_ana_group(port: &Node, group: &str) -> bool {
    matches!(group, "" | "1") || port.child(Kind::AnaGroup, group).is_some()
}

/// Returns such as `tcp 192.0.2.1:4420`.
pub fn describe(port: &Node) -> String {
    let [transport, address] = ["addr_trtype", "addr_traddr"].map(|name| port.get(name));
    let service = service(port);
    match (is_ip(port), address.contains(':')) {
        (true, true) => format!("{transport} [{address}]:{service}"),
        (true, false) => format!("{transport} {address}:{service}"),
        (false, _) if address.is_empty() => transport.to_owned(),
        (false, _) => format!("{transport} {address}"),
    }
}

/// Returns what the target makes of a parameter when a port of `transport` starts.
pub fn settled(transport: &str, parameter: &str, value: i64) -> i64 {
    match (transport, parameter) {
        ("fc" | "loop", "param_inline_data_size") => 0,
        ("rdma", "param_inline_data_size") => value.min(16384),
        ("rdma", "param_max_queue_size") => value.clamp(16, 256),
        (_, "param_max_queue_size") => value.clamp(16, 1024),
        _ => value,
    }
}

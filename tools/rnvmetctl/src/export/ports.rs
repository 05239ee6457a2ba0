// SPDX-License-Identifier: GPL-2.0

//! The ports of an export.

use super::edit::free_id;
use crate::{
    cli::{Export, Transport},
    failure::fail,
    model::{port, Id, Kind, Node},
    output::warn,
    session::Configs,
    target,
};
use anyhow::Result;

const DEFAULT_SERVICE: u16 = 4420;

/// Links the subsystem `nqn`, and returns the ports as [`super::edit::Exported`] has them.
pub fn add(
    configs: &mut Configs,
    nqn: &str,
    was_saved: bool,
    options: &Export,
) -> Result<Vec<(Id, Option<String>)>> {
    let paths = configs
        .both()
        .into_iter()
        .flat_map(|root| root.linking(Kind::Port, nqn));
    let protection: Vec<_> = paths.map(|(_, node)| port::requires_tls(node)).collect();
    let private = !protection.is_empty() && !protection.contains(&false);
    if private && options.transport != Transport::Tcp {
        fail!(Conflict, "{nqn} is exported with TLS, which only tcp has");
    }
    let choice = Choice {
        configs,
        nqn,
        options,
        tls: options.tls || private,
    };
    let (chosen, tls) = (choice.ports()?, choice.tls);

    let mut found = Vec::new();
    for (address, stands_for) in chosen {
        let Configs { live, saved } = configs;
        let id = place(live, saved, address)?;
        let node = live.entry(&id);
        let is_new = node.links.insert(nqn.to_owned());
        // Without --tls, a port that has the subsystem already is as the user wants it.
        if port::requires_tls(node) != tls && (is_new || tls) {
            let demand = if tls { "does not require" } else { "requires" };
            let address = port::describe(node);
            fail!(
                Conflict,
                "the port at {address} {demand} TLS; choose another with --port"
            );
        }
        if options.protection && !node.is_on("param_pi_enable") {
            let address = port::describe(node);
            fail!(
                Conflict,
                "the port at {address} carries no protection information; choose another with --port"
            );
        }
        if is_new || !was_saved || !options.addresses.is_empty() {
            record(saved, live, &id, nqn)?;
        }
        found.push((id, stands_for));
    }
    list_all_paths(&mut configs.saved, nqn);
    // nvmet has no such setting, so a repeat would never be done with it.
    if !(target::is_loaded() && target::name() == "nvmet") {
        list_all_paths(&mut configs.live, nqn);
    }
    found.sort();
    found.dedup();
    Ok(found)
}

/// Lets a host find every path of a subsystem that has several by asking at any.
fn list_all_paths(root: &mut Node, nqn: &str) {
    let ports = Vec::from_iter(root.linking(Kind::Port, nqn).map(|(id, _)| id.clone()));
    for id in ports.iter().filter(|_| ports.len() > 1) {
        root.entry(id).set("param_list_all_ports", 1);
    }
}

fn record(saved: &mut Node, live: &Node, id: &Id, nqn: &str) -> Result<()> {
    let node = &live.children[id];
    let id = place(saved, live, node.clone())?;
    let recorded = saved.entry(&id);
    let differences = [
        (
            port::requires_tls(recorded) != port::requires_tls(node),
            "TLS",
        ),
        (
            recorded.is_on("param_pi_enable") != node.is_on("param_pi_enable"),
            "protection",
        ),
    ];
    if let Some((_, what)) = differences.into_iter().find(|(differs, _)| *differs) {
        fail!(
            Conflict,
            "the saved port at {} differs in {what} from the target's; save or restore first",
            port::describe(node)
        );
    }
    recorded.links.insert(nqn.to_owned());
    Ok(())
}

struct Choice<'a> {
    configs: &'a Configs,
    nqn: &'a str,
    options: &'a Export,
    tls: bool,
}

impl Choice<'_> {
    fn ports(&self) -> Result<Vec<(Node, Option<String>)>> {
        let mut chosen = Vec::new();
        for address in &self.options.addresses {
            chosen.push(self.port_for(address, &chosen)?);
        }
        for root in self.configs.both() {
            if chosen.is_empty() {
                chosen.extend(self.usual_ports(root).into_iter().map(|node| (node, None)));
            }
        }
        if chosen.is_empty() {
            let address = match self.options.transport {
                Transport::Tcp | Transport::Rdma => "0.0.0.0",
                Transport::Fc => fail!(InvalidInput, "fc needs --address"),
                Transport::Loop => "",
            };
            chosen.push(self.port_for(address, &[])?);
        }
        Ok(chosen)
    }

    /// Returns the ports of `root` that suit an export for which no address was given.
    fn usual_ports(&self, root: &Node) -> Vec<Node> {
        let (options, ports) = (self.options, root.all(Kind::Port).map(|(_, node)| node));
        let service = options.port.unwrap_or(DEFAULT_SERVICE).to_string();
        let ports = ports.filter(|node| node.get("addr_trtype") == options.transport.name());
        let (mut own, mut others): (Vec<_>, Vec<_>) = ports
            .cloned()
            .partition(|node| node.links.contains(self.nqn));
        own.retain(|node| options.port.is_none() || port::service(node) == service);
        if self.tls && own.iter().any(port::requires_tls) {
            own.retain(port::requires_tls);
        }
        if options.protection && own.iter().any(|node| node.is_on("param_pi_enable")) {
            own.retain(|node| node.is_on("param_pi_enable"));
        }
        others.retain(|node| port::is_ip(node) && port::service(node) == service);
        others.retain(|node| port::is_listening(node) || self.rival(node, &[]).is_none());
        match own.is_empty() {
            true => others,
            false => own,
        }
    }

    /// Returns a port with which `node` could not listen at the same time.
    fn rival<'a>(&'a self, node: &Node, chosen: &'a [(Node, Option<String>)]) -> Option<&'a Node> {
        let ports = self
            .configs
            .both()
            .into_iter()
            .flat_map(|root| root.all(Kind::Port));
        let listening = ports
            .map(|(_, other)| other)
            .filter(|other| port::is_listening(other));
        let mut others = listening.chain(chosen.iter().map(|(other, _)| other));
        others.find(|other| port::overlap(node, other))
    }

    /// A wildcard that has the subsystem serves the address already. Any other would offer it on
    /// networks that the user has not named, so the address gets a number of its own.
    fn port_for(
        &self,
        address: &str,
        chosen: &[(Node, Option<String>)],
    ) -> Result<(Node, Option<String>)> {
        let mut node = self.new_port(address)?;
        let Some(rival) = self.rival(&node, chosen) else {
            return Ok((node, None));
        };
        let taken = port::describe(rival);
        let both = port::ip_address(rival).zip(port::ip_address(&node));
        if rival.links.contains(self.nqn) && both.is_some_and(|(all, one)| port::covers(all, one)) {
            warn(format!(
                "{address} shares the port at {taken}, which serves every address"
            ));
            return Ok((rival.clone(), Some(address.to_owned())));
        }
        for number in (DEFAULT_SERVICE..=u16::MAX).take_while(|_| self.options.port.is_none()) {
            node.set("addr_trsvcid", number);
            let mut known = self
                .configs
                .both()
                .into_iter()
                .filter_map(|r| port_at(r, &node));
            let suits = known.all(|(_, known)| port::requires_tls(known) == self.tls);
            if suits && self.rival(&node, chosen).is_none() {
                warn(format!(
                    "{address} gets the port number {number}, because of {taken}"
                ));
                drop(known);
                return Ok((node, None));
            }
        }
        fail!(
            Conflict,
            "{address} cannot listen beside {taken}; choose another --port"
        )
    }

    fn new_port(&self, address: &str) -> Result<Node> {
        let mut node = Node::default();
        node.set("addr_trtype", self.options.transport.name());
        node.set("addr_traddr", address);
        if self.options.protection {
            node.set("param_pi_enable", 1);
        }
        if self.options.transport == Transport::Loop {
            if address.contains(char::is_whitespace) {
                fail!(InvalidInput, "the name of a loop port has to be one word");
            }
            node.set("addr_adrfam", "loop");
            return Ok(node);
        }
        if self.options.transport == Transport::Fc {
            if !is_fc_address(address) {
                fail!(InvalidInput, "{address} is not nn-0xNODE:pn-0xPORT");
            }
            node.set("addr_adrfam", "fc");
            node.set("addr_trsvcid", "none");
            return Ok(node);
        }
        let Some(ip) = port::parse_ip(address) else {
            fail!(InvalidInput, "{address} is not an IP address");
        };
        node.set("addr_adrfam", port::family(ip));
        node.set("addr_trsvcid", self.options.port.unwrap_or(DEFAULT_SERVICE));
        if self.tls {
            node.set("addr_tsas", "tls1.3");
            node.set("addr_treq", "required");
        }
        Ok(node)
    }
}

fn is_fc_address(address: &str) -> bool {
    let is_name = |name: &str| name.len() == 16 && name.bytes().all(|b| b.is_ascii_hexdigit());
    let names = address.strip_prefix("nn-0x");
    let names = names.and_then(|names| names.split_once(":pn-0x"));
    names.is_some_and(|(node, port)| is_name(node) && is_name(port))
}

fn port_at<'a>(root: &'a Node, address: &Node) -> Option<(&'a Id, &'a Node)> {
    let ports = root.all(Kind::Port);
    let matching = ports.filter(|(_, node)| port::same_address(node, address));
    matching.min_by_key(|(_, node)| !port::is_listening(node))
}

/// Returns the port of `root` that has the address of `node`. If there is none, it is made, after
/// that of `other` if that has one.
fn place(root: &mut Node, other: &Node, node: Node) -> Result<Id> {
    if let Some((id, _)) = port_at(root, &node) {
        return Ok(id.clone());
    }
    let (id, mut node) = match port_at(other, &node) {
        Some((id, known)) if !root.children.contains_key(id) => (id.clone(), known.clone()),
        Some((_, known)) => (free_id(Kind::Port, &[root, other])?, known.clone()),
        None => (free_id(Kind::Port, &[root, other])?, node),
    };
    node.links.clear();
    root.children.insert(id.clone(), node);
    Ok(id)
}

// SPDX-License-Identifier: GPL-2.0

//! The hosts of an export, and their secrets.

use super::edit::Request;
use crate::{
    failure::fail,
    model::{Id, Kind, Node},
    output::warn,
    session::Configs,
};
use anyhow::Result;

const KEY: &str = "dhchap_key";

fn has_secret(host: &Node) -> bool {
    !host.get(KEY).is_empty()
}

fn copy_secrets(from: &Node, to: &mut Node) {
    for name in [KEY, "dhchap_ctrl_key", "dhchap_hash", "dhchap_dhgroup"] {
        if !from.get(name).is_empty() {
            to.set(name, from.get(name));
        }
    }
}

/// Gives the target a host of a subsystem that only the saved file has.
pub fn bring_up(live: &mut Node, saved: &Node, id: &Id) -> Result<()> {
    let recorded = saved.children.get(id).cloned().unwrap_or_default();
    let needs_secret = has_secret(&recorded);
    let host = live.children.entry(id.clone()).or_insert(recorded);
    if needs_secret && !has_secret(host) {
        let host = &id.name;
        fail!(
            Conflict,
            "{host} has a secret only in the saved file; save or restore first"
        );
    }
    Ok(())
}

/// Admits the hosts that the user has named. A new one gets the protection that another has.
pub fn add(configs: &mut Configs, subsystem: &Id, request: &Request) -> Result<()> {
    let options = request.options;
    let mut members = configs.both().into_iter().flat_map(|root| {
        let names = root.children[subsystem].links.iter();
        names.filter_map(|name| root.child(Kind::Host, name))
    });
    let model = members.find(|host| has_secret(host)).cloned();
    drop(members);
    for name in &options.hosts {
        let id = Id::new(Kind::Host, name);
        let recorded = configs.saved.children.get(&id).cloned();
        let host = configs.live.children.entry(id.clone());
        let mut host = host.or_insert(recorded.clone().unwrap_or_default()).clone();
        let recorded = recorded.filter(has_secret);
        let is_new = configs
            .both()
            .map(|root| !root.children[subsystem].links.contains(name));
        let is_asked = options.auth || !request.secrets.is_empty();
        let inherits = is_new[0] && !options.no_auth && (model.is_some() || recorded.is_some());
        if (is_asked || inherits) && !has_secret(&host) {
            refuse_to_shut_out(configs, subsystem, name, options.force)?;
            match &recorded {
                Some(recorded) => copy_secrets(recorded, &mut host),
                None => make_secrets(&mut host, name, subsystem, model.as_ref(), request)?,
            }
        }
        let mut own = [KEY, "dhchap_ctrl_key"].into_iter().zip(&request.secrets);
        if own.any(|(name, secret)| host.get(name) != secret) {
            fail!(
                Conflict,
                "{name} has another secret; \"rnvmetctl rotate\" changes that"
            );
        }
        let in_file = configs.saved.children.entry(id.clone());
        let in_file = in_file.or_insert_with(|| host.clone());
        if !has_secret(in_file) && has_secret(&host) && (is_asked || is_new.contains(&true)) {
            copy_secrets(&host, in_file);
        }
        if in_file.get(KEY) != host.get(KEY) {
            warn(format!(
                "the saved file and the target differ in the secret of {name}"
            ));
        }
        configs.live.children.insert(id, host);
        for root in configs.both_mut() {
            root.entry(subsystem).links.insert(name.clone());
        }
    }
    Ok(())
}

/// A host has one secret for all subsystems.
fn refuse_to_shut_out(configs: &Configs, subsystem: &Id, host: &str, force: bool) -> Result<()> {
    let all = configs.both().into_iter();
    let mut others = all.flat_map(|root| root.linking(Kind::Subsystem, host));
    match others.find(|(other, _)| *other != subsystem) {
        Some((other, _)) if !force => fail!(
            NeedsForce,
            "{host} reaches {} without a secret, and would need it there too; \
             add --force if that is meant",
            other.name
        ),
        _ => Ok(()),
    }
}

fn make_secrets(
    host: &mut Node,
    name: &str,
    subsystem: &Id,
    model: Option<&Node>,
    request: &Request,
) -> Result<()> {
    let owners = [(KEY, name), ("dhchap_ctrl_key", &subsystem.name)];
    for (index, (attribute, owner)) in owners.into_iter().enumerate() {
        let own = request.secrets.get(index).cloned();
        host.set(
            attribute,
            own.map_or_else(|| (request.generate)(owner), Ok)?,
        );
    }
    for (attribute, least) in [
        ("dhchap_dhgroup", "ffdhe2048"),
        ("dhchap_hash", "hmac(sha256)"),
    ] {
        let known = [Some(&*host), model].map(|node| node.map_or("", |n| n.get(attribute)));
        // Their names sort by strength.
        let strongest = known
            .into_iter()
            .filter(|value| *value != "null")
            .fold(least, Ord::max);
        let strongest = strongest.to_owned();
        host.set(attribute, strongest);
    }
    Ok(())
}

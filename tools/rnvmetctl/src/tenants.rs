// SPDX-License-Identifier: GPL-2.0

//! `limit` and `mask`: how much hosts may do, and which namespaces they see.

use crate::{
    cli,
    failure::fail,
    model::{
        tenants::{Limit, Mask},
        Id, Node, Place,
    },
    report::Report,
    select::Selection,
    session::Session,
};
use anyhow::Result;
use serde_json::json;

pub fn limit(options: &cli::Limit) -> Result<Report> {
    Session::run(options.change, |session| {
        let selection = Selection::require(session, &options.target)?;
        let amended = |old: Limit| Limit {
            iops: options.iops.unwrap_or(old.iops),
            bandwidth: options.bandwidth.unwrap_or(old.bandwidth),
        };
        let details = match &options.host {
            None => {
                let place = selection.only_namespace(&options.target)?;
                let node = edit_namespace(session, &selection, place, |node| {
                    amended(Limit::of_namespace(node)).store_in_namespace(node);
                });
                describe(place, "limit", Limit::of_namespace(&node))
            }
            Some(host) => {
                let id = selection.only_subsystem(session.before.both(), &options.target)?;
                let node = edit_subsystem(session, &id, |node| {
                    amended(Limit::of_host(node, host)).store_for_host(node, host);
                });
                let limit = Limit::of_host(&node, host);
                if limit != Limit::default() {
                    refuse_strangers(session, &id, std::slice::from_ref(host))?;
                }
                json!({"nqn": id.name, "host": host, "limit": limit})
            }
        };
        Ok(session.commit()?.with(details))
    })
}

pub fn mask(options: &cli::Mask) -> Result<Report> {
    Session::run(options.change, |session| {
        let selection = Selection::require(session, &options.target)?;
        let place = selection.only_namespace(&options.target)?;
        refuse_strangers(session, &place.subsystem, &options.hosts)?;
        let mask = Mask((!options.all_hosts).then(|| options.hosts.iter().cloned().collect()));
        edit_namespace(session, &selection, place, |node| mask.store(node));
        Ok(session.commit()?.with(describe(place, "mask", &mask)))
    })
}

fn describe(place: &Place, name: &str, value: impl serde::Serialize) -> serde_json::Value {
    json!({"nqn": place.subsystem.name, "nsid": place.namespace.number, name: value})
}

/// A misspelt name would otherwise limit nobody, or hide the namespace from everybody.
fn refuse_strangers(session: &Session, id: &Id, hosts: &[String]) -> Result<()> {
    let known = session.before.both().map(|root| root.children.get(id));
    for host in hosts {
        let admits = |node: &&Node| node.is_on("attr_allow_any_host") || node.links.contains(host);
        if !known.iter().flatten().any(admits) {
            fail!(NotFound, "{} is not exported to {host}", id.name);
        }
    }
    Ok(())
}

/// Returns the result in the target, or else in the saved file.
fn edit_namespace(
    session: &mut Session,
    selection: &Selection,
    place: &Place,
    edit: impl Fn(&mut Node),
) -> Node {
    if selection.saved.is_empty() {
        session.warn_of_unsaved(place);
    }
    let mut result = None;
    let trees = session.wanted.both_mut().into_iter();
    for (root, places) in trees.zip([&selection.live, &selection.saved]) {
        for place in places {
            edit(root.entry_at(place));
            result.get_or_insert_with(|| root.entry_at(place).clone());
        }
    }
    result.unwrap_or_default()
}

/// As [`edit_namespace`].
fn edit_subsystem(session: &mut Session, id: &Id, edit: impl Fn(&mut Node)) -> Node {
    if !session.before.saved.children.contains_key(id) {
        session.warn_of_unsaved(&id.name);
    }
    let mut result = None;
    for node in session
        .wanted
        .both_mut()
        .into_iter()
        .filter_map(|r| r.children.get_mut(id))
    {
        edit(node);
        result.get_or_insert_with(|| node.clone());
    }
    result.unwrap_or_default()
}

// SPDX-License-Identifier: GPL-2.0

//! Asks the target what it has and what it accepts, with objects that exist for a moment and are
//! never enabled or linked, so that no host sees them.

use super::{absolute, perform, read_object};
use crate::{
    model::{Id, Kind, Node},
    plan::{plan, Defaults},
    problem::Problem,
};
use anyhow::Result;

fn unused_id(kind: Kind) -> Id {
    let candidates = (0..=u16::MAX).rev().map(|number| match kind {
        Kind::Port => Id::new(kind, number),
        _ => Id::new(kind, format!("rnvmetctl-scratch-{number}")),
    });
    let mut unused = candidates.filter(|id| !absolute(&id.under("")).exists());
    unused.next().unwrap_or(Id::new(kind, 0))
}

fn alone(id: &Id, node: Node) -> Node {
    let mut root = Node::default();
    root.children.insert(id.clone(), node);
    root
}

/// Makes `node` under another name, and removes it. Returns what the target showed of it, or why
/// it would refuse it as `id`.
fn try_out(id: &Id, node: Node) -> Result<Result<Node, Problem>> {
    let stand_in = unused_id(id.kind);
    let path = stand_in.under("");
    let nothing = Node::default();
    let made = plan(&nothing, &alone(&stand_in, node));
    let made = made.iter().try_for_each(perform);
    let shown = read_object(&stand_in)?;
    if absolute(&path).exists() {
        let removal = plan(&alone(&stand_in, shown.clone()), &nothing);
        removal.iter().try_for_each(perform)?;
    }
    Ok(made.map(|()| shown).map_err(|problem| {
        let key = problem.key.replacen(&path, &id.under(""), 1);
        Problem::new(&key, problem.cause.replace(&stand_in.name, &id.name))
    }))
}

pub fn defaults() -> Result<Defaults> {
    let mut defaults = Defaults::new();
    for (kind, child) in [
        (Kind::Host, None),
        (Kind::Subsystem, Some(Kind::Namespace)),
        (Kind::Port, Some(Kind::Referral)),
    ] {
        let mut node = Node::default();
        node.children
            .extend(child.map(|child| (Id::new(child, 1), Node::default())));
        let mut shown = try_out(&unused_id(kind), node)??;
        let children = std::mem::take(&mut shown.children);
        defaults.extend(children.into_iter().map(|(id, child)| (id.kind, child)));
        defaults.insert(kind, shown);
    }
    Ok(defaults)
}

/// Returns what the target would refuse of the settings in which `wanted` differs from `live`.
pub fn rehearse(live: &Node, wanted: &Node) -> Result<Vec<Problem>> {
    let mut problems = Vec::new();
    for (id, node) in &wanted.children {
        let old = live.children.get(id);
        let mut copy = node.clone();
        copy.links.clear();
        copy.children
            .retain(|id, child| old.and_then(|old| old.children.get(id)) != Some(child));
        if copy.children.is_empty() && old.is_some_and(|old| old.attributes == copy.attributes) {
            continue;
        }
        for child in copy.children.values_mut() {
            child.attributes.remove("enable");
        }
        problems.extend(try_out(id, copy)?.err());
    }
    Ok(problems)
}

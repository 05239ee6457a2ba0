// SPDX-License-Identifier: GPL-2.0

//! The steps that lead from one configuration to another. Nothing here touches the target.

mod complete;
#[cfg(test)]
mod tests;

pub use complete::{complete, differences, Defaults};

use crate::{
    model::{
        join, port,
        value::{self, Syntax, NO_PATH},
        Id, Kind, Node,
    },
    output::{plain, shell_word},
};
use std::{collections::BTreeSet, fmt};

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    /// Relative to the target's directory in configfs.
    pub path: String,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Create,
    Remove,
    Set(String),
    /// Makes a link to this path.
    Link(String),
    Unlink,
}

impl Step {
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    pub fn set(object: &str, name: &str, value: impl ToString) -> Self {
        Self {
            path: join(object, name),
            action: Action::Set(value.to_string()),
        }
    }

    /// Returns the host, subsystem or port that it is in.
    pub fn top_object(&self) -> Option<Id> {
        let mut parts = self.path.split('/');
        let (list, name) = parts.next().zip(parts.next())?;
        Some(Id::new(Kind::Root.child_in(list)?, name))
    }

    /// Tells whether it returns only when a disk has finished its commands.
    pub fn may_wait(&self) -> bool {
        match (self.name(), &self.action) {
            ("enable", Action::Set(value)) => value == "0" && self.path.starts_with("subsystems/"),
            ("evict_host" | "unregister_host", Action::Set(_)) => true,
            _ => false,
        }
    }
}

impl Action {
    /// Returns the value of a write to `attribute` as it may be shown.
    pub fn shown(attribute: &str, value: &str) -> String {
        match value::syntax(attribute) {
            Some(Syntax::Secret) if !value.is_empty() => "(secret)".into(),
            _ => shell_word(value),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = &self.path;
        f.write_str(&plain(match &self.action {
            Action::Create => format!("create {path}"),
            Action::Remove => format!("remove {path}"),
            Action::Set(value) => format!("set {path} {}", Action::shown(self.name(), value)),
            Action::Link(_) => format!("link {path}"),
            Action::Unlink => format!("unlink {path}"),
        }))
    }
}

/// The phases of a plan, in order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Phase {
    /// Makes what is new. No host notices that, or its undoing.
    Prepare,
    /// Ports go first, so that hosts lose a path, which they wait for, before they lose a disk.
    Withdraw,
    Detach,
    Remove,
    Change,
    Attach,
    /// Ports come last, so that hosts find everything in place.
    Offer,
}

/// Returns the steps from `live` to `wanted`. An attribute that `wanted` lacks is left alone.
pub fn plan(live: &Node, wanted: &Node) -> Vec<Step> {
    let replaced = live.all(Kind::Subsystem).filter(|(id, old)| {
        let new = wanted.children.get(id);
        new.is_some_and(|new| must_be_replaced(id, old, new))
    });
    let mut planner = Planner {
        replaced_subsystems: replaced.map(|(id, _)| id.name.as_str()).collect(),
        steps: Vec::new(),
    };
    planner.update(Kind::Root, "", live, wanted);
    planner.steps.sort_by_key(|(phase, _)| *phase);
    planner.steps.into_iter().map(|(_, step)| step).collect()
}

struct Planner<'a> {
    replaced_subsystems: BTreeSet<&'a str>,
    steps: Vec<(Phase, Step)>,
}

impl Planner<'_> {
    fn push(&mut self, phase: Phase, path: String, action: Action) {
        self.steps.push((phase, Step { path, action }));
    }

    fn set(&mut self, phase: Phase, path: &str, name: &str, value: &str) {
        self.push(phase, join(path, name), Action::Set(value.to_owned()));
    }

    fn link<'n>(&mut self, kind: Kind, path: &str, names: impl Iterator<Item = &'n String>) {
        let Some((links, target)) = kind.shape().links else {
            return;
        };
        let phase = match kind {
            Kind::Port => Phase::Offer,
            _ => Phase::Attach,
        };
        for name in names {
            let action = Action::Link(Id::new(target, name).under(""));
            self.push(phase, join(&join(path, links), name), action);
        }
    }

    fn unlink<'n>(&mut self, kind: Kind, path: &str, names: impl Iterator<Item = &'n String>) {
        let Some((links, _)) = kind.shape().links else {
            return;
        };
        let phase = match kind {
            Kind::Port => Phase::Withdraw,
            _ => Phase::Detach,
        };
        for name in names {
            self.push(phase, join(&join(path, links), name), Action::Unlink);
        }
    }

    fn create(&mut self, phase: Phase, id: &Id, parent: &str, node: &Node) {
        let path = id.under(parent);
        if !id.is_built_in() {
            self.push(phase, path.clone(), Action::Create);
        }
        for (name, value) in changes(&Node::default(), node) {
            if !is_unset(id.kind, name, value) {
                self.set(phase, &path, name, value);
            }
        }
        if node.is_on("enable") {
            self.set(Phase::Attach, &path, "enable", "1");
        }
        self.link(id.kind, &path, node.links.iter());
        for (id, child) in &node.children {
            self.create(phase, id, &path, child);
        }
    }

    fn remove(&mut self, id: &Id, parent: &str, node: &Node) {
        let path = id.under(parent);
        self.unlink(id.kind, &path, node.links.iter());
        if node.is_on("enable") {
            self.set(Phase::Detach, &path, "enable", "0");
        }
        for (id, child) in &node.children {
            self.remove(id, &path, child);
        }
        if !id.is_built_in() {
            self.push(Phase::Remove, path, Action::Remove);
        }
    }

    fn update(&mut self, kind: Kind, path: &str, old: &Node, new: &Node) {
        let mut changes = changes(old, new);
        changes.retain(|(name, value)| !is_unset(kind, name, value));
        let stops = changes.iter().any(|(name, _)| needs_stop(kind, name));

        let broken = |name: &String| {
            kind == Kind::Port && (stops || self.replaced_subsystems.contains(name.as_str()))
        };
        let shared = old.links.intersection(&new.links);
        let kept: BTreeSet<_> = shared.filter(|name| !broken(name)).cloned().collect();
        self.unlink(kind, path, old.links.difference(&kept));
        self.link(kind, path, new.links.difference(&kept));

        let stays_on = old.is_on("enable") && new.is_on("enable") && !stops;
        if old.is_on("enable") && !stays_on {
            self.set(Phase::Detach, path, "enable", "0");
        }
        for (name, value) in changes {
            self.set(Phase::Change, path, name, value);
        }
        if new.is_on("enable") && !stays_on {
            self.set(Phase::Attach, path, "enable", "1");
        }
        self.update_children(path, old, new);
    }

    fn update_children(&mut self, path: &str, old: &Node, new: &Node) {
        for (id, child) in &old.children {
            if !new.children.contains_key(id) {
                self.remove(id, path, child);
            }
        }
        for (id, child) in &new.children {
            match old.children.get(id) {
                None => self.create(Phase::Prepare, id, path, child),
                Some(old) if must_be_replaced(id, old, child) => {
                    self.remove(id, path, old);
                    self.create(Phase::Change, id, path, child);
                }
                Some(old) => self.update(id.kind, &id.under(path), old, child),
            }
        }
    }
}

/// Returns the attributes to write, but for `enable`, in an order that the target accepts.
fn changes<'a>(old: &Node, new: &'a Node) -> Vec<(&'a str, &'a str)> {
    // Writing one of these resets the next.
    const CHAIN: [&str; 3] = ["addr_trtype", "addr_tsas", "addr_treq"];
    let counts = |name: &str| match name {
        "enable" => false,
        "addr_tsas" => new.get("addr_trtype") == "tcp" || port::has_tls(new),
        _ => new.attributes.contains_key(name),
    };
    let differs = |name: &str| counts(name) && old.attributes.get(name) != new.attributes.get(name);
    let reset: Vec<_> = CHAIN.iter().skip_while(|name| !differs(name)).collect();
    let mut changes: Vec<_> = (new.attributes.iter())
        .map(|(name, value)| (name.as_str(), value.as_str()))
        .filter(|(name, _)| differs(name) || (counts(name) && reset.contains(&name)))
        .collect();

    let bound = |node: &Node, name| node.get(name).parse::<u16>().ok();
    let lowers_range = bound(new, "attr_cntlid_max") < bound(old, "attr_cntlid_min");
    changes.sort_by_key(|(name, _)| {
        // A secret that becomes the old one must never be invalid in between.
        let waits = (lowers_range && *name == "attr_cntlid_max") || *name == "dhchap_key";
        (CHAIN.iter().position(|link| link == name), waits)
    });
    changes
}

/// Tells whether the value stands for that of a new object, which no write can bring back.
fn is_unset(kind: Kind, name: &str, value: &str) -> bool {
    match name {
        "device_path" => matches!(value, "" | NO_PATH),
        "addr_adrfam" => value.is_empty() || (kind == Kind::Referral && value == "pci"),
        "addr_trtype" | "addr_traddr" | "addr_trsvcid" | "device_uuid" => value.is_empty(),
        "param_mdts" => value == "-1",
        _ => false,
    }
}

/// The target fixes these once a host has seen them, and does not show whether one has.
const IDENTITY: [&str; 5] = [
    "attr_serial",
    "attr_model",
    "attr_firmware",
    "attr_version",
    "attr_ieee_oui",
];

fn must_be_replaced(id: &Id, old: &Node, new: &Node) -> bool {
    // The other servers of a cluster have checked these.
    let is_agreed = |name: &str| {
        name == "attr_cluster" || (old.is_on("attr_cluster") && name.starts_with("attr_cntlid_"))
    };
    let forces = |(name, value): &(&str, &str)| {
        IDENTITY.contains(name) || is_agreed(name) || is_unset(id.kind, name, value)
    };
    // Namespaces are made before anything is disabled, and a drive allows none.
    let gives_up_drive = old.has_drive() && new.all(Kind::Namespace).next().is_some();
    gives_up_drive || (!id.is_built_in() && changes(old, new).iter().any(forces))
}

/// Tells whether the object must be disabled, or the port stopped, while the attribute changes.
fn needs_stop(kind: Kind, name: &str) -> bool {
    match kind {
        Kind::Referral => true,
        Kind::Passthru => name == "device_path",
        Kind::Port => !matches!(
            name,
            "param_drained"
                | "param_list_all_ports"
                | "param_max_pending"
                | "param_max_discovery"
                | "param_connect_timeout"
                | "param_auth_timeout"
        ),
        Kind::Namespace => !matches!(
            name,
            "ana_grpid" | "device_hosts" | "device_iops_limit" | "device_bps_limit"
        ),
        Kind::Root | Kind::Host | Kind::Subsystem | Kind::AnaGroup => false,
    }
}

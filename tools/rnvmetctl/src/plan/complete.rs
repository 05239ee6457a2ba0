// SPDX-License-Identifier: GPL-2.0

//! What a file means by the keys that it leaves out.

use super::{plan, Action, Step, IDENTITY};
use crate::{
    model::{join, port, value, Id, Kind, Node},
    problem::Problem,
};
use std::collections::{BTreeMap, BTreeSet};

/// A new object of each kind that the target has, as it shows it.
pub type Defaults = BTreeMap<Kind, Node>;

/// Fills in `wanted`, so that a plan leads to the same place from wherever it starts. Drops the
/// attributes that the target lacks, and returns those of them that would have had an effect.
pub fn complete(wanted: &mut Node, live: &Node, defaults: &Defaults) -> Vec<Problem> {
    let mut completer = Completer {
        defaults,
        lacking: Vec::new(),
    };
    completer.drop_lacking("", wanted, Some(live));
    completer.children("", wanted, Some(live));
    completer.lacking
}

/// Stands for a default that only the target could tell.
const UNKNOWN: &str = "\0";

/// Returns what a restore of `saved` would do, with one step for an object that comes or goes.
///
/// It makes no trial objects, so it passes over an omitted key whose default it does not know.
pub fn differences(live: &Node, saved: &Node) -> Vec<Step> {
    fn gather(node: &Node, defaults: &mut Defaults) {
        for (id, child) in &node.children {
            defaults.entry(id.kind).or_insert_with(|| {
                let mut fresh = Node::default();
                for name in child.attributes.keys() {
                    fresh.set(name, value::default(name).unwrap_or(UNKNOWN));
                }
                fresh
            });
            gather(child, defaults);
        }
    }
    let (mut defaults, mut wanted) = (Defaults::new(), saved.clone());
    gather(live, &mut defaults);
    complete(&mut wanted, live, &defaults);
    // A restore makes such a subsystem anew, which would hide all else that differs in it.
    let mut steps = Vec::new();
    for (id, old) in live.all(Kind::Subsystem) {
        for name in IDENTITY {
            let new = wanted
                .children
                .get_mut(id)
                .and_then(|new| new.attributes.remove(name));
            let new = new.filter(|new| new != old.get(name));
            steps.extend(new.map(|new| Step::set(&id.under(""), name, new)));
        }
    }
    steps.extend(plan(live, &wanted));
    let is_whole = |step: &&Step| matches!(step.action, Action::Create | Action::Remove);
    let whole: BTreeSet<_> = steps
        .iter()
        .filter(is_whole)
        .map(|s| s.path.clone())
        .collect();
    steps.retain(|step| {
        let mut parents = step
            .path
            .match_indices('/')
            .map(|(end, _)| &step.path[..end]);
        !parents.any(|parent| whole.contains(parent))
    });
    steps
}

struct Completer<'a> {
    defaults: &'a Defaults,
    lacking: Vec<Problem>,
}

impl Completer<'_> {
    fn drop_lacking(&mut self, path: &str, node: &mut Node, model: Option<&Node>) {
        node.attributes.retain(|name, value| {
            let exists = model.is_some_and(|model| model.attributes.contains_key(name));
            let harmless = value::syntax(name).is_some() && value::is_neutral(name, value);
            if !exists && !harmless {
                let cause = "the target has no such attribute";
                self.lacking.push(Problem::new(&join(path, name), cause));
            }
            exists
        });
    }

    fn children(&mut self, path: &str, node: &mut Node, live: Option<&Node>) {
        let present = live.iter().flat_map(|live| live.children.keys());
        for id in present.filter(|id| id.is_built_in()) {
            node.entry(id);
        }
        for (id, child) in &mut node.children {
            let live = live.and_then(|live| live.children.get(id));
            self.object(id, &id.under(path), child, live);
        }
    }

    fn object(&mut self, id: &Id, path: &str, node: &mut Node, live: Option<&Node>) {
        let fresh = self.defaults.get(&id.kind);
        if matches!(id.kind, Kind::Port | Kind::Referral) {
            infer_address(id.kind, node);
        }
        self.drop_lacking(path, node, fresh);
        if let Some(fresh) = fresh {
            let default = |name: &str| match name {
                "ana_state" if !id.is_built_in() => "inaccessible",
                _ => fresh.get(name),
            };
            match live {
                Some(live) => fill(node, live, default),
                None => node.attributes.retain(|name, value| {
                    // A default of these depends on what was written before.
                    value != default(name) || matches!(&**name, "addr_tsas" | "addr_treq")
                }),
            }
        }
        self.children(path, node, live);
    }
}

fn infer_address(kind: Kind, node: &mut Node) {
    let family = match node.get("addr_trtype") {
        "fc" => Some("fc"),
        _ => port::ip_address(node).map(port::family),
    };
    if let (Some(family), "") = (family, node.get("addr_adrfam")) {
        node.set("addr_adrfam", family);
    }
    if kind != Kind::Port {
        return;
    }
    if port::is_ip(node) && port::is_listening(node) && node.get("addr_trsvcid").is_empty() {
        node.set("addr_trsvcid", 4420);
    }
    if port::requires_tls(node) {
        node.set("addr_treq", "required");
    } else if !port::has_tls(node) {
        node.set("addr_tsas", "none");
    }
}

/// Gives an object that exists the attributes that the file leaves out.
fn fill<'a>(node: &mut Node, live: &Node, default: impl Fn(&str) -> &'a str) {
    let same = |name| node.get(name) == live.get(name);
    let (same_device, same_transport) = (same("device_path"), same("addr_trtype"));
    let keeps_drive = live.has_drive() && node.has_drive();
    for (name, present) in &live.attributes {
        let given = node.attributes.get(name).map(String::as_str);
        let value = match (name.as_str(), given) {
            // These have no fixed default. But hosts must not take another disk for the old one.
            ("attr_serial", None) => present,
            // It shows the drive's.
            ("attr_version", _) if keeps_drive => present,
            ("device_uuid", None) if same_device => present,
            ("device_uuid", None) => "",
            // A file that knows nothing of the maintenance does not end it.
            ("param_drained", None) => present,
            (_, None) if default(name) == UNKNOWN => present,
            // The target replaces -1, and what is out of its range, when the port starts.
            (_, None | Some("-1")) if default(name) == "-1" && same_transport => present,
            (_, Some("-1")) if default(name) == UNKNOWN => present,
            (_, Some(given)) if settles_to(live, name, given) && same_transport => present,
            (_, Some(_)) => continue,
            (_, None) => default(name),
        };
        node.set(name, value);
    }
}

fn settles_to(live: &Node, name: &str, given: &str) -> bool {
    let settled = |given| port::settled(live.get("addr_trtype"), name, given).to_string();
    name.starts_with("param_") && given.parse().is_ok_and(|n| settled(n) == live.get(name))
}

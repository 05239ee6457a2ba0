// SPDX-License-Identifier: GPL-2.0

//! Confines each fault of a file to the object that it is in.
//!
//! That object stays as the target has it, which at boot means that it is left out. It is never
//! used in part, since the faulty part may be what keeps a host out.

use crate::{
    left_out::Omission,
    model::{Id, Kind, Naming, Node},
    problem::Problem,
};
use std::collections::BTreeSet;

/// What a fault makes useless.
enum Scope {
    /// A host, subsystem or port, or a child of one.
    Object(Id, Option<Id>),
    /// An entry without a name, which may be any of the target's that the file seems to lack.
    Unnamed(Option<Id>, Option<Kind>),
    /// A setting of the whole target, or a link.
    Itself,
}

fn scope(key: &str) -> Scope {
    let parts: Vec<_> = key.split('/').collect();
    let (kind, name, rest) = match (Kind::Root.child_in(parts[0]), &parts[1..]) {
        (None, _) if key.is_empty() => return Scope::Unnamed(None, None),
        (None, _) => return Scope::Itself,
        (kind, []) => return Scope::Unnamed(None, kind),
        (Some(kind), [name, rest @ ..]) => (kind, name, rest),
    };
    let (id, links) = (
        Id::new(kind, name),
        kind.shape().links.map(|(links, _)| links),
    );
    match (rest.first().and_then(|list| kind.child_in(list)), rest) {
        (_, [list, ..]) if Some(*list) == links => Scope::Itself,
        // Without its ANA states, a standby port would serve.
        (None | Some(Kind::AnaGroup), _) => Scope::Object(id, None),
        (Some(child), _) if matches!(child.shape().naming, Naming::Single) => {
            Scope::Object(id, Some(Id::new(child, "")))
        }
        (Some(child), [_, name, ..]) => Scope::Object(id, Some(Id::new(child, name))),
        (child, _) => Scope::Unnamed(Some(id), child),
    }
}

/// Returns the path of the object that holds whatever is at `key`.
pub fn owner(key: &str) -> String {
    match scope(key) {
        Scope::Object(id, None) => id.under(""),
        Scope::Object(id, Some(child)) => child.under(&id.under("")),
        _ => key.to_owned(),
    }
}

/// Returns an omission for each fault, and what to tell the user.
pub fn isolate(wanted: &mut Node, live: &Node, faults: &[Problem]) -> Vec<(Omission, Problem)> {
    let mut outcomes = Vec::new();
    for fault in faults {
        let is_kept = confine(wanted, live, scope(&fault.key));
        let outcome = if is_kept {
            "stays as it was"
        } else {
            "is left out"
        };
        let object = Some(owner(&fault.key)).filter(|object| !object.is_empty());
        let mut problem = fault.clone();
        problem.cause = match &object {
            Some(object) if *object != fault.key => format!("{}; {object} {outcome}", fault.cause),
            _ => format!("{}; it {outcome}", fault.cause),
        };
        let object = object.unwrap_or("the file".into());
        let cause = if object == fault.key {
            fault.cause.clone()
        } else {
            fault.to_string()
        };
        outcomes.push((Omission::of_fault(&object, cause), problem));
    }
    drop_dangling_links(wanted);
    outcomes
}

/// Returns whether the target has the object.
fn confine(wanted: &mut Node, live: &Node, scope: Scope) -> bool {
    let nothing = Node::default();
    let live_child = |id: &Id| live.children.get(id).unwrap_or(&nothing);
    match scope {
        Scope::Object(id, None) => {
            // What the target has of it was not meant for more than the links that it has.
            for (parent, node) in &mut wanted.children {
                let points_to_it = parent
                    .kind
                    .shape()
                    .links
                    .is_some_and(|(_, to)| to == id.kind);
                if points_to_it && !live_child(parent).links.contains(&id.name) {
                    node.links.remove(&id.name);
                }
            }
            return revert(wanted, live, &id);
        }
        Scope::Object(id, Some(child)) => {
            let parent = wanted.children.get_mut(&id);
            return parent.is_some_and(|parent| revert(parent, live_child(&id), &child));
        }
        Scope::Unnamed(None, kind) => keep_the_unlisted(wanted, live, kind),
        Scope::Unnamed(Some(id), kind) => {
            if let Some(parent) = wanted.children.get_mut(&id) {
                keep_the_unlisted(parent, live_child(&id), kind);
            }
        }
        // A link whose object is missing goes with the dangling ones.
        Scope::Itself => {}
    }
    false
}

fn revert(wanted: &mut Node, live: &Node, id: &Id) -> bool {
    wanted.children.remove(id);
    let old = live.children.get(id);
    wanted
        .children
        .extend(old.map(|old| (id.clone(), old.clone())));
    old.is_some()
}

fn keep_the_unlisted(wanted: &mut Node, live: &Node, kind: Option<Kind>) {
    for (id, old) in live
        .children
        .iter()
        .filter(|(id, _)| kind.is_none_or(|k| k == id.kind))
    {
        wanted
            .children
            .entry(id.clone())
            .or_insert_with(|| old.clone());
    }
}

fn drop_dangling_links(root: &mut Node) {
    let present: BTreeSet<_> = root.children.keys().cloned().collect();
    for (id, node) in &mut root.children {
        if let Some((_, kind)) = id.kind.shape().links {
            node.links
                .retain(|name| present.contains(&Id::new(kind, name)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        file::{
            tests::{config, edited},
            Document, Unknown,
        },
        plan::{differences, plan},
    };

    const SOUND: &str = r#"{
        "hosts": [{"nqn": "h", "dhchap": {"key": "DHHC-1:00:x:"}}, {"nqn": "i"}],
        "subsystems": [
            {"nqn": "s", "allowed_hosts": ["h", "i"], "attr": {"allow_any_host": 0}, "namespaces": [
                {"nsid": 1, "enable": 1, "device": {"path": "/a", "read_only": 1}},
                {"nsid": 2, "enable": 1, "device": {"path": "/b"}}]},
            {"nqn": "t"}],
        "ports": [
            {"portid": 1, "subsystems": ["s", "t"], "addr": {"trtype": "tcp", "traddr": "::1",
                "adrfam": "ipv6", "trsvcid": 1, "tsas": "none"},
             "ana_groups": [{"grpid": 1, "ana": {"state": "inaccessible"}}],
             "referrals": [{"name": "r", "enable": 0}]},
            {"portid": 2, "addr": {"tsas": "none"}}]}"#;

    const HOST: &str = "create hosts/h, link subsystems/s/allowed_hosts/h";
    const SUBSYSTEM: &str = "create subsystems/s, link ports/1/subsystems/s";
    const NAMESPACE: &str = "create subsystems/s/namespaces/1";

    /// Each edit, and what it leaves out at boot.
    const FAULTS: [(&str, &str, &str); 11] = [
        (r#""nsid": 1, "#, "", NAMESPACE),
        (r#""nsid": 1,"#, r#""nsid": 1, "colour": 1,"#, NAMESPACE),
        (r#""read_only": 1"#, r#""read_only": "sure""#, NAMESPACE),
        ("dhchap", "dhcahp", HOST),
        ("DHHC-1:00:x:", "secret", HOST),
        (r#""nqn": "h", "#, "", HOST),
        (
            r#""allow_any_host": 0"#,
            r#""allow_any_host": 1"#,
            SUBSYSTEM,
        ),
        (r#""attr""#, r#""atr""#, SUBSYSTEM),
        ("inaccessible", "standby", "create ports/1"),
        (
            r#""enable": 0"#,
            r#""enable": 7"#,
            "create ports/1/referrals/r",
        ),
        (
            r#""hosts""#,
            r#""Hosts""#,
            "create hosts/h, create hosts/i, link subsystems/s/allowed_hosts/h, \
             link subsystems/s/allowed_hosts/i",
        ),
    ];

    fn salvaged(from: &str, to: &str, live: &Node) -> Node {
        let text = edited(SOUND, from, to);
        let mut document = Document::salvage("f", text.as_bytes(), Unknown::Refuse).unwrap();
        assert!(!isolate(&mut document.config, live, &document.faults).is_empty());
        document.config
    }

    #[test]
    fn at_boot_a_fault_leaves_out_its_object_and_no_more() {
        for (from, to, lost) in FAULTS {
            let steps = differences(&salvaged(from, to, &Node::default()), &config(SOUND));
            let steps: Vec<_> = steps.iter().map(ToString::to_string).collect();
            assert_eq!(steps.join(", "), lost, "{from} to {to}");
        }
    }

    #[test]
    fn at_a_reload_a_fault_changes_nothing() {
        let live = config(SOUND);
        for (from, to, _) in FAULTS {
            assert_eq!(
                plan(&live, &salvaged(from, to, &live)),
                [],
                "{from} to {to}"
            );
        }
    }

    #[test]
    fn a_host_whose_new_secret_is_faulty_gets_no_new_subsystem() {
        let live = config(r#"{"hosts": {"nqn": "h"}, "subsystems": {"nqn": "s"}}"#);
        let wanted = salvaged("DHHC-1:00:x:", "secret", &live);
        assert!(!wanted
            .child(Kind::Subsystem, "s")
            .unwrap()
            .links
            .contains("h"));
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Tells the user which connected hosts a change is about to cut off.

use crate::{
    model::{port, tenants::Mask, Id, Kind, Node, Place},
    output::{plain, warn_of_each},
    plan::{Action, Step},
    target::controllers::{self, Controller},
};
use std::collections::BTreeSet;

/// Returns a subsystem's controllers, or `None` if they are unknown.
type Connected<'a> = &'a dyn Fn(&str) -> Option<Vec<Controller>>;

pub fn announce(live: &Node, wanted: &Node, steps: &[Step]) {
    warn_of_each(describe(live, wanted, steps, &controllers::of));
}

fn describe(live: &Node, wanted: &Node, steps: &[Step], connected: Connected) -> BTreeSet<String> {
    let mut change = Change {
        live,
        wanted,
        connected,
        lines: BTreeSet::new(),
    };
    steps.iter().for_each(|step| change.consider(step));
    change.lines
}

struct Change<'a> {
    live: &'a Node,
    wanted: &'a Node,
    connected: Connected<'a>,
    lines: BTreeSet<String>,
}

impl Change<'_> {
    fn tell(&mut self, nqn: &str, is_affected: impl Fn(&Controller) -> bool, effect: String) {
        if self.live.linking(Kind::Port, nqn).next().is_none() {
            return;
        }
        match (self.connected)(nqn) {
            Some(all) => {
                let affected = all.iter().filter(|each| is_affected(each));
                let lines = affected.map(|each| format!("host {} {effect}", each.host));
                self.lines.extend(lines);
            }
            None => drop(self.lines.insert(format!("a connected host {effect}"))),
        }
    }

    fn consider(&mut self, step: &Step) {
        let value = match &step.action {
            Action::Set(value) => value.as_str(),
            Action::Unlink => "",
            _ => return,
        };
        let (live, wanted) = (self.live, self.wanted);
        match step.path.split('/').collect::<Vec<_>>()[..] {
            ["ports", id, "subsystems", nqn] => self.lose_path(id, Some(nqn)),
            ["ports", id, "param_drained"] if value == "1" => self.lose_path(id, None),
            ["ports", id, "ana_groups", _, "ana_state"] if !value.ends_with("optimized") => {
                self.lose_path(id, None);
            }
            ["subsystems", nqn, "attr_qid_max"] => {
                self.tell(nqn, |_| true, format!("has to reconnect to {nqn}"));
            }
            ["subsystems", nqn, "allowed_hosts" | "attr_allow_any_host", ..] => {
                let Some(new) = wanted.child(Kind::Subsystem, nqn) else {
                    return;
                };
                let is_allowed = |each: &Controller| {
                    new.is_on("attr_allow_any_host") || new.links.iter().any(|h| each.is_of(h))
                };
                let effect = format!("can no longer connect to {nqn}");
                self.tell(nqn, |each| !is_allowed(each), effect);
            }
            ["subsystems", nqn, "namespaces", nsid, name @ ("enable" | "device_hosts")] => {
                let place = Place::new(nqn, nsid);
                let Some(old) = live.at(&place).filter(|old| old.is_on("enable")) else {
                    return;
                };
                let new = match (name, value) {
                    ("enable", "1") => return,
                    ("enable", _) => Mask::parse("-"),
                    _ => Mask::parse(&plain(value)),
                };
                let old = Mask::parse(&plain(old.get("device_hosts")));
                let loses = |each: &Controller| old.shows(&each.host) && !new.shows(&each.host);
                self.tell(nqn, loses, format!("loses {place}"));
            }
            ["subsystems", nqn, "passthru", "enable"] if value == "0" => {
                self.tell(nqn, |_| true, format!("loses {}", Place::of_drive(nqn)));
            }
            ["hosts", host, name @ ("dhchap_key" | "dhchap_ctrl_key")] => {
                let [old, new] = [live, wanted].map(|root| root.child(Kind::Host, host));
                let old = old.map_or("", |old| old.get(name));
                let stays_valid = match name {
                    "dhchap_key" if old.is_empty() => value.is_empty(),
                    "dhchap_key" => {
                        value.is_empty() || new.is_some_and(|new| new.get("dhchap_old_key") == old)
                    }
                    _ => old.is_empty(),
                };
                for (id, _) in live.linking(Kind::Subsystem, host).filter(|_| !stays_valid) {
                    let effect = "needs another secret when it next connects".into();
                    self.tell(&id.name, |each| each.is_of(host), effect);
                }
            }
            _ => {}
        }
    }

    /// Without `only`, the connections stay, and are of no use.
    fn lose_path(&mut self, port: &str, only: Option<&str>) {
        let id = Id::new(Kind::Port, port);
        let Some(node) = self.live.children.get(&id) else {
            return;
        };
        let what = only.map_or("path", |_| "connection");
        for nqn in only.map_or(Vec::from_iter(node.links.iter().map(|n| &**n)), |nqn| {
            vec![nqn]
        }) {
            let effect = format!("loses its {what} to {nqn} at {}", port::describe(node));
            self.tell(nqn, |each| each.is_on(&id), effect);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        file::tests::{config, edited},
        plan::plan,
    };

    const LIVE: &str = r#"{
        "hosts": [{"nqn": "h", "dhchap": {"key": "DHHC-1:00:x:"}}, {"nqn": "idle"}],
        "subsystems": {"nqn": "s", "allowed_hosts": ["h", "idle"], "namespaces":
            {"nsid": 1, "enable": 1, "device": {"path": "/a", "hosts": "*"}}},
        "ports": {"portid": 1, "subsystems": "s", "addr": {"trtype": "tcp", "traddr": "::1"},
                  "ana_groups": {"grpid": 1, "ana": {"state": "optimized"}}}}"#;

    #[test]
    fn only_the_hosts_that_lose_something_are_named() {
        let connected = |_: &str| {
            let (host, port) = ("h".into(), Some(1));
            Some(vec![Controller {
                host,
                port,
                ..Controller::default()
            }])
        };
        for (from, to, expected) in [
            (
                "::1",
                "::2",
                "host h loses its connection to s at tcp [::1]:",
            ),
            (
                "optimized",
                "inaccessible",
                "host h loses its path to s at tcp [::1]:",
            ),
            ("optimized", "non-optimized", ""),
            ("/a", "/b", "host h loses namespace 1 of s"),
            ("*", "idle", "host h loses namespace 1 of s"),
            ("*", "h", ""),
            (
                r#"["h", "idle"]"#,
                r#""idle""#,
                "host h can no longer connect to s",
            ),
            (r#"["h", "idle"]"#, r#""h""#, ""),
            (
                ":x:",
                ":y:",
                "host h needs another secret when it next connects",
            ),
            (":x:", r#":y:", "old_key": "DHHC-1:00:x:"#, ""),
        ] {
            let (live, wanted) = (config(LIVE), config(edited(LIVE, from, to)));
            let lines = describe(&live, &wanted, &plan(&live, &wanted), &connected);
            assert_eq!(String::from_iter(lines), expected, "{to}");
        }
    }
}

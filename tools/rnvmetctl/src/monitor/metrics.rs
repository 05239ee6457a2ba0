// SPDX-License-Identifier: GPL-2.0

//! `metrics`, in the text format of Prometheus.

use super::{
    counters::{Counters, INFINITE},
    Snapshot,
};
use crate::{
    model::{port, Kind},
    output::{plain, print},
    target,
};
use anyhow::Result;

const TOTALS: [(&str, &str); 7] = [
    ("read_commands", "Successful Read commands."),
    ("read_bytes", "The data of successful Read commands."),
    ("write_commands", "Successful Write commands."),
    ("write_bytes", "The data of successful Write commands."),
    (
        "other_commands",
        "Other successful commands in the backend.",
    ),
    ("uncopied_writes", "Writes whose data was not copied."),
    ("errors", "Commands that failed."),
];

/// A line of a port's `stats`, and the name, type and help of its metric.
const PORT_COUNTERS: [[&str; 4]; 4] = [
    [
        "pending",
        "port_pending",
        "gauge",
        "Connections that are not admitted yet.",
    ],
    [
        "discovery",
        "port_discovery",
        "gauge",
        "Places in use for discovery.",
    ],
    [
        "pending_refusals",
        "port_pending_refusals_total",
        "counter",
        "Refusals for param_max_pending.",
    ],
    [
        "discovery_refusals",
        "port_discovery_refusals_total",
        "counter",
        "Refusals for param_max_discovery.",
    ],
];

pub fn metrics() -> Result<()> {
    Ok(print(&exposition(&Snapshot::take()?))?)
}

fn labels(pairs: &[(&str, &str)]) -> String {
    let pairs = pairs.iter().map(|(name, value)| {
        let value = plain(value).replace('\\', r"\\").replace('"', "\\\"");
        format!("{name}=\"{value}\"")
    });
    pairs.collect::<Vec<_>>().join(",")
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn declare(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP rnvmet_{name} {help}\n# TYPE rnvmet_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &str, value: u64) {
        self.0 += &format!("rnvmet_{name}{{{labels}}} {value}\n");
    }

    fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, u64)>) {
        self.declare(name, "gauge", help);
        for (labels, value) in samples {
            self.sample(name, &labels, value);
        }
    }

    fn counters(&mut self, owner: &str, all: &[(String, &Counters)]) {
        if all.is_empty() {
            return;
        }
        for (total, help) in TOTALS {
            let name = format!("{owner}_{total}_total");
            self.declare(&name, "counter", help);
            for (labels, counters) in all {
                self.sample(&name, labels, counters.total(total));
            }
        }
        self.gauge(
            &format!("{owner}_commands_in_flight"),
            "Commands that are in the backend.",
            all.iter()
                .map(|(labels, each)| (labels.clone(), each.in_flight)),
        );
        let name = format!("{owner}_latency_seconds");
        self.declare(&name, "histogram", "The time of commands in the backend.");
        for (labels, counters) in all {
            self.histogram(&name, labels, counters);
        }
    }

    fn histogram(&mut self, name: &str, labels: &str, counters: &Counters) {
        let mut seen = 0;
        for (&bound, count) in &counters.latency {
            seen += count;
            let bound = match bound {
                INFINITE => "+Inf".into(),
                micros => (micros as f64 / 1e6).to_string(),
            };
            let labels = format!("{labels},le=\"{bound}\"");
            self.sample(&format!("{name}_bucket"), &labels, seen);
        }
        self.sample(&format!("{name}_count"), labels, seen);
    }
}

pub(super) fn exposition(snapshot: &Snapshot) -> String {
    let mut page = Page::default();
    let info = (labels(&[("target", target::name())]), 1);
    page.gauge("target_info", "The target that is loaded.", [info]);

    let ports = snapshot.config.all(Kind::Port).map(|(id, node)| {
        let labels = labels(&[
            ("port", &id.name),
            ("transport", node.get("addr_trtype")),
            ("address", node.get("addr_traddr")),
            ("service", &port::service(node)),
        ]);
        (labels, port::is_listening(node).into())
    });
    page.gauge("port_listening", "Whether the port listens.", ports);
    for [line, name, kind, help] in PORT_COUNTERS {
        page.declare(name, kind, help);
        for (id, counters) in &snapshot.ports {
            page.sample(name, &labels(&[("port", id)]), counters.total(line));
        }
    }

    let namespace = |nqn: &str, nsid: &str| labels(&[("subsystem", nqn), ("nsid", nsid)]);
    let enabled = snapshot
        .config
        .all(Kind::Subsystem)
        .flat_map(|(nqn, node)| {
            let all = node.all(Kind::Namespace);
            all.map(|(id, each)| (namespace(&nqn.name, &id.name), each.is_on("enable").into()))
        });
    page.gauge("namespace_enabled", "Whether it is enabled.", enabled);
    let counted = snapshot.namespaces.iter();
    let counted = counted.map(|((nqn, nsid), each)| (namespace(nqn, &nsid.to_string()), each));
    page.counters("namespace", &counted.collect::<Vec<_>>());

    let controllers = snapshot.controllers.iter().flatten().map(|each| {
        let labels = labels(&[
            ("subsystem", &each.subsystem),
            ("cntlid", &each.id.to_string()),
            ("host", &each.host),
        ]);
        (labels, each.counters.as_ref())
    });
    let connected = controllers.clone().map(|(labels, _)| (labels, 1));
    page.gauge("controller_info", "A host that is connected.", connected);
    let counted = controllers.filter_map(|(labels, counters)| Some((labels, counters?)));
    page.counters("controller", &counted.collect::<Vec<_>>());
    page.0
}

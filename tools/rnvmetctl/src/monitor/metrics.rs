// SPDX-License-Identifier: GPL-2.0

//! `metrics`, in the text format of Prometheus.

use super::{
    counters::{Counters, Histogram, INFINITE},
    Snapshot,
};
use crate::{
    model::{port, tenants::Limit, Kind, Place},
    output::{plain, print},
    target::{self, controllers::Controller},
};
use anyhow::Result;
use std::fmt::Display;

const TOTALS: [(&str, &str); 8] = [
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
    ("throttled_commands", "Commands that a rate limit delayed."),
];

/// A line of a port's `stats`, and the name, type and help of its metric.
const PORT_COUNTERS: [[&str; 4]; 6] = [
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
        "Slots in use for discovery.",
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
    [
        "failed_authentications",
        "port_failed_authentications_total",
        "counter",
        "Authentications that failed or timed out.",
    ],
    [
        "keep_alive_expiries",
        "port_keep_alive_expiries_total",
        "counter",
        "Associations that ended because their host went silent.",
    ],
];

pub fn metrics() -> Result<()> {
    Ok(print(&exposition(&Snapshot::take()?))?)
}

pub fn labels(pairs: &[(&str, &str)]) -> String {
    let pairs = pairs.iter().map(|(name, value)| {
        let value = plain(value).replace('\\', r"\\").replace('"', "\\\"");
        format!("{name}=\"{value}\"")
    });
    pairs.collect::<Vec<_>>().join(",")
}

#[derive(Default)]
pub struct Page(pub String);

impl Page {
    pub fn declare(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP rnvmet_{name} {help}\n# TYPE rnvmet_{name} {kind}\n");
    }

    pub fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        self.0 += &match labels {
            "" => format!("rnvmet_{name} {value}\n"),
            _ => format!("rnvmet_{name}{{{labels}}} {value}\n"),
        };
    }

    pub fn gauge(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, u64)>,
    ) {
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
        self.gauge(
            &format!("{owner}_commands_throttled"),
            "Commands that wait for a rate limit.",
            all.iter()
                .map(|(labels, each)| (labels.clone(), each.throttled)),
        );
        let seconds = |counters: &Counters, name| counters.total(name) as f64 / 1e6;
        let name = format!("{owner}_throttled_seconds_total");
        self.declare(
            &name,
            "counter",
            "The time that commands waited for rate limits.",
        );
        for (labels, counters) in all {
            self.sample(&name, labels, seconds(counters, "throttled_sum_us"));
        }
        let name = format!("{owner}_latency_seconds");
        self.declare(&name, "histogram", "The time of commands in the backend.");
        for (labels, each) in all {
            self.histogram(
                &name,
                labels,
                &each.latency,
                seconds(each, "latency_sum_us"),
            );
        }
        let name = format!("{owner}_response_seconds");
        self.declare(
            &name,
            "histogram",
            "The time of commands from arrival to response.",
        );
        for (labels, each) in all.iter().filter(|(_, each)| !each.response.is_empty()) {
            self.histogram(
                &name,
                labels,
                &each.response,
                seconds(each, "response_sum_us"),
            );
        }
    }

    fn histogram(&mut self, name: &str, labels: &str, buckets: &Histogram, sum: f64) {
        let mut seen = 0;
        for (&bound, count) in buckets {
            seen += count;
            let bound = match bound {
                INFINITE => "+Inf".into(),
                micros => (micros as f64 / 1e6).to_string(),
            };
            let labels = format!("{labels},le=\"{bound}\"");
            self.sample(&format!("{name}_bucket"), &labels, seen);
        }
        self.sample(&format!("{name}_sum"), labels, sum);
        self.sample(&format!("{name}_count"), labels, seen);
    }
}

pub(super) fn exposition(snapshot: &Snapshot) -> String {
    let mut page = Page::default();
    let info = (labels(&[("target", target::name())]), 1);
    page.gauge("target_info", "The target that is loaded.", [info]);
    let left_out = (String::new(), snapshot.left_out.0.len() as u64);
    page.gauge(
        "objects_left_out",
        "Objects that the last restore could not start.",
        [left_out],
    );
    add_ports(&mut page, snapshot);
    add_namespaces(&mut page, snapshot);
    add_controllers(&mut page, snapshot);
    page.0
}

fn add_ports(page: &mut Page, snapshot: &Snapshot) {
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
    let all = || snapshot.config.all(Kind::Port);
    let drained = all().map(|(id, node)| {
        (
            labels(&[("port", &id.name)]),
            node.is_on("param_drained").into(),
        )
    });
    page.gauge("port_drained", "Whether the port is drained.", drained);
    let states = all().flat_map(|(id, node)| {
        node.all(Kind::AnaGroup).map(|(group, settings)| {
            let state = port::ana_state(node, settings);
            (
                labels(&[("port", &id.name), ("group", &group.name), ("state", state)]),
                1,
            )
        })
    });
    page.gauge(
        "port_ana_state",
        "The state of an ANA group, as hosts see it.",
        states,
    );
}

fn add_namespaces(page: &mut Page, snapshot: &Snapshot) {
    let of =
        |place: &Place| labels(&[("subsystem", &place.subsystem.name), ("nsid", place.nsid())]);
    let all = Vec::from_iter(snapshot.config.volumes());
    let enabled = all
        .iter()
        .map(|(place, node)| (of(place), node.is_on("enable").into()));
    page.gauge("namespace_enabled", "Whether it is enabled.", enabled);
    let clustered = || snapshot.clustered.iter();
    let serving = clustered().map(|(place, own)| (of(place), own.is_serving().into()));
    page.gauge(
        "namespace_cluster_serving",
        "Whether it is in step with its cluster.",
        serving,
    );
    let members = clustered().map(|(place, own)| (of(place), own.members.len() as u64));
    page.gauge(
        "namespace_cluster_members",
        "How many servers export it.",
        members,
    );
    let info = all.iter().map(|(place, node)| {
        let [device, uuid, group] =
            ["device_path", "device_uuid", "ana_grpid"].map(|n| node.get(n));
        let more = labels(&[("device", device), ("uuid", uuid), ("group", group)]);
        (format!("{},{more}", of(place)), 1)
    });
    page.gauge("namespace_info", "Its device, UUID and ANA group.", info);
    let limits = all
        .iter()
        .map(|(place, node)| (of(place), Limit::of_namespace(node)));
    let iops = limits.clone().map(|(labels, limit)| (labels, limit.iops));
    page.gauge(
        "namespace_limit_commands_per_second",
        "Its limit, or 0.",
        iops,
    );
    let bandwidth = limits.map(|(labels, limit)| (labels, limit.bandwidth));
    page.gauge(
        "namespace_limit_bytes_per_second",
        "Its limit, or 0.",
        bandwidth,
    );

    let open = snapshot.backends.iter();
    let sized = open.clone().filter(|(place, _)| !place.is_drive());
    let sizes = sized.clone().map(|(place, open)| (of(place), open.size));
    page.gauge(
        "namespace_size_bytes",
        "Its size, as hosts were told.",
        sizes,
    );
    let sizes = sized.map(|(place, open)| (of(place), open.block_size));
    page.gauge("namespace_block_size_bytes", "Its block size.", sizes);
    let replaced = open.map(|(place, _)| (of(place), snapshot.replaced.contains(place).into()));
    page.gauge(
        "namespace_replaced",
        "Whether its path leads elsewhere by now.",
        replaced,
    );
    let counted = snapshot
        .namespaces
        .iter()
        .map(|(place, each)| (of(place), each));
    page.counters("namespace", &counted.collect::<Vec<_>>());
}

fn add_controllers(page: &mut Page, snapshot: &Snapshot) {
    let of = |each: &Controller| {
        labels(&[
            ("subsystem", &each.subsystem),
            ("cntlid", &each.id.to_string()),
            ("host", &each.host),
        ])
    };
    let connected = snapshot
        .controllers
        .iter()
        .flatten()
        .map(|each| (of(each), 1));
    page.gauge("controller_info", "A host that is connected.", connected);
    let counted = snapshot
        .counted_controllers()
        .map(|(each, counters)| (of(each), counters));
    page.counters("controller", &counted.collect::<Vec<_>>());
}

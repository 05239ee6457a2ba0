// SPDX-License-Identifier: GPL-2.0

//! The status as tables.

use super::{Host, Namespace, Passthru, Port, Status, Subsystem};
use crate::{
    file::DEFAULT_PATH,
    model::tenants::Limit,
    output::{abridged, amount, table},
    target::controllers::{Controller, NO_DEBUGFS},
};

impl Status<'_> {
    pub(in crate::monitor) fn text(&self) -> String {
        let subsystems = || self.subsystems.iter();
        let namespaces = subsystems().flat_map(|s| {
            let drive = s.passthru.as_ref().map(|drive| drive.row(&s.nqn));
            s.namespaces.iter().map(|each| each.row(s)).chain(drive)
        });
        let hosts = subsystems().flat_map(|s| s.hosts.iter().map(|host| host.row(&s.nqn)));
        let controllers = [
            "CONNECTED HOST",
            "ADDRESS",
            ">PORT",
            "TLS",
            "STATE",
            ">CNTLID",
            "SUBSYSTEM",
        ];
        let mut sections = vec![
            format!("Target: {}\n", self.target),
            table(
                [
                    ">PORT",
                    "TRANSPORT",
                    "ADDRESS",
                    "SERVICE",
                    "TLS",
                    "STATE",
                    "ANA",
                ],
                self.ports.iter().map(Port::row),
            ),
            table(
                ["SUBSYSTEM", "SERIAL", "PORTS", "ALLOWED HOSTS"],
                subsystems().map(|each| self.subsystem_row(each)),
            ),
            table(
                [
                    "SUBSYSTEM",
                    ">NSID",
                    "STATE",
                    "DEVICE",
                    ">SIZE",
                    ">BLOCK",
                    "LIMIT",
                    "MASK",
                    "KIND",
                ],
                namespaces,
            ),
            table(
                ["SUBSYSTEM", "HOST", "AUTHENTICATION", "TLS KEY", "LIMIT"],
                hosts,
            ),
            (self.controllers).map_or(format!("({NO_DEBUGFS})\n"), |all| {
                table(controllers, all.iter().map(controller_row))
            }),
        ];
        let mut shared = subsystems()
            .flat_map(|s| s.namespaces.iter().filter_map(|n| n.cluster_row(&s.nqn)))
            .peekable();
        if shared.peek().is_some() {
            let heading = [
                "SUBSYSTEM",
                ">NSID",
                "CLUSTER",
                ">NODE",
                "MEMBERS",
                "STRIPES",
                "RESERVATION",
                "HELD BY",
            ];
            sections.push(table(heading, shared));
        }
        sections.extend(list("Problems:", &self.problems));
        let title = format!("The target differs from {DEFAULT_PATH}. A restore would:");
        sections.extend(match &self.differences {
            Some(steps) => list(&title, steps),
            None => Some(format!("({DEFAULT_PATH} has faults, or needs root)\n")),
        });
        sections.join("\n")
    }

    fn subsystem_row(&self, subsystem: &Subsystem) -> [String; 4] {
        let ports = self.ports.iter();
        let ports = ports.filter(|port| port.subsystems.contains(&subsystem.nqn));
        [
            subsystem.nqn.clone(),
            subsystem.serial.clone(),
            words(ports.map(|port| number(port.id))),
            match subsystem.any_host {
                true => "(any)".into(),
                false => words(subsystem.allowed_hosts.clone()),
            },
        ]
    }
}

fn list(title: &str, lines: &[String]) -> Option<String> {
    let text = abridged(lines).replace('\n', "\n  ");
    (!lines.is_empty()).then(|| format!("{title}\n  {text}\n"))
}

impl Port {
    fn row(&self) -> [String; 7] {
        let groups = self.ana_groups.iter();
        let groups = groups.map(|group| format!("{}={}", number(group.id), group.state));
        let state = match (self.listening, self.drained) {
            (_, true) => "drained",
            (true, false) => "listening",
            (false, false) => "idle",
        };
        [
            number(self.id),
            self.transport.clone(),
            self.address.clone(),
            self.service.clone(),
            self.tls.into(),
            state.into(),
            words(groups),
        ]
    }
}

fn volume_state(enabled: bool, closing: bool, replaced: bool) -> Option<&'static str> {
    let states = [
        (!enabled, "disabled"),
        (closing, "closing"),
        (replaced, "replaced"),
    ];
    states
        .into_iter()
        .find_map(|(applies, state)| applies.then_some(state))
}

impl Passthru {
    fn row(&self, subsystem: &str) -> [String; 9] {
        let state = volume_state(self.enabled, self.closing, self.replaced).unwrap_or("enabled");
        [
            subsystem,
            "all",
            state,
            &self.device,
            "-",
            "-",
            "-",
            "-",
            "passthru",
        ]
        .map(String::from)
    }
}

impl Namespace {
    fn cluster_row(&self, subsystem: &str) -> Option<[String; 8]> {
        let cluster = self.cluster.as_ref()?;
        let (own, holders) = (&cluster.membership, cluster.holders.iter());
        let (all, exclusive) = (own.writable_stripes, own.exclusive_stripes);
        Some([
            subsystem.into(),
            number(self.id),
            own.state.clone(),
            number(own.node),
            words(own.members.iter().map(u32::to_string)),
            format!("{all}, {exclusive} alone"),
            words(cluster.reservation.clone()),
            words(holders.map(|each| each.host.clone().unwrap_or(each.host_id.clone()))),
        ])
    }

    fn row(&self, subsystem: &Subsystem) -> [String; 9] {
        let state = volume_state(self.enabled, self.closing, self.replaced);
        let state = state.or(self.read_only.then_some("read-only"));
        let zones = (self.zone_size).map(|size| format!("zones of {}B", amount(size, 1024)));
        let protection = self.protection_type.filter(|_| subsystem.protection);
        [
            subsystem.nqn.clone(),
            number(self.id),
            state.unwrap_or("enabled").into(),
            words(self.device.clone()),
            words(self.size.map(|size| amount(size, 1024) + "B")),
            number(self.block_size),
            limit(self.limit),
            match &self.mask.0 {
                Some(hosts) if hosts.is_empty() => "(no host)".into(),
                _ => words(self.mask.hosts().map(String::from)),
            },
            words(zones.or(protection.map(|kind| format!("protection type {kind}")))),
        ]
    }
}

impl Host {
    fn row(&self, subsystem: &str) -> [String; 5] {
        let rotating = if self.rotating == Some(true) {
            ", rotating"
        } else {
            ""
        };
        [
            subsystem.into(),
            self.nqn.clone(),
            format!("{}{rotating}", self.authentication.unwrap_or("?")),
            self.tls_key.map_or("?", yes_or_no).into(),
            limit(self.limit),
        ]
    }
}

fn controller_row(controller: &Controller) -> [String; 7] {
    [
        controller.host.clone(),
        controller.address.clone(),
        number(controller.port),
        yes_or_no(controller.tls).into(),
        controller.state.clone(),
        controller.id.to_string(),
        controller.subsystem.clone(),
    ]
}

fn yes_or_no(yes: bool) -> &'static str {
    if yes {
        "yes"
    } else {
        "no"
    }
}

fn limit(limit: Limit) -> String {
    let rates = [(limit.iops, " IOPS"), (limit.bandwidth, "B/s")].into_iter();
    let set = rates.filter(|(rate, _)| *rate != 0);
    words(set.map(|(rate, unit)| amount(rate, 1000) + unit))
}

fn number(number: Option<impl ToString>) -> String {
    words(number.map(|number| number.to_string()))
}

fn words(words: impl IntoIterator<Item = String>) -> String {
    let words = words.into_iter().reduce(|all, word| all + " " + &word);
    words.unwrap_or("-".into())
}

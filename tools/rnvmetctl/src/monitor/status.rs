// SPDX-License-Identifier: GPL-2.0

//! `status`. The structures here are its JSON: fields may be added, and none may change.

use super::{Controller, Snapshot, NO_DEBUGFS};
use crate::{
    model::{port, value::NO_PATH, Id, Kind, Node},
    output::{plain, print, table},
    target,
};
use anyhow::Result;
use serde::Serialize;

#[derive(Serialize)]
pub(super) struct Status<'a> {
    target: &'static str,
    ports: Vec<Port>,
    subsystems: Vec<Subsystem>,
    controllers: Option<&'a [Controller]>,
}

#[derive(Serialize)]
struct Port {
    id: Option<u32>,
    transport: String,
    address: String,
    service: String,
    tls: &'static str,
    listening: bool,
    subsystems: Vec<String>,
    ana_groups: Vec<AnaGroup>,
}

#[derive(Serialize)]
struct AnaGroup {
    id: Option<u32>,
    state: String,
}

#[derive(Serialize)]
struct Subsystem {
    nqn: String,
    serial: String,
    any_host: bool,
    allowed_hosts: Vec<String>,
    namespaces: Vec<Namespace>,
}

#[derive(Serialize)]
struct Namespace {
    id: Option<u32>,
    device: Option<String>,
    enabled: bool,
    read_only: bool,
    uuid: String,
    nguid: String,
    eui64: String,
    ana_group: Option<u32>,
}

pub fn status(json: bool) -> Result<()> {
    let snapshot = Snapshot::take()?;
    let status = Status::of(&snapshot);
    Ok(print(&match json {
        true => serde_json::to_string_pretty(&status)? + "\n",
        false => status.text(),
    })?)
}

fn each<T>(parent: &Node, kind: Kind, view: fn(&Id, &Node) -> T) -> Vec<T> {
    parent.all(kind).map(|(id, node)| view(id, node)).collect()
}

impl Port {
    fn of(id: &Id, node: &Node) -> Self {
        Self {
            id: id.number,
            transport: plain(node.get("addr_trtype")),
            address: plain(node.get("addr_traddr")),
            service: plain(port::service(node)),
            tls: match (port::has_tls(node), port::requires_tls(node)) {
                (false, _) => "off",
                (true, false) => "permitted",
                (true, true) => "required",
            },
            listening: port::is_listening(node),
            subsystems: node.links.iter().map(plain).collect(),
            ana_groups: each(node, Kind::AnaGroup, |id, group| AnaGroup {
                id: id.number,
                state: plain(group.get("ana_state")),
            }),
        }
    }

    fn row(&self) -> [String; 7] {
        let groups = self.ana_groups.iter();
        let groups = groups.map(|group| format!("{}={}", number(group.id), group.state));
        [
            number(self.id),
            self.transport.clone(),
            self.address.clone(),
            self.service.clone(),
            self.tls.into(),
            if self.listening { "listening" } else { "idle" }.into(),
            words(groups),
        ]
    }
}

impl Subsystem {
    fn of(id: &Id, node: &Node) -> Self {
        Self {
            nqn: plain(&id.name),
            serial: plain(node.get("attr_serial")),
            any_host: node.is_on("attr_allow_any_host"),
            allowed_hosts: node.links.iter().map(plain).collect(),
            namespaces: each(node, Kind::Namespace, Namespace::of),
        }
    }
}

impl Namespace {
    fn of(id: &Id, node: &Node) -> Self {
        let device = Some(node.get("device_path")).filter(|path| *path != NO_PATH);
        Self {
            id: id.number,
            device: device.map(plain),
            enabled: node.is_on("enable"),
            read_only: node.is_on("device_read_only"),
            uuid: plain(node.get("device_uuid")),
            nguid: plain(node.get("device_nguid")),
            eui64: plain(node.get("device_eui64")),
            ana_group: node.get("ana_grpid").parse().ok(),
        }
    }

    fn row(&self, subsystem: &str) -> [String; 4] {
        let state = match (self.enabled, self.read_only) {
            (false, _) => "disabled",
            (true, false) => "enabled",
            (true, true) => "read-only",
        };
        let device = words(self.device.clone());
        [subsystem.into(), number(self.id), state.into(), device]
    }
}

impl Controller {
    fn row(&self) -> [String; 7] {
        [
            self.host.clone(),
            self.address.clone(),
            number(self.port),
            if self.tls { "yes" } else { "no" }.into(),
            self.state.clone(),
            self.id.to_string(),
            self.subsystem.clone(),
        ]
    }
}

impl<'a> Status<'a> {
    pub(super) fn of(snapshot: &'a Snapshot) -> Self {
        Self {
            target: target::name(),
            ports: each(&snapshot.config, Kind::Port, Port::of),
            subsystems: each(&snapshot.config, Kind::Subsystem, Subsystem::of),
            controllers: snapshot.controllers.as_deref(),
        }
    }

    pub(super) fn text(&self) -> String {
        let namespaces = self.subsystems.iter().flat_map(|subsystem| {
            let namespaces = subsystem.namespaces.iter();
            namespaces.map(|namespace| namespace.row(&subsystem.nqn))
        });
        let sections = [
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
                self.subsystems.iter().map(|each| self.subsystem_row(each)),
            ),
            table(["SUBSYSTEM", ">NSID", "STATE", "DEVICE"], namespaces),
            self.controllers.map_or(format!("({NO_DEBUGFS})\n"), |all| {
                table(
                    [
                        "CONNECTED HOST",
                        "ADDRESS",
                        ">PORT",
                        "TLS",
                        "STATE",
                        ">CNTLID",
                        "SUBSYSTEM",
                    ],
                    all.iter().map(Controller::row),
                )
            }),
        ];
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

fn number(number: Option<impl ToString>) -> String {
    words(number.map(|number| number.to_string()))
}

fn words(words: impl IntoIterator<Item = String>) -> String {
    let words = words.into_iter().reduce(|all, word| all + " " + &word);
    words.unwrap_or("-".into())
}

// SPDX-License-Identifier: GPL-2.0

//! `cdc status` and `cdc metrics`. The running controller answers on a socket in its directory.
//!
//! The structures here are the JSON: fields may be added, and none may change.

use super::{
    directory::{Counters, Directory, Shared, Standing},
    limits::PROMPTLY,
};
use crate::{
    failure::Code,
    monitor::metrics::{labels, Page},
    output::{plain, print, table},
    storage,
};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::{
    fs::File,
    io::BufReader,
    net::{IpAddr, SocketAddr},
    os::{fd::AsRawFd, unix::net::UnixStream},
    path::{Path, PathBuf},
    time::Duration,
};
use tokio::{io::AsyncWriteExt, net::UnixListener, time};

#[derive(Serialize, Deserialize)]
struct Status {
    nqn: String,
    zones: usize,
    entries: usize,
    connections: usize,
    targets: Vec<Target>,
    hosts: Vec<Host>,
    registrations: Vec<Registration>,
    counters: Counters,
    problems: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Target {
    address: SocketAddr,
    configured: bool,
    registrant: Option<IpAddr>,
    state: String,
    entries: usize,
    error: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Host {
    id: u16,
    nqn: String,
    address: IpAddr,
    entries: usize,
}

#[derive(Serialize, Deserialize)]
struct Registration {
    nqn: String,
    id: String,
    address: String,
    label: String,
    name: String,
    version: String,
}

impl Status {
    fn of(directory: &Directory) -> Self {
        let targets = directory.targets.iter().map(|(&address, target)| {
            let (state, error) = match &target.standing {
                Standing::Untried => ("connecting", None),
                Standing::Connected => ("connected", None),
                Standing::Lost { cause, .. } => ("unreachable", Some(plain(cause))),
            };
            Target {
                address,
                configured: directory.config.targets.contains(&address),
                registrant: target.registrant,
                state: state.into(),
                entries: target.entries.len(),
                error,
            }
        });
        let hosts = directory.readers.iter().map(|(&id, reader)| Host {
            id,
            nqn: plain(&reader.viewer.nqn),
            address: reader.address,
            entries: (directory
                .catalog
                .view(&directory.config.zones, &reader.viewer)
                .iter())
            .map(|r| r.len())
            .sum(),
        });
        let registrations = directory.hosts.by_name.iter().flat_map(|(nqn, host)| {
            host.entries.iter().map(move |each| Registration {
                nqn: plain(&**nqn),
                id: each.id.to_string(),
                address: plain(&each.traddr),
                label: plain(&each.label),
                name: plain(&each.name),
                version: plain(&each.version),
            })
        });
        let faults = [&directory.config_fault, &directory.saving.fault]
            .into_iter()
            .flatten();
        Self {
            nqn: directory.nqn.to_string(),
            zones: directory.config.zones.count(),
            entries: directory.catalog.count(),
            connections: directory.admission.connections(),
            targets: targets.collect(),
            hosts: hosts.collect(),
            registrations: registrations.collect(),
            counters: directory.counters.clone(),
            problems: faults.flat_map(|fault| fault.lines()).map(plain).collect(),
        }
    }

    fn ask(directory: &Path) -> Result<Self> {
        let stream = at_socket(directory, UnixStream::connect).map_err(|error| {
            let code = match error.kind() {
                std::io::ErrorKind::PermissionDenied => Code::Permission,
                _ => Code::NotFound,
            };
            code.with(format!(
                "no controller answers in {}: {error}",
                directory.display()
            ))
        })?;
        stream.set_read_timeout(Some(PROMPTLY))?;
        serde_json::from_reader(BufReader::new(stream)).context("the controller has not answered")
    }

    fn text(self) -> String {
        let targets = self.targets.into_iter().map(|each| {
            let source = each
                .registrant
                .map_or("file".into(), |by| format!("kickstart from {by}"));
            [
                each.address.to_string(),
                each.state,
                each.entries.to_string(),
                source,
                each.error.unwrap_or_default(),
            ]
        });
        let hosts = self
            .hosts
            .into_iter()
            .map(|each| [each.nqn, each.address.to_string(), each.entries.to_string()]);
        let registrations = self
            .registrations
            .into_iter()
            .map(|each| [each.nqn, each.address, each.name, each.label]);
        let zones = match self.zones {
            0 => "none, so every host sees all".into(),
            count => count.to_string(),
        };
        let mut sections = vec![
            format!(
                "Name: {}\nEntries: {}\nZones: {zones}\n",
                self.nqn, self.entries
            ),
            table(["TARGET", "STATE", ">ENTRIES", "SOURCE", "ERROR"], targets),
            table(["CONNECTED HOST", "ADDRESS", ">ENTRIES"], hosts),
            table(
                ["REGISTERED HOST", "ADDRESS", "NAME", "LABEL"],
                registrations,
            ),
        ];
        if !self.problems.is_empty() {
            sections.push(format!("Problems:\n  {}\n", self.problems.join("\n  ")));
        }
        sections.join("\n")
    }

    fn exposition(&self) -> String {
        let (mut page, counters) = (Page::default(), &self.counters);
        for (name, help, value) in [
            ("cdc_zones", "Zones in force.", self.zones),
            ("cdc_entries", "Entries of subsystems.", self.entries),
            ("cdc_connections", "Open connections.", self.connections),
            ("cdc_hosts", "Hosts that are connected.", self.hosts.len()),
            (
                "cdc_host_registrations",
                "Addresses that hosts have registered.",
                self.registrations.len(),
            ),
            (
                "cdc_problems",
                "Faults of the configuration or the state file.",
                self.problems.len(),
            ),
        ] {
            page.gauge(name, help, [(String::new(), value as u64)]);
        }
        let of = |each: &Target| labels(&[("target", &each.address.to_string())]);
        let up = self
            .targets
            .iter()
            .map(|each| (of(each), (each.state == "connected").into()));
        page.gauge("cdc_target_up", "Whether its log is being followed.", up);
        let entries = self
            .targets
            .iter()
            .map(|each| (of(each), each.entries as u64));
        page.gauge(
            "cdc_target_entries",
            "The entries that it has given.",
            entries,
        );
        for (name, help, value) in [
            (
                "refused_connections",
                "Connections beyond the limits.",
                counters.refused_connections,
            ),
            (
                "refused_registrations",
                "Refusals of targets and hosts.",
                counters.refused_registrations,
            ),
            (
                "protocol_errors",
                "Connections ended for an invalid PDU.",
                counters.protocol_errors,
            ),
            (
                "time_outs",
                "Connections ended for silence.",
                counters.time_outs,
            ),
            ("pulls", "Logs that were read from targets.", counters.pulls),
            (
                "failed_pulls",
                "Connections to targets that failed.",
                counters.failed_pulls,
            ),
            (
                "notices",
                "Notices that were sent to hosts.",
                counters.notices,
            ),
        ] {
            page.declare(&format!("cdc_{name}_total"), "counter", help);
            page.sample(&format!("cdc_{name}_total"), "", value);
        }
        page.0
    }
}

/// A socket's path has room for only 107 bytes, so it is given through the open directory.
fn at_socket<T>(
    directory: &Path,
    open: impl FnOnce(PathBuf) -> std::io::Result<T>,
) -> std::io::Result<T> {
    let directory = File::open(directory)?;
    open(format!("/proc/self/fd/{}/status", directory.as_raw_fd()).into())
}

/// The caller has locked `directory`.
pub fn listen(directory: &Path) -> Result<UnixListener> {
    let bind = |path: PathBuf| storage::remove(&path).and_then(|()| UnixListener::bind(path));
    at_socket(directory, bind)
        .with_context(|| format!("cannot make a socket in {}", directory.display()))
}

pub async fn answer_all(shared: Shared, listener: UnixListener) {
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        let answer = serde_json::to_vec(&Status::of(&shared.borrow())).unwrap_or_default();
        let _ = time::timeout(PROMPTLY, stream.write_all(&answer)).await;
    }
}

pub fn show(directory: &Path, json: bool) -> Result<()> {
    let status = Status::ask(directory)?;
    Ok(print(&match json {
        true => serde_json::to_string_pretty(&status)? + "\n",
        false => status.text(),
    })?)
}

pub fn metrics(directory: &Path) -> Result<String> {
    Ok(Status::ask(directory)?.exposition())
}

pub fn show_metrics(directory: &Path) -> Result<()> {
    Ok(print(&metrics(directory)?)?)
}

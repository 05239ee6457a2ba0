// SPDX-License-Identifier: GPL-2.0

//! What the target is doing. Nothing here takes the lock, so whatever is read may just have gone.

mod counters;
pub mod metrics;
pub mod status;
#[cfg(test)]
mod tests;
pub mod top;

use crate::{
    model::{join, Kind, Node},
    output::plain,
    target,
};
use anyhow::Result;
use counters::Counters;
use serde::Serialize;
use std::{collections::BTreeMap, fs, os::unix::ffi::OsStrExt, path::Path};

const DEBUGFS: &str = "/sys/kernel/debug/nvmet";
const NO_DEBUGFS: &str = "connected hosts are unknown: that needs root, and a target with debugfs";

/// Its names are plain text.
#[derive(Serialize)]
struct Controller {
    subsystem: String,
    id: u16,
    host: String,
    address: String,
    port: Option<u16>,
    state: String,
    tls: bool,
    #[serde(skip)]
    counters: Option<Counters>,
}

struct Snapshot {
    config: Node,
    /// Unknown without debugfs.
    controllers: Option<Vec<Controller>>,
    /// The counters of the enabled namespaces, by subsystem and identifier.
    namespaces: BTreeMap<(String, u32), Counters>,
    ports: BTreeMap<String, Counters>,
}

impl Snapshot {
    fn take() -> Result<Self> {
        let config = target::read_public()?;
        let mut namespaces = BTreeMap::new();
        for (subsystem_id, subsystem) in config.all(Kind::Subsystem) {
            let all = subsystem.all(Kind::Namespace);
            for (id, _) in all.filter(|(_, namespace)| namespace.is_on("enable")) {
                let stats = join(&id.under(&subsystem_id.under("")), "stats");
                let key = id.number.map(|nsid| (subsystem_id.name.clone(), nsid));
                namespaces.extend(key.zip(Counters::read(&target::absolute(&stats))));
            }
        }
        let ports = config.all(Kind::Port).filter_map(|(id, _)| {
            let stats = target::absolute(&join(&id.under(""), "stats"));
            Some((id.name.clone(), Counters::read(&stats)?))
        });
        Ok(Self {
            ports: ports.collect(),
            config,
            controllers: controllers(Path::new(DEBUGFS)),
            namespaces,
        })
    }
}

fn controllers(debugfs: &Path) -> Option<Vec<Controller>> {
    let mut controllers = Vec::new();
    for subsystem in fs::read_dir(debugfs).ok()?.flatten() {
        let name = plain(subsystem.file_name().as_bytes());
        let entries = fs::read_dir(subsystem.path())
            .into_iter()
            .flatten()
            .flatten();
        controllers.extend(entries.filter_map(|entry| controller(&name, &entry.path())));
    }
    controllers.sort_by(|a, b| (&a.subsystem, a.id).cmp(&(&b.subsystem, b.id)));
    Some(controllers)
}

fn controller(subsystem: &str, directory: &Path) -> Option<Controller> {
    let id = directory.file_name()?.to_str()?.strip_prefix("ctrl")?;
    let line = |name| {
        let bytes = fs::read(directory.join(name)).unwrap_or_default();
        plain(bytes.trim_ascii())
    };
    Some(Controller {
        subsystem: subsystem.to_owned(),
        id: id.parse().ok()?,
        host: plain(fs::read(directory.join("hostnqn")).ok()?),
        address: line("host_traddr"),
        port: line("port").parse().ok(),
        state: line("state"),
        tls: !line("tls_key").trim_matches('0').is_empty(),
        counters: Counters::read(&directory.join("stats")),
    })
}

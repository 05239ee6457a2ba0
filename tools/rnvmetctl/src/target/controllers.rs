// SPDX-License-Identifier: GPL-2.0

//! The connected hosts, from debugfs. Whatever is read may just have gone.

use crate::output::plain;
use serde::Serialize;
use std::{
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

pub const DEBUGFS: &str = "/sys/kernel/debug/nvmet";
pub const NO_DEBUGFS: &str =
    "connected hosts are unknown: that needs root, and a target with debugfs";

/// Its names are plain text. It is part of the JSON of `status`.
#[derive(Clone, Default, Serialize)]
pub struct Controller {
    pub subsystem: String,
    pub id: u16,
    pub host: String,
    pub host_id: String,
    pub address: String,
    pub port: Option<u16>,
    pub state: String,
    pub tls: bool,
    /// The secret with which it authenticated: `none`, `current` or `old`.
    pub secret: String,
    /// The serial number of its TLS key, or 0.
    #[serde(skip)]
    pub tls_key: i32,
    #[serde(skip)]
    pub directory: PathBuf,
}

impl Controller {
    fn read(subsystem: &str, directory: PathBuf) -> Option<Self> {
        let id = directory.file_name()?.to_str()?.strip_prefix("ctrl")?;
        let line = |name| {
            let bytes = fs::read(directory.join(name)).unwrap_or_default();
            plain(bytes.trim_ascii())
        };
        let tls_key = i32::from_str_radix(&line("tls_key"), 16).unwrap_or(0);
        Some(Self {
            subsystem: subsystem.to_owned(),
            id: id.parse().ok()?,
            host: plain(fs::read(directory.join("hostnqn")).ok()?),
            host_id: line("hostid"),
            address: line("host_traddr"),
            port: line("port").parse().ok(),
            state: line("state"),
            tls: tls_key != 0,
            secret: line("dhchap_key"),
            tls_key,
            directory,
        })
    }

    pub fn is_of(&self, host: &str) -> bool {
        self.host == plain(host)
    }

    pub fn is_on(&self, port: &crate::model::Id) -> bool {
        self.port.map(u32::from) == port.number
    }

    /// Ends its association, and none of the host's others.
    pub fn end(&self) -> io::Result<()> {
        match fs::write(self.directory.join("state"), "fatal") {
            Err(_) if !self.directory.exists() => Ok(()),
            result => result,
        }
    }
}

fn read_subsystem(directory: &Path) -> Vec<Controller> {
    let name = plain(directory.file_name().unwrap_or_default().as_bytes());
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let found = entries.filter_map(|entry| Controller::read(&name, entry.path()));
    found.collect()
}

/// Returns `None` without debugfs.
pub fn all(debugfs: &Path) -> Option<Vec<Controller>> {
    let subsystems = fs::read_dir(debugfs).ok()?.flatten();
    let mut controllers: Vec<_> = subsystems.flat_map(|s| read_subsystem(&s.path())).collect();
    controllers.sort_by(|a, b| (&a.subsystem, a.id).cmp(&(&b.subsystem, b.id)));
    Some(controllers)
}

/// Returns `None` without debugfs.
pub fn of(subsystem: &str) -> Option<Vec<Controller>> {
    let debugfs = Path::new(DEBUGFS);
    (debugfs.exists()).then(|| read_subsystem(&debugfs.join(subsystem)))
}

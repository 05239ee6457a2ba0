// SPDX-License-Identifier: GPL-2.0

//! Names and identifiers that come out the same whenever this machine exports the same thing.

use anyhow::Result;
use std::fs;
use uuid::{uuid, Uuid};

/// Changing this, or what is hashed below, would make hosts see other disks.
const SCOPE: Uuid = uuid!("6f0d3c52-8a41-4b7e-9c15-2e7b5d90a4c3");

pub struct Identities {
    scope: Uuid,
    /// What stands for the device's path, which may differ among the servers of a cluster.
    disk: Option<String>,
}

impl Identities {
    pub fn new(machine: &str) -> Self {
        let scope = Uuid::new_v5(&SCOPE, machine.as_bytes());
        Self { scope, disk: None }
    }

    /// They are the same on every server that has the disk of this name.
    pub fn of_cluster(disk: &str) -> Self {
        let disk = Some(disk.to_owned());
        Self {
            disk,
            ..Self::new("cluster")
        }
    }

    fn name_of<'a>(&'a self, device: &'a str) -> &'a str {
        self.disk.as_deref().unwrap_or(device)
    }

    /// A machine without an identifier gets random ones, which only the saved file keeps.
    pub fn of_this_machine() -> Result<Self> {
        let machine = match fs::read_to_string("/etc/machine-id") {
            Ok(id) if id.trim().len() == 32 => id,
            _ => fs::read_to_string("/proc/sys/kernel/random/uuid")?,
        };
        Ok(Self::new(machine.trim()))
    }

    fn derive(&self, parts: &[&str]) -> Uuid {
        Uuid::new_v5(&self.scope, parts.join("\0").as_bytes())
    }

    pub fn nqn(&self, device: &str) -> String {
        let uuid = self.derive(&["nqn", self.name_of(device)]);
        format!("nqn.2014-08.org.nvmexpress:uuid:{uuid}")
    }

    pub fn serial(&self, nqn: &str) -> String {
        self.derive(&["serial", nqn]).simple().to_string()[..20].to_owned()
    }

    pub fn uuid(&self, nqn: &str, device: &str) -> Uuid {
        self.derive(&["uuid", nqn, self.name_of(device)])
    }

    pub fn nguid(&self, nqn: &str, device: &str) -> Uuid {
        self.derive(&["nguid", nqn, self.name_of(device)])
    }
}

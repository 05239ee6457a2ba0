// SPDX-License-Identifier: GPL-2.0

//! The file of networks, targets and zones.

use super::{
    directory::Shared,
    limits::MAX_TARGETS,
    zones::{Pattern, Zones},
};
use crate::{
    cli::{discovery_address, CDC_CONFIG},
    file::{self, items, Json, Reader},
    model::value::{number, Syntax},
    output::note,
};
use anyhow::Result;
use ipnet::IpNet;
use std::{
    collections::{BTreeSet, HashMap},
    fs,
    net::{IpAddr, SocketAddr},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};
use tokio::task;

pub struct Config {
    networks: Vec<IpNet>,
    pub targets: BTreeSet<SocketAddr>,
    /// For how long the entries of a target that cannot be reached stay.
    pub drop_after: Duration,
    pub zones: Zones,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            networks: Vec::new(),
            targets: BTreeSet::new(),
            drop_after: Duration::from_secs(3600),
            zones: Zones::default(),
        }
    }
}

impl Config {
    /// Tells whether `address` may register, and be connected to.
    pub fn trusts(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        // A connection to the wildcard would go to this machine.
        let is_one_machine = !address.is_unspecified() && !address.is_multicast();
        address.is_loopback()
            || (is_one_machine && self.networks.iter().any(|n| n.contains(&address)))
    }

    fn load(path: &Path) -> Result<Self> {
        file::load_with(path, Self::read)
    }

    fn read(reader: &mut Reader, json: &Json) -> Self {
        let (mut this, mut targets) = (Self::default(), Vec::new());
        for (key, member) in reader.members("", json) {
            match key {
                "networks" => this.networks = each(reader, key, member, network),
                "targets" => targets.extend(items(member)),
                "zones" => this.zones = zones(reader, member),
                "drop_after" => {
                    let seconds = one(reader, key, member, |text| number(text, 0, u32::MAX.into()));
                    this.drop_after = Duration::from_secs(seconds.unwrap_or(0) as u64);
                }
                _ => unknown(
                    reader,
                    "",
                    key,
                    member,
                    "networks, targets, drop_after, zones",
                ),
            }
        }
        for item in targets {
            let found = one(reader, "targets", item, |text| {
                match discovery_address(text)? {
                    address if address.port() == 0 => Err("has the port number 0"),
                    _ if this.targets.len() == MAX_TARGETS => Err("is one too many"),
                    address if this.trusts(address.ip()) => Ok(address),
                    _ => Err("is in none of the \"networks\""),
                }
            });
            this.targets.extend(found);
        }
        this
    }
}

fn unknown(reader: &mut Reader, path: &str, key: &str, at: &Json, known: &str) {
    reader.error(at, path, format!("unknown key \"{key}\"; known: {known}"));
}

fn one<T, E: ToString>(
    reader: &mut Reader,
    key: &str,
    json: &Json,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Option<T> {
    let text = reader.text(key, json, Some(Syntax::Path))?;
    let shown: String = text.chars().take(300).collect();
    let report = |fault: E| reader.error(json, key, format!("\"{shown}\" {}", fault.to_string()));
    parse(text.trim()).map_err(report).ok()
}

fn each<T>(
    reader: &mut Reader,
    key: &str,
    json: &Json,
    parse: fn(&str) -> Result<T, &'static str>,
) -> Vec<T> {
    let all = items(json).iter();
    all.filter_map(|item| one(reader, key, item, parse))
        .collect()
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let fault = "is not a network such as 192.0.2.0/24, nor an IP address";
    // Unlike ipnet, this refuses leading zeroes, which other programs take for octal.
    let (address, length) = text
        .split_once('/')
        .map_or((text, None), |(a, l)| (a, Some(l)));
    let address: IpAddr = address.parse().map_err(|_| fault)?;
    match length {
        None => Ok(address.to_canonical().into()),
        Some(length) => IpNet::new(address, length.parse().map_err(|_| fault)?).map_err(|_| fault),
    }
}

fn zones(reader: &mut Reader, json: &Json) -> Zones {
    let (mut zones, mut names) = (Zones::default(), HashMap::new());
    for zone in items(json) {
        let (mut hosts, mut subsystems) = (None, None);
        for (key, member) in reader.members("zones", zone) {
            match key {
                "hosts" => hosts = Some(each(reader, "zones/hosts", member, Pattern::parse)),
                "subsystems" => {
                    subsystems = Some(each(reader, "zones/subsystems", member, Pattern::parse))
                }
                "name" => drop(one(reader, "zones/name", member, |name| {
                    let earlier = names.insert(name.to_owned(), member.line);
                    earlier.map_or(Ok(()), |line| Err(format!("is on line {line} too")))
                })),
                _ => unknown(reader, "zones", key, member, "name, hosts, subsystems"),
            }
        }
        match hosts.zip(subsystems) {
            Some((hosts, subsystems)) => zones.add(hosts, subsystems),
            None => reader.error(zone, "zones", "a zone needs \"hosts\" and \"subsystems\""),
        }
    }
    zones
}

pub fn check(path: &Path) -> Result<()> {
    Config::load(path).map(drop)
}

/// What changes whenever a file is written, replaced, or given another mode.
type Stamp = Option<(u64, u64, i64, i64)>;

fn stamp(path: &Path) -> Stamp {
    let found = fs::metadata(path).ok()?;
    Some((found.ino(), found.len(), found.ctime(), found.ctime_nsec()))
}

/// The file, as it was when it was last read.
pub struct Source {
    path: PathBuf,
    stamp: Stamp,
}

impl Source {
    /// Only the default file may be missing.
    pub fn open(given: Option<&Path>) -> Result<(Self, Config)> {
        let path = given.unwrap_or(Path::new(CDC_CONFIG)).to_owned();
        let stamp = stamp(&path);
        let is_absent =
            fs::symlink_metadata(&path).is_err_and(|e| e.kind() == std::io::ErrorKind::NotFound);
        let config = match given.is_none() && is_absent {
            true => Config::default(),
            false => Config::load(&path)?,
        };
        Ok((Self { path, stamp }, config))
    }

    /// A file that has a fault, or has gone, changes nothing. It would show every host everything.
    pub async fn follow(&mut self, shared: &Shared) {
        let (path, known) = (self.path.clone(), self.stamp);
        let look = task::spawn_blocking(move || {
            let now = stamp(&path);
            (now != known).then(|| (now, Config::load(&path)))
        });
        let Ok(Some((stamp, loaded))) = look.await else {
            return;
        };
        self.stamp = stamp;
        let mut directory = shared.borrow_mut();
        directory.config_fault = loaded.as_ref().err().map(|error| format!("{error:#}"));
        match loaded {
            Ok(config) => directory.configure(config),
            Err(error) => note(format!("{error:#}\nthe configuration stays as it was")),
        }
    }
}

#[cfg(test)]
mod tests;

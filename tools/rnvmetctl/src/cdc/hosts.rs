// SPDX-License-Identifier: GPL-2.0

//! The hosts that have registered by Discovery Information Management.

use super::limits::{HOST_ABSENCE, MAX_ENTRIES_PER_HOST, MAX_HOST_ENTRIES};
use nvme_proto::{
    connect::HostIdentity,
    discovery::{
        hosts::{HostEntry, Information, Task},
        parse_ip, AddressFamily,
    },
    nqn::Nqn,
    status::Status,
    text::Text,
};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::IpAddr, rc::Rc, time::Duration};
use uuid::Uuid;

const EXPIRY_PERIOD: Duration = Duration::from_secs(3600);

/// One address of a host. It is part of the state file.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Registration {
    pub trtype: u8,
    pub adrfam: u8,
    pub traddr: String,
    pub id: Uuid,
    pub label: String,
    pub name: String,
    pub version: String,
}

impl Registration {
    fn is_at(&self, other: &Self) -> bool {
        (self.trtype, self.adrfam, &self.traddr) == (other.trtype, other.adrfam, &other.traddr)
    }

    pub fn entry(&self, host: &str) -> Option<HostEntry> {
        Some(HostEntry {
            trtype: self.trtype,
            adrfam: self.adrfam,
            nqn: Nqn::new(host.as_bytes())?,
            traddr: Text::truncated(self.traddr.as_bytes()),
            id: Some(self.id.into_bytes()),
            label: Text::truncated(self.label.as_bytes()),
        })
    }
}

/// It is part of the state file.
#[derive(Default, Serialize, Deserialize)]
pub struct Host {
    /// When it was last known to be connected, in seconds since 1970.
    seen: u64,
    pub entries: Vec<Rc<Registration>>,
}

pub struct Hosts {
    pub by_name: BTreeMap<Rc<str>, Host>,
    pub generation: u64,
    count: usize,
    next_expiry: Duration,
}

impl Hosts {
    pub fn new(by_name: BTreeMap<Rc<str>, Host>, generation: u64) -> Self {
        Self {
            count: by_name.values().map(|host| host.entries.len()).sum(),
            by_name,
            generation,
            next_expiry: Duration::ZERO,
        }
    }

    /// Does all that the command asks, or nothing. A host speaks only for itself.
    pub fn apply(
        &mut self,
        task: Task,
        information: &Information,
        (sender, address): (&HostIdentity, IpAddr),
        now: Duration,
    ) -> Result<(), Status> {
        let invalid = Status::INVALID_DISCOVERY_INFORMATION;
        let name = std::str::from_utf8(sender.nqn.as_bytes()).map_err(|_| invalid)?;
        let given = information
            .entries()
            .map(|entry| registration(information, &entry, sender, address));
        let given: Vec<_> = given.collect::<Option<_>>().ok_or(invalid)?;
        let old = self.by_name.get(name).map_or(&[][..], |host| &host.entries);
        let (removed, added) = match (task, &given[..]) {
            (Task::Register, all) => (all, all),
            (Task::Deregister, all) => (all, &[][..]),
            // The first names the entry, and the last is what it becomes.
            (Task::Update, all @ ([first] | [first, _])) if old.iter().any(|e| e.is_at(first)) => {
                (all, &all[all.len() - 1..])
            }
            (Task::Update, _) => return Err(invalid),
        };
        let mut entries = old.to_vec();
        entries.retain(|entry| !removed.iter().any(|each| each.is_at(entry)));
        for each in added {
            entries.retain(|entry| !each.is_at(entry));
            entries.push(Rc::new(each.clone()));
        }
        let count = self.count - old.len() + entries.len();
        if entries.len() > MAX_ENTRIES_PER_HOST || count > MAX_HOST_ENTRIES {
            return Err(Status::INSUFFICIENT_DISCOVERY_RESOURCES);
        }
        self.generation += u64::from(entries != old);
        self.count = count;
        let seen = now.as_secs();
        match entries.is_empty() {
            true => self.by_name.remove(name),
            false => self.by_name.insert(name.into(), Host { seen, entries }),
        };
        Ok(())
    }

    /// Does its work once in a while, and then returns true if there are hosts.
    pub fn expire<'a>(&mut self, connected: impl Iterator<Item = &'a str>, now: Duration) -> bool {
        if now < self.next_expiry || self.by_name.is_empty() {
            return false;
        }
        // Hosts need a while to come back to a controller that has just started.
        let is_first = std::mem::replace(&mut self.next_expiry, now + EXPIRY_PERIOD).is_zero();
        for name in connected {
            self.by_name
                .get_mut(name)
                .into_iter()
                .for_each(|host| host.seen = now.as_secs());
        }
        let oldest = now.saturating_sub(HOST_ABSENCE).as_secs();
        self.by_name
            .retain(|_, host| is_first || host.seen >= oldest);
        let count = self.by_name.values().map(|host| host.entries.len()).sum();
        self.generation += u64::from(std::mem::replace(&mut self.count, count) != count);
        true
    }
}

fn registration(
    information: &Information,
    entry: &HostEntry,
    sender: &HostIdentity,
    address: IpAddr,
) -> Option<Registration> {
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let is_ip = [AddressFamily::Ipv4 as u8, AddressFamily::Ipv6 as u8].contains(&entry.adrfam);
    let ip = match entry.traddr.as_bytes() {
        b"" => Some(address),
        traddr if is_ip => Some(parse_ip(traddr)?),
        _ => None,
    };
    (entry.nqn == sender.nqn && !entry.nqn.as_bytes().is_empty()).then(|| Registration {
        trtype: entry.trtype,
        adrfam: ip.map_or(entry.adrfam, |ip| AddressFamily::of(ip) as u8),
        traddr: ip.map_or_else(|| text(entry.traddr.as_bytes()), |ip| ip.to_string()),
        id: Uuid::from_bytes(entry.id.unwrap_or(sender.id)),
        label: text(entry.label.as_bytes()),
        name: text(information.name.as_bytes()),
        version: text(information.version.as_bytes()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_forgotten_after_a_long_absence_but_not_for_ours() {
        let known = ["away", "back"].map(|name| (name.into(), Host::default()));
        let (mut hosts, mut now) = (Hosts::new(known.into(), 0), 2 * HOST_ABSENCE);
        hosts.expire([].into_iter(), now);
        assert_eq!(hosts.by_name.len(), 2);
        now += EXPIRY_PERIOD;
        hosts.expire(["back"].into_iter(), now);
        hosts.expire([].into_iter(), now + HOST_ABSENCE);
        assert_eq!(
            Vec::from_iter(hosts.by_name.keys().map(|name| &**name)),
            ["back"]
        );
    }
}

// SPDX-License-Identifier: GPL-2.0

//! All that the controller knows, and the telling of hosts when their part of it changes.

use super::{
    admission::Admission,
    auth::Secret,
    catalog::{Catalog, Listed, Path, Viewer},
    config::Config,
    hosts::Hosts,
    limits::MAX_ENTRIES,
    store::{Saving, State},
};
use crate::output::note;
use anyhow::{ensure, Context, Result};
use nvme_proto::{connect::MAX_CONTROLLER_ID, nqn::Nqn};
use serde::{Deserialize, Serialize};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    fmt::Display,
    net::{IpAddr, SocketAddr},
    rc::Rc,
    time::{Duration, Instant, SystemTime},
};
use tokio::{sync::Notify, task::AbortHandle};

pub type Shared = Rc<RefCell<Directory>>;

/// An address at which a log is pulled. What is serialized is part of the state file.
#[derive(Default, Serialize, Deserialize)]
pub struct Target {
    /// Who has asked for it by kickstart, if anyone has.
    pub registrant: Option<IpAddr>,
    pub entries: Vec<Rc<Path>>,
    #[serde(skip)]
    pub standing: Standing,
    #[serde(skip)]
    pub task: Option<AbortHandle>,
}

impl Target {
    pub fn stop(&mut self) {
        self.task.take().inspect(|task| task.abort());
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        self.stop();
    }
}

#[derive(Default)]
pub enum Standing {
    /// There has been no attempt since it was added, or since the controller started.
    #[default]
    Untried,
    Connected,
    Lost {
        since: Instant,
        cause: String,
    },
}

/// A host that is connected.
pub struct Reader {
    pub viewer: Viewer,
    pub address: IpAddr,
    /// That of its log. A change that it cannot see does not disturb its reads.
    pub generation: u64,
    pub changed: Rc<Notify>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Counters {
    pub refused_connections: u64,
    pub refused_registrations: u64,
    pub protocol_errors: u64,
    pub time_outs: u64,
    pub pulls: u64,
    pub failed_pulls: u64,
    pub notices: u64,
}

pub struct Directory {
    pub nqn: Nqn,
    pub secret: Option<Rc<Secret>>,
    pub config: Config,
    pub config_fault: Option<String>,
    pub targets: BTreeMap<SocketAddr, Target>,
    pub hosts: Hosts,
    pub catalog: Rc<Catalog>,
    /// By their controller IDs.
    pub readers: BTreeMap<u16, Reader>,
    pub admission: Admission,
    pub counters: Counters,
    pub saving: Saving,
    pub entries_changed: Rc<Notify>,
    /// The entries of the pulls that are under way.
    pub entries_in_transit: Rc<Cell<usize>>,
    generation: u64,
    last_id: u16,
    last_complaint: Option<Instant>,
}

pub fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl Directory {
    pub fn new(state: State, secret: Option<Secret>) -> Result<Self> {
        // No host has seen this value before, whatever was lost in a crash.
        let generation = since_epoch().as_micros() as u64;
        Ok(Self {
            nqn: Nqn::new(state.nqn.as_bytes()).context("the saved name is not an NQN")?,
            secret: secret.map(Rc::new),
            config: Config::default(),
            config_fault: None,
            targets: state.targets,
            hosts: Hosts::new(state.hosts, generation),
            catalog: Rc::default(),
            readers: BTreeMap::new(),
            admission: Admission::default(),
            counters: Counters::default(),
            saving: Saving::default(),
            entries_changed: Rc::default(),
            entries_in_transit: Rc::default(),
            generation,
            last_id: 0,
            last_complaint: None,
        })
    }

    pub fn configure(&mut self, config: Config) {
        let old = std::mem::replace(&mut self.config, config);
        let (config, catalog) = (&self.config, self.catalog.clone());
        note(match config.zones.count() {
            0 => "there are no zones, so every host sees every subsystem".into(),
            count => format!("zones in force: {count}"),
        });
        self.targets.retain(|address, target| {
            target.registrant =
                (target.registrant).filter(|&by| config.trusts(by) && config.trusts(address.ip()));
            target.registrant.is_some() || config.targets.contains(address)
        });
        for address in &config.targets {
            self.targets.entry(*address).or_default();
        }
        self.hosts.generation += 1;
        self.tell(|zones, viewer| catalog.view(&old.zones, viewer) != catalog.view(zones, viewer));
        self.publish();
        self.saving.request();
    }

    /// Has the hosts told of a change in the targets, and the change saved.
    pub fn note_change(&mut self) {
        self.entries_changed.notify_one();
        self.saving.request();
    }

    pub fn set_entries(&mut self, address: SocketAddr, mut entries: Vec<Rc<Path>>) -> Result<()> {
        let others = self.targets.iter().filter(|(other, _)| **other != address);
        let total = others.map(|(_, each)| each.entries.len()).sum::<usize>() + entries.len();
        ensure!(
            total <= MAX_ENTRIES,
            "there would be more than {MAX_ENTRIES} entries in all"
        );
        let target = self
            .targets
            .get_mut(&address)
            .context("it has been removed")?;
        let before = std::mem::replace(&mut target.standing, Standing::Connected);
        entries.sort();
        if !matches!(before, Standing::Connected) {
            note(format!(
                "the target at {address} has {} entries",
                entries.len()
            ));
        }
        if matches!(before, Standing::Lost { .. }) || entries != target.entries {
            target.entries = entries;
            self.note_change();
        }
        self.counters.pulls += 1;
        Ok(())
    }

    pub fn publish(&mut self) {
        let listed = self.targets.values().flat_map(|target| {
            let is_cut_off = matches!(target.standing, Standing::Lost { .. });
            (target.entries.iter().cloned()).map(move |path| Listed { path, is_cut_off })
        });
        let new = Catalog::new(listed.collect());
        let changes = new.difference(&self.catalog);
        self.catalog = Rc::new(new);
        self.tell(|zones, viewer| !changes.view(zones, viewer).is_empty());
    }

    fn tell(&mut self, is_concerned: impl Fn(&super::zones::Zones, &Viewer) -> bool) {
        self.generation += 1;
        for reader in self.readers.values_mut() {
            if is_concerned(&self.config.zones, &reader.viewer) {
                reader.generation = self.generation;
                reader.changed.notify_one();
            }
        }
    }

    /// Returns its controller ID. There are more of those than there can be connections.
    pub fn add_reader(&mut self, viewer: Viewer, address: IpAddr, changed: Rc<Notify>) -> u16 {
        let ids = (self.last_id + 1..=MAX_CONTROLLER_ID).chain(1..=self.last_id);
        self.last_id = ids
            .into_iter()
            .find(|id| !self.readers.contains_key(id))
            .unwrap_or(0);
        let generation = self.generation;
        self.readers.insert(
            self.last_id,
            Reader {
                viewer,
                address,
                generation,
                changed,
            },
        );
        self.last_id
    }

    pub fn forget_absent_hosts(&mut self) {
        let connected = self
            .readers
            .values()
            .map(|reader| reader.viewer.nqn.as_str());
        if self.hosts.expire(connected, since_epoch()) {
            self.saving.request();
        }
    }

    /// Logs what a peer has done, unless that has just been done for another.
    pub fn complain(&mut self, peer: IpAddr, cause: impl Display) {
        if (self.last_complaint).is_none_or(|last| last.elapsed() >= Duration::from_secs(1)) {
            self.last_complaint = Some(Instant::now());
            note(format!("{peer}: {cause}"));
        }
    }
}

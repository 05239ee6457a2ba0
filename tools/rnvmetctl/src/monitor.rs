// SPDX-License-Identifier: GPL-2.0

//! What the target is doing. Nothing here takes the lock, so whatever is read may just have gone.

pub mod counters;
pub mod doctor;
pub mod http;
pub mod metrics;
pub mod status;
#[cfg(test)]
mod tests;
pub mod top;

use crate::{
    left_out::LeftOut,
    model::{join, Kind, Node, Place},
    plan, saved,
    target::{
        self,
        backend::{self, Backends},
        cluster::{self, Membership},
        controllers::{self, Controller},
    },
};
use anyhow::Result;
use counters::Counters;
use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

#[derive(Default)]
struct Snapshot {
    config: Node,
    /// Whether `config` has the hosts, which takes root.
    has_hosts: bool,
    backends: Backends,
    /// The namespaces whose path no longer leads to what they have open.
    replaced: BTreeSet<Place>,
    clustered: BTreeMap<Place, Membership>,
    left_out: LeftOut,
    /// Unknown without debugfs.
    controllers: Option<Vec<Controller>>,
    /// By their directories.
    controller_counters: BTreeMap<PathBuf, Counters>,
    /// The counters of the enabled namespaces.
    namespaces: BTreeMap<Place, Counters>,
    ports: BTreeMap<String, Counters>,
}

impl Snapshot {
    /// It has the counters, and no secret.
    fn take() -> Result<Self> {
        let mut this = Self::of(target::read_public()?);
        let read = |object: String| Counters::read(&target::absolute(&join(&object, "stats")));
        for (place, _) in this.config.volumes().filter(|(_, n)| n.is_on("enable")) {
            this.namespaces
                .extend(read(place.path()).map(|counters| (place, counters)));
        }
        for (id, _) in this.config.all(Kind::Port) {
            this.ports
                .extend(read(id.under("")).map(|counters| (id.name.clone(), counters)));
        }
        for Controller { directory, .. } in this.controllers.iter().flatten() {
            let counters = Counters::read(&directory.join("stats"));
            this.controller_counters
                .extend(counters.map(|each| (directory.clone(), each)));
        }
        Ok(this)
    }

    /// It has the hosts if they can be read, and no counters.
    fn of_settings() -> Result<Self> {
        let has_hosts = rustix::process::geteuid().is_root();
        let config = if has_hosts {
            target::read()?
        } else {
            target::read_public()?
        };
        Ok(Self {
            has_hosts,
            ..Self::of(config)
        })
    }

    fn of(config: Node) -> Self {
        let backends = backend::read_all(&config);
        let replaced = backends.iter().filter(|(place, open)| {
            config
                .at(place)
                .is_some_and(|node| open.has_left(node.get("device_path")))
        });
        Self {
            replaced: replaced.map(|(place, _)| place.clone()).collect(),
            clustered: cluster::read_all(&config),
            left_out: LeftOut::load().follow(&config),
            controllers: controllers::all(Path::new(controllers::DEBUGFS)),
            backends,
            config,
            ..Self::default()
        }
    }

    fn counted_controllers(&self) -> impl Iterator<Item = (&Controller, &Counters)> {
        let all = self.controllers.iter().flatten();
        all.filter_map(|each| Some((each, self.controller_counters.get(&each.directory)?)))
    }

    /// Returns the steps that a restore of the saved file would take, if that can be read.
    fn differences(&self) -> Option<Vec<String>> {
        let saved = self.has_hosts.then(saved::load)?.ok()?;
        // What was left out is shown as that.
        let mut live = self.config.clone();
        self.left_out.start(&mut live, |_| true);
        let steps = plan::differences(&live, &saved);
        Some(steps.iter().map(ToString::to_string).collect())
    }
}

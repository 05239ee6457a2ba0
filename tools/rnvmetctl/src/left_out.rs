// SPDX-License-Identifier: GPL-2.0

//! What a restore has left out. Later commands show it, and do not take it for the user's wish.

use crate::{
    model::{port, Id, Kind, Node, Place},
    storage,
};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, fs, path::Path};

const PATH: &str = "/run/rnvmetctl/left-out.json";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Omission {
    /// The path in configfs of the object.
    pub object: String,
    pub cause: String,
    /// Whether it is to be started as soon as that is possible.
    pub awaited: bool,
    pub start: Option<Start>,
}

impl Omission {
    /// For what only the administrator can mend.
    pub fn of_fault(object: &str, cause: String) -> Self {
        Self {
            object: object.to_owned(),
            cause,
            awaited: false,
            start: None,
        }
    }
}

/// How to start an object that the target has, with all its settings.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Start {
    Namespace {
        subsystem: String,
        nsid: String,
        device: String,
    },
    Port {
        id: String,
        address: String,
        subsystems: BTreeSet<String>,
    },
}

impl Start {
    pub fn namespace(place: &Place, node: &Node) -> Self {
        Self::Namespace {
            subsystem: place.subsystem.name.clone(),
            nsid: place.namespace.name.clone(),
            device: node.get("device_path").to_owned(),
        }
    }

    pub fn port(id: &Id, node: &Node, subsystems: BTreeSet<String>) -> Self {
        Self::Port {
            id: id.name.clone(),
            address: port::describe(node),
            subsystems,
        }
    }

    /// Returns what is still to do in `live`, where the object may have started, changed or gone.
    fn rest(&self, live: &Node) -> Option<Self> {
        match self {
            Self::Namespace {
                subsystem,
                nsid,
                device,
            } => {
                let node = live.at(&Place::new(subsystem, nsid))?;
                (!node.is_on("enable") && node.get("device_path") == device).then(|| self.clone())
            }
            Self::Port {
                id,
                address,
                subsystems,
            } => {
                let id = Id::new(Kind::Port, id);
                let node = (live.children.get(&id)).filter(|n| port::describe(n) == *address)?;
                let mut rest = subsystems - &node.links;
                rest.retain(|nqn| live.child(Kind::Subsystem, nqn).is_some());
                (!rest.is_empty()).then(|| Self::port(&id, node, rest))
            }
        }
    }

    pub fn apply(&self, live: &mut Node) {
        match self.rest(live) {
            Some(Self::Namespace {
                subsystem, nsid, ..
            }) => live
                .entry_at(&Place::new(&subsystem, &nsid))
                .set("enable", 1),
            Some(Self::Port { id, subsystems, .. }) => {
                live.entry(&Id::new(Kind::Port, id))
                    .links
                    .extend(subsystems);
            }
            None => {}
        }
    }
}

#[derive(Clone, Default, PartialEq)]
pub struct LeftOut(pub Vec<Omission>);

impl LeftOut {
    /// It may be out of date; see [`Self::follow`].
    pub fn load() -> Self {
        let bytes = fs::read(PATH).unwrap_or_default();
        Self(serde_json::from_slice(&bytes).unwrap_or_default())
    }

    pub fn store(&self) -> Result<()> {
        match self.0.is_empty() {
            true => Ok(storage::remove(Path::new(PATH))?),
            false => storage::replace(
                Path::new(PATH),
                serde_json::to_vec(&self.0)?,
                storage::PUBLIC,
            ),
        }
    }

    /// Forgets what has started in `live`, or has left it.
    pub fn follow(mut self, live: &Node) -> Self {
        self.0.retain_mut(|omission| match &omission.start {
            Some(start) => {
                omission.start = start.rest(live);
                omission.start.is_some()
            }
            None => true,
        });
        self
    }

    /// The subsystems that wait for one port share an entry.
    pub fn add(&mut self, omission: Omission) {
        if let Some(Start::Port { id, subsystems, .. }) = &omission.start {
            if let Some(waiting) = self.waiting_for(&Id::new(Kind::Port, id)) {
                return waiting.extend(subsystems.iter().cloned());
            }
        }
        self.0.push(omission);
    }

    /// Returns the subsystems that are to be linked to a port which could not start.
    pub fn waiting_for(&mut self, port: &Id) -> Option<&mut BTreeSet<String>> {
        self.0.iter_mut().find_map(|each| match &mut each.start {
            Some(Start::Port { id, subsystems, .. }) if *id == port.name => Some(subsystems),
            _ => None,
        })
    }

    /// Turns on in `live` what the `chosen` omissions have left off.
    pub fn start(&self, live: &mut Node, chosen: impl Fn(&Omission) -> bool) {
        let chosen = self.0.iter().filter(|omission| chosen(omission));
        let starts = chosen.filter_map(|omission| omission.start.as_ref());
        starts.for_each(|start| start.apply(live));
    }

    pub fn json(&self) -> serde_json::Value {
        let each = |Omission {
                        object,
                        cause,
                        awaited,
                        ..
                    }: &Omission| {
            serde_json::json!({"object": object, "cause": cause, "awaited": awaited})
        };
        self.0.iter().map(each).collect()
    }
}

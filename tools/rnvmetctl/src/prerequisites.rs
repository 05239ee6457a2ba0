// SPDX-License-Identifier: GPL-2.0

//! What a configuration needs of the machine: addresses, and devices that nothing else uses.

use crate::{
    device::{
        usage::{Machine, Use},
        Storage,
    },
    failure::Code,
    left_out::{Omission, Start},
    model::{join, port, Id, Kind, Node, Place},
    plan::{plan, Action},
    problem::Problem,
    target::{backend::Backends, cluster},
};
use std::{
    collections::{BTreeMap, HashSet},
    io,
    net::UdpSocket,
    path::Path,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Hindrance {
    /// It cannot start now, and may later.
    Missing,
    /// The target would take it, and serve a disk of no size.
    Empty,
    /// The target would take it, and data would be lost.
    InUse,
    /// The target would take it, and data could be lost later.
    Risky,
}

#[derive(Clone, PartialEq)]
pub enum Object {
    Namespace(Place),
    Port(Id),
}

pub struct Obstacle {
    pub object: Object,
    pub hindrance: Hindrance,
    pub problem: Problem,
}

impl Obstacle {
    fn of_namespace(place: &Place, attribute: &str, hindrance: Hindrance, cause: String) -> Self {
        Self {
            object: Object::Namespace(place.clone()),
            hindrance,
            problem: Problem::new(&join(&place.path(), attribute), cause),
        }
    }

    pub fn is_awaited(&self) -> bool {
        matches!(self.hindrance, Hindrance::Missing | Hindrance::Empty)
    }

    pub fn code(&self) -> Code {
        match self.is_awaited() {
            true => Code::NotFound,
            false => Code::InUse,
        }
    }

    /// Turns the object off in `wanted`. Returns the omission, and what to tell the user.
    pub fn leave_out(&self, wanted: &mut Node) -> (Omission, Problem) {
        let (object, start, outcome) = match &self.object {
            Object::Namespace(place) => {
                let node = wanted.entry_at(place);
                node.set("enable", 0);
                let start = Start::namespace(place, node);
                let outcome = match place.is_drive() {
                    true => "passthru stays disabled",
                    false => "the namespace stays disabled",
                };
                (place.path(), start, outcome)
            }
            Object::Port(id) => {
                let node = wanted.entry(id);
                let subsystems = std::mem::take(&mut node.links);
                let start = Start::port(id, node, subsystems);
                (id.under(""), start, "the port stays closed")
            }
        };
        let Problem { key, cause, .. } = &self.problem;
        let omission = Omission {
            object,
            cause: cause.clone(),
            awaited: self.is_awaited(),
            start: Some(start),
        };
        (omission, Problem::new(key, format!("{cause}; {outcome}")))
    }
}

/// Returns what stands in the way of the namespaces and ports that would start, one for each.
pub fn find(live: &Node, wanted: &Node, backends: &Backends) -> Vec<Obstacle> {
    let steps = plan(live, wanted);
    let enabled: HashSet<_> = (steps.iter())
        .filter(|step| step.action == Action::Set("1".into()))
        .filter_map(|step| step.path.strip_suffix("/enable"))
        .collect();
    let on = wanted.volumes().filter(|(_, node)| node.is_on("enable"));
    let (starting, running): (Vec<_>, Vec<_>) =
        on.partition(|(place, _)| enabled.contains(place.path().as_str()));
    let mut obstacles = Vec::new();
    if !starting.is_empty() {
        let mut exported = Exported {
            machine: survey(live, backends),
            users: BTreeMap::new(),
        };
        for (place, node) in running {
            let open = backends.get(&place).map(|backend| backend.storage);
            if let Some(storage) = open.or_else(|| Storage::at(node.get("device_path")).ok()) {
                exported.add(storage, place, node);
            }
        }
        for (place, node) in starting {
            let missing = missing_storage(&place, node)
                .or_else(|| missing_quorum(&place, &wanted.children[&place.subsystem]));
            obstacles.extend(missing.or_else(|| exported.admit(place, node)));
        }
    }
    obstacles.extend(missing_addresses(live, wanted));
    obstacles
}

/// Returns how this machine uses its storage, apart from the target.
pub fn survey(live: &Node, backends: &Backends) -> Machine {
    let is_exclusive = |place| live.at(place).is_some_and(|n| n.is_on("device_exclusive"));
    let claimed = backends.iter().filter(|(place, _)| is_exclusive(place));
    Machine::survey(claimed.map(|(_, backend)| backend.storage).collect())
}

/// Tells whether a device, a quorum or an address that `wanted` needs is not there.
pub fn is_anything_missing(wanted: &Node) -> bool {
    let mut on = wanted.volumes().filter(|(_, node)| node.is_on("enable"));
    on.any(|(place, node)| {
        let quorum = || missing_quorum(&place, &wanted.children[&place.subsystem]);
        missing_storage(&place, node).or_else(quorum).is_some()
    }) || !missing_addresses(&Node::default(), wanted).is_empty()
}

/// `dlm_controld` can hang for good if a lockspace exists while the nodes first find each other.
pub fn missing_quorum(place: &Place, subsystem: &Node) -> Option<Obstacle> {
    let lacks = subsystem.is_on("attr_cluster") && !cluster::has_lockspace_or_quorum();
    let cause = || "the cluster has no quorum yet".into();
    lacks.then(|| Obstacle::of_namespace(place, "enable", Hindrance::Missing, cause()))
}

pub fn missing_storage(place: &Place, node: &Node) -> Option<Obstacle> {
    let device = node.get("device_path");
    let state_file = Path::new(node.get("resv_state_file"));
    let directory = state_file.parent().filter(|_| node.is_on("resv_enable"));
    let (attribute, hindrance, cause) = match (Storage::at(device), directory) {
        (Err(error), _) => (
            "device_path",
            Hindrance::Missing,
            format!("{device}: {error}"),
        ),
        (Ok(storage), _) if storage.is_drive() != place.is_drive() => {
            let cause = match place.is_drive() {
                true => format!("{device} is not an NVMe controller, such as /dev/nvme0"),
                false => format!("{device}: not a block device or a regular file"),
            };
            ("device_path", Hindrance::Missing, cause)
        }
        (_, Some(directory)) if !directory.is_dir() => {
            let cause = format!("there is no directory {}", directory.display());
            ("resv_state_file", Hindrance::Missing, cause)
        }
        (Ok(storage), _) if storage.is_empty_device() => (
            "device_path",
            Hindrance::Empty,
            format!("the size of {device} is 0"),
        ),
        _ => return None,
    };
    Some(Obstacle::of_namespace(place, attribute, hindrance, cause))
}

/// The storage that is exported so far.
struct Exported {
    machine: Machine,
    /// A namespace for each, and whether all that are on it are read-only.
    users: BTreeMap<Storage, (Place, bool)>,
}

impl Exported {
    fn add(&mut self, storage: Storage, place: Place, node: &Node) {
        let (_, read_only) = self.users.entry(storage).or_insert((place, true));
        *read_only &= node.is_on("device_read_only");
    }

    /// Adds a namespace, unless its storage is in use.
    fn admit(&mut self, place: Place, node: &Node) -> Option<Obstacle> {
        let device = node.get("device_path");
        let storage = Storage::at(device).ok()?;
        let (read_only, exclusive) = (
            node.is_on("device_read_only"),
            node.is_on("device_exclusive"),
        );
        let others = self.machine.overlapping(storage);
        let mut others = others.filter_map(|other| self.users.get(&other));
        let overlap = others.find(|(_, other_is_read_only)| !(read_only && *other_is_read_only));
        let found = match (overlap, self.machine.use_of(storage)) {
            (Some((other, _)), _) => {
                Some((Hindrance::InUse, format!("it shares blocks with {other}")))
            }
            (None, Some(Use::Active(cause))) if !read_only => Some((Hindrance::InUse, cause)),
            (None, Some(Use::Active(cause) | Use::Idle(cause))) => match exclusive {
                true => Some((Hindrance::InUse, cause)),
                false => Some((Hindrance::Risky, cause)),
            },
            (None, None) => None,
        };
        if !matches!(found, Some((Hindrance::InUse, _))) {
            self.add(storage, place.clone(), node);
        }
        let (hindrance, cause) = found?;
        let cause = format!("{device}: {cause}");
        Some(Obstacle::of_namespace(
            &place,
            "device_path",
            hindrance,
            cause,
        ))
    }
}

/// Returns why an IP port cannot listen, if its address is not there.
pub fn missing_address(node: &Node) -> Option<String> {
    let address = port::ip_address(node).filter(|_| port::is_ip(node))?;
    let error = UdpSocket::bind((address, 0)).err()?;
    (error.kind() == io::ErrorKind::AddrNotAvailable)
        .then(|| format!("{address} is not an address of this machine"))
}

fn missing_addresses(live: &Node, wanted: &Node) -> Vec<Obstacle> {
    let starting = wanted.all(Kind::Port).filter(|(id, node)| {
        let old = live.children.get(id).filter(|old| port::is_listening(old));
        port::is_listening(node) && !old.is_some_and(|old| port::same_address(old, node))
    });
    let missing = starting.filter_map(|(id, node)| {
        Some(Obstacle {
            problem: Problem::new(&join(&id.under(""), "addr_traddr"), missing_address(node)?),
            object: Object::Port(id.clone()),
            hindrance: Hindrance::Missing,
        })
    });
    missing.collect()
}

// SPDX-License-Identifier: GPL-2.0

//! What the user means by a device, an NQN or an address.

use crate::{
    cli::{Address, Target},
    device::Name,
    failure::fail,
    model::{port, Id, Kind, Node, Place},
    output::warn,
    session::Session,
    target::backend::{self, Backends},
};
use anyhow::Result;
use std::collections::BTreeSet;

/// Volumes of the target and of the saved file, which may differ.
#[derive(Default)]
pub struct Selection {
    /// Set if a subsystem was named as a whole.
    pub whole: Option<Id>,
    pub live: Vec<Place>,
    pub saved: Vec<Place>,
}

impl Selection {
    /// It may be empty. A device is found by the path of its export, and by what that has open.
    pub fn find([live, saved]: [&Node; 2], backends: &Backends, target: &Target) -> Result<Self> {
        let id = Id::new(Kind::Subsystem, &target.name);
        let has_nsid = |place: &Place| {
            target
                .nsid
                .is_none_or(|n| place.namespace.number == Some(n))
        };
        let pick = |root: &Node, wanted: &dyn Fn(&Place, &str) -> bool| -> Vec<Place> {
            let all = root.volumes();
            let found =
                all.filter(|(at, node)| has_nsid(at) && wanted(at, node.get("device_path")));
            found.map(|(place, _)| place).collect()
        };
        if live.children.contains_key(&id) || saved.children.contains_key(&id) {
            let [live, saved] = [live, saved].map(|root| pick(root, &|at, _| at.subsystem == id));
            let whole = target.nsid.is_none().then_some(id);
            return Ok(Self { whole, live, saved });
        }

        let name = Name::new(&target.name);
        let is_open = |place: &Place| backends.get(place).map(|b| Some(b.storage) == name.storage);
        let by_path = pick(live, &|_, path| name.matches(path));
        let renamed = pick(live, &|at, path| {
            is_open(at) == Some(true) && !name.matches(path)
        });
        if let (Some(one), Some(other)) = (by_path.first(), renamed.first()) {
            let name = &target.name;
            fail!(
                Ambiguous,
                "{name} is the path of {one}, but it is the disk that {other} serves; \
                 give an NQN and --nsid"
            );
        }
        let was_renamed = |place: &Place, path: &str| {
            renamed.contains(place) && live.at(place).is_some_and(|n| n.get("device_path") == path)
        };
        Ok(Self {
            whole: None,
            saved: pick(saved, &|at, path| {
                name.matches(path) || was_renamed(at, path)
            }),
            live: [by_path, renamed].concat(),
        })
    }

    /// As [`Self::find`], and has the session read its subsystems.
    pub fn in_session(session: &mut Session, target: &Target) -> Result<Self> {
        let this = Self::find(session.before.both(), &session.backends, target)?;
        this.subsystems()
            .iter()
            .try_for_each(|id| session.focus(id))?;
        Ok(this)
    }

    /// As [`Self::in_session`], for a command that is about something which exists.
    pub fn require(session: &mut Session, target: &Target) -> Result<Self> {
        let this = Self::in_session(session, target)?;
        if this.is_empty() {
            fail!(NotFound, "{target} is not exported");
        }
        for place in &this.live {
            let path = session
                .before
                .live
                .at(place)
                .map_or("", |n| n.get("device_path"));
            if session
                .backends
                .get(place)
                .is_some_and(|b| b.has_left(path))
            {
                warn(backend::describe_replacement(place, path));
            }
        }
        Ok(this)
    }

    pub fn is_empty(&self) -> bool {
        self.subsystems().is_empty()
    }

    pub fn subsystems(&self) -> BTreeSet<Id> {
        let places = self.live.iter().chain(&self.saved);
        let subsystems = places.map(|place| place.subsystem.clone());
        subsystems.chain(self.whole.clone()).collect()
    }

    /// Returns the namespace as the target has it, or else as it is saved.
    pub fn only_namespace(&self, target: &Target) -> Result<&Place> {
        match (&self.live[..], &self.saved[..]) {
            ([one], [] | [_]) | ([], [one]) if one.is_drive() => fail!(
                Conflict,
                "{target} is a drive that is passed through, and has no namespace of the target's"
            ),
            ([one], [] | [_]) | ([], [one]) => Ok(one),
            ([], []) => fail!(NotFound, "{target} has no namespace"),
            _ => fail!(
                Ambiguous,
                "{target} has several namespaces; give an NQN and --nsid"
            ),
        }
    }

    /// For what concerns a whole subsystem. A device stands for one only if it is alone in it.
    pub fn only_subsystem(&self, configs: [&Node; 2], target: &Target) -> Result<Id> {
        let mut subsystems = self.subsystems().into_iter();
        let (Some(id), None) = (subsystems.next(), subsystems.next()) else {
            fail!(Ambiguous, "{target} is in several subsystems; give an NQN");
        };
        let has_others = |(root, chosen): (&Node, &Vec<Place>)| {
            let all = root.children.get(&id).map(|s| s.own_volumes().count());
            all.unwrap_or(0) > chosen.len()
        };
        if configs
            .into_iter()
            .zip([&self.live, &self.saved])
            .any(has_others)
        {
            let nqn = &id.name;
            fail!(
                Ambiguous,
                "this would apply to every namespace of {nqn}; give that NQN alone if it is meant"
            );
        }
        Ok(id)
    }
}

/// Returns the ports of `root` that have one of `addresses`, among those that are `relevant`.
///
/// Fails if a wildcard serves one of them, since nothing can be done to that address alone.
pub fn ports(
    root: &Node,
    addresses: &[Address],
    relevant: impl Fn(&Id, &Node) -> bool,
) -> Result<Vec<Id>> {
    let mut found = Vec::new();
    for (id, node) in root.all(Kind::Port).filter(|(id, node)| relevant(id, node)) {
        if addresses.iter().any(|address| address.is_of(node)) {
            found.push(id.clone());
        }
    }
    let wildcards = root.all(Kind::Port).filter(|(id, node)| relevant(id, node));
    for (_, node) in wildcards.filter(|_| found.is_empty()) {
        if let Some(address) = addresses.iter().find(|address| address.is_covered_by(node)) {
            let (address, wildcard) = (&address.address, port::describe(node));
            fail!(
                Conflict,
                "{address} has no port of its own; {wildcard} serves every address"
            );
        }
    }
    Ok(found)
}

impl Address {
    fn suits(&self, node: &Node) -> bool {
        let transport = self.transport.map(|transport| transport.name());
        transport.is_none_or(|transport| transport == node.get("addr_trtype"))
            && self
                .port
                .is_none_or(|number| port::number(node) == Some(number))
    }

    fn is_of(&self, node: &Node) -> bool {
        let ip = port::parse_ip(&self.address).filter(|_| !self.address.contains('%'));
        let same = self.address == node.get("addr_traddr")
            || (ip.is_some() && ip == port::ip_address(node));
        self.suits(node) && same
    }

    fn is_covered_by(&self, node: &Node) -> bool {
        let both = port::ip_address(node).zip(port::parse_ip(&self.address));
        self.suits(node) && both.is_some_and(|(wildcard, ip)| port::covers(wildcard, ip))
    }
}

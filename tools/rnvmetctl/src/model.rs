// SPDX-License-Identifier: GPL-2.0

//! A configuration of the target, as a tree that mirrors configfs.
//!
//! Attributes are kept by name and as text, so one that is newer than this program is saved and
//! restored like any other.

pub mod port;
pub mod tenants;
pub mod value;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";

/// A kind of directory. One comes before those that link to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Root,
    Host,
    Subsystem,
    Namespace,
    Passthru,
    Port,
    AnaGroup,
    Referral,
}

/// What tells an object from its siblings, and the key that holds it in the file.
#[derive(Clone, Copy)]
pub enum Naming {
    Single,
    Text(&'static str),
    Number(&'static str, u32, u32),
}

pub struct Shape {
    /// The name of the parent's list in the file, and of its directory in configfs.
    pub list: &'static str,
    pub naming: Naming,
    /// The file has the attribute `GROUP_NAME` under `NAME` in the map `GROUP`.
    pub groups: &'static [&'static str],
    /// The attributes that the file has under their whole name.
    pub bare: &'static [&'static str],
    /// The directory of links, and the kind that they point to.
    pub links: Option<(&'static str, Kind)>,
    pub children: &'static [Kind],
}

impl Kind {
    /// Returns the kind of its children in the directory `list`.
    pub fn child_in(self, list: &str) -> Option<Self> {
        let mut kinds = self.shape().children.iter().copied();
        kinds.find(|kind| kind.shape().list == list)
    }

    pub fn shape(self) -> Shape {
        let plain = |list, naming, groups| Shape {
            list,
            naming,
            groups,
            bare: &[],
            links: None,
            children: &[],
        };
        match self {
            Self::Root => Shape {
                children: &[Self::Host, Self::Subsystem, Self::Port],
                ..plain("", Naming::Single, &["discovery", "param"])
            },
            Self::Host => plain("hosts", Naming::Text("nqn"), &["dhchap"]),
            Self::Subsystem => Shape {
                links: Some(("allowed_hosts", Self::Host)),
                children: &[Self::Namespace, Self::Passthru],
                ..plain("subsystems", Naming::Text("nqn"), &["attr"])
            },
            Self::Namespace => Shape {
                bare: &["enable", "ana_grpid", "buffered_io", "p2pmem"],
                ..plain(
                    "namespaces",
                    Naming::Number("nsid", 1, u32::MAX - 1),
                    &["device", "ana", "resv"],
                )
            },
            Self::Passthru => Shape {
                bare: &["enable", "clear_ids", "admin_timeout", "io_timeout"],
                ..plain("passthru", Naming::Single, &["device"])
            },
            Self::Port => Shape {
                links: Some(("subsystems", Self::Subsystem)),
                children: &[Self::AnaGroup, Self::Referral],
                ..plain(
                    "ports",
                    Naming::Number("portid", 0, 0xffff),
                    &["addr", "param"],
                )
            },
            Self::AnaGroup => plain("ana_groups", Naming::Number("grpid", 1, 128), &["ana"]),
            Self::Referral => Shape {
                bare: &["enable"],
                ..plain("referrals", Naming::Text("name"), &["addr"])
            },
        }
    }
}

impl Shape {
    /// Splits the name of an attribute into its group and the rest.
    pub fn split<'a>(&self, attribute: &'a str) -> Option<(&'a str, &'a str)> {
        attribute
            .split_once('_')
            .filter(|(group, _)| self.groups.contains(group))
    }
}

/// Names an object among the children of its parent. Numbers sort by value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub kind: Kind,
    pub number: Option<u32>,
    pub name: String,
}

impl Id {
    pub fn new(kind: Kind, name: impl ToString) -> Self {
        let name = name.to_string();
        let numbered = matches!(kind.shape().naming, Naming::Number(..));
        let number = name.parse().ok().filter(|_| numbered);
        Self { kind, number, name }
    }

    /// Returns the object's path, given its parent's. That of the root is empty.
    pub fn under(&self, parent: &str) -> String {
        join(&join(parent, self.kind.shape().list), &self.name)
    }

    /// Tells whether the directory comes and goes with its parent.
    pub fn is_built_in(&self) -> bool {
        self.kind == Kind::Passthru || (self.kind == Kind::AnaGroup && self.number == Some(1))
    }
}

/// Where a volume is: a namespace, or the drive that a subsystem passes through.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub subsystem: Id,
    pub namespace: Id,
}

impl Place {
    /// An empty `nsid` stands for the drive.
    pub fn new(nqn: &str, nsid: impl ToString) -> Self {
        let nsid = nsid.to_string();
        let kind = match nsid.is_empty() {
            true => Kind::Passthru,
            false => Kind::Namespace,
        };
        Self {
            subsystem: Id::new(Kind::Subsystem, nqn),
            namespace: Id::new(kind, nsid),
        }
    }

    pub fn of_drive(nqn: &str) -> Self {
        Self::new(nqn, "")
    }

    pub fn is_drive(&self) -> bool {
        self.namespace.kind == Kind::Passthru
    }

    /// Returns what tables and metrics show for the namespace's number.
    pub fn nsid(&self) -> &str {
        match self.is_drive() {
            true => "all",
            false => &self.namespace.name,
        }
    }

    /// Returns the arguments that name it to a command.
    pub fn arguments(&self) -> String {
        match self.is_drive() {
            true => self.subsystem.name.clone(),
            false => format!("{} --nsid {}", self.subsystem.name, self.nsid()),
        }
    }

    pub fn path(&self) -> String {
        self.namespace.under(&self.subsystem.under(""))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (nsid, nqn) = (&self.namespace.name, &self.subsystem.name);
        match self.is_drive() {
            true => write!(f, "the drive of {nqn}"),
            false => write!(f, "namespace {nsid} of {nqn}"),
        }
    }
}

pub fn join(parent: &str, name: &str) -> String {
    match (parent, name) {
        ("", only) | (only, "") => only.to_owned(),
        _ => format!("{parent}/{name}"),
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    pub attributes: BTreeMap<String, String>,
    /// The names of the objects that are linked.
    pub links: BTreeSet<String>,
    pub children: BTreeMap<Id, Node>,
}

impl Node {
    /// Returns an attribute, or nothing if it is missing.
    pub fn get(&self, name: &str) -> &str {
        self.attributes.get(name).map_or("", String::as_str)
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.get(name) == "1"
    }

    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.attributes.insert(name.to_owned(), value.to_string());
    }

    pub fn all(&self, kind: Kind) -> impl Iterator<Item = (&Id, &Node)> {
        let from_first = self.children.range(Id::new(kind, "")..);
        from_first.take_while(move |(id, _)| id.kind == kind)
    }

    /// Returns a subsystem's namespaces, and its passthru if that has been given a drive.
    pub fn own_volumes(&self) -> impl Iterator<Item = (&Id, &Node)> {
        let drives = self.all(Kind::Passthru);
        let drives =
            drives.filter(|(_, node)| !matches!(node.get("device_path"), "" | value::NO_PATH));
        self.all(Kind::Namespace).chain(drives)
    }

    /// Returns those of all subsystems, for the root.
    pub fn volumes(&self) -> impl Iterator<Item = (Place, &Node)> {
        self.all(Kind::Subsystem).flat_map(|(subsystem, node)| {
            let volumes = node.own_volumes();
            volumes.map(|(id, node)| (Place::new(&subsystem.name, &id.name), node))
        })
    }

    pub fn namespaces(&self) -> impl Iterator<Item = (Place, &Node)> {
        self.volumes().filter(|(place, _)| !place.is_drive())
    }

    /// Tells whether a subsystem passes a drive through.
    pub fn has_drive(&self) -> bool {
        self.all(Kind::Passthru)
            .any(|(_, node)| node.is_on("enable"))
    }

    pub fn at(&self, place: &Place) -> Option<&Node> {
        self.children
            .get(&place.subsystem)?
            .children
            .get(&place.namespace)
    }

    /// Returns a namespace, which is added if need be.
    pub fn entry_at(&mut self, place: &Place) -> &mut Node {
        self.entry(&place.subsystem).entry(&place.namespace)
    }

    pub fn child(&self, kind: Kind, name: &str) -> Option<&Node> {
        self.children.get(&Id::new(kind, name))
    }

    /// Returns a child, which is added if need be.
    pub fn entry(&mut self, id: &Id) -> &mut Node {
        self.children.entry(id.clone()).or_default()
    }

    /// Returns the children of `kind` that have a link to `name`.
    pub fn linking<'a>(
        &'a self,
        kind: Kind,
        name: &'a str,
    ) -> impl Iterator<Item = (&'a Id, &'a Node)> {
        self.all(kind)
            .filter(move |(_, node)| node.links.contains(name))
    }
}

/// Checks that `name` can be that of a directory.
pub fn check_name(name: &str) -> Result<(), &'static str> {
    match name {
        "" => Err("the name is empty"),
        "." | ".." => Err("the name cannot be that of a directory"),
        _ if name.contains(['/', '\0']) => Err("a name cannot hold a slash or a NUL"),
        _ if name.len() > 255 => Err("the name is longer than 255 bytes"),
        _ => Ok(()),
    }
}

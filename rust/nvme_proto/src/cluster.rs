// SPDX-License-Identifier: GPL-2.0

//! The protocol between servers that export one namespace.
//!
//! Membership, quorum and fencing are the business of a distributed [lock] manager, and every
//! message is a lock or the [value] of one. [`replica`] keeps one reservation table on all servers,
//! and [`stripes`] keeps their writes away from each other's Compare and Write.
//!
//! `Documentation/cluster-protocol.rst` says why it is safe.

pub mod description;
pub mod lock;
pub mod replica;
pub mod stripes;
pub mod value;

use core::fmt;

/// How many hosts can be registered with a shared namespace. They all fit in one lock's value.
pub const MAX_REGISTRANTS: usize = 128;

/// A server, by its node ID in the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node(u8);

impl Node {
    /// The highest ID. The lowest is 1.
    pub const MAX: u8 = 64;

    /// Returns `None` for an ID out of range.
    pub fn new(id: u32) -> Option<Self> {
        (1..=Self::MAX.into())
            .contains(&id)
            .then_some(Self(id as u8))
    }

    /// Returns the node ID.
    pub fn id(self) -> u8 {
        self.0
    }

    fn bit(self) -> u64 {
        1u64.wrapping_shl(self.0.wrapping_sub(1).into())
    }
}

/// A set of servers. Node 1 is the lowest bit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Nodes(pub u64);

#[allow(missing_docs)]
impl Nodes {
    pub fn contains(self, node: Node) -> bool {
        self.0 & node.bit() != 0
    }

    pub fn with(self, node: Node) -> Self {
        Self(self.0 | node.bit())
    }

    pub fn without(self, node: Node) -> Self {
        Self(self.0 & !node.bit())
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn iter(self) -> impl Iterator<Item = Node> {
        let all = (1..=Node::MAX).map(Node);
        all.filter(move |node| self.contains(*node))
    }
}

/// Each ID follows a space.
impl fmt::Display for Nodes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.iter().try_for_each(|node| write!(f, " {}", node.0))
    }
}

/// Where a table stands in the history of a cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lineage {
    /// It grows with each update. It is 0 for a table that has never been shared.
    pub sequence: u64,
    /// The servers that took part in the update. Only they can have made the next.
    pub members: Nodes,
}

impl Lineage {
    /// Tells whether the table has ever been a cluster's.
    pub fn is_shared(&self) -> bool {
        self.sequence != 0
    }
}

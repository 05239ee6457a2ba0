// SPDX-License-Identifier: GPL-2.0

//! The two messages that travel as the values of locks. Each starts with its version, which is 0
//! in a value that is empty.

use super::{description::Description, lock::Lock, Lineage, Nodes, MAX_REGISTRANTS};
use crate::{
    reservation::{
        notice::Notices,
        table::{Slots, Summary, Table},
        HostId, Registrant,
    },
    wire::{wire_struct, FromBytes, IntoBytes, U16, U32, U64},
};

/// The version of the protocol.
pub const VERSION: u16 = 1;

/// The length of every value. The lock manager wants it the same on all servers, so it is that of
/// every version.
pub const LEN: usize = 3200;

const _: () = assert!(size_of::<Header>() + MAX_REGISTRANTS * size_of::<Registrant>() <= LEN);

/// Makes this server's copy of a value an empty one.
pub(super) fn clear(lock: &mut impl Lock) {
    lock.write(0, &[0; 2]);
}

fn read<T: FromBytes + IntoBytes>(lock: &impl Lock) -> Option<T> {
    let mut value = T::new_zeroed();
    lock.read(0, value.as_mut_bytes()).then_some(value)
}

wire_struct! {
    /// What a server says about itself, from when it has passed the checks until it leaves.
    pub struct Record: 144 {
        pub version: U16,
        /// 1 if it follows every update. Otherwise it waits for the cluster to start.
        pub is_member: u8,
        unused3: [u8; 5],
        /// With `members`, the lineage of its file, while it waits.
        pub sequence: U64,
        pub members: U64,
        pub description: Description,
    }
}

impl Record {
    pub(super) fn new(is_member: bool, lineage: Lineage, description: Description) -> Self {
        Self {
            version: VERSION.into(),
            is_member: is_member.into(),
            unused3: [0; 5],
            sequence: lineage.sequence.into(),
            members: lineage.members.0.into(),
            description,
        }
    }

    /// Returns `None` if the server is absent. The caller has to look at the version.
    pub(super) fn read(lock: &impl Lock) -> Option<Self> {
        read::<Self>(lock).filter(|record| record.version != 0)
    }

    pub(super) fn is_member(&self) -> bool {
        self.version == VERSION && self.is_member == 1
    }

    pub(super) fn lineage(&self) -> Lineage {
        Lineage {
            sequence: self.sequence.get(),
            members: Nodes(self.members.get()),
        }
    }
}

wire_struct! {
    /// The registrants follow it.
    struct Header: 80 {
        version: U16,
        drains: u8,
        notices: [u8; 2],
        unused5: [u8; 3],
        sequence: U64,
        members: U64,
        size: U64,
        notice_mask: U32,
        unused36: [u8; 4],
        origin: HostId,
        table: Summary,
    }
}

/// All that the servers share, and what its last change means.
pub struct Update<S> {
    /// It has the lineage too.
    pub table: Table<S>,
    /// The size that hosts see, in bytes.
    pub size: u64,
    /// The Reservation Notification Mask feature.
    pub notice_mask: u32,
    /// For the hosts other than `origin`.
    pub notices: Notices,
    /// The host that asked for the change, or zeroes.
    pub origin: HostId,
    /// Whether commands that were admitted under the last table have to end first.
    pub drains: bool,
}

impl<S: Slots> Update<S> {
    /// Returns the lineage of the update that `lock` has read, if it has.
    pub(super) fn lineage_in(lock: &impl Lock) -> Option<Lineage> {
        let header = read::<Header>(lock).filter(|header| header.version == VERSION)?;
        Some(Lineage {
            sequence: header.sequence.get(),
            members: Nodes(header.members.get()),
        })
    }

    /// Returns `None` if there is none, if it is not sound, or if `allocate` fails.
    pub fn read(lock: &impl Lock, allocate: impl FnOnce(usize) -> Option<S>) -> Option<Self> {
        let (lineage, header) = (Self::lineage_in(lock)?, read::<Header>(lock)?);
        let count = Some(header.table.registrants.get().into());
        let count = count.filter(|count| *count <= MAX_REGISTRANTS)?;
        let mut slots = allocate(count)?;
        lock.read(size_of::<Header>(), slots.get_mut(..count)?.as_mut_bytes());
        Some(Self {
            table: Table::assemble(&header.table, lineage, slots)?,
            size: header.size.get(),
            notice_mask: header.notice_mask.get(),
            notices: Notices::from_codes(header.notices),
            origin: header.origin,
            drains: header.drains != 0,
        })
    }

    pub(super) fn write(&self, lock: &mut impl Lock) {
        let header = Header {
            version: VERSION.into(),
            drains: self.drains.into(),
            notices: self.notices.codes(),
            unused5: [0; 3],
            sequence: self.table.lineage.sequence.into(),
            members: self.table.lineage.members.0.into(),
            size: self.size.into(),
            notice_mask: self.notice_mask.into(),
            unused36: [0; 4],
            origin: self.origin,
            table: self.table.summary(),
        };
        lock.write(0, header.as_bytes());
        lock.write(size_of::<Header>(), self.table.registrants().as_bytes());
    }
}

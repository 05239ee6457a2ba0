// SPDX-License-Identifier: GPL-2.0

//! Writes the part of the discovery log that a host asks for.
//!
//! Hosts read it four records at a time. So that this costs no more than one pass, a controller
//! keeps a [`Bookmark`] for as long as the log does not change.

use super::{
    audience::{without_zone, Audience},
    Address, Entry, Header, SubsystemType, EFLAGS_PERSISTENT_CONNECTIONS, RECORD_LEN,
    TREQ_FLOW_CONTROL_OPTIONAL,
};
use crate::{
    connect::{HostIdentity, ANY_DYNAMIC_CONTROLLER},
    nqn::Nqn,
    text::Text,
    window::{Buffer, Window},
};
use core::ops::Deref;
use zerocopy::FromZeros;

/// The header and the entry of the discovery service itself come first.
const FIRST_SUBSYSTEM: usize = 2;

/// A subsystem that the log may list.
pub trait Subsystem {
    /// Returns its name.
    fn nqn(&self) -> &Nqn;

    /// Tells whether `host` may connect to it.
    fn admits(&self, host: &Nqn) -> bool;

    /// Calls `each` with the address of every port that offers it, and the controller ID that `host`
    /// is to ask for there.
    fn paths(&self, host: &HostIdentity, each: &mut dyn FnMut(&Address, u16));
}

/// How much a log lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The subsystems that admit the host, at this port.
    Port,
    /// Those, at all their ports.
    AllPorts,
    /// Whatever there is, for a central discovery controller.
    Everything,
}

/// Where a host has got to in one generation of the log.
#[derive(Clone, Copy, Debug)]
pub struct Bookmark {
    generation: u64,
    /// How many entries the subsystems have.
    listed: usize,
    /// This record is the first of those for the subsystems from `member` on.
    record: usize,
    member: usize,
}

/// What a host may reach through a port. `S` and `R` point to a subsystem and to a referral.
pub struct Log<'a, S, R> {
    /// It changes whenever an entry does.
    pub generation: u64,
    /// Who asks.
    pub host: &'a HostIdentity,
    /// What it is told.
    pub scope: Scope,
    /// The name of the discovery service.
    pub own_name: &'a Nqn,
    /// That of the port.
    pub address: &'a Address,
    /// The address that the host used, if the port listens on many.
    pub local_traddr: Option<&'a Text<64>>,
    /// The most entries that an admin queue may have.
    pub admin_queue_size: u16,
    /// All that are linked to the port, or for [`Scope::Everything`] all that there are.
    pub subsystems: &'a [S],
    /// The other discovery services.
    pub referrals: &'a [R],
}

impl<S: Deref<Target: Subsystem>, R: Deref<Target = Address>> Log<'_, S, R> {
    /// Writes what falls into `window`, and returns the length of the whole log.
    ///
    /// `bookmark` is `None` for a controller's first read, and as this left it for the next.
    pub fn write(
        &self,
        bookmark: &mut Option<Bookmark>,
        window: &mut Window<impl Buffer>,
    ) -> usize {
        let mut here = *self.address;
        if let Some(traddr) = self.local_traddr {
            here.traddr = Text::truncated(without_zone(traddr.as_bytes()));
        }
        let audience = Audience::new(here.trtype, here.traddr.as_bytes());
        bookmark.take_if(|bookmark| bookmark.generation != self.generation);
        let bookmark = bookmark.get_or_insert_with(|| self.first_bookmark(&here, &audience));

        let mut records = Records {
            window,
            admin_queue_size: self.admin_queue_size,
        };
        let (kind, own_name) = (SubsystemType::Current, self.own_name);
        records.put(1, kind, &here, own_name, ANY_DYNAMIC_CONTROLLER);
        self.put_subsystems(&here, &audience, &mut records, bookmark);
        let mut count = FIRST_SUBSYSTEM.saturating_add(bookmark.listed);
        for referral in self.referrals.iter().filter(|r| audience.can_use(r)) {
            let (kind, name) = (SubsystemType::Referral, Nqn::discovery());
            records.put(count, kind, referral, &name, ANY_DYNAMIC_CONTROLLER);
            count = count.saturating_add(1);
        }

        let header = Header {
            genctr: self.generation.into(),
            numrec: (count.saturating_sub(1) as u64).into(),
            recfmt: 0.into(),
        };
        window.put(0, &header);
        count.saturating_mul(RECORD_LEN)
    }

    /// Calls `each` with the address and the controller ID of each entry for `subsystem`.
    fn entries(
        &self,
        subsystem: &S,
        here: &Address,
        audience: &Audience,
        mut each: impl FnMut(&Address, u16),
    ) {
        if self.scope != Scope::Everything && !subsystem.admits(&self.host.nqn) {
            return;
        }
        subsystem.paths(self.host, &mut |port, cntlid| {
            if port.portid == here.portid {
                each(here, cntlid);
            } else if self.scope != Scope::Port {
                (audience.way_to(port).iter()).for_each(|way| each(way, cntlid));
            }
        });
    }

    fn first_bookmark(&self, here: &Address, audience: &Audience) -> Bookmark {
        let mut listed = 0usize;
        for subsystem in self.subsystems {
            self.entries(subsystem, here, audience, |_, _| {
                listed = listed.saturating_add(1);
            });
        }
        Bookmark {
            generation: self.generation,
            listed,
            record: FIRST_SUBSYSTEM,
            member: 0,
        }
    }

    /// Leaves `bookmark` where a read that follows this one starts.
    fn put_subsystems(
        &self,
        here: &Address,
        audience: &Audience,
        records: &mut Records<'_, impl Buffer>,
        bookmark: &mut Bookmark,
    ) {
        if bookmark.record > records.first_wanted() {
            (bookmark.record, bookmark.member) = (FIRST_SUBSYSTEM, 0);
        }
        let end = FIRST_SUBSYSTEM.saturating_add(bookmark.listed);
        let (end, mut record) = (end.min(records.end_of_wanted()), bookmark.record);
        let rest = self.subsystems.get(bookmark.member..).unwrap_or_default();
        for (member, subsystem) in (bookmark.member..self.subsystems.len()).zip(rest) {
            if record >= end {
                break;
            }
            (bookmark.record, bookmark.member) = (record, member);
            self.entries(subsystem, here, audience, |address, cntlid| {
                records.put(record, SubsystemType::Nvm, address, subsystem.nqn(), cntlid);
                record = record.saturating_add(1);
            });
        }
    }
}

/// The log as numbered records, of which the header is the first.
struct Records<'a, B> {
    window: &'a mut Window<B>,
    admin_queue_size: u16,
}

impl<B: Buffer> Records<'_, B> {
    fn first_wanted(&self) -> usize {
        self.window.start() / RECORD_LEN
    }

    fn end_of_wanted(&self) -> usize {
        self.window.end().div_ceil(RECORD_LEN)
    }

    /// It is not inlined, since an entry takes much of the kernel's stack.
    #[inline(never)]
    fn put(&mut self, record: usize, kind: SubsystemType, at: &Address, nqn: &Nqn, cntlid: u16) {
        if !(self.first_wanted()..self.end_of_wanted()).contains(&record) {
            return;
        }
        let mut entry = Entry::new_zeroed();
        at.fill(&mut entry);
        if kind != SubsystemType::Referral {
            entry.treq |= TREQ_FLOW_CONTROL_OPTIONAL;
        }
        if kind == SubsystemType::Current {
            entry.eflags = EFLAGS_PERSISTENT_CONNECTIONS.into();
        }
        entry.subtype = kind as u8;
        entry.subnqn = nqn.to_field();
        entry.cntlid = cntlid.into();
        entry.asqsz = self.admin_queue_size.into();
        self.window.put(record.saturating_mul(RECORD_LEN), &entry);
    }
}

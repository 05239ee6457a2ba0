// SPDX-License-Identifier: GPL-2.0

//! Writes the part of the discovery log that a host asks for.
//!
//! Hosts read it four records at a time. So that this costs no more than one pass, a controller
//! keeps a [`Bookmark`] for as long as the log does not change.

use super::{
    Address, Entry, Header, SubsystemType, TransportType, RECORD_LEN, TREQ_FLOW_CONTROL_OPTIONAL,
};
use crate::{
    connect::{ANY_DYNAMIC_CONTROLLER, ANY_STATIC_CONTROLLER},
    nqn::Nqn,
    text::Text,
    window::{Buffer, Window},
};
use core::ops::Deref;
use zerocopy::FromZeros;

/// The header and the entry of the discovery service itself come first.
const FIRST_SUBSYSTEM: usize = 2;

/// A subsystem that is linked to a port.
pub trait Subsystem {
    /// Returns its name.
    fn nqn(&self) -> &Nqn;

    /// Tells whether `host` may connect to it.
    fn admits(&self, host: &Nqn) -> bool;

    /// Tells whether it has the static controller model.
    fn is_static(&self) -> bool;
}

/// Where a host has got to in one generation of the log.
#[derive(Clone, Copy, Debug)]
pub struct Bookmark {
    generation: u64,
    /// How many of the port's subsystems the log lists.
    admitted: usize,
    /// This record is for the first subsystem that the log lists from the port's `member` on.
    record: usize,
    member: usize,
}

/// What a host may reach through a port. `S` and `R` point to a subsystem and to a referral.
pub struct Log<'a, S, R> {
    /// It changes whenever the list of subsystems does, or whom they admit.
    pub generation: u64,
    /// Who asks.
    pub host: &'a Nqn,
    /// The name of the discovery service.
    pub own_name: &'a Nqn,
    /// That of the port.
    pub address: &'a Address,
    /// The address that the host used, if the port listens on many.
    pub local_traddr: Option<&'a Text<64>>,
    /// The most entries that an admin queue may have.
    pub admin_queue_size: u16,
    /// All that are linked to the port.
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
        bookmark.take_if(|bookmark| bookmark.generation != self.generation);
        let bookmark = bookmark.get_or_insert_with(|| self.first_bookmark());

        let mut records = Records {
            window,
            entry: Entry::new_zeroed(),
        };
        records.entry.asqsz = self.admin_queue_size.into();
        self.address.fill(&mut records.entry);
        records.entry.treq |= TREQ_FLOW_CONTROL_OPTIONAL;
        if let Some(traddr) = self.local_traddr {
            records.entry.traddr = traddr.padded(b' ');
        }
        let own_name = self.own_name;
        records.put(1, SubsystemType::Current, own_name, ANY_DYNAMIC_CONTROLLER);
        self.put_subsystems(&mut records, bookmark);
        let first_referral = FIRST_SUBSYSTEM.saturating_add(bookmark.admitted);
        let count = self.put_referrals(&mut records, first_referral);

        let header = Header {
            genctr: self.generation.into(),
            numrec: (count.saturating_sub(1) as u64).into(),
            recfmt: 0.into(),
        };
        window.put(0, &header);
        count.saturating_mul(RECORD_LEN)
    }

    fn first_bookmark(&self) -> Bookmark {
        let admits = self.subsystems.iter().map(|s| s.admits(self.host).into());
        Bookmark {
            generation: self.generation,
            admitted: admits.fold(0, usize::saturating_add),
            record: FIRST_SUBSYSTEM,
            member: 0,
        }
    }

    /// Leaves `bookmark` where a read that follows this one starts.
    fn put_subsystems(&self, records: &mut Records<'_, impl Buffer>, bookmark: &mut Bookmark) {
        if bookmark.record > records.first_wanted() {
            (bookmark.record, bookmark.member) = (FIRST_SUBSYSTEM, 0);
        }
        let end = FIRST_SUBSYSTEM.saturating_add(bookmark.admitted);
        let end = end.min(records.end_of_wanted());
        let rest = self.subsystems.get(bookmark.member..).unwrap_or_default();
        let rest = (bookmark.member..self.subsystems.len()).zip(rest);
        let admitted = rest.filter(|(_, subsystem)| subsystem.admits(self.host));
        for (record, (member, subsystem)) in (bookmark.record..end).zip(admitted) {
            let cntlid = if subsystem.is_static() {
                ANY_STATIC_CONTROLLER
            } else {
                ANY_DYNAMIC_CONTROLLER
            };
            records.put(record, SubsystemType::Nvm, subsystem.nqn(), cntlid);
            (bookmark.record, bookmark.member) = (record, member);
        }
    }

    /// Writes them from `record` on, and returns the record after the last.
    fn put_referrals(&self, records: &mut Records<'_, impl Buffer>, mut record: usize) -> usize {
        let referrals = self.referrals.iter();
        for referral in referrals.filter(|r| r.trtype != Some(TransportType::Pci)) {
            if records.wants(record) {
                referral.fill(&mut records.entry);
                let (kind, name) = (SubsystemType::Referral, Nqn::discovery());
                records.put(record, kind, &name, ANY_DYNAMIC_CONTROLLER);
            }
            record = record.saturating_add(1);
        }
        record
    }
}

/// The log as numbered records, of which the header is the first.
struct Records<'a, B> {
    window: &'a mut Window<B>,
    /// It has the address for the next record.
    entry: Entry,
}

impl<B: Buffer> Records<'_, B> {
    fn first_wanted(&self) -> usize {
        self.window.start() / RECORD_LEN
    }

    fn end_of_wanted(&self) -> usize {
        self.window.end().div_ceil(RECORD_LEN)
    }

    fn wants(&self, record: usize) -> bool {
        (self.first_wanted()..self.end_of_wanted()).contains(&record)
    }

    fn put(&mut self, record: usize, kind: SubsystemType, nqn: &Nqn, cntlid: u16) {
        if self.wants(record) {
            self.entry.subtype = kind as u8;
            self.entry.subnqn = nqn.to_field();
            self.entry.cntlid = cntlid.into();
            let position = record.saturating_mul(RECORD_LEN);
            self.window.put(position, &self.entry);
        }
    }
}

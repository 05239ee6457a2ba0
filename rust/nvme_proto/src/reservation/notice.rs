// SPDX-License-Identifier: GPL-2.0

//! What hosts are told when another has changed the reservations, and the log that tells it.

use super::{
    table::{Slots, Table},
    HostId,
};
use crate::wire::{wire_struct, U32, U64};
use zerocopy::FromZeros;

/// The type of an entry of the log, and its bit in the Reservation Notification Mask feature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Notice {
    RegistrationPreempted = 1,
    ReservationReleased = 2,
    ReservationPreempted = 3,
}

impl Notice {
    /// The bits of the mask that are defined.
    pub const MASK_ALL: u32 = 0b1110;

    /// Tells whether `mask` suppresses it.
    pub fn is_masked(self, mask: u32) -> bool {
        crate::wire::bit(mask, self as u32)
    }
}

/// What one change means to the registrants that did not ask for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notices {
    unregistered: Option<Notice>,
    remaining: Option<Notice>,
}

impl Notices {
    pub(super) fn new(unregistered: Option<Notice>, remaining: Option<Notice>) -> Self {
        Self {
            unregistered,
            remaining,
        }
    }

    pub(crate) fn codes(self) -> [u8; 2] {
        [self.unregistered, self.remaining].map(|notice| notice.map_or(0, |notice| notice as u8))
    }

    pub(crate) fn from_codes(codes: [u8; 2]) -> Self {
        let [unregistered, remaining] = codes.map(|code| match code {
            1 => Some(Notice::RegistrationPreempted),
            2 => Some(Notice::ReservationReleased),
            3 => Some(Notice::ReservationPreempted),
            _ => None,
        });
        Self::new(unregistered, remaining)
    }

    /// Returns the notice for `host`, given the table before and after the change.
    pub fn to<S: Slots>(self, host: &HostId, old: &Table<S>, new: &Table<S>) -> Option<Notice> {
        old.key_of(host)?;
        match new.key_of(host) {
            Some(_) => self.remaining,
            None => self.unregistered,
        }
    }
}

/// The length of the log page, with the zeroes that follow [`Entry`].
pub const PAGE_LEN: usize = 64;

/// How many notices a controller keeps for its host.
pub const LOG_ENTRIES: usize = 32;

wire_struct! {
    /// The Reservation Notification log page.
    pub struct Entry: 16 {
        /// The number of the notice, from 1. It skips those that were lost.
        pub count: U64,
        pub kind: u8,
        /// How many more there are to read.
        pub available: u8,
        unused10: [u8; 2],
        pub nsid: U32,
    }
}

/// The notices that the host of one controller has not read.
pub struct Log {
    /// The oldest first.
    entries: [Entry; LOG_ENTRIES],
    len: usize,
    count: u64,
}

impl Default for Log {
    fn default() -> Self {
        Self {
            entries: FromZeros::new_zeroed(),
            len: 0,
            count: 0,
        }
    }
}

impl Log {
    /// Adds a notice. If the log is full, it is lost and the last entry takes its number.
    pub fn push(&mut self, notice: Notice, nsid: u32) {
        self.count = self.count.wrapping_add(1).max(1);
        if let Some(entry) = self.entries.get_mut(self.len) {
            (entry.count, entry.kind, entry.nsid) = (self.count.into(), notice as u8, nsid.into());
            self.len = self.len.saturating_add(1);
        } else if let Some(last) = self.entries.last_mut() {
            last.count = self.count.into();
        }
    }

    /// Returns the oldest notice.
    pub fn first(&self) -> Option<Entry> {
        Some(Entry {
            available: self.len.checked_sub(1)? as u8,
            ..*self.entries.first()?
        })
    }

    /// Forgets the oldest notice.
    pub fn remove_first(&mut self) {
        self.entries.rotate_left(1);
        self.len = self.len.saturating_sub(1);
    }
}

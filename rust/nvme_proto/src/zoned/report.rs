// SPDX-License-Identifier: GPL-2.0

//! The state of zones: reporting it to a host, and explaining a failed write by it.

use crate::{
    capsule::{field, qword, Sqe},
    command::nvm::Blocks,
    status::{Error, Status},
    window::{Buffer, Window},
    wire::{bit, wire_struct, U64},
};
use zerocopy::FromZeros;

/// The header of a report is as long as a descriptor.
const ENTRY_LEN: u64 = 64;
const SEQUENTIAL_WRITE_REQUIRED: u8 = 2;
const RESET_RECOMMENDED: u8 = 1 << 2;

/// The state of a zone, by its code in a descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum State {
    Empty = 0x1,
    ImplicitlyOpened = 0x2,
    ExplicitlyOpened = 0x3,
    Closed = 0x4,
    ReadOnly = 0xd,
    Full = 0xe,
    Offline = 0xf,
}

impl State {
    /// In the order in which the filters of a report number them, from 1.
    pub const ALL: [Self; 7] = [
        Self::Empty,
        Self::ImplicitlyOpened,
        Self::ExplicitlyOpened,
        Self::Closed,
        Self::Full,
        Self::ReadOnly,
        Self::Offline,
    ];

    /// Is the inverse of `as u8`; any other code is offline.
    pub fn from_code(code: u8) -> Self {
        let found = Self::ALL.into_iter().find(|&state| state as u8 == code);
        found.unwrap_or(Self::Offline)
    }
}

/// A zone as its device describes it, in logical blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Zone {
    pub start: u64,
    /// How many of its blocks can be written.
    pub capacity: u64,
    pub write_pointer: u64,
    pub state: State,
    pub reset_recommended: bool,
}

impl Zone {
    /// Returns the rule that a write of `blocks`, or an append of as many, would break now.
    pub fn refusal(&self, blocks: Blocks, appends: bool) -> Option<Error> {
        let end = self.write_pointer.saturating_add(blocks.count.into());
        Some(match self.state {
            State::Full => Status::ZONE_IS_FULL.into(),
            State::ReadOnly => Status::ZONE_IS_READ_ONLY.into(),
            State::Offline => Status::ZONE_IS_OFFLINE.into(),
            _ if !appends && blocks.slba != self.write_pointer => {
                Status::ZONE_INVALID_WRITE.at(field::CDW10)
            }
            _ if end > self.start.saturating_add(self.capacity) => {
                Status::ZONE_BOUNDARY_ERROR.at(field::CDW12)
            }
            _ => return None,
        })
    }
}

wire_struct! {
    /// A zone in a report, as far as its last field.
    pub struct Descriptor: 32 {
        pub zt: u8,
        pub zs: u8,
        pub za: u8,
        unused3: [u8; 5],
        pub zcap: U64,
        pub zslba: U64,
        pub wp: U64,
    }
}

/// Zone Management Receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// A block of the first zone to look at.
    pub slba: u64,
    numd: u32,
    filter: Option<State>,
    /// Whether the count is of the zones that fit into the buffer, and not of all that match.
    partial: bool,
}

impl Report {
    pub(super) fn decode(sqe: &Sqe) -> Result<Self, Error> {
        let (cdw13, invalid) = (sqe.cdw13.get(), Status::INVALID_FIELD.at(field::CDW13));
        let filter = usize::from((cdw13 >> 8) as u8).checked_sub(1);
        let filter = filter.map(|index| State::ALL.get(index).copied().ok_or(invalid));
        // The only other action is for descriptor extensions, of which there are none.
        if cdw13 as u8 != 0 {
            return Err(invalid);
        }
        Ok(Self {
            slba: qword(sqe.cdw10, sqe.cdw11),
            numd: sqe.cdw12.get(),
            filter: filter.transpose()?,
            partial: bit(cdw13, 16),
        })
    }

    pub(super) fn data_len(&self) -> u64 {
        u64::from(self.numd).saturating_add(1) << 2
    }
}

/// Writes a report, from the zones in ascending order.
pub struct Writer<B> {
    report: Report,
    window: Window<B>,
    count: u64,
}

impl<B: Buffer> Writer<B> {
    /// `window` is zeroed, and starts where the report does.
    pub fn new(report: Report, window: Window<B>) -> Self {
        Self {
            report,
            window,
            count: 0,
        }
    }

    /// Returns how many more zones can make a difference.
    pub fn wanted(&self) -> u64 {
        let room = (self.report.data_len() / ENTRY_LEN).saturating_sub(1);
        match (room.saturating_sub(self.count), self.report) {
            (0, Report { partial: true, .. }) => 0,
            (left, report) if report.partial && report.filter.is_none() => left,
            _ => u64::MAX,
        }
    }

    /// Takes the next zone.
    pub fn push(&mut self, zone: &Zone) {
        if self.wanted() == 0 || self.report.filter.is_some_and(|state| state != zone.state) {
            return;
        }
        let mut descriptor = Descriptor::new_zeroed();
        descriptor.zt = SEQUENTIAL_WRITE_REQUIRED;
        descriptor.zs = (zone.state as u8) << 4;
        if zone.reset_recommended {
            descriptor.za = RESET_RECOMMENDED;
        }
        descriptor.zcap = zone.capacity.into();
        descriptor.zslba = zone.start.into();
        descriptor.wp = zone.write_pointer.into();
        self.count = self.count.saturating_add(1);
        let position = usize::try_from(self.count.saturating_mul(ENTRY_LEN));
        self.window.put(position.unwrap_or(usize::MAX), &descriptor);
    }

    /// Writes the header.
    pub fn finish(mut self) {
        self.window.put(0, &self.count.to_le_bytes());
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The Zoned Namespace command set: what it adds to the NVM command set, and what it forbids.

pub mod order;
pub mod report;

use crate::{
    capsule::{field, qword, Sqe},
    command::{
        nvm::{Blocks, Nvm},
        DataLen,
    },
    status::{Error, Status},
    wire::bit,
};
use report::{Report, State};

/// The opcodes that it adds.
#[allow(missing_docs)]
pub mod opcode {
    pub const MANAGEMENT_SEND: u8 = 0x79;
    pub const MANAGEMENT_RECEIVE: u8 = 0x7a;
    pub const APPEND: u8 = 0x7d;
}

/// A command that only zoned namespaces have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Zoned {
    /// `blocks` start where the zone does.
    Append {
        blocks: Blocks,
        fua: bool,
    },
    Manage(Management),
    Report(Report),
}

/// Zone Management Send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Management {
    /// The first block of the zone, unless `all` is set.
    pub slba: u64,
    /// Whether it is for every zone that the action [selects](Action::selects).
    pub all: bool,
    /// What to do.
    pub action: Action,
}

/// The zone send actions that we support.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Action {
    Close,
    Finish,
    Open,
    Reset,
}

impl Action {
    /// Tells whether it is allowed for a zone in that state.
    pub fn is_valid_in(self, state: State) -> bool {
        match state {
            State::ReadOnly | State::Offline => false,
            State::Full => matches!(self, Self::Finish | Self::Reset),
            State::Empty => self != Self::Close,
            State::ImplicitlyOpened | State::ExplicitlyOpened | State::Closed => true,
        }
    }

    /// Tells whether, with Select All, it applies to a zone in that state.
    pub fn selects(self, state: State) -> bool {
        let is_open = matches!(state, State::ImplicitlyOpened | State::ExplicitlyOpened);
        match self {
            Self::Close => is_open,
            Self::Finish => is_open || state == State::Closed,
            Self::Open => state == State::Closed,
            Self::Reset => is_open || matches!(state, State::Closed | State::Full),
        }
    }
}

impl Zoned {
    /// Decodes a command with one of the [opcodes](opcode). `blocks` and `fua` are as for a Write.
    pub(crate) fn decode(sqe: &Sqe, blocks: Blocks, fua: bool) -> Result<Self, Error> {
        let cdw13 = sqe.cdw13.get();
        let action = match (sqe.opcode, cdw13 as u8) {
            (opcode::APPEND, _) => return Ok(Self::Append { blocks, fua }),
            (opcode::MANAGEMENT_RECEIVE, _) => return Report::decode(sqe).map(Self::Report),
            (_, 1) => Action::Close,
            (_, 2) => Action::Finish,
            (_, 3) => Action::Open,
            (_, 4) => Action::Reset,
            _ => return Err(Status::INVALID_FIELD.at(field::CDW13)),
        };
        Ok(Self::Manage(Management {
            slba: qword(sqe.cdw10, sqe.cdw11),
            all: bit(cdw13, 8),
            action,
        }))
    }

    pub(crate) fn data_len(&self) -> DataLen {
        match self {
            Self::Append { .. } => DataLen::Blocks,
            Self::Manage(_) => DataLen::Exactly(0),
            Self::Report(report) => DataLen::Exactly(report.data_len()),
        }
    }
}

/// How a namespace is divided into zones, all of which have to be written sequentially.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Zones {
    /// The base 2 logarithm of the blocks in a zone.
    pub shift: u8,
    /// ZASL: the longest Zone Append, as a power of two of 4 KiB. It is not 0.
    pub append_limit: u8,
    /// How many zones may be open, or 0 for all.
    pub max_open: u32,
    /// How many may be open or closed, or 0 for all.
    pub max_active: u32,
}

impl Zones {
    /// Returns ZASL for a device that appends up to `len` bytes. The field cannot say 4 KiB or less.
    pub fn append_limit_for(len: u64) -> Option<u8> {
        let limit = (len / 4096).checked_ilog2()?;
        (limit != 0).then_some(limit as u8)
    }

    /// Returns how many blocks a zone has.
    pub fn blocks(&self) -> u64 {
        1u64.wrapping_shl(self.shift.into())
    }

    /// Returns the number of the zone that has block `lba`.
    pub fn number(&self, lba: u64) -> u64 {
        lba.wrapping_shr(self.shift.into())
    }

    /// Returns the first block of the zone that has block `lba`.
    pub fn start(&self, lba: u64) -> u64 {
        self.number(lba).wrapping_shl(self.shift.into())
    }

    /// Makes the checks of a command that need no zone's state, on a namespace of `size` bytes.
    pub fn check(&self, command: &Nvm, block_shift: u8, size: u64) -> Result<(), Error> {
        let exists = |slba| Blocks { slba, count: 1 }.bytes(block_shift, size);
        let starts_zone = |slba| {
            exists(slba)?;
            let aligned = (self.start(slba) == slba).then_some(());
            aligned.ok_or(Status::INVALID_FIELD.at(field::CDW10))
        };
        match *command {
            Nvm::Flush | Nvm::Reservation(_) => Ok(()),
            Nvm::Read { .. } | Nvm::Compare { .. } | Nvm::Verify { .. } => Ok(()),
            // Only a reset frees blocks, and a copy could not be taken up where it failed.
            Nvm::DatasetManagement { .. } | Nvm::Copy { .. } => {
                Err(Status::INVALID_OPCODE.at(field::OPCODE))
            }
            Nvm::Write { blocks, .. } | Nvm::WriteZeroes { blocks, .. } => {
                blocks.bytes(block_shift, size)?;
                self.check_boundary(blocks)
            }
            Nvm::Zoned(Zoned::Append { blocks, .. }) => {
                starts_zone(blocks.slba)?;
                if blocks.len(block_shift) > 4096u64.wrapping_shl(self.append_limit.into()) {
                    return Err(Status::INVALID_FIELD.at(field::CDW12));
                }
                self.check_boundary(blocks)
            }
            Nvm::Zoned(Zoned::Manage(Management { all: true, .. })) => Ok(()),
            Nvm::Zoned(Zoned::Manage(management)) => starts_zone(management.slba),
            Nvm::Zoned(Zoned::Report(report)) => exists(report.slba).map(drop),
        }
    }

    fn check_boundary(&self, blocks: Blocks) -> Result<(), Error> {
        let offset = blocks.slba.wrapping_sub(self.start(blocks.slba));
        if offset.saturating_add(blocks.count.into()) > self.blocks() {
            return Err(Status::ZONE_BOUNDARY_ERROR.at(field::CDW12));
        }
        Ok(())
    }
}

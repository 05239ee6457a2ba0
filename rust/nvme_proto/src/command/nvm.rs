// SPDX-License-Identifier: GPL-2.0

//! The NVM command set.

use super::DataLen;
use crate::{
    capsule::{field, qword, Sqe},
    reservation::command::Reservation,
    status::{Error, Status},
    wire::{bit, wire_struct, U16, U32, U64},
    zoned::{self, Zoned},
};
use core::ops::Range;

/// NVM opcodes.
#[allow(missing_docs)]
pub mod opcode {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const COMPARE: u8 = 0x05;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const VERIFY: u8 = 0x0c;
    pub const COPY: u8 = 0x19;
}

/// A run of logical blocks, which may lie outside any namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Blocks {
    /// The first block.
    pub slba: u64,
    /// How many; not zero-based.
    pub count: u32,
}

impl Blocks {
    /// Returns their bytes in a namespace of `size` bytes, with blocks of `1 << shift` bytes.
    #[inline]
    pub fn bytes(self, shift: u8, size: u64) -> Result<Range<u64>, Error> {
        let shift = shift.into();
        match self.slba.checked_add(self.count.into()) {
            Some(end) if end <= size.wrapping_shr(shift) => {
                Ok(self.slba.wrapping_shl(shift)..end.wrapping_shl(shift))
            }
            _ => Err(Status::LBA_OUT_OF_RANGE.at(field::CDW10)),
        }
    }

    /// Returns their length in bytes, with blocks of `1 << shift` bytes.
    #[inline]
    pub fn len(self, shift: u8) -> u64 {
        u64::from(self.count).wrapping_shl(shift.into())
    }
}

/// An NVM command. Its namespace is in the [`Sqe`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Nvm {
    Flush,
    Read {
        blocks: Blocks,
    },
    Write {
        blocks: Blocks,
        fua: bool,
    },
    WriteZeroes {
        blocks: Blocks,
        fua: bool,
        deallocate: bool,
    },
    Compare {
        blocks: Blocks,
    },
    Verify {
        blocks: Blocks,
    },
    /// The data is `ranges` times a [`SourceRange`], which go one after the other to `sdlba`.
    Copy {
        sdlba: u64,
        ranges: u16,
        fua: bool,
        /// Whether each range names its namespace, as in descriptor format 2.
        names_sources: bool,
    },
    /// The data is `ranges` times a [`DatasetRange`].
    DatasetManagement {
        ranges: u16,
        deallocate: bool,
    },
    Reservation(Reservation),
    Zoned(Zoned),
}

impl Nvm {
    #[inline]
    pub(super) fn decode<const ZONED: bool>(sqe: &Sqe) -> Result<Self, Error> {
        let cdw12 = sqe.cdw12.get();
        let blocks = Blocks {
            slba: qword(sqe.cdw10, sqe.cdw11),
            count: (cdw12 & 0xffff).saturating_add(1),
        };
        let fua = bit(cdw12, 30);
        match sqe.opcode {
            opcode::FLUSH => Ok(Self::Flush),
            opcode::READ => Ok(Self::Read { blocks }),
            opcode::WRITE => Ok(Self::Write { blocks, fua }),
            opcode::COMPARE => Ok(Self::Compare { blocks }),
            opcode::VERIFY => Ok(Self::Verify { blocks }),
            opcode::COPY if !matches!((cdw12 >> 8) & 0xf, 0 | 2) => {
                Err(Status::INVALID_FIELD.at(field::CDW12))
            }
            opcode::COPY => Ok(Self::Copy {
                sdlba: blocks.slba,
                ranges: u16::from(cdw12 as u8).saturating_add(1),
                fua,
                names_sources: bit(cdw12, 9),
            }),
            opcode::WRITE_ZEROES => Ok(Self::WriteZeroes {
                blocks,
                fua,
                deallocate: bit(cdw12, 25),
            }),
            opcode::DATASET_MANAGEMENT => Ok(Self::DatasetManagement {
                ranges: u16::from(sqe.cdw10.get() as u8).saturating_add(1),
                deallocate: bit(sqe.cdw11.get(), 2),
            }),
            zoned::opcode::MANAGEMENT_SEND
            | zoned::opcode::MANAGEMENT_RECEIVE
            | zoned::opcode::APPEND
                if ZONED =>
            {
                Zoned::decode(sqe, blocks, fua).map(Self::Zoned)
            }
            _ => Reservation::decode(sqe).map(Self::Reservation),
        }
    }

    #[inline]
    pub(super) fn data_len(&self) -> DataLen {
        match *self {
            Self::Read { .. } | Self::Write { .. } | Self::Compare { .. } => DataLen::Blocks,
            Self::Verify { .. } => DataLen::Exactly(0),
            Self::Flush | Self::WriteZeroes { .. } => DataLen::Exactly(0),
            Self::Reservation(command) => command.data_len(),
            Self::Zoned(command) => command.data_len(),
            // Some hosts send a whole page whatever the number of ranges.
            Self::Copy { ranges, .. } => {
                DataLen::AtLeast(u64::from(ranges).saturating_mul(size_of::<SourceRange>() as u64))
            }
            Self::DatasetManagement { ranges, .. } => {
                DataLen::AtLeast(u64::from(ranges).saturating_mul(size_of::<DatasetRange>() as u64))
            }
        }
    }

    /// Returns the blocks, if the command names one run of them.
    #[inline]
    pub fn blocks(&self) -> Option<Blocks> {
        match *self {
            Self::Read { blocks }
            | Self::Write { blocks, .. }
            | Self::Compare { blocks }
            | Self::Verify { blocks }
            | Self::WriteZeroes { blocks, .. }
            | Self::Zoned(Zoned::Append { blocks, .. }) => Some(blocks),
            _ => None,
        }
    }

    /// Tells whether the command may change what the namespace holds.
    #[inline]
    pub fn modifies(&self) -> bool {
        match *self {
            Self::Flush | Self::Read { .. } | Self::Reservation(_) => false,
            Self::Write { .. } | Self::WriteZeroes { .. } => true,
            Self::Compare { .. } | Self::Verify { .. } => false,
            Self::Copy { .. } => true,
            Self::Zoned(command) => !matches!(command, Zoned::Report(_)),
            Self::DatasetManagement { deallocate, .. } => deallocate,
        }
    }
}

wire_struct! {
    /// One range in the data of Dataset Management.
    pub struct DatasetRange: 16 {
        pub attributes: U32,
        pub length: U32,
        pub slba: U64,
    }
}

impl DatasetRange {
    /// Returns the blocks, of which there may be none.
    pub fn blocks(&self) -> Blocks {
        Blocks {
            slba: self.slba.get(),
            count: self.length.get(),
        }
    }
}

wire_struct! {
    /// One range in the data of Copy, in descriptor format 0 or 2.
    pub struct SourceRange: 32 {
        /// Reserved in format 0.
        pub snsid: U32,
        unused4: [u8; 4],
        pub slba: U64,
        pub nlb: U16,
        unused18: [u8; 14],
    }
}

impl SourceRange {
    /// Returns the blocks.
    pub fn blocks(&self) -> Blocks {
        Blocks {
            slba: self.slba.get(),
            count: u32::from(self.nlb.get()).saturating_add(1),
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! End-to-end data protection, with eight bytes for each block and a guard of 16 bits.

pub mod layout;

use crate::{
    capsule::{field, Sqe},
    command::nvm::{Blocks, Nvm},
    status::{Error, Status},
    wire::{bit, wire_struct},
};
use zerocopy::big_endian::{U16, U32};

/// MDTS of a controller with protection information: 256 KiB. The tuples of one command then fit
/// into 4 KiB, which every device takes as one segment.
pub const MDTS: u8 = 6;
const MAX_DATA_LEN: u64 = 4096 << MDTS;

/// Returns how long a transfer of `len` bytes of blocks can be with their tuples.
///
/// MDTS is meant to include those, but Linux does not count them.
pub fn extended_limit(len: u32) -> u32 {
    const LEAST_DATA_PER_BYTE: u32 = 512 / size_of::<Tuple>() as u32;
    len.saturating_add(len / LEAST_DATA_PER_BYTE)
}

/// What the reference tag means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    /// It is the low half of the block's address.
    One = 1,
    /// It is the host's to use, and is never checked.
    Three = 3,
}

wire_struct! {
    /// The protection information of one block.
    #[derive(Debug, PartialEq, Eq)]
    pub struct Tuple: 8 {
        pub guard: U16,
        pub application: U16,
        pub reference: U32,
    }
}

/// What a command asks of its blocks' protection information (PRINFO, and the tags).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protection {
    kind: Type,
    /// PRACT: the controller makes or strips the tuples, so that the host sees plain blocks.
    pub is_inserted: bool,
    /// Whether the guard is checked.
    pub checks_guard: bool,
    checks_application: bool,
    /// Whether the reference tag is checked.
    pub checks_reference: bool,
    /// The command's blocks.
    pub blocks: Blocks,
    /// The reference tag of the first.
    reference: u32,
    application: u16,
    application_mask: u16,
}

impl Protection {
    /// Decodes the fields of `sqe`, which is `command`. Gives `None` if that names no blocks.
    pub fn decode(sqe: &Sqe, command: &Nvm, kind: Type) -> Result<Option<Self>, Error> {
        let Some(blocks) = command.blocks() else {
            return Ok(None);
        };
        let (cdw12, cdw15) = (sqe.cdw12.get(), sqe.cdw15.get());
        let this = Self {
            kind,
            is_inserted: bit(cdw12, 29),
            checks_guard: bit(cdw12, 28),
            checks_application: bit(cdw12, 27),
            checks_reference: bit(cdw12, 26),
            blocks,
            reference: sqe.cdw14.get(),
            application: cdw15 as u16,
            application_mask: (cdw15 >> 16) as u16,
        };
        let is_valid = match command {
            Nvm::Compare { .. } | Nvm::Verify { .. } => !this.is_inserted,
            Nvm::WriteZeroes { .. } => (cdw12 >> 26) & 0b111 == 0,
            _ => true,
        };
        if !is_valid {
            return Err(Status::INVALID_FIELD.at(field::CDW12));
        }
        if this.checks_reference && !this.refers_to_blocks() {
            return Err(Status::INVALID_PROTECTION_INFORMATION.at(field::CDW14));
        }
        Ok(Some(this))
    }

    /// Tells whether the reference tags that the command names are its blocks' addresses.
    pub fn refers_to_blocks(&self) -> bool {
        self.kind == Type::One && self.reference == self.blocks.slba as u32
    }

    /// Returns how many bytes a Read, Write or Compare moves, with blocks of `1 << shift` bytes.
    pub fn wire_len(&self, shift: u8) -> Result<u64, Error> {
        let len = self.blocks.len(shift);
        if len > MAX_DATA_LEN {
            return Err(Status::INVALID_FIELD.at(field::CDW12));
        }
        let tuples = if self.is_inserted {
            0
        } else {
            self.blocks.count
        };
        Ok(len.saturating_add(u64::from(tuples).saturating_mul(size_of::<Tuple>() as u64)))
    }

    fn reference_of(&self, lba: u64) -> u32 {
        match self.kind {
            Type::One => {
                let index = lba.wrapping_sub(self.blocks.slba);
                self.reference.wrapping_add(index as u32)
            }
            Type::Three => self.reference,
        }
    }

    /// Returns the tuple that the controller inserts for block `lba`, whose CRC is `guard`.
    pub fn generate(&self, lba: u64, guard: u16) -> Tuple {
        Tuple {
            guard: guard.into(),
            application: self.application.into(),
            reference: self.reference_of(lba).into(),
        }
    }

    /// Makes the checks that the command asks for on block `lba`. `guard` computes its CRC.
    pub fn check(&self, lba: u64, tuple: &Tuple, guard: impl FnOnce() -> u16) -> Result<(), Error> {
        let (application, reference) = (tuple.application.get(), tuple.reference.get());
        // These values turn the checks off, as for a block that has never been written.
        if application == u16::MAX && (self.kind == Type::One || reference == u32::MAX) {
            return Ok(());
        }
        let status = if self.checks_guard && tuple.guard.get() != guard() {
            Status::GUARD_CHECK_ERROR
        } else if self.checks_application
            && (application ^ self.application) & self.application_mask != 0
        {
            Status::APPLICATION_TAG_CHECK_ERROR
        } else if self.checks_reference && reference != self.reference_of(lba) {
            Status::REFERENCE_TAG_CHECK_ERROR
        } else {
            return Ok(());
        };
        Err(status.into())
    }
}

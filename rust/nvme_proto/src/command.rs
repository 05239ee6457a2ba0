// SPDX-License-Identifier: GPL-2.0

//! Commands, decoded and checked as far as that is possible without any state.

pub mod admin;
pub mod fabrics;
pub mod feature;
pub mod nvm;

use crate::{
    capsule::{field, Sqe},
    passthru::Passthru,
    status::{Error, Status},
};
use admin::Admin;
use fabrics::Fabrics;
use nvm::Nvm;

/// The namespace identifier that stands for all namespaces.
pub const ALL_NAMESPACES: u32 = u32::MAX;

/// The field PSDT of every command over Fabrics.
pub(crate) const PSDT_SGL: u8 = 0b01;

/// The I/O command sets that we have, by their identifiers (CSI).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum CommandSet {
    Nvm = 0,
    Zoned = 2,
}

impl CommandSet {
    /// Is the inverse of `as u8`.
    pub fn from_code(csi: u8) -> Option<Self> {
        [Self::Nvm, Self::Zoned]
            .into_iter()
            .find(|&set| set as u8 == csi)
    }
}

/// What a queue is for, which decides what its opcodes mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueKind {
    /// The admin queue of a discovery controller.
    Discovery,
    /// The admin queue of an I/O controller.
    Admin,
    /// An I/O queue.
    Io,
}

/// A command that we support, with valid fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// One of the Fabrics command set.
    Fabrics(Fabrics),
    /// One of the admin command set.
    Admin(Admin),
    /// One of the NVM command set, or of the zoned one that builds on it.
    Nvm(Nvm),
    /// One that a drive is to carry out.
    Passthru(Passthru),
}

/// How many bytes a command transfers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DataLen {
    /// This many.
    Exactly(u64),
    /// This many, and the host may send more.
    AtLeast(u64),
    /// A number of logical blocks, whose size only the namespace knows.
    Blocks,
}

impl DataLen {
    /// Checks the length that the host's SGL describes.
    #[inline]
    pub fn check(self, len: u32) -> Result<(), Error> {
        match self {
            Self::Exactly(needed) if needed == u64::from(len) => Ok(()),
            Self::AtLeast(needed) if needed <= u64::from(len) => Ok(()),
            Self::Blocks => Ok(()),
            _ => Err(Status::DATA_SGL_LENGTH_INVALID.at(field::SGL)),
        }
    }
}

impl Command {
    /// Decodes a command that arrived on a queue of the given kind.
    #[inline]
    pub fn decode(sqe: &Sqe, queue: QueueKind) -> Result<Self, Error> {
        Self::decode_sets::<false>(sqe, queue)
    }

    /// As [`Self::decode`], for a subsystem that also has the zoned command set.
    pub fn decode_zoned(sqe: &Sqe, queue: QueueKind) -> Result<Self, Error> {
        Self::decode_sets::<true>(sqe, queue)
    }

    #[inline(always)]
    fn decode_sets<const ZONED: bool>(sqe: &Sqe, queue: QueueKind) -> Result<Self, Error> {
        if let Some(fctype) = sqe.fctype() {
            return Fabrics::decode(fctype, sqe).map(Self::Fabrics);
        }
        let command = match queue {
            QueueKind::Io => Self::Nvm(Nvm::decode::<ZONED>(sqe)?),
            QueueKind::Admin | QueueKind::Discovery => Self::Admin(Admin::decode(sqe, queue)?),
        };
        // The one fused operation is Compare and Write.
        let fusable = matches!(
            (sqe.flags & 0b11, &command),
            (0b00, _)
                | (0b01, Self::Nvm(Nvm::Compare { .. }))
                | (0b10, Self::Nvm(Nvm::Write { .. }))
        );
        if sqe.flags >> 6 != PSDT_SGL || !fusable {
            return Err(Status::INVALID_FIELD.at(field::FLAGS));
        }
        Ok(command)
    }

    /// Returns how many bytes the command transfers.
    #[inline(always)]
    pub fn data_len(&self) -> DataLen {
        match self {
            Self::Fabrics(command) => command.data_len(),
            Self::Admin(command) => command.data_len(),
            Self::Nvm(command) => command.data_len(),
            Self::Passthru(command) => command.data_len(),
        }
    }
}

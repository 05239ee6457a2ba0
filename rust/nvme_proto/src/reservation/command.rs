// SPDX-License-Identifier: GPL-2.0

//! The four commands of reservations.

use super::Kind;
use crate::{
    capsule::{field, Sqe},
    command::DataLen,
    status::{Error, Status},
    wire::{bit, wire_struct, U64},
};

/// Their opcodes, in the NVM command set.
#[allow(missing_docs)]
pub mod opcode {
    pub const REGISTER: u8 = 0x0d;
    pub const REPORT: u8 = 0x0e;
    pub const ACQUIRE: u8 = 0x11;
    pub const RELEASE: u8 = 0x15;
}

/// One of the commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reservation {
    /// Its data is a [`Keys`], or the first of them.
    Change(Action),
    /// Its data is the start of a [report](super::report).
    Report {
        /// In bytes.
        len: u64,
    },
}

/// What Reservation Register, Acquire and Release ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Action {
    Register {
        how: Registration,
        ignore_key: bool,
        /// The new value of Persist Through Power Loss, if there is one.
        persist: Option<bool>,
    },
    Acquire(Kind),
    Preempt {
        kind: Kind,
        abort: bool,
    },
    /// The type matters only if the host holds the reservation, so it may be a reserved one.
    Release(Option<Kind>),
    Clear,
}

/// What Reservation Register does to the host's registration (RREGA).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Registration {
    Add,
    Remove,
    Replace,
}

wire_struct! {
    /// The data of an [`Action`].
    pub struct Keys: 16 {
        /// CRKEY.
        pub current: U64,
        /// The key to register (NRKEY), or to preempt (PRKEY).
        pub other: U64,
    }
}

impl Reservation {
    /// Decodes a command that is no other of the NVM command set.
    #[cold]
    pub(crate) fn decode(sqe: &Sqe) -> Result<Self, Error> {
        let cdw10 = sqe.cdw10.get();
        let action = match sqe.opcode {
            opcode::REGISTER => Action::register(cdw10),
            opcode::ACQUIRE => Action::acquire(cdw10),
            opcode::RELEASE => Action::release(cdw10),
            opcode::REPORT if bit(sqe.cdw11.get(), 0) => {
                let len = u64::from(cdw10).saturating_add(1) << 2;
                return Ok(Self::Report { len });
            }
            // Only the extended structure has room for the host identifiers of Fabrics.
            opcode::REPORT => return Err(Status::HOST_ID_INCONSISTENT.at(field::CDW11)),
            _ => return Err(Status::INVALID_OPCODE.at(field::OPCODE)),
        };
        action
            .map(Self::Change)
            .ok_or(Status::INVALID_FIELD.at(field::CDW10))
    }

    pub(crate) fn data_len(&self) -> DataLen {
        DataLen::Exactly(match *self {
            Self::Report { len } => len,
            Self::Change(Action::Release(_) | Action::Clear) => size_of::<U64>() as u64,
            Self::Change(_) => size_of::<Keys>() as u64,
        })
    }
}

impl Action {
    /// Takes a request to persist out of a registration, and returns whether there was one.
    pub fn strip_persistence(&mut self) -> bool {
        match self {
            Self::Register { persist, .. } => persist.take_if(|persist| *persist).is_some(),
            Self::Acquire(_) | Self::Preempt { .. } | Self::Release(_) | Self::Clear => false,
        }
    }

    fn register(cdw10: u32) -> Option<Self> {
        let how = match cdw10 & 0b111 {
            0 => Registration::Add,
            1 => Registration::Remove,
            2 => Registration::Replace,
            _ => return None,
        };
        let persist = match cdw10 >> 30 {
            0b00 => None,
            0b10 => Some(false),
            0b11 => Some(true),
            _ => return None,
        };
        Some(Self::Register {
            how,
            ignore_key: bit(cdw10, 3),
            persist,
        })
    }

    // Bit 3 is IEKEY, which only Reservation Register may set.
    fn acquire(cdw10: u32) -> Option<Self> {
        let kind = Kind::from_code((cdw10 >> 8) as u8)?;
        match cdw10 & 0b1111 {
            0 => Some(Self::Acquire(kind)),
            1 => Some(Self::Preempt { kind, abort: false }),
            2 => Some(Self::Preempt { kind, abort: true }),
            _ => None,
        }
    }

    fn release(cdw10: u32) -> Option<Self> {
        match cdw10 & 0b1111 {
            0 => Some(Self::Release(Kind::from_code((cdw10 >> 8) as u8))),
            1 => Some(Self::Clear),
            _ => None,
        }
    }
}

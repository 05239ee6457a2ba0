// SPDX-License-Identifier: GPL-2.0

//! Reservations: who is registered with a namespace, who holds it, and what follows for the others.

pub mod anonymous;
pub mod command;
pub mod file;
pub mod notice;
pub mod report;
pub mod table;

use crate::{
    command::nvm::Nvm,
    wire::{wire_struct, U64},
};

/// Registrations belong to a host identifier, whatever the controller and the host's name.
///
/// A host that has none is known by a [stand-in](anonymous).
pub type HostId = [u8; 16];

/// How many hosts can be registered with one namespace.
pub const MAX_REGISTRANTS: usize = 1024;

/// Returns RESCAP: every type, and IEKEY as NVMe 1.3 defines it.
pub fn capabilities(can_persist: bool) -> u8 {
    0xfe | u8::from(can_persist)
}

/// The type of a reservation (RTYPE).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Kind {
    WriteExclusive = 1,
    ExclusiveAccess = 2,
    WriteExclusiveRegistrantsOnly = 3,
    ExclusiveAccessRegistrantsOnly = 4,
    WriteExclusiveAllRegistrants = 5,
    ExclusiveAccessAllRegistrants = 6,
}

impl Kind {
    /// Is the inverse of `as u8`.
    pub fn from_code(code: u8) -> Option<Self> {
        Some(match code {
            1 => Self::WriteExclusive,
            2 => Self::ExclusiveAccess,
            3 => Self::WriteExclusiveRegistrantsOnly,
            4 => Self::ExclusiveAccessRegistrantsOnly,
            5 => Self::WriteExclusiveAllRegistrants,
            6 => Self::ExclusiveAccessAllRegistrants,
            _ => return None,
        })
    }

    fn admits_registrants(self) -> bool {
        !matches!(self, Self::WriteExclusive | Self::ExclusiveAccess)
    }

    fn is_held_by_all(self) -> bool {
        matches!(
            self,
            Self::WriteExclusiveAllRegistrants | Self::ExclusiveAccessAllRegistrants
        )
    }

    fn rights_of_others(self) -> Rights {
        match self {
            Self::WriteExclusive
            | Self::WriteExclusiveRegistrantsOnly
            | Self::WriteExclusiveAllRegistrants => Rights::Read,
            Self::ExclusiveAccess
            | Self::ExclusiveAccessRegistrantsOnly
            | Self::ExclusiveAccessAllRegistrants => Rights::None,
        }
    }
}

/// What a host may do with the blocks of a namespace. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Rights {
    None,
    Read,
    Write,
}

impl Rights {
    /// Tells whether `command` may run, or is a Reservation Conflict.
    #[inline]
    pub fn allow(self, command: &Nvm) -> bool {
        self == Self::Write || self >= Self::needed_for(command)
    }

    #[cold]
    fn needed_for(command: &Nvm) -> Self {
        match command {
            // They have rules of their own.
            Nvm::Reservation(_) => Self::None,
            // They are in the write command group even when they change nothing.
            Nvm::Flush | Nvm::DatasetManagement { .. } => Self::Write,
            _ if command.modifies() => Self::Write,
            _ => Self::Read,
        }
    }
}

wire_struct! {
    /// A registered host, in memory and in a [file].
    #[derive(Debug, Default, PartialEq, Eq)]
    pub struct Registrant: 24 {
        pub host: HostId,
        pub key: U64,
    }
}

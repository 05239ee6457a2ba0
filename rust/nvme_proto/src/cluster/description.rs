// SPDX-License-Identifier: GPL-2.0

//! What the servers of one namespace have to agree on.

use crate::wire::{wire_struct, U16, U64};

wire_struct! {
    /// A namespace as one server exports it.
    #[derive(Debug, PartialEq, Eq)]
    pub struct Description: 120 {
        /// That of the server's disk, in bytes. Hosts see the least of all servers'.
        pub size: U64,
        pub serial: [u8; 20],
        pub model: [u8; 40],
        pub uuid: [u8; 16],
        pub nguid: [u8; 16],
        pub eui64: [u8; 8],
        pub cntlid_min: U16,
        pub cntlid_max: U16,
        pub block_shift: u8,
        /// The type of the disk's protection information, or 0.
        pub protection: u8,
        /// RESCAP, whose lowest bit says that the server has a file.
        pub rescap: u8,
        pub reserved: [u8; 5],
    }
}

/// Why a server cannot join another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Mismatch {
    Version,
    ControllerIds,
    Subsystem,
    Namespace,
    BlockSize,
    Protection,
    Reservations,
    Size,
}

impl Mismatch {
    /// Returns a sentence that the other server's name ends.
    pub fn cause(self) -> &'static str {
        match self {
            Self::Version => "this version of rnvmet cannot understand the messages of",
            Self::ControllerIds => "attr_cntlid_min to attr_cntlid_max overlaps the range of",
            Self::Subsystem => "attr_serial or attr_model differs from that of",
            Self::Namespace => "the UUID, NGUID or EUI-64 differs from that of",
            Self::BlockSize => "the block size differs from that of",
            Self::Protection => "the disk's protection information differs from that of",
            Self::Reservations => {
                "resv_enable, or the use of resv_state_file, differs from that of"
            }
            Self::Size => "the disk's size differs from that of",
        }
    }
}

impl Description {
    pub(super) fn has_file(&self) -> bool {
        self.rescap & 1 != 0
    }

    /// Tells whether the two differ in nothing but the size, which may change under a member.
    pub(super) fn is_same_export(&self, other: &Self) -> bool {
        let size = other.size;
        Self { size, ..*self } == *other
    }

    /// Compares it with another server's, but for the size.
    pub(super) fn mismatch(&self, other: &Self) -> Option<Mismatch> {
        let ids = |of: &Self| (of.uuid, of.nguid, of.eui64);
        let is_below = |low: &Self, high: &Self| low.cntlid_max.get() < high.cntlid_min.get();
        Some(if !is_below(self, other) && !is_below(other, self) {
            Mismatch::ControllerIds
        } else if self.serial != other.serial || self.model != other.model {
            Mismatch::Subsystem
        } else if ids(self) != ids(other) {
            Mismatch::Namespace
        } else if self.block_shift != other.block_shift {
            Mismatch::BlockSize
        } else if self.protection != other.protection {
            Mismatch::Protection
        } else if self.rescap != other.rescap {
            Mismatch::Reservations
        } else {
            return None;
        })
    }
}

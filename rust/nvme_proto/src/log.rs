// SPDX-License-Identifier: GPL-2.0

//! Log pages. Structures end at the last field that we fill.

pub mod build;

use crate::{
    capsule::{qword, Sqe},
    command::{admin, nvm, QueueKind},
    reservation,
    status::{Error, Status},
    wire::{wire_struct, U128, U16, U32, U64},
    zoned,
};

/// The logs that we support, by their identifiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Page {
    Supported = 0x00,
    Error = 0x01,
    Smart = 0x02,
    FirmwareSlots = 0x03,
    ChangedNamespaces = 0x04,
    CommandEffects = 0x05,
    EnduranceGroup = 0x09,
    Ana = 0x0c,
    FeatureEffects = 0x12,
    RotationalMedia = 0x16,
    Discovery = 0x70,
    ReservationNotification = 0x80,
}

impl Page {
    /// Returns the logs of the controller that `queue` belongs to.
    pub fn supported(queue: QueueKind) -> impl Iterator<Item = Self> {
        let pages: &[Self] = match queue {
            QueueKind::Discovery => &[Self::Supported, Self::Error, Self::Discovery],
            QueueKind::Admin | QueueKind::Io => &[
                Self::Supported,
                Self::Error,
                Self::Smart,
                Self::FirmwareSlots,
                Self::ChangedNamespaces,
                Self::CommandEffects,
                Self::EnduranceGroup,
                Self::Ana,
                Self::FeatureEffects,
                Self::RotationalMedia,
                Self::ReservationNotification,
            ],
        };
        pages.iter().copied()
    }
}

/// In the lists of logs, features and command effects: this entry is supported.
pub const SUPPORTED: u32 = 1 << 0;
/// In the list of features: each namespace has its own value.
pub const NAMESPACE_SCOPE: u32 = 1 << 20;
/// In the list of features: each controller has its own value.
pub const CONTROLLER_SCOPE: u32 = 1 << 21;
/// In the list of command effects: it may change what logical blocks hold.
const CHANGES_BLOCKS: u32 = 1 << 1;

/// The effects of the admin commands, by opcode.
pub const ADMIN_EFFECTS: &[(u8, u32)] = &[
    (admin::opcode::GET_LOG_PAGE, SUPPORTED),
    (admin::opcode::IDENTIFY, SUPPORTED),
    (admin::opcode::ABORT, SUPPORTED),
    (admin::opcode::SET_FEATURES, SUPPORTED),
    (admin::opcode::GET_FEATURES, SUPPORTED),
    (admin::opcode::ASYNC_EVENT_REQUEST, SUPPORTED),
    (admin::opcode::KEEP_ALIVE, SUPPORTED),
];

/// The effects of the commands that every namespace has, by opcode.
pub const COMMON_EFFECTS: &[(u8, u32)] = &[
    (nvm::opcode::FLUSH, SUPPORTED),
    (nvm::opcode::WRITE, SUPPORTED | CHANGES_BLOCKS),
    (nvm::opcode::READ, SUPPORTED),
    (nvm::opcode::COMPARE, SUPPORTED),
    (nvm::opcode::VERIFY, SUPPORTED),
    (nvm::opcode::WRITE_ZEROES, SUPPORTED | CHANGES_BLOCKS),
    (reservation::command::opcode::REGISTER, SUPPORTED),
    (reservation::command::opcode::REPORT, SUPPORTED),
    (reservation::command::opcode::ACQUIRE, SUPPORTED),
    (reservation::command::opcode::RELEASE, SUPPORTED),
];

/// The effects of the commands that only the NVM command set has here.
pub const NVM_EFFECTS: &[(u8, u32)] = &[
    (nvm::opcode::COPY, SUPPORTED | CHANGES_BLOCKS),
    (nvm::opcode::DATASET_MANAGEMENT, SUPPORTED | CHANGES_BLOCKS),
];

/// The effects of the commands that only the zoned command set has.
pub const ZONED_EFFECTS: &[(u8, u32)] = &[
    (zoned::opcode::MANAGEMENT_SEND, SUPPORTED | CHANGES_BLOCKS),
    (zoned::opcode::MANAGEMENT_RECEIVE, SUPPORTED),
    (zoned::opcode::APPEND, SUPPORTED | CHANGES_BLOCKS),
];

/// How many namespaces the Changed Namespace List can name.
pub const MAX_CHANGED_NAMESPACES: usize = 1024;

/// The distance between entries of the error log.
pub const ERROR_ENTRY_LEN: usize = 64;

wire_struct! {
    /// An entry of the error log.
    pub struct ErrorEntry: 28 {
        pub error_count: U64,
        pub sqid: U16,
        pub cid: U16,
        pub status: U16,
        /// The offset of the field to blame, or all ones.
        pub location: U16,
        pub lba: U64,
        pub nsid: U32,
    }
}

impl ErrorEntry {
    /// Describes how `sqe` failed on queue `sqid`, as the controller's error number `count`.
    pub fn new(count: u64, sqid: u16, queue: QueueKind, sqe: &Sqe, error: &Error) -> Self {
        use nvm::opcode::{COMPARE, COPY, READ, VERIFY, WRITE, WRITE_ZEROES};
        use zoned::opcode::{APPEND, MANAGEMENT_SEND};
        let has_lba = queue == QueueKind::Io
            && matches!(
                sqe.opcode,
                READ | WRITE | COMPARE | WRITE_ZEROES | VERIFY | COPY | APPEND | MANAGEMENT_SEND
            );
        Self {
            error_count: count.into(),
            sqid: sqid.into(),
            cid: sqe.cid,
            status: error.status.with_more().to_field().into(),
            location: error.location.map_or(u16::MAX, u16::from).into(),
            lba: if has_lba {
                qword(sqe.cdw10, sqe.cdw11)
            } else {
                0
            }
            .into(),
            nsid: if sqe.fctype().is_some() {
                U32::ZERO
            } else {
                sqe.nsid
            },
        }
    }
}

/// The length of the SMART, firmware, endurance group and rotational media logs.
pub const SMALL_LOG_LEN: usize = 512;

wire_struct! {
    /// SMART / Health Information.
    pub struct Smart: 192 {
        unused0: [u8; 3],
        /// In percent.
        pub available_spare: u8,
        pub spare_threshold: u8,
        unused5: [u8; 27],
        /// In thousands of 512 bytes, rounded up.
        pub data_units_read: U128,
        pub data_units_written: U128,
        pub host_reads: U128,
        pub host_writes: U128,
        unused96: [u8; 64],
        pub media_errors: U128,
        pub error_log_entries: U128,
    }
}

wire_struct! {
    /// Firmware Slot Information, with one slot.
    pub struct FirmwareSlots: 16 {
        pub afi: u8,
        unused1: [u8; 7],
        pub frs1: [u8; 8],
    }
}

wire_struct! {
    /// Endurance Group Information.
    pub struct EnduranceGroup: 128 {
        unused0: [u8; 3],
        /// In percent.
        pub available_spare: u8,
        pub spare_threshold: u8,
        unused5: [u8; 43],
        /// In billions of bytes, rounded up.
        pub data_units_read: U128,
        pub data_units_written: U128,
        unused80: [u8; 16],
        pub host_reads: U128,
        pub host_writes: U128,
    }
}

wire_struct! {
    /// Rotational Media Information.
    pub struct RotationalMedia: 4 {
        pub endgid: U16,
        pub actuators: U16,
    }
}

wire_struct! {
    /// The start of the ANA log.
    pub struct AnaHeader: 16 {
        pub change_count: U64,
        pub groups: U16,
        unused10: [u8; 6],
    }
}

wire_struct! {
    /// A group in the ANA log. Its namespace identifiers follow it.
    pub struct AnaGroup: 32 {
        pub id: U32,
        pub namespaces: U32,
        pub change_count: U64,
        pub state: u8,
        unused17: [u8; 15],
    }
}

/// In the log specific field of a read of the ANA log: leave out the namespaces.
pub const ANA_GROUPS_ONLY: u8 = 1 << 0;

/// How a group of namespaces can be reached through a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum AnaState {
    Optimized = 0x1,
    NonOptimized = 0x2,
    Inaccessible = 0x3,
    PersistentLoss = 0x4,
    Change = 0xf,
}

impl AnaState {
    /// Is the inverse of `as u32`; any other code is inaccessible.
    #[inline]
    pub fn from_code(code: u32) -> Self {
        match code {
            0x1 => Self::Optimized,
            0x2 => Self::NonOptimized,
            0x4 => Self::PersistentLoss,
            0xf => Self::Change,
            _ => Self::Inaccessible,
        }
    }

    /// Returns how I/O fails in this state, if it does.
    #[inline]
    pub fn check(self) -> Result<(), Status> {
        match self {
            Self::Optimized | Self::NonOptimized => Ok(()),
            Self::Inaccessible => Err(Status::ANA_INACCESSIBLE),
            Self::PersistentLoss => Err(Status::ANA_PERSISTENT_LOSS),
            Self::Change => Err(Status::ANA_TRANSITION),
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The entries of submission and completion queues.

use crate::{
    sgl::Descriptor,
    status::{Outcome, Status},
    wire::{wire_struct, U16, U32, U64},
};

/// The opcode that all Fabrics commands share.
pub const FABRICS_OPCODE: u8 = 0x7f;

/// Offsets in a command, for blaming a field.
#[allow(missing_docs)]
pub mod field {
    pub const OPCODE: u8 = 0;
    pub const FLAGS: u8 = 1;
    pub const NSID: u8 = 4;
    pub const FCTYPE: u8 = 4;
    pub const SGL: u8 = 24;
    pub const CDW10: u8 = 40;
    pub const CDW11: u8 = 44;
    pub const CDW12: u8 = 48;
    pub const CDW13: u8 = 52;
    pub const CDW14: u8 = 56;
}

wire_struct! {
    /// A command as it arrived. [`Command`](crate::command::Command) is its checked form.
    pub struct Sqe: 64 {
        pub opcode: u8,
        pub flags: u8,
        pub cid: U16,
        pub nsid: U32,
        pub reserved: [u8; 16],
        pub sgl: Descriptor,
        pub cdw10: U32,
        pub cdw11: U32,
        pub cdw12: U32,
        pub cdw13: U32,
        pub cdw14: U32,
        pub cdw15: U32,
    }
}

/// Which way the data of a command moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// It has none.
    None,
    /// From the host.
    ToController,
    /// To the host.
    ToHost,
}

/// A command's part in a fused operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Half {
    First,
    Second,
}

impl Sqe {
    /// Returns a command that has nothing but its opcode and its identifier.
    pub fn without_data(opcode: u8, cid: u16) -> Self {
        Self {
            opcode,
            flags: crate::command::PSDT_SGL << 6,
            cid: cid.into(),
            ..zerocopy::FromZeros::new_zeroed()
        }
    }

    /// Returns its part in a fused operation. In a Fabrics command the field is reserved.
    #[inline]
    pub fn half(&self) -> Option<Half> {
        match self.flags & 0b11 {
            0b01 if self.opcode != FABRICS_OPCODE => Some(Half::First),
            0b10 if self.opcode != FABRICS_OPCODE => Some(Half::Second),
            _ => None,
        }
    }

    /// Returns the command type, if this is a Fabrics command.
    #[inline]
    pub fn fctype(&self) -> Option<u8> {
        (self.opcode == FABRICS_OPCODE).then_some(self.nsid.get() as u8)
    }

    /// Returns the direction that the opcode encodes. No command here moves data both ways.
    #[inline]
    pub fn direction(&self) -> Direction {
        match self.fctype().unwrap_or(self.opcode) & 0b11 {
            0b01 => Direction::ToController,
            0b10 => Direction::ToHost,
            _ => Direction::None,
        }
    }
}

/// Joins two dwords of a command.
#[inline]
pub(crate) fn qword(low: U32, high: U32) -> u64 {
    u64::from(low.get()) | (u64::from(high.get()) << 32)
}

wire_struct! {
    /// A completion. Over Fabrics it has no queue identifier and no phase tag (NVMe-oF §2.2).
    pub struct Cqe: 16 {
        pub result: U64,
        pub sqhd: U16,
        pub reserved: U16,
        pub cid: U16,
        pub status: U16,
    }
}

impl Cqe {
    /// Reports `outcome` for command `cid`.
    #[inline]
    pub fn new(cid: u16, sqhd: u16, outcome: Outcome) -> Self {
        let (result, status) = match outcome {
            Ok(result) => (result, Status::SUCCESS),
            Err(error) => (error.result.into(), error.status),
        };
        Self {
            result: result.into(),
            sqhd: sqhd.into(),
            reserved: U16::ZERO,
            cid: cid.into(),
            status: status.to_field().into(),
        }
    }

    /// Tells whether it says nothing but "success", so that a transport may abbreviate it.
    #[inline]
    pub fn is_plain_success(&self) -> bool {
        self.result == U64::ZERO && self.status == U16::ZERO
    }
}

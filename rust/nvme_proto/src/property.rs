// SPDX-License-Identifier: GPL-2.0

//! A controller's properties, and how it is enabled, reset and shut down (NVMe-oF §3.6.1, §4.6).

use crate::{
    capsule::field,
    status::{Error, Status},
    wire::bit,
};

/// A property that can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    /// CAP.
    Capabilities,
    /// VS.
    Version,
    /// CC.
    Configuration,
    /// CSTS.
    Status,
    /// NSSR, which reads as zero.
    SubsystemReset,
    /// One that reads as zero.
    Reserved,
}

impl Property {
    /// Decodes the fields ATTRIB and OFST. A property is accessed whole or not at all.
    pub(crate) fn decode(attrib: u8, offset: u32) -> Result<Self, Error> {
        let wide = match attrib & 0b111 {
            0 => false,
            1 => true,
            _ => return Err(Status::INVALID_FIELD.at(field::CDW10)),
        };
        match (offset, wide) {
            (0x00, true) => Ok(Self::Capabilities),
            (0x08, false) => Ok(Self::Version),
            (0x14, false) => Ok(Self::Configuration),
            (0x1c, false) => Ok(Self::Status),
            (0x20, false) => Ok(Self::SubsystemReset),
            (0x0c | 0x10 | 0x18 | 0x24 | 0x38 | 0x3c, false) | (0x28 | 0x30, true) => {
                Ok(Self::Reserved)
            }
            (0x40..0x1300, _) if offset & if wide { 7 } else { 3 } == 0 => Ok(Self::Reserved),
            _ => Err(Status::INVALID_FIELD.at(field::CDW11)),
        }
    }
}

/// What resets the subsystem when it is written to NSSR: "NVMe".
pub const SUBSYSTEM_RESET: u32 = 0x4e56_4d65;
/// CAP.NSSRS.
pub const SUBSYSTEM_RESET_SUPPORTED: u64 = 1 << 36;

/// Returns CAP for a controller whose I/O queues have up to `mqes + 1` entries, and that may let
/// its host select all I/O command sets.
pub fn capabilities(mqes: u16, has_command_sets: bool) -> u64 {
    const CONTIGUOUS_QUEUES: u64 = 1 << 16;
    /// In units of 500 ms.
    const TIMEOUT: u64 = 15 << 24;
    const NVM_COMMAND_SET: u64 = 1 << 37;
    const IO_COMMAND_SETS: u64 = 1 << 43;

    let command_sets = if has_command_sets { IO_COMMAND_SETS } else { 0 };
    u64::from(mqes) | CONTIGUOUS_QUEUES | TIMEOUT | NVM_COMMAND_SET | command_sets
}

/// The bits of CSTS.
#[allow(missing_docs)]
pub mod csts {
    pub const READY: u32 = 1 << 0;
    pub const FATAL: u32 = 1 << 1;
    pub const SHUTDOWN_OCCURRING: u32 = 1 << 2;
    pub const SHUTDOWN_COMPLETE: u32 = 1 << 3;
    pub const SUBSYSTEM_RESET_OCCURRED: u32 = 1 << 4;
}

/// Where a controller stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// It has never been enabled.
    #[default]
    New,
    /// It processes commands.
    Ready,
    /// It was enabled with a configuration that it does not support.
    Misconfigured,
    /// It was shut down, and needs a reset.
    ShutDown,
    /// It was reset, and can be enabled again.
    Reset,
}

/// A value of CC.CSS.
const ALL_IO_COMMAND_SETS: u32 = 0b110;

/// CC, and what follows from it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Registers {
    cc: u32,
    phase: Phase,
}

impl Registers {
    /// Returns where the controller stands.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// Returns CC.
    pub fn configuration(&self) -> u32 {
        self.cc
    }

    /// Writes CC.
    pub fn configure(&mut self, cc: u32, discovery: bool) {
        const WRITABLE: u32 = 0x00ff_fff1;
        const QUEUE_ENTRY_SIZES: u32 = 0x00ff_0000;

        let cc = cc & WRITABLE & if discovery { !QUEUE_ENTRY_SIZES } else { !0 };
        let (was_enabled, enabled) = (bit(self.cc, 0), bit(cc, 0));
        let shutdown = matches!((cc >> 14) & 0b11, 0b01 | 0b10);
        self.cc = cc;
        self.phase = match (was_enabled, enabled) {
            (true, false) => Phase::Reset,
            _ if shutdown => Phase::ShutDown,
            (false, true) if supported(cc, discovery) => Phase::Ready,
            (false, true) => Phase::Misconfigured,
            _ => self.phase,
        };
    }

    /// Tells whether the host has selected all I/O command sets, and not the NVM one alone.
    pub fn selects_all_command_sets(&self) -> bool {
        (self.cc >> 4) & 0b111 == ALL_IO_COMMAND_SETS
    }

    /// Tells whether the controller was shut down with time to make its data safe.
    pub fn is_normal_shutdown(&self) -> bool {
        self.phase == Phase::ShutDown && (self.cc >> 14) & 0b11 != 0b10
    }

    /// Returns CSTS. While `draining`, commands from before a reset or shutdown are still running.
    pub fn status(&self, draining: bool) -> u32 {
        let ready = if bit(self.cc, 0) { csts::READY } else { 0 };
        match (self.phase, draining) {
            (Phase::New, _) | (Phase::Reset, false) => 0,
            (Phase::Ready, _) | (Phase::Reset, true) => csts::READY,
            (Phase::Misconfigured, _) => csts::FATAL,
            (Phase::ShutDown, true) => ready | csts::SHUTDOWN_OCCURRING,
            (Phase::ShutDown, false) => ready | csts::SHUTDOWN_COMPLETE,
        }
    }
}

fn supported(cc: u32, discovery: bool) -> bool {
    const NVM: u32 = 0b000;
    /// Commands of 64 bytes and completions of 16.
    const ENTRY_SIZES: u32 = 0x46;

    let command_set = (cc >> 4) & 0b111;
    let page_size_and_arbitration = (cc >> 7) & 0x7f;
    page_size_and_arbitration == 0
        && if discovery {
            command_set == NVM
        } else {
            matches!(command_set, NVM | ALL_IO_COMMAND_SETS) && cc >> 16 == ENTRY_SIZES
        }
}

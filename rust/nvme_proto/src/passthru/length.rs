// SPDX-License-Identifier: GPL-2.0

//! Checking a command's buffer against what the drive is going to transfer.
//!
//! A drive takes the length from the command. With too short a buffer, it would read or write the
//! memory that follows.

use crate::{
    capsule::{field, Direction, Sqe},
    command::{nvm::opcode, DataLen},
    status::{Error, Status},
    zoned,
};

const CSI_NVM: u8 = 0;
const CSI_KEY_VALUE: u8 = 1;
const CSI_ZONED: u8 = 2;
const IO_MANAGEMENT_RECEIVE: u8 = 0x12;
const IO_MANAGEMENT_SEND: u8 = 0x1d;
const FIRST_VENDOR_OPCODE: u8 = 0x80;

/// What the length of an I/O command depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Format {
    /// The namespace's command set.
    pub csi: u8,
    /// The base 2 logarithm of its logical block size.
    pub block_shift: u8,
    /// Whether its blocks have metadata.
    pub has_metadata: bool,
    /// Whether the vendor's commands have their lengths in the standard place (NVSCC).
    pub has_standard_vendor_format: bool,
}

/// How sure a check is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// The buffer is long enough.
    Checked,
    /// Only the drive knows how long the data is.
    Unknown,
}

/// Checks an I/O command whose buffer has `len` bytes.
#[inline]
pub fn check_io(sqe: &Sqe, len: u32, format: Format) -> Result<Length, Error> {
    let needed = match (format.csi, sqe.opcode) {
        _ if sqe.direction() == Direction::None => Some(DataLen::Exactly(0)),
        (_, FIRST_VENDOR_OPCODE..) => {
            return check_vendor(sqe, len, format.has_standard_vendor_format)
        }
        (CSI_NVM | CSI_ZONED, _) => block_command(sqe, format)?,
        // Store, Retrieve and List.
        (CSI_KEY_VALUE, 0x01 | 0x02 | 0x06) => Some(DataLen::AtLeast(sqe.cdw10.get().into())),
        _ => None,
    };
    needed.map_or(Ok(Length::Unknown), |needed| {
        needed.check(len).map(|()| Length::Checked)
    })
}

/// Checks a command of the drive's vendor, which may have the standard format.
pub fn check_vendor(sqe: &Sqe, len: u32, is_standard: bool) -> Result<Length, Error> {
    if !is_standard || sqe.direction() == Direction::None {
        return Ok(Length::Unknown);
    }
    let needed = DataLen::AtLeast(u64::from(sqe.cdw10.get()) << 2);
    needed.check(len).map(|()| Length::Checked)
}

#[inline]
fn block_command(sqe: &Sqe, format: Format) -> Result<Option<DataLen>, Error> {
    let (cdw10, cdw12) = (sqe.cdw10.get(), sqe.cdw12.get());
    let times = |zero_based: u32, each: u64| {
        let count = u64::from(zero_based).saturating_add(1);
        count.saturating_mul(each)
    };
    Ok(Some(match sqe.opcode {
        opcode::READ | opcode::WRITE | opcode::COMPARE | zoned::opcode::APPEND => {
            if format.has_metadata {
                return Err(Status::INVALID_NAMESPACE.at(field::NSID));
            }
            let block_len = 1u64.wrapping_shl(format.block_shift.into());
            DataLen::Exactly(times(cdw12 & 0xffff, block_len))
        }
        opcode::DATASET_MANAGEMENT => DataLen::AtLeast(times(cdw10 & 0xff, 16)),
        opcode::COPY => match (cdw12 >> 8) & 0xf {
            0 | 2 => DataLen::AtLeast(times(cdw12 & 0xff, 32)),
            1 | 3 => DataLen::AtLeast(times(cdw12 & 0xff, 40)),
            _ => return Err(Status::INVALID_FIELD.at(field::CDW12)),
        },
        IO_MANAGEMENT_RECEIVE => DataLen::Exactly(times(sqe.cdw11.get(), 4)),
        // It updates reclaim unit handles.
        IO_MANAGEMENT_SEND if cdw10 as u8 == 1 => DataLen::AtLeast(times(cdw10 >> 16, 2)),
        zoned::opcode::MANAGEMENT_RECEIVE => DataLen::Exactly(times(cdw12, 4)),
        // It sets a descriptor extension, whose length the namespace has chosen.
        zoned::opcode::MANAGEMENT_SEND if sqe.cdw13.get() as u8 == 0x10 => return Ok(None),
        zoned::opcode::MANAGEMENT_SEND => DataLen::Exactly(0),
        _ => return Ok(None),
    }))
}

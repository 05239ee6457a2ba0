// SPDX-License-Identifier: GPL-2.0

//! How a command's data gets to the controller (§3.3.2).

use super::{pdu::field, Fatal};
use crate::{
    capsule::{self, Direction, Sqe},
    sgl,
    status::{Error, Status},
};

/// Where a command's data is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location {
    /// In the capsule, which holds nothing else.
    InCapsule(u32),
    /// In a buffer of this length in the host, which may be 0.
    Host(u32),
}

/// Checks the SGL of a command whose capsule holds `in_capsule` bytes of data.
#[inline]
pub fn locate_data(sqe: &Sqe, in_capsule: u32) -> Result<Location, Error> {
    let fail = |status: Status| Err(status.at(capsule::field::SGL));
    let direction = sqe.direction();
    let len = sqe.sgl.length.get();
    // A Fabrics command without data has no SGL; the field is reserved.
    let has_no_sgl = direction == Direction::None && (len == 0 || sqe.fctype().is_some());
    match sqe.sgl.identifier {
        _ if has_no_sgl && in_capsule == 0 => Ok(Location::Host(0)),
        sgl::TRANSPORT if in_capsule == 0 => Ok(Location::Host(len)),
        sgl::TRANSPORT => fail(Status::DATA_SGL_LENGTH_INVALID),
        sgl::IN_CAPSULE if direction == Direction::ToHost && len != 0 => {
            fail(Status::SGL_DESCRIPTOR_TYPE_INVALID)
        }
        sgl::IN_CAPSULE if sqe.sgl.address.get() != 0 => fail(Status::SGL_OFFSET_INVALID),
        sgl::IN_CAPSULE if len != in_capsule => fail(Status::DATA_SGL_LENGTH_INVALID),
        sgl::IN_CAPSULE if len != 0 => Ok(Location::InCapsule(len)),
        _ if len == 0 && in_capsule == 0 => Ok(Location::Host(0)),
        _ => fail(Status::SGL_DESCRIPTOR_TYPE_INVALID),
    }
}

/// The header of an H2CData PDU, consistent in itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct DataHeader {
    pub cccid: u16,
    pub ttag: u16,
    pub offset: u32,
    pub len: u32,
    pub last: bool,
}

impl DataHeader {
    /// What it is when no R2T with its tag is outstanding.
    pub const UNKNOWN_TAG: Fatal = Fatal::InvalidField(field::TTAG);
}

/// The progress of one R2T, which asks for all the data of a command.
#[derive(Clone, Copy, Debug)]
pub struct Solicited {
    cid: u16,
    len: u32,
    announced: u32,
}

impl Solicited {
    /// Expects `len` bytes for command `cid`.
    pub fn new(cid: u16, len: u32) -> Self {
        Self {
            cid,
            len,
            announced: 0,
        }
    }

    /// Returns the identifier of its command.
    pub fn cid(&self) -> u16 {
        self.cid
    }

    /// Checks that `header` continues the transfer, and counts its data.
    pub fn accept(&mut self, header: &DataHeader) -> Result<(), Fatal> {
        if header.cccid != self.cid {
            return Err(Fatal::InvalidField(field::CCCID));
        }
        let end = header.offset.checked_add(header.len);
        let end = end
            .filter(|&end| end <= self.len)
            .ok_or(Fatal::OutOfRange)?;
        if header.offset & 3 != 0 {
            return Err(Fatal::InvalidField(field::DATAO));
        }
        if header.offset != self.announced {
            return Err(Fatal::Sequence);
        }
        if header.last != (end == self.len) {
            return Err(Fatal::InvalidField(field::FLAGS));
        }
        self.announced = end;
        Ok(())
    }

    /// Tells whether no more PDUs are to come.
    pub fn is_complete(&self) -> bool {
        self.announced == self.len
    }
}

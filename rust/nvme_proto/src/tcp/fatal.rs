// SPDX-License-Identifier: GPL-2.0

//! Fatal transport errors (§3.5.1).

use core::fmt;

/// What C2HTermReq reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fatal {
    /// The header field at this offset is invalid.
    InvalidField(u8),
    /// The PDU is valid, but not now.
    Sequence,
    /// The header's digest, which was this, is wrong.
    HeaderDigest(u32),
    /// The data lies outside what R2T asked for.
    OutOfRange,
    /// There is more data than the host may send in one PDU.
    LimitExceeded,
    /// The header field at this offset is valid, but we do not support its value.
    Unsupported(u8),
}

impl Fatal {
    /// PLEN is invalid.
    pub const INVALID_LENGTH: Self = Self::InvalidField(super::pdu::field::PLEN);

    /// Returns FES and FEI.
    pub fn fields(self) -> (u16, u32) {
        match self {
            Self::InvalidField(offset) => (1, offset.into()),
            Self::Sequence => (2, 0),
            Self::HeaderDigest(digest) => (3, digest),
            Self::OutOfRange => (4, 0),
            Self::LimitExceeded => (5, 0),
            Self::Unsupported(offset) => (6, offset.into()),
        }
    }
}

impl fmt::Display for Fatal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::InvalidField(offset) => write!(f, "invalid PDU header field at offset {offset}"),
            Self::Sequence => f.write_str("PDU sequence error"),
            Self::HeaderDigest(_) => f.write_str("header digest error"),
            Self::OutOfRange => f.write_str("data transfer out of range"),
            Self::LimitExceeded => f.write_str("data transfer limit exceeded"),
            Self::Unsupported(offset) => write!(f, "unsupported parameter at offset {offset}"),
        }
    }
}

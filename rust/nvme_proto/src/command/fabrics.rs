// SPDX-License-Identifier: GPL-2.0

//! The Fabrics command set (NVMe-oF §3).

use super::DataLen;
use crate::{
    auth,
    capsule::{field, Sqe},
    connect::{self, Connect},
    property::{csts, Property},
    status::{Error, Status},
};

/// Fabrics command types.
#[allow(missing_docs)]
pub mod fctype {
    pub const PROPERTY_SET: u8 = 0x00;
    pub const CONNECT: u8 = 0x01;
    pub const PROPERTY_GET: u8 = 0x04;
    pub const AUTHENTICATION_SEND: u8 = 0x05;
    pub const AUTHENTICATION_RECEIVE: u8 = 0x06;
    pub const DISCONNECT: u8 = 0x08;
}

/// A Fabrics command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fabrics {
    /// Creates the queue that it is sent on.
    Connect(Connect),
    /// Deletes the I/O queue that it is sent on.
    Disconnect,
    /// Property Get.
    Get(Property),
    /// Property Set of CC.
    Configure(u32),
    /// Property Set of NSSR.
    ResetSubsystem(u32),
    /// Property Set of CSTS with NSSRO, the one bit there that a host can clear.
    AcknowledgeReset,
    /// Authentication Send or Receive, of this many bytes.
    Authenticate(u32),
}

impl Fabrics {
    pub(super) fn decode(fctype: u8, sqe: &Sqe) -> Result<Self, Error> {
        let property = || Property::decode(sqe.cdw10.get() as u8, sqe.cdw11.get());
        match fctype {
            fctype::CONNECT | fctype::DISCONNECT if sqe.cdw10.get() as u16 != 0 => {
                Err(Status::INCOMPATIBLE_FORMAT.at(field::CDW10))
            }
            fctype::CONNECT => Connect::decode(sqe).map(Self::Connect),
            fctype::DISCONNECT => Ok(Self::Disconnect),
            fctype::AUTHENTICATION_SEND | fctype::AUTHENTICATION_RECEIVE => {
                auth::transfer_len(sqe).map(Self::Authenticate)
            }
            fctype::PROPERTY_GET => property().map(Self::Get),
            fctype::PROPERTY_SET => match property()? {
                Property::Configuration => Ok(Self::Configure(sqe.cdw12.get())),
                Property::SubsystemReset => Ok(Self::ResetSubsystem(sqe.cdw12.get())),
                Property::Status if sqe.cdw12.get() & csts::SUBSYSTEM_RESET_OCCURRED != 0 => {
                    Ok(Self::AcknowledgeReset)
                }
                _ => Err(Status::INVALID_FIELD.at(field::CDW11)),
            },
            _ => Err(Status::INVALID_FIELD.at(field::FCTYPE)),
        }
    }

    pub(super) fn data_len(&self) -> DataLen {
        match self {
            Self::Connect(_) => DataLen::Exactly(connect::DATA_LEN as u64),
            Self::Authenticate(len) => DataLen::Exactly((*len).into()),
            Self::Disconnect
            | Self::Get(_)
            | Self::Configure(_)
            | Self::ResetSubsystem(_)
            | Self::AcknowledgeReset => DataLen::Exactly(0),
        }
    }
}

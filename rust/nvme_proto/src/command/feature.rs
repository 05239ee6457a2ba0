// SPDX-License-Identifier: GPL-2.0

//! Get Features and Set Features.

use super::QueueKind;
use crate::{
    capsule::{field, Sqe},
    reservation::notice::Notice,
    status::{Error, Status},
    wire::bit,
};

/// The features that we support, by their identifiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Feature {
    VolatileWriteCache = 0x06,
    NumberOfQueues = 0x07,
    AsyncEventConfiguration = 0x0b,
    KeepAliveTimer = 0x0f,
    HostIdentifier = 0x81,
    ReservationNotificationMask = 0x82,
    ReservationPersistence = 0x83,
    WriteProtection = 0x84,
}

impl Feature {
    /// Returns the features of the controller that `queue` belongs to.
    pub fn supported(queue: QueueKind) -> impl Iterator<Item = Self> {
        let features: &[Self] = match queue {
            QueueKind::Discovery => &[Self::AsyncEventConfiguration, Self::KeepAliveTimer],
            QueueKind::Admin | QueueKind::Io => &[
                Self::VolatileWriteCache,
                Self::NumberOfQueues,
                Self::AsyncEventConfiguration,
                Self::KeepAliveTimer,
                Self::HostIdentifier,
                Self::ReservationNotificationMask,
                Self::ReservationPersistence,
                Self::WriteProtection,
            ],
        };
        features.iter().copied()
    }

    /// Tells whether each namespace has a value of its own.
    pub fn is_per_namespace(self) -> bool {
        matches!(
            self,
            Self::ReservationNotificationMask
                | Self::ReservationPersistence
                | Self::WriteProtection
        )
    }

    /// Returns the result of Get Features for "supported capabilities". None can be saved.
    pub fn capabilities(self) -> u32 {
        let changeable = !matches!(self, Self::VolatileWriteCache | Self::HostIdentifier);
        (u32::from(self.is_per_namespace()) << 1) | (u32::from(changeable) << 2)
    }

    fn decode(sqe: &Sqe, queue: QueueKind) -> Result<Self, Error> {
        Self::supported(queue)
            .find(|&feature| feature as u8 == sqe.cdw10.get() as u8)
            .ok_or(Status::INVALID_FIELD.at(field::CDW10))
    }
}

/// Which value of a feature is wanted (SEL).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Select {
    /// The one in force.
    Current,
    /// The default, which also stands for the saved value.
    Default,
    /// What can be done with the feature.
    Capabilities,
}

/// Get Features.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct GetFeature {
    pub feature: Feature,
    pub select: Select,
    pub nsid: u32,
}

impl GetFeature {
    pub(super) fn decode(sqe: &Sqe, queue: QueueKind) -> Result<Self, Error> {
        let feature = Feature::decode(sqe, queue)?;
        let select = match (sqe.cdw10.get() >> 8) & 0b111 {
            0 => Select::Current,
            1 | 2 => Select::Default,
            3 => Select::Capabilities,
            _ => return Err(Status::INVALID_FIELD.at(field::CDW10)),
        };
        let nsid = sqe.nsid.get();
        let command = Self {
            feature,
            select,
            nsid,
        };
        // Over Fabrics, a host identifier always has the extended length.
        if command.data_len() != 0 && !bit(sqe.cdw11.get(), 0) {
            return Err(Status::INVALID_FIELD.at(field::CDW11));
        }
        Ok(command)
    }

    pub(super) fn data_len(&self) -> u64 {
        match (self.feature, self.select) {
            (Feature::HostIdentifier, Select::Current | Select::Default) => 16,
            _ => 0,
        }
    }
}

/// Set Features.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum SetFeature {
    /// Asks for the cache to be on, which it always is.
    VolatileWriteCache,
    /// The host gets all the queues that there are, whatever it asks for.
    NumberOfQueues,
    AsyncEventConfiguration(u32),
    /// In milliseconds.
    KeepAliveTimer(u32),
    ReservationNotificationMask {
        nsid: u32,
        mask: u32,
    },
    ReservationPersistence {
        nsid: u32,
        persist: bool,
    },
    WriteProtection {
        nsid: u32,
        protect: bool,
    },
}

impl SetFeature {
    pub(super) fn decode(sqe: &Sqe, queue: QueueKind) -> Result<Self, Error> {
        let feature = Feature::decode(sqe, queue)?;
        if bit(sqe.cdw10.get(), 31) {
            return Err(Status::FEATURE_NOT_SAVEABLE.at(field::CDW10));
        }
        let value = sqe.cdw11.get();
        let bad_value = Err(Status::INVALID_FIELD.at(field::CDW11));
        match feature {
            Feature::VolatileWriteCache if bit(value, 0) => Ok(Self::VolatileWriteCache),
            Feature::VolatileWriteCache => Err(Status::FEATURE_NOT_CHANGEABLE.at(field::CDW11)),
            Feature::NumberOfQueues if value as u16 == u16::MAX || value >> 16 == 0xffff => {
                bad_value
            }
            Feature::NumberOfQueues => Ok(Self::NumberOfQueues),
            Feature::AsyncEventConfiguration => Ok(Self::AsyncEventConfiguration(value)),
            Feature::KeepAliveTimer => Ok(Self::KeepAliveTimer(value)),
            // Connect has set it.
            Feature::HostIdentifier => Err(Status::COMMAND_SEQUENCE_ERROR.into()),
            Feature::ReservationNotificationMask if value & !Notice::MASK_ALL != 0 => bad_value,
            Feature::ReservationNotificationMask => Ok(Self::ReservationNotificationMask {
                nsid: sqe.nsid.get(),
                mask: value,
            }),
            Feature::ReservationPersistence => Ok(Self::ReservationPersistence {
                nsid: sqe.nsid.get(),
                persist: bit(value, 0),
            }),
            Feature::WriteProtection if value & 0b111 > 1 => bad_value,
            Feature::WriteProtection => Ok(Self::WriteProtection {
                nsid: sqe.nsid.get(),
                protect: bit(value, 0),
            }),
        }
    }
}

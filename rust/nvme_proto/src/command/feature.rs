// SPDX-License-Identifier: GPL-2.0

//! Get Features and Set Features.

use super::{DataLen, QueueKind};
use crate::{
    capsule::{field, Sqe},
    reservation::notice::Notice,
    status::{Error, Status},
    wire::{bit, wire_struct, U16},
};

/// The length of the data of Host Behavior Support.
pub const HOST_BEHAVIOR_LEN: u64 = 512;

wire_struct! {
    /// The data of Host Behavior Support, as far as its last field.
    #[derive(Debug, Default, PartialEq, Eq)]
    pub struct HostBehavior: 6 {
        /// ACRE, ETDAS, LBAFEE and HDISNS. Each allows something that we never do.
        pub switches: [u8; 4],
        /// A bit for each format of Copy's descriptors that has to be enabled, and is.
        pub cdfe: U16,
    }
}

impl HostBehavior {
    const COPY_FORMAT_2: u16 = 1 << 2;

    /// Checks what a host has sent, and returns what is to be in force.
    pub fn accepted(mut self) -> Result<Self, Error> {
        if self.switches.iter().any(|&switch| switch > 1) {
            return Err(Status::INVALID_FIELD.into());
        }
        self.cdfe &= Self::COPY_FORMAT_2;
        Ok(self)
    }

    /// Tells whether Copy may name other namespaces.
    pub fn allows_copy_format_2(&self) -> bool {
        self.cdfe.get() & Self::COPY_FORMAT_2 != 0
    }
}

/// The features that we support, by their identifiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Feature {
    VolatileWriteCache = 0x06,
    NumberOfQueues = 0x07,
    AsyncEventConfiguration = 0x0b,
    KeepAliveTimer = 0x0f,
    HostBehaviorSupport = 0x16,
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
                Self::HostBehaviorSupport,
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
        if feature == Feature::HostIdentifier && command.data_len() != 0 && !bit(sqe.cdw11.get(), 0)
        {
            return Err(Status::INVALID_FIELD.at(field::CDW11));
        }
        Ok(command)
    }

    pub(super) fn data_len(&self) -> u64 {
        match (self.feature, self.select) {
            (Feature::HostIdentifier, Select::Current | Select::Default) => 16,
            (Feature::HostBehaviorSupport, Select::Current | Select::Default) => HOST_BEHAVIOR_LEN,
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
    /// The data is a [`HostBehavior`].
    HostBehaviorSupport,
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
    pub(super) fn data_len(&self) -> DataLen {
        match self {
            Self::HostBehaviorSupport => DataLen::Exactly(HOST_BEHAVIOR_LEN),
            _ => DataLen::AtLeast(0),
        }
    }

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
            Feature::HostBehaviorSupport => Ok(Self::HostBehaviorSupport),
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

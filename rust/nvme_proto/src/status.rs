// SPDX-License-Identifier: GPL-2.0

//! How a command ends.

/// The status field of a completion without its phase tag: code, code type, More and Do Not Retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(u16);

const MORE: u16 = 1 << 13;
const DO_NOT_RETRY: u16 = 1 << 14;

#[allow(missing_docs)]
impl Status {
    pub const SUCCESS: Self = Self(0);

    // Generic.
    pub const INVALID_OPCODE: Self = Self::permanent(0x01);
    pub const INVALID_FIELD: Self = Self::permanent(0x02);
    pub const DATA_TRANSFER_ERROR: Self = Self::permanent(0x04);
    pub const INTERNAL_ERROR: Self = Self::permanent(0x06);
    pub const ABORT_REQUESTED: Self = Self(0x07);
    pub const ABORTED_SQ_DELETION: Self = Self(0x08);
    pub const FAILED_FUSED_COMMAND: Self = Self::permanent(0x09);
    pub const MISSING_FUSED_COMMAND: Self = Self::permanent(0x0a);
    pub const INVALID_NAMESPACE: Self = Self::permanent(0x0b);
    pub const COMMAND_SEQUENCE_ERROR: Self = Self::permanent(0x0c);
    pub const INVALID_SGL_SEGMENT_DESCRIPTOR: Self = Self::permanent(0x0d);
    pub const INVALID_NUMBER_OF_SGL_DESCRIPTORS: Self = Self::permanent(0x0e);
    pub const DATA_SGL_LENGTH_INVALID: Self = Self::permanent(0x0f);
    pub const SGL_DESCRIPTOR_TYPE_INVALID: Self = Self::permanent(0x11);
    pub const OPERATION_DENIED: Self = Self::permanent(0x15);
    pub const SGL_OFFSET_INVALID: Self = Self::permanent(0x16);
    pub const HOST_ID_INCONSISTENT: Self = Self::permanent(0x18);
    pub const NAMESPACE_WRITE_PROTECTED: Self = Self::permanent(0x20);
    pub const HOST_ID_NOT_INITIALIZED: Self = Self::permanent(0x27);
    pub const COMMAND_INTERRUPTED: Self = Self(0x21);
    pub const TRANSIENT_TRANSPORT_ERROR: Self = Self(0x22);
    pub const LBA_OUT_OF_RANGE: Self = Self::permanent(0x80);
    pub const CAPACITY_EXCEEDED: Self = Self::permanent(0x81);
    pub const RESERVATION_CONFLICT: Self = Self::permanent(0x83);

    // Specific to a command.
    pub const ASYNC_EVENT_LIMIT_EXCEEDED: Self = Self::permanent(0x105);
    pub const INVALID_LOG_PAGE: Self = Self::permanent(0x109);
    pub const FEATURE_NOT_SAVEABLE: Self = Self::permanent(0x10d);
    pub const FEATURE_NOT_CHANGEABLE: Self = Self::permanent(0x10e);
    pub const INVALID_DISCOVERY_INFORMATION: Self = Self::permanent(0x12f);
    pub const INSUFFICIENT_DISCOVERY_RESOURCES: Self = Self::permanent(0x132);
    pub const INCOMPATIBLE_FORMAT: Self = Self::permanent(0x180);
    pub const CONTROLLER_BUSY: Self = Self(0x181);
    pub const CONNECT_INVALID_PARAMETERS: Self = Self::permanent(0x182);
    pub const CONNECT_INVALID_HOST: Self = Self::permanent(0x184);
    pub const INVALID_QUEUE_TYPE: Self = Self::permanent(0x185);
    pub const AUTHENTICATION_REQUIRED: Self = Self::permanent(0x191);

    // Specific to an I/O command.
    pub const INVALID_PROTECTION_INFORMATION: Self = Self::permanent(0x181);
    pub const COMMAND_SIZE_LIMIT_EXCEEDED: Self = Self::permanent(0x183);
    pub const INCOMPATIBLE_NAMESPACE: Self = Self::permanent(0x185);
    pub const OVERLAPPING_RANGE: Self = Self::permanent(0x187);
    pub const ZONE_BOUNDARY_ERROR: Self = Self::permanent(0x1b8);
    pub const ZONE_IS_FULL: Self = Self::permanent(0x1b9);
    pub const ZONE_IS_READ_ONLY: Self = Self::permanent(0x1ba);
    pub const ZONE_IS_OFFLINE: Self = Self::permanent(0x1bb);
    pub const ZONE_INVALID_WRITE: Self = Self::permanent(0x1bc);
    pub const TOO_MANY_ACTIVE_ZONES: Self = Self::permanent(0x1bd);
    pub const TOO_MANY_OPEN_ZONES: Self = Self::permanent(0x1be);
    pub const INVALID_ZONE_TRANSITION: Self = Self::permanent(0x1bf);

    // Media and data integrity.
    pub const WRITE_FAULT: Self = Self::permanent(0x280);
    pub const UNRECOVERED_READ_ERROR: Self = Self::permanent(0x281);
    pub const GUARD_CHECK_ERROR: Self = Self::permanent(0x282);
    pub const APPLICATION_TAG_CHECK_ERROR: Self = Self::permanent(0x283);
    pub const REFERENCE_TAG_CHECK_ERROR: Self = Self::permanent(0x284);
    pub const COMPARE_FAILURE: Self = Self::permanent(0x285);

    // Path related; a multipath host tries another path.
    pub const INTERNAL_PATH_ERROR: Self = Self(0x300);
    pub const ANA_PERSISTENT_LOSS: Self = Self(0x301);
    pub const ANA_INACCESSIBLE: Self = Self(0x302);
    pub const ANA_TRANSITION: Self = Self(0x303);
}

impl Status {
    const fn permanent(code: u16) -> Self {
        Self(code | DO_NOT_RETRY)
    }

    /// Takes another controller's status as it is.
    pub(crate) const fn from_bits(bits: u16) -> Self {
        Self(bits & 0x7fff)
    }

    /// Returns the code type and the code, as in `0x182`.
    pub const fn code(self) -> u16 {
        self.0 & 0x7ff
    }

    /// Tells whether it blames the media or the integrity of the data.
    pub const fn is_media_error(self) -> bool {
        self.code() >> 8 == 2 && self.code() != Self::COMPARE_FAILURE.code()
    }

    /// Tells the host that the same command may succeed later.
    pub const fn retryable(self) -> Self {
        Self(self.0 & !DO_NOT_RETRY)
    }

    /// Adds that the error log has more to say.
    pub const fn with_more(self) -> Self {
        Self(self.0 | MORE)
    }

    /// Returns the last two bytes of a completion.
    pub const fn to_field(self) -> u16 {
        self.0 << 1
    }

    /// Blames the field at `offset` in the command.
    pub const fn at(self, offset: u8) -> Error {
        Error {
            status: self,
            location: Some(offset),
            result: 0,
        }
    }
}

/// Why a command failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    /// What the completion says.
    pub status: Status,
    /// The offset in the command of the field to blame, for the error log.
    pub location: Option<u8>,
    /// Dword 0 of the completion.
    pub result: u32,
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self {
            status,
            location: None,
            result: 0,
        }
    }
}

/// Dwords 0 and 1 of a successful completion, or why the command failed.
pub type Outcome = Result<u64, Error>;

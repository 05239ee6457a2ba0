// SPDX-License-Identifier: GPL-2.0

//! The information units of a command (§9), and which kind of response it gets (§4.8).

use super::{fused::Half, link::QueueRequest};
use crate::{
    capsule::{field, Cqe, Direction, Sqe},
    command::fabrics::fctype,
    sgl,
    status::{Error, Status},
    wire::{wire_struct, FromBytes},
};
use zerocopy::big_endian::{U16, U32, U64};

/// The length of an NVMe_CMND.
pub const COMMAND_LEN: usize = 96;

/// The Format ID, the FC ID and the length in words.
const COMMAND_START: [u8; 4] = [0xfd, 0x28, 0, (COMMAND_LEN / 4) as u8];

const WRITE: u8 = 1 << 0;
const READ: u8 = 1 << 1;
const PI_CONTROL: u8 = 1 << 2;

wire_struct! {
    /// An NVMe_CMND.
    pub struct CommandUnit: 96 {
        start: [u8; 4],
        reserved4: [u8; 2],
        category: u8,
        flags: u8,
        connection: U64,
        csn: U32,
        data_len: U32,
        pub sqe: Sqe,
        protection: [u8; 4],
        reserved92: [u8; 4],
    }
}

impl CommandUnit {
    /// Returns `None` if `bytes` is some other kind of unit.
    #[inline]
    pub fn decode(bytes: &[u8; COMMAND_LEN]) -> Option<&Self> {
        let unit = Self::ref_from_bytes(bytes).ok()?;
        (unit.start == COMMAND_START).then_some(unit)
    }

    /// Returns the Connection Identifier.
    #[inline]
    pub fn connection(&self) -> u64 {
        self.connection.get()
    }

    /// Returns the Command Sequence Number.
    #[inline]
    pub fn csn(&self) -> u32 {
        self.csn.get()
    }

    /// Tells which half of a fused operation this is, if any.
    #[inline]
    pub fn half(&self) -> Option<Half> {
        match self.sqe.flags & 0b11 {
            0b01 => Some(Half::First),
            0b10 => Some(Half::Second),
            _ => None,
        }
    }

    /// Tells whether the unit's own fields suit queue `qid` and its command, which moves `needed`
    /// bytes (§9.2). If not, the result is [`ErspResult::InvalidField`].
    #[inline]
    pub fn has_valid_fields(&self, qid: u16, needed: u64, strict: bool) -> bool {
        let category = match self.category & 0b1111 {
            0b0000 => true,
            0b0001 => qid == 0,
            0b1000.. => qid != 0,
            _ => false,
        };
        // No port offers PI control, so that flag is never valid.
        let flags = match self.flags & (WRITE | READ | PI_CONTROL) {
            // Linux sets no flag for a command that a program passes without its buffer. It would
            // answer this result with a reset, where the command need only fail for its length.
            0 => self.data_len.get() == 0 && !(strict && needed != 0),
            WRITE => self.sqe.direction() != Direction::ToHost,
            READ => self.sqe.direction() != Direction::ToController,
            _ => false,
        };
        category && flags && !(strict && self.protection != [0; 4])
    }

    /// Tells whether a command that moves `needed` bytes would go past the Data Length.
    #[inline]
    pub fn is_exceeded_by(&self, needed: u64) -> bool {
        needed > self.data_len.get().into()
    }

    /// Returns the length of the data, if the command's SGL agrees with it (§4.11.2.3).
    #[inline]
    pub fn data_len(&self, strict: bool) -> Result<u32, Error> {
        let (sgl, len) = (&self.sqe.sgl, self.data_len.get());
        // Hosts leave the descriptor empty when there is no data. In a Fabrics command without
        // data, it is even reserved.
        let unused = len == 0 && (!strict || self.sqe.fctype().is_some());
        if sgl.identifier != sgl::TRANSPORT && !(sgl.identifier == 0 && unused) {
            Err(Status::SGL_DESCRIPTOR_TYPE_INVALID.at(field::SGL))
        } else if sgl.length.get() != len {
            Err(Status::DATA_SGL_LENGTH_INVALID.at(field::SGL))
        } else if sgl.address.get() != 0 && !unused {
            Err(Status::SGL_OFFSET_INVALID.at(field::SGL))
        } else {
            Ok(len)
        }
    }
}

/// The transport's own verdict on a command (§9.6).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum ErspResult {
    #[default]
    Success = 0,
    InvalidField = 1,
    IllegalConnectParameters = 3,
}

/// What the response to a command depends on, besides its completion.
#[derive(Clone, Copy, Debug, Default)]
pub struct Owed {
    data_len: u32,
    fused_or_fabrics: bool,
    connect: bool,
    /// How much data has been, or is being, moved.
    pub transferred: u32,
    /// The transport's verdict.
    pub result: ErspResult,
}

wire_struct! {
    struct Extended: 32 {
        result: u8,
        reserved1: u8,
        len_in_words: U16,
        rsn: U32,
        transferred: U32,
        reserved12: [u8; 4],
        cqe: Cqe,
    }
}

/// An NVMe_RSP or an NVMe_ERSP.
pub struct Response {
    padded: [u8; size_of::<Extended>()],
    len: usize,
}

impl Response {
    const SHORT: Self = Self {
        padded: [0; size_of::<Extended>()],
        len: 12,
    };

    /// Returns the payload.
    pub fn as_bytes(&self) -> &[u8] {
        self.padded.get(..self.len).unwrap_or_default()
    }

    /// Returns the payload with zeroes after it, which is quicker to copy, and its length.
    #[inline]
    pub fn padded(&self) -> (&[u8; size_of::<Extended>()], usize) {
        (&self.padded, self.len)
    }
}

/// Makes the responses of one connection.
#[derive(Debug)]
pub struct Responder {
    queue: QueueRequest,
    flow_control: bool,
    outstanding: u32,
    /// The responses since the last extended one, which have not moved the host's SQHD.
    short: u32,
    rsn: u32,
}

impl Responder {
    /// Starts with the first command of a connection.
    pub fn new(queue: QueueRequest) -> Self {
        Self {
            queue,
            flow_control: true,
            outstanding: 0,
            short: 0,
            rsn: 0,
        }
    }

    /// Counts a command that arrived.
    #[inline]
    pub fn arrive(&mut self, unit: &CommandUnit) -> Owed {
        self.outstanding = self.outstanding.saturating_add(1);
        Owed {
            data_len: unit.data_len.get(),
            fused_or_fabrics: unit.half().is_some() || unit.sqe.fctype().is_some(),
            connect: unit.sqe.fctype() == Some(fctype::CONNECT),
            transferred: 0,
            result: ErspResult::Success,
        }
    }

    /// Returns the response that carries `cqe`, or stands for it.
    #[inline]
    pub fn respond(&mut self, owed: Owed, cqe: Cqe) -> Response {
        let extended = owed.fused_or_fabrics
            || owed.result != ErspResult::Success
            || owed.transferred != owed.data_len
            || !cqe.is_plain_success()
            || (self.flow_control && self.head_is_due());
        self.outstanding = self.outstanding.saturating_sub(1);
        if !extended {
            self.short = self.short.saturating_add(1);
            return Response::SHORT;
        }
        if owed.connect && cqe.sqhd.get() == u16::MAX {
            self.flow_control = false;
        }
        let rsn = self.rsn;
        self.rsn = rsn.wrapping_add(1);
        self.short = 0;
        let unit = Extended {
            result: owed.result as u8,
            reserved1: 0,
            len_in_words: U16::new((size_of::<Extended>() / 4) as u16),
            rsn: rsn.into(),
            transferred: match owed.result {
                ErspResult::IllegalConnectParameters => U32::ZERO,
                _ => owed.transferred.into(),
            },
            reserved12: [0; 4],
            cqe,
        };
        Response {
            padded: zerocopy::transmute!(unit),
            len: size_of::<Extended>(),
        }
    }

    /// The queue is as full as the host must take it to be, going by the last SQHD that it saw.
    #[inline]
    fn head_is_due(&self) -> bool {
        let used = self.outstanding.saturating_add(self.short);
        self.short.saturating_add(1) >= self.queue.ersp_ratio.into()
            || used.saturating_mul(10) >= u32::from(self.queue.sqsize).saturating_mul(9)
    }
}

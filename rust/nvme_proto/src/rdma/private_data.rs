// SPDX-License-Identifier: GPL-2.0

//! What host and controller tell each other while they connect (NVMe-oF §7.3.6.4).

use crate::{
    connect::MAX_CONTROLLER_ID,
    wire::{wire_struct, FromBytes, U16},
};

const RECORD_FORMAT: u16 = 0;

wire_struct! {
    struct RawRequest: 32 {
        recfmt: U16,
        qid: U16,
        hrqsize: U16,
        hsqsize: U16,
        cntlid: U16,
        reserved: [u8; 22],
    }
}

/// What a port allows.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The highest queue ID.
    pub max_qid: u16,
    /// The most entries of an admin queue.
    pub admin_entries: u16,
    /// The most entries of an I/O queue.
    pub io_entries: u16,
    /// Whether the CNTLID of an admin queue must be 0. SPDK sends that of its last association.
    pub strict: bool,
}

/// A request for a queue pair that is within the [`Limits`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// The queue that the host is going to connect.
    pub qid: u16,
    /// The entries of its submission queue: HSQSIZE + 1.
    pub entries: u16,
}

impl Request {
    /// Checks the private data of a request, and the host's inbound read depth.
    ///
    /// Bytes may follow, because InfiniBand pads private data to a fixed length. The host's
    /// outbound depth is of no concern: our answer lowers it to 0.
    pub fn decode(bytes: &[u8], ird: u8, limits: &Limits) -> Result<Self, Rejection> {
        let (raw, _padding) = RawRequest::read_from_prefix(bytes).map_err(|_| Rejection::Length)?;
        let require = |valid: bool, otherwise| valid.then_some(()).ok_or(otherwise);
        let (qid, hsqsize) = (raw.qid.get(), raw.hsqsize.get());
        let (max_entries, max_cntlid) = match qid {
            0 if limits.strict => (limits.admin_entries, 0),
            0 => (limits.admin_entries, u16::MAX),
            _ => (limits.io_entries, MAX_CONTROLLER_ID),
        };
        require(raw.recfmt.get() == RECORD_FORMAT, Rejection::RecordFormat)?;
        require(qid <= limits.max_qid, Rejection::QueueId)?;
        require(
            (1..max_entries).contains(&hsqsize),
            Rejection::SendQueueSize,
        )?;
        require(raw.hrqsize.get() != 0, Rejection::ReceiveQueueSize)?;
        require(raw.cntlid.get() <= max_cntlid, Rejection::ControllerId)?;
        // Without RDMA Read, not even the data of an admin queue's Connect could be fetched.
        require(ird != 0, Rejection::InboundReadDepth)?;
        let entries = hsqsize.saturating_add(1);
        Ok(Self { qid, entries })
    }

    /// Returns the private data that accepts the request, with a CRQSIZE equal to HSQSIZE.
    pub fn acceptance(&self) -> [u8; 32] {
        let mut bytes = [0; 32];
        let [a, b, c, d, ..] = &mut bytes;
        [*a, *b, *c, *d] = record(self.entries.saturating_sub(1));
        bytes
    }
}

/// Why a request is refused (NVMe-oF Figure 54).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Rejection {
    Length = 1,
    RecordFormat = 2,
    QueueId = 3,
    SendQueueSize = 4,
    ReceiveQueueSize = 5,
    NoResources = 6,
    InboundReadDepth = 7,
    ControllerId = 9,
}

impl Rejection {
    /// Returns the private data that says so.
    pub fn encode(self) -> [u8; 4] {
        record(self as u16)
    }

    /// Describes it for a log.
    pub fn message(self) -> &'static str {
        match self {
            Self::Length => "the private data is too short",
            Self::RecordFormat => "invalid RECFMT",
            Self::QueueId => "invalid QID",
            Self::SendQueueSize => "invalid HSQSIZE",
            Self::ReceiveQueueSize => "invalid HRQSIZE",
            Self::NoResources => "no resources",
            Self::InboundReadDepth => "invalid IRD",
            Self::ControllerId => "invalid CNTLID",
        }
    }
}

/// Both answers start with the record format and one field.
fn record(field: u16) -> [u8; 4] {
    let ([a, b], [c, d]) = (RECORD_FORMAT.to_le_bytes(), field.to_le_bytes());
    [a, b, c, d]
}

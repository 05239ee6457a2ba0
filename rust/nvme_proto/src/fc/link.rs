// SPDX-License-Identifier: GPL-2.0

//! Link services (§8): a command word, a length and a list of descriptors, all big-endian.

use crate::{
    connect::{
        ConnectData, HostIdentity, ANY_DYNAMIC_CONTROLLER, ANY_STATIC_CONTROLLER, MAX_CONTROLLER_ID,
    },
    nqn::Nqn,
    wire::{wire_struct, FromBytes},
};
use zerocopy::big_endian::{U16, U32, U64};

mod command {
    pub(super) const REJECT: u8 = 1;
    pub(super) const ACCEPT: u8 = 2;
    pub(super) const CREATE_ASSOCIATION: u8 = 3;
    pub(super) const CREATE_CONNECTION: u8 = 4;
    pub(super) const DISCONNECT: u8 = 5;
    /// From a later revision; Linux's header has it.
    pub(super) const DISCONNECT_CONNECTION: u8 = 6;
}

mod tag {
    pub(super) const REQUEST_INFORMATION: u32 = 1;
    pub(super) const REJECT: u32 = 2;
    pub(super) const CREATE_ASSOCIATION: u32 = 3;
    pub(super) const CREATE_CONNECTION: u32 = 4;
    pub(super) const DISCONNECT: u32 = 5;
    pub(super) const CONNECTION_ID: u32 = 6;
    pub(super) const ASSOCIATION_ID: u32 = 7;
}

/// Why a request is rejected (§8.2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Reject {
    InvalidCommand,
    /// A length does not suit the command, a descriptor or the payload.
    InvalidLength,
    /// A descriptor is not the one that belongs there.
    InvalidDescriptor,
    /// Not now; the host may try again.
    Unable,
    Unsupported,
    InvalidAssociation,
    InsufficientResources,
    InvalidErspRatio,
    InvalidControllerId,
    InvalidQueueId,
    InvalidQueueSize,
    InvalidHostId,
    InvalidHostNqn,
    InvalidSubsystemNqn,
}

impl Reject {
    /// Says it in words, for the log.
    pub fn cause(self) -> &'static str {
        match self {
            Self::InvalidCommand => "unknown link service",
            Self::InvalidLength => "invalid length in a link service",
            Self::InvalidDescriptor => "invalid descriptor in a link service",
            Self::Unable => "unable to serve a link service now",
            Self::Unsupported => "unsupported link service",
            Self::InvalidAssociation => "no such association",
            Self::InsufficientResources => "out of memory",
            Self::InvalidErspRatio => "invalid ERSP ratio",
            Self::InvalidControllerId => "invalid CNTLID",
            Self::InvalidQueueId => "invalid QID",
            Self::InvalidQueueSize => "invalid SQSIZE",
            Self::InvalidHostId => "zero host identifier, with param_strict",
            Self::InvalidHostNqn => "invalid host NQN",
            Self::InvalidSubsystemNqn => "invalid subsystem NQN",
        }
    }

    /// Returns the reason code and its explanation.
    fn codes(self) -> (u8, u8) {
        const LOGICAL_ERROR: u8 = 0x03;
        const INVALID_PARAMETERS: u8 = 0x42;
        match self {
            Self::InvalidCommand => (0x01, 0),
            Self::InvalidLength => (LOGICAL_ERROR, 0x2d),
            Self::InvalidDescriptor => (LOGICAL_ERROR, 0),
            Self::Unable => (0x09, 0),
            Self::Unsupported => (0x0b, 0),
            Self::InvalidAssociation => (0x40, 0),
            Self::InsufficientResources => (0x43, 0),
            Self::InvalidErspRatio => (INVALID_PARAMETERS, 0x40),
            Self::InvalidControllerId => (INVALID_PARAMETERS, 0x41),
            Self::InvalidQueueId => (INVALID_PARAMETERS, 0x42),
            Self::InvalidQueueSize => (INVALID_PARAMETERS, 0x43),
            Self::InvalidHostId => (INVALID_PARAMETERS, 0x44),
            Self::InvalidHostNqn => (INVALID_PARAMETERS, 0x45),
            Self::InvalidSubsystemNqn => (INVALID_PARAMETERS, 0x46),
        }
    }
}

wire_struct! {
    /// All of Create I/O Connection, and the start of Create Association.
    struct RawQueue: 48 {
        ersp_ratio: U16,
        reserved2: [u8; 38],
        qid_or_cntlid: U16,
        sqsize: U16,
        reserved44: [u8; 4],
    }
}

wire_struct! {
    struct RawAssociation: 576 {
        queue: RawQueue,
        hostid: [u8; 16],
        hostnqn: [u8; 256],
        subnqn: [u8; 256],
    }
}

/// The length of a Create Association descriptor's body with all of its reserved words.
const ASSOCIATION_LEN: usize = 1008;

/// The queue of a new connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueRequest {
    /// 0 for the admin queue.
    pub qid: u16,
    /// One less than the queue's entries; not 0.
    pub sqsize: u16,
    /// One response in this many, at least, is an extended one; not 0.
    pub ersp_ratio: u16,
}

impl RawQueue {
    fn check(&self, qid: u16) -> Result<QueueRequest, Reject> {
        match (self.sqsize.get(), self.ersp_ratio.get()) {
            (0, _) => Err(Reject::InvalidQueueSize),
            (sqsize, ratio) if ratio >= sqsize => Err(Reject::InvalidErspRatio),
            (sqsize, ratio) => Ok(QueueRequest {
                qid,
                sqsize,
                ersp_ratio: ratio.max(1),
            }),
        }
    }
}

/// What Create Association announces of the Connect that is to follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CreateAssociation {
    /// The admin queue.
    pub queue: QueueRequest,
    /// The host, the subsystem and the controller.
    pub connect: ConnectData,
    /// Revisions of the standard, and so hosts, differ in the reserved bytes at the end.
    pub has_standard_len: bool,
}

/// A request whose descriptors are valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(clippy::large_enum_variant)]
pub enum Request {
    /// §8.3.3.
    CreateAssociation(CreateAssociation),
    /// §8.3.4, for the association with this identifier.
    CreateConnection(u64, QueueRequest),
    /// §8.3.5, for the association with this identifier.
    Disconnect(u64),
}

/// Splits a word, a length and that many bytes off `bytes`.
fn split(bytes: &[u8]) -> Result<(u32, &[u8], &[u8]), Reject> {
    let ([word, len], rest) =
        <[U32; 2]>::read_from_prefix(bytes).map_err(|_| Reject::InvalidLength)?;
    let parts = rest.split_at_checked(len.get() as usize);
    let (body, rest) = parts
        .filter(|_| len.get() % 4 == 0)
        .ok_or(Reject::InvalidLength)?;
    Ok((word.get(), body, rest))
}

/// The descriptors of a request that have not been read yet.
struct Descriptors<'a>(&'a [u8]);

impl<'a> Descriptors<'a> {
    fn body(&mut self, expected: u32) -> Result<&'a [u8], Reject> {
        let (tag, body, rest) = split(self.0)?;
        self.0 = rest;
        (tag == expected)
            .then_some(body)
            .ok_or(Reject::InvalidDescriptor)
    }

    fn read<T: FromBytes>(&mut self, tag: u32) -> Result<T, Reject> {
        T::read_from_bytes(self.body(tag)?).map_err(|_| Reject::InvalidLength)
    }

    fn end(self) -> Result<(), Reject> {
        self.0.is_empty().then_some(()).ok_or(Reject::InvalidLength)
    }
}

impl Request {
    /// Decodes a payload. An adapter may have padded it beyond the descriptor list.
    pub fn decode(payload: &[u8]) -> Result<Self, Reject> {
        let list = || split(payload).map(|(_, list, _)| Descriptors(list));
        match *payload.first().ok_or(Reject::InvalidLength)? {
            command::CREATE_ASSOCIATION => {
                let mut list = list()?;
                let body = list.body(tag::CREATE_ASSOCIATION)?;
                list.end()?;
                let (raw, _) =
                    RawAssociation::ref_from_prefix(body).map_err(|_| Reject::InvalidLength)?;
                raw.check(body.len()).map(Self::CreateAssociation)
            }
            command::CREATE_CONNECTION => {
                let mut list = list()?;
                let association: U64 = list.read(tag::ASSOCIATION_ID)?;
                let raw: RawQueue = list.read(tag::CREATE_CONNECTION)?;
                list.end()?;
                match raw.qid_or_cntlid.get() {
                    0 => Err(Reject::InvalidQueueId),
                    qid => Ok(Self::CreateConnection(association.get(), raw.check(qid)?)),
                }
            }
            command::DISCONNECT => {
                let mut list = list()?;
                let association: U64 = list.read(tag::ASSOCIATION_ID)?;
                list.read::<[u8; 16]>(tag::DISCONNECT)?;
                list.end()?;
                Ok(Self::Disconnect(association.get()))
            }
            command::DISCONNECT_CONNECTION => Err(Reject::Unsupported),
            _ => Err(Reject::InvalidCommand),
        }
    }
}

impl RawAssociation {
    fn check(&self, len: usize) -> Result<CreateAssociation, Reject> {
        let queue = self.queue.check(0)?;
        let cntlid = match self.queue.qid_or_cntlid.get() {
            id @ (0..=MAX_CONTROLLER_ID | ANY_STATIC_CONTROLLER | ANY_DYNAMIC_CONTROLLER) => id,
            _ => return Err(Reject::InvalidControllerId),
        };
        let connect = ConnectData {
            host: HostIdentity {
                nqn: Nqn::from_field(&self.hostnqn).ok_or(Reject::InvalidHostNqn)?,
                id: self.hostid,
            },
            subnqn: Nqn::from_field(&self.subnqn).ok_or(Reject::InvalidSubsystemNqn)?,
            cntlid,
        };
        Ok(CreateAssociation {
            queue,
            connect,
            has_standard_len: len == ASSOCIATION_LEN,
        })
    }
}

/// What a host answers to the target's Disconnect (§4.3.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// An NVMe_ACC.
    Accepted,
    /// An NVMe_RJT because the host has ended the association already.
    UnknownAssociation,
    /// Any other NVMe_RJT.
    Rejected,
}

impl Answer {
    /// Returns `None` if `payload` is no answer to a Disconnect. It may be padded.
    pub fn decode(payload: &[u8]) -> Option<Self> {
        let mut list = Descriptors(split(payload).ok()?.1);
        let [request, ..]: [u8; 8] = list.read(tag::REQUEST_INFORMATION).ok()?;
        match (*payload.first()?, request) {
            (command::ACCEPT, command::DISCONNECT) => Some(Self::Accepted),
            (command::REJECT, command::DISCONNECT) => {
                let [_, reason, ..]: [u8; 8] = list.read(tag::REJECT).ok()?;
                Some(match reason == Reject::InvalidAssociation.codes().0 {
                    true => Self::UnknownAssociation,
                    false => Self::Rejected,
                })
            }
            _ => None,
        }
    }
}

/// The payload of a link service that the target sends.
pub struct Message {
    bytes: [u8; 56],
    len: usize,
}

impl Message {
    fn new(command: u8, descriptors: &[(u32, &[u8])]) -> Self {
        const HEADER_LEN: usize = 8;
        let mut message = Self {
            bytes: [0; 56],
            len: 0,
        };
        let list_len = descriptors.iter().fold(0usize, |sum, (_, body)| {
            sum.saturating_add(HEADER_LEN).saturating_add(body.len())
        });
        message.push(&[command, 0, 0, 0]);
        message.push(&(list_len as u32).to_be_bytes());
        for (tag, body) in descriptors {
            message.push(&tag.to_be_bytes());
            message.push(&(body.len() as u32).to_be_bytes());
            message.push(body);
        }
        message
    }

    fn push(&mut self, bytes: &[u8]) {
        let room = self.bytes.get_mut(self.len..).unwrap_or_default();
        for (to, byte) in room.iter_mut().zip(bytes) {
            *to = *byte;
            self.len = self.len.saturating_add(1);
        }
    }

    /// Rejects the link service whose payload is `request`.
    pub fn reject(request: &[u8], reject: Reject) -> Self {
        let (reason, explanation) = reject.codes();
        let descriptors: [(_, &[u8]); 2] = [
            (tag::REQUEST_INFORMATION, &information(request)),
            (tag::REJECT, &[0, reason, explanation, 0, 0, 0, 0, 0]),
        ];
        Self::new(command::REJECT, &descriptors)
    }

    /// Accepts a Create Association.
    pub fn association_created(request: &[u8], association: u64, connection: u64) -> Self {
        let descriptors: [(_, &[u8]); 3] = [
            (tag::REQUEST_INFORMATION, &information(request)),
            (tag::ASSOCIATION_ID, &association.to_be_bytes()),
            (tag::CONNECTION_ID, &connection.to_be_bytes()),
        ];
        Self::new(command::ACCEPT, &descriptors)
    }

    /// Accepts a Create I/O Connection.
    pub fn connection_created(request: &[u8], connection: u64) -> Self {
        let descriptors: [(_, &[u8]); 2] = [
            (tag::REQUEST_INFORMATION, &information(request)),
            (tag::CONNECTION_ID, &connection.to_be_bytes()),
        ];
        Self::new(command::ACCEPT, &descriptors)
    }

    /// Accepts a Disconnect.
    pub fn disconnected(request: &[u8]) -> Self {
        Self::new(
            command::ACCEPT,
            &[(tag::REQUEST_INFORMATION, &information(request))],
        )
    }

    /// Returns the payload.
    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }
}

/// Returns the Disconnect with which the target ends an association.
pub fn disconnect_request(association: u64) -> Message {
    let descriptors: [(_, &[u8]); 2] = [
        (tag::ASSOCIATION_ID, &association.to_be_bytes()),
        (tag::DISCONNECT, &[0; 16]),
    ];
    Message::new(command::DISCONNECT, &descriptors)
}

/// Returns the first word of `request`, and a reserved one.
fn information(request: &[u8]) -> [u8; 8] {
    let mut body = [0; 8];
    body.iter_mut()
        .zip(request)
        .take(4)
        .for_each(|(to, byte)| *to = *byte);
    body
}

// SPDX-License-Identifier: GPL-2.0

//! Asking a central discovery controller for a pull registration (§3.6.2.11, §3.6.2.12).
//!
//! The one who asks has the host's part in the connection.

use super::{
    frame::{self, Framer, Layout, COMMON_LEN},
    pdu::{field, kind, Common, KDCONN},
    Crc32c, Fatal,
};
use crate::{
    discovery::{parse_ip, trimmed, AddressFamily, TransportType},
    nqn::Nqn,
    text::Text,
    wire::{wire_struct, FromBytes, IntoBytes, U16},
};
use core::{fmt, net::SocketAddr};

const KD_REQ: u8 = 0x0a;
const KD_RESP: u8 = 0x0b;

/// Figure 37 fixes PLEN at this, although without digests the fields add up to less.
pub const RESPONSE_LEN: usize = 274;

const SUCCEEDED: u8 = 1;
const FAILED: u8 = 2;

wire_struct! {
    struct RequestHeader: 12 {
        common: Common,
        numkr: U16,
        numdie: U16,
    }
}

wire_struct! {
    /// An address at which the discovery log can be pulled.
    pub struct Record: 290 {
        trtype: u8,
        adrfam: u8,
        trsvcid: [u8; 32],
        traddr: [u8; 256],
    }
}

wire_struct! {
    struct ResponseHeader: 10 {
        common: Common,
        ksstat: u8,
        failrsn: u8,
    }
}

impl Record {
    /// Describes a TCP port.
    pub fn new(address: SocketAddr) -> Self {
        Self {
            trtype: TransportType::Tcp as u8,
            adrfam: AddressFamily::of(address.ip()) as u8,
            trsvcid: Text::<32>::formatted(address.port()).padded(b' '),
            traddr: Text::<256>::formatted(address.ip()).padded(b' '),
        }
    }

    /// Returns the TCP port that it describes.
    pub fn address(&self) -> Result<SocketAddr, Reasons> {
        if self.trtype != TransportType::Tcp as u8 {
            return Err(Reasons::INVALID_TRANSPORT);
        }
        if ![AddressFamily::Ipv4 as u8, AddressFamily::Ipv6 as u8].contains(&self.adrfam) {
            return Err(Reasons::INVALID_FAMILY);
        }
        let ip = parse_ip(trimmed(&self.traddr))
            .filter(|&ip| AddressFamily::of(ip) as u8 == self.adrfam);
        let port = core::str::from_utf8(trimmed(&self.trsvcid)).ok();
        let port = port
            .and_then(|port| port.parse().ok())
            .filter(|&port| port != 0);
        Ok((
            ip.ok_or(Reasons::WRONG_ADDRESS)?,
            port.ok_or(Reasons::WRONG_SERVICE)?,
        )
            .into())
    }
}

/// Returns the ICReq that opens a kickstart connection.
pub fn initialize() -> [u8; 128] {
    frame::initialize(KDCONN)
}

/// Tells whether a connection that starts with `header` is for kickstart.
pub fn is_asked_for(header: &[u8; COMMON_LEN]) -> bool {
    let [kind, flags, ..] = *header;
    kind == kind::IC_REQ && flags & KDCONN != 0
}

/// Reads such an ICReq.
pub fn accept(crc32c: Crc32c, pdu: &[u8]) -> Result<Framer, Fatal> {
    Framer::agreed_in(crc32c, kind::IC_REQ, pdu)
}

/// KDReq.
pub struct Request<'a> {
    /// Where to pull.
    pub records: &'a [Record],
    /// How many entries the log may have; 0 asks for a de-registration.
    pub entries: u16,
}

impl<'a> Request<'a> {
    /// Returns the length of the longest with so many records.
    pub const fn max_len(records: usize) -> usize {
        records
            .saturating_mul(size_of::<Record>())
            .saturating_add(20)
    }

    /// Appends it. It has no more records than a `u16` counts.
    pub fn emit(&self, framer: &Framer, out: &mut impl Extend<u8>) {
        let counts = [self.records.len() as u16, self.entries].map(U16::new);
        let data = self.records.as_bytes();
        framer.emit((KD_REQ, counts.as_bytes()), data, Layout::Packed(0), out);
    }

    /// Reads a whole PDU. It gives `None` if the digest of the records is wrong.
    pub fn parse(framer: &Framer, pdu: &'a [u8]) -> Result<Option<Self>, Fatal> {
        if pdu.first() != Some(&KD_REQ) {
            return Err(Fatal::InvalidField(field::TYPE));
        }
        let (header, rest) = framer.header::<RequestHeader>(pdu)?;
        let len = usize::from(header.numkr.get()).saturating_mul(size_of::<Record>());
        let (data, []) = framer.data(header.common.flags, rest, len)? else {
            return Err(Fatal::InvalidField(field::PLEN));
        };
        let records = data.and_then(|data| <[Record]>::ref_from_bytes(data).ok());
        Ok(records.map(|records| Self {
            records,
            entries: header.numdie.get(),
        }))
    }
}

/// KDResp.
#[derive(Debug, PartialEq, Eq)]
pub struct Response {
    /// The controller's name. It may lack one if it refuses.
    pub nqn: Option<Nqn>,
    /// Whether it will do as it was asked.
    pub verdict: Result<(), Reasons>,
}

impl Response {
    /// Appends it.
    pub fn emit(&self, framer: &Framer, out: &mut impl Extend<u8>) {
        let status = match self.verdict {
            Ok(()) => [SUCCEEDED, 0],
            Err(Reasons(reasons)) => [FAILED, reasons],
        };
        let name = self.nqn.map_or([0; 256], |nqn| nqn.to_field());
        framer.emit((KD_RESP, &status), &name, Layout::Packed(RESPONSE_LEN), out);
    }

    /// Returns `None` unless `pdu` is one whole, valid and intact response.
    pub fn parse(framer: &Framer, pdu: &[u8]) -> Option<Self> {
        let (header, rest) = framer.header::<ResponseHeader>(pdu).ok()?;
        let (name, padding) = framer.data(header.common.flags, rest, 256).ok()?;
        if header.common.kind != KD_RESP || !(padding.is_empty() || pdu.len() == RESPONSE_LEN) {
            return None;
        }
        let nqn = Nqn::from_field(name?.first_chunk()?);
        let verdict = match header.ksstat & 3 {
            SUCCEEDED if nqn.is_some() => Ok(()),
            FAILED => Err(Reasons(header.failrsn)),
            _ => return None,
        };
        Some(Self { nqn, verdict })
    }
}

/// FAILRSN, which displays in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reasons(pub u8);

#[allow(missing_docs)]
impl Reasons {
    pub const UNEXPLAINED: Self = Self(1 << 1);
    pub const INVALID_TRANSPORT: Self = Self(1 << 2);
    pub const INVALID_FAMILY: Self = Self(1 << 3);
    pub const WRONG_ADDRESS: Self = Self(1 << 4);
    pub const WRONG_SERVICE: Self = Self(1 << 5);
    pub const NO_RESOURCES: Self = Self(1 << 6);
}

impl fmt::Display for Reasons {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = [
            (Self::INVALID_TRANSPORT, "invalid transport type"),
            (Self::INVALID_FAMILY, "invalid address family"),
            (Self::WRONG_ADDRESS, "the address does not match its family"),
            (
                Self::WRONG_SERVICE,
                "the service does not match the transport",
            ),
            (Self::NO_RESOURCES, "insufficient discovery resources"),
        ];
        let mut given = all.iter().filter(|(reason, _)| self.0 & reason.0 != 0);
        f.write_str(given.next().map_or("no reason given", |(_, text)| text))?;
        given.try_for_each(|(_, text)| write!(f, "; {text}"))
    }
}

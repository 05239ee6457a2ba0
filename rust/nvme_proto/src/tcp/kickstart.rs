// SPDX-License-Identifier: GPL-2.0

//! Asking a central discovery controller for a pull registration (§3.6.2.11, §3.6.2.12).
//!
//! The one who asks has the host's part in the connection. It offers no digests.

use super::pdu::{kind, Common, Initialize, Terminate, DDGSTF, HDGSTF, KDCONN};
use crate::{
    discovery::{AddressFamily, TransportType},
    nqn::Nqn,
    text::Text,
    wire::{bit, wire_struct, FromBytes, IntoBytes, U16},
};
use core::fmt;

const KD_REQ: u8 = 0x0a;
const KD_RESP: u8 = 0x0b;

/// How much of a reply tells its length.
pub const HEADER_LEN: usize = size_of::<Common>();

wire_struct! {
    struct Request: 12 {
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
    struct Response: 266 {
        common: Common,
        ksstat: u8,
        failrsn: u8,
        cdcnqn: [u8; 256],
    }
}

impl Record {
    /// Returns `None` if a string does not fit its field.
    pub fn new(
        trtype: TransportType,
        adrfam: AddressFamily,
        trsvcid: &[u8],
        traddr: &[u8],
    ) -> Option<Self> {
        Some(Self {
            trtype: trtype as u8,
            adrfam: adrfam as u8,
            trsvcid: Text::<32>::new(trsvcid)?.padded(b' '),
            traddr: Text::<256>::new(traddr)?.padded(b' '),
        })
    }

    /// Returns the record as it follows the header of KDReq.
    pub fn as_bytes(&self) -> &[u8] {
        IntoBytes::as_bytes(self)
    }
}

fn common(kind: u8, flags: u8, hlen: u8, plen: u32) -> Common {
    Common {
        kind,
        flags,
        hlen,
        pdo: 0,
        plen: plen.into(),
    }
}

/// Returns the ICReq that opens a kickstart connection.
pub fn initialize() -> [u8; 128] {
    zerocopy::transmute!(Initialize {
        common: common(kind::IC_REQ, KDCONN, 128, 128),
        pfv: 0.into(),
        pda: 0,
        dgst: 0,
        limit: 0.into(),
        reserved: [0; 112],
    })
}

/// Returns the header of KDReq. `entries` bounds those of the log; 0 asks for a de-registration.
pub fn request_header(records: u16, entries: u16) -> [u8; 12] {
    let data = u32::from(records).saturating_mul(size_of::<Record>() as u32);
    zerocopy::transmute!(Request {
        common: common(KD_REQ, 0, 12, data.saturating_add(12)),
        numkr: records.into(),
        numdie: entries.into(),
    })
}

/// Returns the length of the PDU that starts with `header`, if that can be a reply.
pub fn reply_len(header: &[u8; HEADER_LEN]) -> Option<usize> {
    let common = Common::read_from_bytes(header).ok()?;
    let plen = usize::try_from(common.plen.get()).ok()?;
    match (common.kind, common.hlen, plen) {
        _ if common.flags & (HDGSTF | DDGSTF) != 0 => None,
        (kind::IC_RESP, 128, 128) | (kind::C2H_TERM_REQ, 24, 24..=152) => Some(plen),
        // Figure 37 fixes PLEN at 274, but without digests its fields add up to 266.
        (KD_RESP, 10, 266 | 274) => Some(plen),
        _ => None,
    }
}

/// What the central discovery controller has sent.
#[derive(Debug, PartialEq, Eq)]
#[allow(clippy::large_enum_variant)]
pub enum Reply {
    /// ICResp.
    Initialized,
    /// KDResp: the controller of this name will do as it was asked.
    Accepted(Nqn),
    /// KDResp: it will not.
    Refused(Reasons),
    /// C2HTermReq.
    Terminated {
        /// The fatal error status.
        status: u16,
    },
}

impl Reply {
    /// Returns `None` unless `pdu` is one whole and valid reply.
    pub fn parse(pdu: &[u8]) -> Option<Self> {
        reply_len(pdu.first_chunk()?).filter(|&length| length == pdu.len())?;
        match *pdu.first()? {
            kind::IC_RESP => {
                let response = Initialize::read_from_bytes(pdu).ok()?;
                (response.pfv.get() == 0 && response.dgst & 3 == 0).then_some(Self::Initialized)
            }
            kind::C2H_TERM_REQ => {
                let status = Terminate::read_from_prefix(pdu).ok()?.0.fes.get();
                Some(Self::Terminated { status })
            }
            _ => {
                let response = Response::read_from_prefix(pdu).ok()?.0;
                match response.ksstat & 3 {
                    1 => Nqn::from_field(&response.cdcnqn).map(Self::Accepted),
                    2 => Some(Self::Refused(Reasons(response.failrsn))),
                    _ => None,
                }
            }
        }
    }
}

/// FAILRSN, which displays in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reasons(pub u8);

impl fmt::Display for Reasons {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = [
            (2, "invalid transport type"),
            (3, "invalid address family"),
            (4, "the address does not match its family"),
            (5, "the service does not match the transport"),
            (6, "insufficient discovery resources"),
        ];
        let mut given = all.iter().filter(|(index, _)| bit(self.0.into(), *index));
        f.write_str(given.next().map_or("no reason given", |(_, text)| text))?;
        given.try_for_each(|(_, text)| write!(f, "; {text}"))
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The PDUs that a controller sends.

use super::{
    pdu::{self, kind, Common, Crc32c, Parameters, DIGEST_LEN},
    Fatal,
};
use crate::{
    capsule::Cqe,
    wire::{U16, U32},
};

/// The length of every header here but that of ICResp.
const HLEN: usize = 24;

/// The most that precedes the data of C2HData: a header, its digest and padding.
pub const MAX_HEADER_LEN: usize = 128;

/// A header with its digest.
pub struct Header {
    /// What to send first.
    pub bytes: [u8; HLEN],
    /// What follows it, if header digests are on.
    pub digest: Option<[u8; DIGEST_LEN]>,
}

/// The sending half of a connection.
pub struct Encoder {
    crc32c: Crc32c,
    parameters: Parameters,
    /// The length of a header with its digest.
    header_len: u8,
    /// Where the data of C2HData starts.
    pdo: u8,
}

impl Encoder {
    /// Encodes as `parameters` say.
    pub fn new(crc32c: Crc32c, parameters: Parameters) -> Self {
        let header_len = if parameters.header_digest {
            HLEN + DIGEST_LEN
        } else {
            HLEN
        } as u8;
        let alignment = (parameters.hpda & 31).saturating_add(1) << 2;
        let pdo = header_len.checked_next_multiple_of(alignment);
        Self {
            crc32c,
            parameters,
            header_len,
            pdo: pdo.unwrap_or(alignment),
        }
    }

    /// Returns ICResp. It grants the digests that the host asked for, and asks for no padding.
    pub fn initialize(&self, max_h2c_data: u32) -> [u8; 128] {
        zerocopy::transmute!(pdu::Initialize {
            common: common(kind::IC_RESP, 0, 128, 0, 128),
            pfv: U16::ZERO,
            pda: 0,
            dgst: self.header_flag() | self.data_flag(),
            limit: max_h2c_data.into(),
            reserved: [0; 112],
        })
    }

    /// Returns the header of a C2HTermReq whose data is `echoed` bytes of the offending header.
    pub fn terminate(fatal: Fatal, echoed: usize) -> [u8; HLEN] {
        let (fes, fei) = fatal.fields();
        let plen = HLEN.saturating_add(echoed) as u32;
        zerocopy::transmute!(pdu::Terminate {
            common: common(kind::C2H_TERM_REQ, 0, HLEN as u8, 0, plen),
            fes: fes.into(),
            fei: fei.into(),
            reserved: [0; 10],
        })
    }

    /// Returns CapsuleResp.
    #[inline]
    pub fn response(&self, cqe: Cqe) -> Header {
        let common = self.without_data(kind::CAPSULE_RESP);
        self.seal(zerocopy::transmute!(pdu::CapsuleResp { common, cqe }))
    }

    /// Returns an R2T that asks for all `len` bytes of command `cid`.
    pub fn ready_to_transfer(&self, cid: u16, ttag: u16, len: u32) -> Header {
        self.seal(data(self.without_data(kind::R2T), cid, ttag, len))
    }

    /// Returns the header of a C2HData with all `len` bytes of command `cid`, and the padding that
    /// follows it. With `success`, it stands for the response too.
    #[inline]
    pub fn data(&self, cid: u16, len: u32, success: bool) -> (Header, &'static [u8]) {
        let success = if success { pdu::SUCCESS } else { 0 };
        let flags = self.header_flag() | self.data_flag() | pdu::LAST_PDU | success;
        let digest = u32::from(self.parameters.data_digest) << 2;
        let plen = len.saturating_add(self.pdo.into()).saturating_add(digest);
        let common = common(kind::C2H_DATA, flags, HLEN as u8, self.pdo, plen);
        let padding = [0; MAX_HEADER_LEN].get(self.header_len.into()..self.pdo.into());
        (
            self.seal(data(common, cid, 0, len)),
            padding.unwrap_or_default(),
        )
    }

    /// Returns the digest that follows the data in `chunks`, if there is to be one.
    #[inline]
    pub fn data_digest<'a>(&self, chunks: impl Iterator<Item = &'a [u8]>) -> Option<[u8; 4]> {
        let digest = || (!chunks.fold(!0, self.crc32c)).to_le_bytes();
        self.parameters.data_digest.then(digest)
    }

    #[inline]
    fn header_flag(&self) -> u8 {
        if self.parameters.header_digest {
            pdu::HDGSTF
        } else {
            0
        }
    }

    #[inline]
    fn data_flag(&self) -> u8 {
        if self.parameters.data_digest {
            pdu::DDGSTF
        } else {
            0
        }
    }

    #[inline]
    fn without_data(&self, kind: u8) -> Common {
        common(
            kind,
            self.header_flag(),
            HLEN as u8,
            0,
            self.header_len.into(),
        )
    }

    #[inline]
    fn seal(&self, bytes: [u8; HLEN]) -> Header {
        // By value, so that only a header with a digest has to be put in memory for it.
        let digest = move || (!(self.crc32c)(!0, &{ bytes })).to_le_bytes();
        let digest = self.parameters.header_digest.then(digest);
        Header { bytes, digest }
    }
}

#[inline]
fn common(kind: u8, flags: u8, hlen: u8, pdo: u8, plen: u32) -> Common {
    Common {
        kind,
        flags,
        hlen,
        pdo,
        plen: plen.into(),
    }
}

#[inline]
fn data(common: Common, cid: u16, ttag: u16, len: u32) -> [u8; HLEN] {
    zerocopy::transmute!(pdu::Data {
        common,
        cccid: cid.into(),
        ttag: ttag.into(),
        offset: U32::ZERO,
        length: len.into(),
        reserved: U32::ZERO,
    })
}

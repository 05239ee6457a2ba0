// SPDX-License-Identifier: GPL-2.0

//! The layouts of PDU headers (§3.6.2).

use crate::{
    capsule::{Cqe, Sqe},
    wire::{wire_struct, U16, U32},
};

/// Continues a CRC-32C over more bytes. Neither the argument nor the result is inverted.
pub type Crc32c = fn(u32, &[u8]) -> u32;

/// The length of a header or data digest.
pub const DIGEST_LEN: usize = 4;

/// What ICReq and ICResp have agreed on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Parameters {
    /// Whether headers have a digest.
    pub header_digest: bool,
    /// Whether data has a digest.
    pub data_digest: bool,
    /// Data for the host starts at a multiple of `hpda + 1` dwords; 31 at most.
    pub hpda: u8,
}

pub(super) mod kind {
    pub(in crate::tcp) const IC_REQ: u8 = 0x00;
    pub(in crate::tcp) const IC_RESP: u8 = 0x01;
    pub(in crate::tcp) const H2C_TERM_REQ: u8 = 0x02;
    pub(in crate::tcp) const C2H_TERM_REQ: u8 = 0x03;
    pub(in crate::tcp) const CAPSULE_CMD: u8 = 0x04;
    pub(in crate::tcp) const CAPSULE_RESP: u8 = 0x05;
    pub(in crate::tcp) const H2C_DATA: u8 = 0x06;
    pub(in crate::tcp) const C2H_DATA: u8 = 0x07;
    pub(in crate::tcp) const R2T: u8 = 0x09;
}

pub(super) const HDGSTF: u8 = 1 << 0;
pub(super) const DDGSTF: u8 = 1 << 1;
pub(super) const LAST_PDU: u8 = 1 << 2;
pub(super) const SUCCESS: u8 = 1 << 3;
pub(super) const KDCONN: u8 = 1 << 7;

/// Offsets in a header, for blaming a field.
pub(super) mod field {
    pub(in crate::tcp) const TYPE: u8 = 0;
    pub(in crate::tcp) const FLAGS: u8 = 1;
    pub(in crate::tcp) const HLEN: u8 = 2;
    pub(in crate::tcp) const PDO: u8 = 3;
    pub(in crate::tcp) const PLEN: u8 = 4;
    pub(in crate::tcp) const PFV: u8 = 8;
    pub(in crate::tcp) const HPDA: u8 = 10;
    pub(in crate::tcp) const CCCID: u8 = 8;
    pub(in crate::tcp) const TTAG: u8 = 10;
    pub(in crate::tcp) const DATAO: u8 = 12;
    pub(in crate::tcp) const DATAL: u8 = 16;
}

wire_struct! {
    /// The common header.
    pub(super) struct Common: 8 {
        pub(super) kind: u8,
        pub(super) flags: u8,
        pub(super) hlen: u8,
        pub(super) pdo: u8,
        pub(super) plen: U32,
    }
}

wire_struct! {
    /// ICReq and ICResp.
    pub(super) struct Initialize: 128 {
        pub(super) common: Common,
        pub(super) pfv: U16,
        /// HPDA or CPDA.
        pub(super) pda: u8,
        pub(super) dgst: u8,
        /// MAXR2T or MAXH2CDATA.
        pub(super) limit: U32,
        pub(super) reserved: [u8; 112],
    }
}

wire_struct! {
    pub(super) struct Terminate: 24 {
        pub(super) common: Common,
        pub(super) fes: U16,
        pub(super) fei: U32,
        pub(super) reserved: [u8; 10],
    }
}

wire_struct! {
    pub(super) struct CapsuleCmd: 72 {
        pub(super) common: Common,
        pub(super) sqe: Sqe,
    }
}

wire_struct! {
    pub(super) struct CapsuleResp: 24 {
        pub(super) common: Common,
        pub(super) cqe: Cqe,
    }
}

wire_struct! {
    /// H2CData, C2HData and R2T.
    pub(super) struct Data: 24 {
        pub(super) common: Common,
        pub(super) cccid: U16,
        pub(super) ttag: U16,
        pub(super) offset: U32,
        pub(super) length: U32,
        pub(super) reserved: U32,
    }
}

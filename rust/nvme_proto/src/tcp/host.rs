// SPDX-License-Identifier: GPL-2.0

//! A host's side of an admin queue whose commands carry their data in the capsule. A central
//! discovery controller takes it to pull a target's log.

use super::{
    frame::{self, Framer, Layout},
    pdu::{self, field, kind, LAST_PDU, SUCCESS},
    Crc32c, Fatal,
};
use crate::{
    capsule::{Cqe, Sqe},
    wire::{FromBytes, IntoBytes},
};

/// What a controller has sent.
#[allow(missing_docs)]
pub enum Received<'a> {
    Response(Cqe),
    Data {
        cid: u16,
        offset: u32,
        /// `None` if their digest is wrong.
        bytes: Option<&'a [u8]>,
        /// Whether it stands for the response too.
        completes: bool,
    },
    /// C2HTermReq, with its fatal error status.
    Terminated(u16),
}

/// Returns ICReq.
pub fn initialize() -> [u8; 128] {
    frame::initialize(0)
}

/// Reads ICResp.
pub fn initialized(crc32c: Crc32c, pdu: &[u8]) -> Result<Framer, Fatal> {
    Framer::agreed_in(crc32c, kind::IC_RESP, pdu)
}

/// Returns the fatal error status, if `pdu` is C2HTermReq.
pub fn termination(pdu: &[u8]) -> Option<u16> {
    let (header, _) = pdu::Terminate::ref_from_prefix(pdu).ok()?;
    (header.common.kind == kind::C2H_TERM_REQ).then_some(header.fes.get())
}

/// Appends a command capsule.
pub fn capsule(framer: &Framer, sqe: &Sqe, data: &[u8], out: &mut impl Extend<u8>) {
    framer.emit(
        (kind::CAPSULE_CMD, sqe.as_bytes()),
        data,
        Layout::Aligned,
        out,
    );
}

/// Reads a whole PDU that has followed ICResp.
pub fn receive<'a>(framer: &Framer, pdu: &'a [u8]) -> Result<Received<'a>, Fatal> {
    let too_long = Fatal::InvalidField(field::PLEN);
    match pdu.first() {
        Some(&kind::C2H_TERM_REQ) => termination(pdu).map(Received::Terminated).ok_or(too_long),
        Some(&kind::CAPSULE_RESP) => match framer.header::<pdu::CapsuleResp>(pdu)? {
            (header, []) => Ok(Received::Response(header.cqe)),
            _ => Err(too_long),
        },
        Some(&kind::C2H_DATA) => {
            let (header, after) = framer.header::<pdu::Data>(pdu)?;
            let rest = pdu
                .get(header.common.pdo.into()..)
                .filter(|r| r.len() <= after.len());
            let rest = rest.ok_or(Fatal::InvalidField(field::PDO))?;
            let (flags, len) = (header.common.flags, header.length.get() as usize);
            if flags & (SUCCESS | LAST_PDU) == SUCCESS {
                return Err(Fatal::InvalidField(field::FLAGS));
            }
            match framer.data(flags, rest, len)? {
                (bytes, []) if len != 0 => Ok(Received::Data {
                    cid: header.cccid.get(),
                    offset: header.offset.get(),
                    bytes,
                    completes: flags & SUCCESS != 0,
                }),
                _ => Err(Fatal::InvalidField(field::DATAL)),
            }
        }
        _ => Err(Fatal::InvalidField(field::TYPE)),
    }
}

// SPDX-License-Identifier: GPL-2.0

//! PDUs that are held whole, as a program in user space can afford to.

use super::{
    pdu::{field, kind, Common, Initialize, DDGSTF, HDGSTF},
    Crc32c, Fatal, Parameters, DIGEST_LEN,
};
use crate::wire::{FromBytes, IntoBytes};

/// How much of a PDU tells its length.
pub const COMMON_LEN: usize = size_of::<Common>();

/// Returns the length that the PDU which starts with `header` claims.
pub fn pdu_len(header: &[u8; COMMON_LEN]) -> usize {
    let common: Common = zerocopy::transmute!(*header);
    common.plen.get() as usize
}

/// Returns an ICReq that asks for both digests.
pub(super) fn initialize(flags: u8) -> [u8; 128] {
    zerocopy::transmute!(Initialize {
        common: Common {
            kind: kind::IC_REQ,
            flags,
            hlen: 128,
            pdo: 0,
            plen: 128.into(),
        },
        pfv: 0.into(),
        pda: 0,
        dgst: HDGSTF | DDGSTF,
        limit: 0.into(),
        reserved: [0; 112],
    })
}

/// Adds and checks the digests that a connection has agreed on.
#[derive(Clone, Copy)]
pub struct Framer {
    crc32c: Crc32c,
    /// Its `hpda` is the alignment that the peer has asked for.
    pub parameters: Parameters,
}

/// Where the data of a PDU is, and how long the PDU is.
#[derive(Clone, Copy)]
pub(super) enum Layout {
    /// As the peer has asked, and PDO says.
    Aligned,
    /// The data follows the header at once. Zeroes fill the PDU up to this length.
    Packed(usize),
}

impl Framer {
    /// Reads ICReq or ICResp, whichever `expected` is.
    pub(super) fn agreed_in(crc32c: Crc32c, expected: u8, pdu: &[u8]) -> Result<Self, Fatal> {
        let pdu = Initialize::ref_from_bytes(pdu).map_err(|_| Fatal::InvalidField(field::PLEN))?;
        match (pdu.common.kind, pdu.common.hlen, pdu.pfv.get(), pdu.pda) {
            (kind, ..) if kind != expected => Err(Fatal::InvalidField(field::TYPE)),
            (_, 128, 0, hpda @ ..=31) => Ok(Self {
                crc32c,
                parameters: Parameters {
                    header_digest: pdu.dgst & HDGSTF != 0,
                    data_digest: pdu.dgst & DDGSTF != 0,
                    hpda,
                },
            }),
            (_, 128, 0, _) => Err(Fatal::InvalidField(field::HPDA)),
            (_, 128, ..) => Err(Fatal::Unsupported(field::PFV)),
            _ => Err(Fatal::InvalidField(field::HLEN)),
        }
    }

    fn digest(&self, parts: &[&[u8]]) -> [u8; DIGEST_LEN] {
        (!parts.iter().copied().fold(!0, self.crc32c)).to_le_bytes()
    }

    /// Returns the flags for the digests of a PDU, and their lengths.
    pub(super) fn digests(&self, has_data: bool) -> (u8, usize, usize) {
        let each = |on, flag| if on { (flag, DIGEST_LEN) } else { (0, 0) };
        let header = each(self.parameters.header_digest, HDGSTF);
        let data = each(self.parameters.data_digest && has_data, DDGSTF);
        (header.0 | data.0, header.1, data.1)
    }

    /// Appends a PDU. `specific` is its header after the common part.
    pub(super) fn emit(
        &self,
        (kind, specific): (u8, &[u8]),
        data: &[u8],
        layout: Layout,
        out: &mut impl Extend<u8>,
    ) {
        let (flags, hdgst, ddgst) = self.digests(!data.is_empty());
        let hlen = COMMON_LEN.saturating_add(specific.len());
        let header_end = hlen.saturating_add(hdgst);
        let alignment = usize::from(self.parameters.hpda).saturating_add(1) << 2;
        let (pdo, least) = match layout {
            Layout::Aligned if data.is_empty() => (0, 0),
            Layout::Aligned => (header_end.next_multiple_of(alignment), 0),
            Layout::Packed(least) => (0, least),
        };
        let end = pdo
            .max(header_end)
            .saturating_add(data.len())
            .saturating_add(ddgst);
        let common = Common {
            kind,
            flags,
            hlen: hlen as u8,
            pdo: pdo as u8,
            plen: (end.max(least) as u32).into(),
        };
        let zeroes = |len| core::iter::repeat_n(0, len);
        out.extend(common.as_bytes().iter().chain(specific).copied());
        out.extend(
            self.digest(&[common.as_bytes(), specific])
                .into_iter()
                .take(hdgst),
        );
        out.extend(zeroes(pdo.saturating_sub(header_end)).chain(data.iter().copied()));
        out.extend(self.digest(&[data]).into_iter().take(ddgst));
        out.extend(zeroes(least.saturating_sub(end)));
    }

    /// Returns the header of `pdu` if it is an intact `H`, and what follows its digest.
    pub(super) fn header<'a, H: FromBytes>(&self, pdu: &'a [u8]) -> Result<(H, &'a [u8]), Fatal> {
        let too_short = Fatal::InvalidField(field::PLEN);
        let (common, _) = Common::ref_from_prefix(pdu).map_err(|_| too_short)?;
        let (flag, hdgst, _) = self.digests(false);
        if usize::from(common.hlen) != size_of::<H>() {
            return Err(Fatal::InvalidField(field::HLEN));
        }
        if common.flags & HDGSTF != flag {
            return Err(Fatal::InvalidField(field::FLAGS));
        }
        let (header, rest) = pdu.split_at_checked(size_of::<H>()).ok_or(too_short)?;
        let (digest, rest) = rest.split_at_checked(hdgst).ok_or(too_short)?;
        match digest.first_chunk() {
            Some(&digest) if digest != self.digest(&[header]) => {
                Err(Fatal::HeaderDigest(u32::from_le_bytes(digest)))
            }
            _ => Ok((H::read_from_bytes(header).map_err(|_| too_short)?, rest)),
        }
    }

    /// Returns the `len` bytes of data that start `rest`, unless their digest is wrong, and what
    /// follows. `flags` are those of their PDU.
    pub(super) fn data<'a>(
        &self,
        flags: u8,
        rest: &'a [u8],
        len: usize,
    ) -> Result<(Option<&'a [u8]>, &'a [u8]), Fatal> {
        let (expected, _, ddgst) = self.digests(len != 0);
        if len != 0 && (flags ^ expected) & DDGSTF != 0 {
            return Err(Fatal::InvalidField(field::FLAGS));
        }
        let too_short = Fatal::InvalidField(field::PLEN);
        let (data, rest) = rest.split_at_checked(len).ok_or(too_short)?;
        let (digest, rest) = rest.split_at_checked(ddgst).ok_or(too_short)?;
        let is_intact = digest.is_empty() || digest == self.digest(&[data]);
        Ok((is_intact.then_some(data), rest))
    }
}

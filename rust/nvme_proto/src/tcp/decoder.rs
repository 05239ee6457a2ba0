// SPDX-License-Identifier: GPL-2.0

//! Turning the host's byte stream into checked PDUs, wherever it is split.

use super::{
    pdu::{self, field, kind, CapsuleCmd, Common, Crc32c, Parameters, DIGEST_LEN},
    DataHeader, Fatal, ADMIN_IN_CAPSULE_LEN,
};
use crate::{capsule::Sqe, wire::FromBytes};

const COMMON_LEN: usize = size_of::<Common>();
const CAPSULE_LEN: usize = size_of::<CapsuleCmd>();
const LONGEST_HEADER: usize = size_of::<pdu::Initialize>();

/// Bytes that have arrived.
pub trait Source {
    /// Moves bytes to `out` until either ends, and returns their number.
    fn read(&mut self, out: &mut [u8]) -> usize;
}

/// How much data a PDU may carry.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// In a command capsule.
    pub in_capsule: u32,
    /// In H2CData (MAXH2CDATA).
    pub h2c_data: u32,
}

/// What the stream holds next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// ICReq. From here on the decoder expects what it asks for.
    Initialize(Parameters),
    /// A command, which [`Decoder::sqe`] returns, followed by this many bytes of data.
    Capsule(u32),
    /// H2CData, followed by its data.
    Data(DataHeader),
    /// Data of the current PDU, for [`Decoder::read_data`] to fetch.
    DataWaiting,
    /// The end of a PDU that had data.
    DataEnd {
        /// Whether its digest, if it has one, was right.
        intact: bool,
    },
    /// H2CTermReq.
    Terminate,
}

#[derive(Clone, Copy)]
enum Stage {
    Common,
    /// The rest of a header of this length, with its digest.
    Header(usize),
    Padding {
        len: usize,
        data: u32,
    },
    Data(u32),
    Digest,
}

/// The receiving half of a connection. After an error it must not be used for more PDUs.
pub struct Decoder {
    crc32c: Crc32c,
    parameters: Option<Parameters>,
    stage: Stage,
    header: [u8; LONGEST_HEADER],
    header_len: usize,
    digest: [u8; DIGEST_LEN],
    digest_len: usize,
    data_crc: u32,
}

impl Decoder {
    /// Expects ICReq.
    pub fn new(crc32c: Crc32c) -> Self {
        Self {
            crc32c,
            parameters: None,
            stage: Stage::Common,
            header: [0; LONGEST_HEADER],
            header_len: 0,
            digest: [0; DIGEST_LEN],
            digest_len: 0,
            data_crc: 0,
        }
    }

    /// Tells whether it has no part of a PDU.
    pub fn is_between_pdus(&self) -> bool {
        matches!(self.stage, Stage::Common) && !(1..COMMON_LEN).contains(&self.header_len)
    }

    /// Reads up to the next event. `None` means that `source` is exhausted.
    #[inline]
    pub fn next(
        &mut self,
        source: &mut impl Source,
        limits: Limits,
    ) -> Result<Option<Event>, Fatal> {
        loop {
            match self.stage {
                Stage::Common => {
                    if self.header_len > COMMON_LEN || self.header_len == 0 {
                        self.fill_span::<0, COMMON_LEN>(source);
                    } else {
                        self.fill_header(source, COMMON_LEN);
                    }
                    if self.header_len < COMMON_LEN {
                        return Ok(None);
                    }
                    let common = self.view::<Common>()?;
                    if common.kind == kind::H2C_TERM_REQ {
                        return Ok(Some(Event::Terminate));
                    }
                    match self.check_common(common) {
                        Ok(len) => self.stage = Stage::Header(len),
                        Err(fatal) => {
                            // The report echoes the header, as far as it has arrived.
                            self.fill_header(source, self.claimed_header_len());
                            return Err(fatal);
                        }
                    }
                }
                Stage::Header(len) => {
                    if self.header_len == COMMON_LEN && len >= CAPSULE_LEN {
                        self.fill_span::<COMMON_LEN, CAPSULE_LEN>(source);
                    }
                    if self.header_len < len && !self.fill_header(source, len) {
                        return Ok(None);
                    }
                    return self.check_header(limits).map(Some);
                }
                Stage::Padding { len: 0, data } => self.stage = Stage::Data(data),
                Stage::Padding { len, data } => match discard(source, len) {
                    0 => return Ok(None),
                    skipped => {
                        let len = len.saturating_sub(skipped);
                        self.stage = Stage::Padding { len, data };
                    }
                },
                Stage::Data(0) if self.digests().data_digest => self.stage = Stage::Digest,
                Stage::Data(0) => return Ok(Some(self.end_data(true))),
                Stage::Data(_) => return Ok(Some(Event::DataWaiting)),
                Stage::Digest => {
                    if !fill(source, &mut self.digest, &mut self.digest_len, DIGEST_LEN) {
                        return Ok(None);
                    }
                    let intact = u32::from_le_bytes(self.digest) == !self.data_crc;
                    return Ok(Some(self.end_data(intact)));
                }
            }
        }
    }

    /// Moves data of the current PDU to `out`, and returns the number of bytes.
    #[inline]
    pub fn read_data(&mut self, source: &mut impl Source, out: &mut [u8]) -> usize {
        let wanted = out.len().min(self.data_left());
        let len = source.read(out.get_mut(..wanted).unwrap_or_default());
        self.pass_data(out.get(..len).unwrap_or_default());
        len
    }

    /// Returns how many bytes of the current PDU's data are to come.
    #[inline]
    pub fn data_left(&self) -> usize {
        match self.stage {
            Stage::Data(left) => left as usize,
            _ => 0,
        }
    }

    /// Counts data of the current PDU that the caller has taken from the source by itself.
    #[inline]
    pub fn pass_data(&mut self, data: &[u8]) {
        if let Stage::Data(left) = &mut self.stage {
            *left = left.saturating_sub(data.len() as u32);
            if self.digests().data_digest {
                self.data_crc = (self.crc32c)(self.data_crc, data);
            }
        }
    }

    /// Returns the command of the last [`Event::Capsule`].
    #[inline]
    pub fn sqe(&self) -> Result<&Sqe, Fatal> {
        self.view::<CapsuleCmd>().map(|pdu| &pdu.sqe)
    }

    /// Returns the last header without its digest, for C2HTermReq.
    pub fn header(&self) -> &[u8] {
        let len = self.header_len.min(self.claimed_header_len());
        self.header.get(..len).unwrap_or_default()
    }

    fn claimed_header_len(&self) -> usize {
        let hlen = self.view::<Common>().map_or(0, |common| common.hlen);
        usize::from(hlen).clamp(COMMON_LEN, LONGEST_HEADER)
    }

    #[inline]
    fn digests(&self) -> Parameters {
        self.parameters.unwrap_or_default()
    }

    #[inline]
    fn view<T: FromBytes + zerocopy::KnownLayout + zerocopy::Immutable>(
        &self,
    ) -> Result<&T, Fatal> {
        // The buffer holds the longest header, so this does not fail.
        let view = T::ref_from_prefix(&self.header).map(|(view, _)| view);
        view.map_err(|_| Fatal::InvalidField(field::HLEN))
    }

    #[inline]
    fn fill_header(&mut self, source: &mut impl Source, len: usize) -> bool {
        fill(source, &mut self.header, &mut self.header_len, len)
    }

    /// Reads a part of the header whose length is constant, which takes no call to `memcpy`.
    #[inline]
    fn fill_span<const START: usize, const END: usize>(&mut self, source: &mut impl Source) {
        let span = self.header.get_mut(START..END).unwrap_or_default();
        self.header_len = START.wrapping_add(source.read(span));
    }

    #[inline]
    fn end_data(&mut self, intact: bool) -> Event {
        self.stage = Stage::Common;
        Event::DataEnd { intact }
    }

    /// Checks what must be right to find the header's digest, and returns where that ends.
    #[inline]
    fn check_common(&self, common: &Common) -> Result<usize, Fatal> {
        let hlen = match (common.kind, self.parameters) {
            (kind::CAPSULE_CMD, Some(_)) => CAPSULE_LEN,
            (kind::H2C_DATA, Some(_)) => size_of::<pdu::Data>(),
            (kind::IC_REQ, None) => return check_initialize_common(common),
            (kind::IC_REQ | kind::CAPSULE_CMD | kind::H2C_DATA, _) => return Err(Fatal::Sequence),
            _ => return Err(Fatal::InvalidField(field::TYPE)),
        };
        let has_digest = self.digests().header_digest;
        if (common.flags & pdu::HDGSTF != 0) != has_digest {
            return Err(Fatal::InvalidField(field::FLAGS));
        }
        if usize::from(common.hlen) != hlen {
            return Err(Fatal::InvalidField(field::HLEN));
        }
        Ok(hlen.saturating_add(if has_digest { DIGEST_LEN } else { 0 }))
    }

    #[inline]
    fn check_header(&mut self, limits: Limits) -> Result<Event, Fatal> {
        let common = *self.view::<Common>()?;
        self.stage = Stage::Common;
        if common.kind == kind::IC_REQ {
            let parameters = check_initialize(self.view()?)?;
            self.parameters = Some(parameters);
            return Ok(Event::Initialize(parameters));
        }
        if self.digests().header_digest {
            self.check_header_digest()?;
        }
        let data = self.check_lengths(&common)?;
        let event = if common.kind == kind::CAPSULE_CMD {
            // A Fabrics command has the admin queue's allowance on every queue (§3.3.1).
            let is_fabrics = || self.sqe().is_ok_and(|sqe| sqe.fctype().is_some());
            if data > limits.in_capsule && !(data <= ADMIN_IN_CAPSULE_LEN && is_fabrics()) {
                return Err(Fatal::InvalidField(field::PLEN));
            }
            Event::Capsule(data)
        } else {
            Event::Data(check_data(self.view()?, data, limits)?)
        };
        if data != 0 {
            let len = usize::from(common.pdo).saturating_sub(self.header_len);
            self.stage = Stage::Padding { len, data };
            (self.data_crc, self.digest_len) = (!0, 0);
        }
        Ok(event)
    }

    fn check_header_digest(&self) -> Result<(), Fatal> {
        let with_digest = self.header.get(..self.header_len).unwrap_or_default();
        let (header, digest) = with_digest
            .split_last_chunk()
            .unwrap_or((&[], &[0; DIGEST_LEN]));
        match u32::from_le_bytes(*digest) {
            digest if digest == !(self.crc32c)(!0, header) => Ok(()),
            digest => Err(Fatal::HeaderDigest(digest)),
        }
    }

    /// Returns the length of the PDU's data.
    #[inline]
    fn check_lengths(&self, common: &Common) -> Result<u32, Fatal> {
        let (header, pdo, plen) = (
            self.header_len as u32,
            u32::from(common.pdo),
            common.plen.get(),
        );
        let has_data = plen > header;
        let (flagged, agreed) = (common.flags & pdu::DDGSTF != 0, self.digests().data_digest);
        if (flagged && !agreed) || (agreed && has_data && !flagged) {
            return Err(Fatal::InvalidField(field::FLAGS));
        }
        if (has_data || pdo != 0) && (pdo < header || pdo & 3 != 0 || pdo > plen.max(header)) {
            return Err(Fatal::InvalidField(field::PDO));
        }
        if plen == header {
            return Ok(0);
        }
        let overhead = pdo.saturating_add(if agreed { DIGEST_LEN as u32 } else { 0 });
        let data = plen
            .checked_sub(overhead)
            .filter(|&data| has_data && data != 0);
        data.ok_or(Fatal::InvalidField(field::PLEN))
    }
}

/// Reads until `buffer` has `filled` up to `len`, and tells whether it has.
#[inline]
fn fill(source: &mut impl Source, buffer: &mut [u8], filled: &mut usize, len: usize) -> bool {
    if let Some(missing) = buffer.get_mut(*filled..len) {
        *filled = filled.saturating_add(source.read(missing));
    }
    *filled >= len
}

fn discard(source: &mut impl Source, len: usize) -> usize {
    let mut sink = [0; 32];
    let len = len.min(sink.len());
    source.read(sink.get_mut(..len).unwrap_or_default())
}

fn check_initialize_common(common: &Common) -> Result<usize, Fatal> {
    if common.flags & pdu::KDCONN != 0 {
        // Only a central discovery controller takes kickstart connections.
        Err(Fatal::Unsupported(field::FLAGS))
    } else if usize::from(common.hlen) != LONGEST_HEADER {
        Err(Fatal::InvalidField(field::HLEN))
    } else if common.plen.get() as usize != LONGEST_HEADER {
        Err(Fatal::InvalidField(field::PLEN))
    } else {
        Ok(LONGEST_HEADER)
    }
}

fn check_initialize(request: &pdu::Initialize) -> Result<Parameters, Fatal> {
    if request.pfv.get() != 0 {
        return Err(Fatal::Unsupported(field::PFV));
    }
    if request.pda > 31 {
        return Err(Fatal::InvalidField(field::HPDA));
    }
    Ok(Parameters {
        header_digest: request.dgst & pdu::HDGSTF != 0,
        data_digest: request.dgst & pdu::DDGSTF != 0,
        hpda: request.pda,
    })
}

fn check_data(pdu: &pdu::Data, data: u32, limits: Limits) -> Result<DataHeader, Fatal> {
    let len = pdu.length.get();
    if len > limits.h2c_data {
        return Err(Fatal::LimitExceeded);
    }
    if len != data || len == 0 || len & 3 != 0 {
        return Err(Fatal::InvalidField(field::DATAL));
    }
    Ok(DataHeader {
        cccid: pdu.cccid.get(),
        ttag: pdu.ttag.get(),
        offset: pdu.offset.get(),
        len,
        last: pdu.common.flags & pdu::LAST_PDU != 0,
    })
}

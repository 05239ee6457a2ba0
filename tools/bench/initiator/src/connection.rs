// SPDX-License-Identifier: GPL-2.0

//! The PDUs of one NVMe/TCP connection (NVMe/TCP 1.1 §3.6.2).

use crate::command::{le16, le32, Command, Completion};
use crate::stream::Stream;
use anyhow::{bail, ensure, Context, Result};
use crc32c::crc32c;
use std::io::{BufReader, Read, Write};

const ICREQ: u8 = 0x00;
const ICRESP: u8 = 0x01;
const C2H_TERM_REQ: u8 = 0x03;
const CAPSULE_CMD: u8 = 0x04;
const CAPSULE_RESP: u8 = 0x05;
const H2C_DATA: u8 = 0x06;
const C2H_DATA: u8 = 0x07;
const R2T: u8 = 0x09;

const FLAG_HDGST: u8 = 1 << 0;
const FLAG_DDGST: u8 = 1 << 1;
const FLAG_LAST_PDU: u8 = 1 << 2;

const COMMON_HEADER_LEN: usize = 8;
/// The HLEN of every PDU that a controller sends after ICResp.
const C2H_HEADER_LEN: usize = 24;
const IC_LEN: usize = 128;
const DIGEST_LEN: usize = 4;

const RECEIVE_BUFFER_LEN: usize = 256 << 10;

#[derive(Clone, Copy, Default)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

/// The part of a command's data that a C2HData PDU carries or an R2T asks for.
#[derive(Clone, Copy)]
pub struct Extent {
    pub cid: u16,
    pub offset: usize,
    pub len: usize,
}

pub enum Pdu {
    Response(Completion),
    /// The bytes are in [`Connection::data`].
    Data(Extent),
    ReadyToTransfer(Extent, u16),
}

pub struct Connection<S = Box<dyn Stream>> {
    stream: BufReader<S>,
    digests: Digests,
    data_alignment: usize,
    max_h2c_data: usize,
    outgoing: Vec<u8>,
    incoming: Vec<u8>,
    /// What has been held back, while it is corked.
    corked: Option<Vec<u8>>,
}

impl<S: Read + Write> Connection<S> {
    pub fn initialize(mut stream: S, digests: Digests) -> Result<Self> {
        let dgst = u8::from(digests.header) | (u8::from(digests.data) << 1);
        let mut pdu = [0; IC_LEN];
        pdu[..5].copy_from_slice(&[ICREQ, 0, IC_LEN as u8, 0, IC_LEN as u8]);
        pdu[11] = dgst;
        stream.write_all(&pdu)?;
        stream.read_exact(&mut pdu).context("reading ICResp")?;
        ensure!(pdu[0] == ICRESP, "ICReq answered by PDU type {}", pdu[0]);
        ensure!(pdu[11] == dgst, "the target chose other digests");
        let max_h2c_data = le32(&pdu, 12) as usize;
        ensure!(max_h2c_data >= 4096, "MAXH2CDATA is {max_h2c_data}");
        Ok(Self {
            stream: BufReader::with_capacity(RECEIVE_BUFFER_LEN, stream),
            digests,
            data_alignment: (usize::from(pdu[10]) + 1) * 4,
            max_h2c_data,
            outgoing: Vec::new(),
            incoming: Vec::new(),
            corked: None,
        })
    }

    pub fn cork(&mut self) {
        self.corked = Some(Vec::new());
    }

    /// Sends all PDUs since [`Self::cork`] with one system call.
    pub fn uncork(&mut self) -> Result<()> {
        let pdus = self.corked.take().unwrap_or_default();
        self.stream.get_mut().write_all(&pdus).context("sending")
    }

    pub fn send_capsule(&mut self, command: Command, data: &[u8]) -> Result<()> {
        self.send(CAPSULE_CMD, 0, &command.0, data)
    }

    /// Answers an R2T with its part of `data`, the command's whole buffer.
    pub fn send_data(&mut self, wanted: Extent, ttag: u16, data: &[u8]) -> Result<()> {
        let end = wanted.offset + wanted.len;
        let mut offset = wanted.offset;
        for chunk in data[offset..end].chunks(self.max_h2c_data) {
            let mut header = [0; 16];
            header[0..2].copy_from_slice(&wanted.cid.to_le_bytes());
            header[2..4].copy_from_slice(&ttag.to_le_bytes());
            header[4..8].copy_from_slice(&(offset as u32).to_le_bytes());
            header[8..12].copy_from_slice(&(chunk.len() as u32).to_le_bytes());
            offset += chunk.len();
            let flags = if offset == end { FLAG_LAST_PDU } else { 0 };
            self.send(H2C_DATA, flags, &header, chunk)?;
        }
        Ok(())
    }

    /// Sends one PDU with one system call.
    fn send(&mut self, pdu_type: u8, mut flags: u8, specific: &[u8], data: &[u8]) -> Result<()> {
        let hlen = COMMON_HEADER_LEN + specific.len();
        let (mut pdo, mut plen) = (0, hlen);
        if self.digests.header {
            flags |= FLAG_HDGST;
            plen += DIGEST_LEN;
        }
        if !data.is_empty() {
            pdo = plen.next_multiple_of(self.data_alignment);
            plen = pdo + data.len();
            if self.digests.data {
                flags |= FLAG_DDGST;
                plen += DIGEST_LEN;
            }
        }

        let pdu = &mut self.outgoing;
        pdu.clear();
        pdu.extend([pdu_type, flags, hlen as u8, pdo as u8]);
        pdu.extend((plen as u32).to_le_bytes());
        pdu.extend(specific);
        if flags & FLAG_HDGST != 0 {
            pdu.extend(crc32c(pdu).to_le_bytes());
        }
        if !data.is_empty() {
            pdu.resize(pdo, 0);
            pdu.extend(data);
        }
        if flags & FLAG_DDGST != 0 {
            pdu.extend(crc32c(data).to_le_bytes());
        }
        match &mut self.corked {
            Some(held) => held.write_all(pdu),
            None => self.stream.get_mut().write_all(pdu),
        }
        .context("sending")
    }

    /// Reads one PDU, which may carry up to `max_data` bytes, and checks its digests.
    pub fn receive(&mut self, max_data: usize) -> Result<Pdu> {
        let mut header = [0; C2H_HEADER_LEN];
        self.stream.read_exact(&mut header).context("receiving")?;
        let (pdu_type, hlen) = (header[0], usize::from(header[2]));
        if pdu_type == C2H_TERM_REQ {
            let (fes, fei) = (le16(&header, 8), le32(&header, 10));
            bail!("the target ended the connection: FES {fes:#x}, FEI {fei:#x}");
        }
        ensure!(hlen == C2H_HEADER_LEN, "HLEN {hlen} in type {pdu_type}");
        let mut len = hlen;
        if self.digests.header {
            ensure!(self.read_digest()? == crc32c(&header), "bad header digest");
            len += DIGEST_LEN;
        }

        let extent = Extent {
            cid: le16(&header, 8),
            offset: le32(&header, 12) as usize,
            len: le32(&header, 16) as usize,
        };
        let pdu = match pdu_type {
            CAPSULE_RESP => Pdu::Response(Completion::parse(&header[COMMON_HEADER_LEN..])),
            R2T => Pdu::ReadyToTransfer(extent, le16(&header, 10)),
            C2H_DATA => {
                ensure!(usize::from(header[3]) == len, "PDO is {}", header[3]);
                ensure!(extent.len <= max_data, "DATAL is {}", extent.len);
                len += self.read_data(extent.len)?;
                Pdu::Data(extent)
            }
            _ => bail!("unexpected PDU type {pdu_type}"),
        };
        let plen = le32(&header, 4) as usize;
        ensure!(plen == len, "PLEN is {plen} in a PDU of {len} bytes");
        Ok(pdu)
    }

    /// The data of the last C2HData PDU.
    pub fn data(&self) -> &[u8] {
        &self.incoming
    }

    /// Returns the number of bytes read, digest included.
    fn read_data(&mut self, len: usize) -> Result<usize> {
        self.incoming.resize(len, 0);
        self.stream.read_exact(&mut self.incoming)?;
        if !self.digests.data {
            return Ok(len);
        }
        let digest = self.read_digest()?;
        ensure!(digest == crc32c(&self.incoming), "bad data digest");
        Ok(len + DIGEST_LEN)
    }

    fn read_digest(&mut self) -> Result<u32> {
        let mut digest = [0; DIGEST_LEN];
        self.stream.read_exact(&mut digest)?;
        Ok(u32::from_le_bytes(digest))
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Answers `bench-initiator` with no storage behind it, to show what the TCP stack alone costs
//! with one copy each way. One receive takes in many PDUs and one send answers them all.
//!
//! It is no NVMe target: it checks nothing, and every command succeeds.

#![forbid(unsafe_code)]

use anyhow::{bail, ensure, Context, Result};
use std::io::{IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::{env, thread};

const ICREQ: u8 = 0x00;
const ICRESP: u8 = 0x01;
const CAPSULE_CMD: u8 = 0x04;
const CAPSULE_RESP: u8 = 0x05;
const H2C_DATA: u8 = 0x06;
const C2H_DATA: u8 = 0x07;
const R2T: u8 = 0x09;
const FLAG_LAST_PDU: u8 = 1 << 2;
const COMMON_HEADER_LEN: usize = 8;
const HEADER_LEN: usize = 24;

const OPCODE_WRITE: u8 = 0x01;
const OPCODE_READ: u8 = 0x02;
const OPCODE_IDENTIFY: u8 = 0x06;
const SGL_TRANSPORT: u8 = 0x5a;

const MAX_TRANSFER: usize = 1 << 20;
/// As on nvmet and rnvmet by default.
const IN_CAPSULE_LEN: u32 = 16 << 10;

static ZEROES: [u8; MAX_TRANSFER] = [0; MAX_TRANSFER];

/// Serves as Identify Controller and as Identify Namespace, whose fields in use do not overlap.
static IDENTIFY: [u8; 4096] = {
    let mut data = [0; 4096];
    data[2] = 0x80; // NSZE: 4 GiB
    data[130] = 9; // LBADS
    let ioccsz = ((64 + IN_CAPSULE_LEN) / 16).to_le_bytes();
    (data[1792], data[1793]) = (ioccsz[0], ioccsz[1]);
    data
};

/// The first 24 bytes of a PDU, and the rest.
type Answer = ([u8; HEADER_LEN], &'static [u8]);

fn le32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

fn pdu(start: [u8; 4], specific: [u32; 4], rest: &'static [u8]) -> Answer {
    let mut header = [0; HEADER_LEN];
    header[..4].copy_from_slice(&start);
    header[4..8].copy_from_slice(&((HEADER_LEN + rest.len()) as u32).to_le_bytes());
    for (field, value) in header[8..].chunks_exact_mut(4).zip(specific) {
        field.copy_from_slice(&value.to_le_bytes());
    }
    (header, rest)
}

/// A result of 1 does for both a controller ID and CSTS.RDY.
fn response(cid: u32) -> Answer {
    pdu([CAPSULE_RESP, 0, 24, 0], [1, 0, 0, cid], &[])
}

fn answer(received: &[u8], answers: &mut Vec<Answer>) -> Result<()> {
    let specific = &received[COMMON_HEADER_LEN..];
    match received[0] {
        ICREQ => {
            let fields = [0, MAX_TRANSFER as u32, 0, 0];
            answers.push(pdu([ICRESP, 0, 128, 0], fields, &ZEROES[HEADER_LEN..128]));
        }
        H2C_DATA => answers.push(response(le32(specific, 0) & 0xffff)),
        CAPSULE_CMD => {
            let (cid, len) = (le32(specific, 0) >> 16, le32(specific, 32));
            ensure!(len as usize <= MAX_TRANSFER, "the I/O is too large");
            let transfer = [cid, 0, len, 0];
            let data = |bytes| pdu([C2H_DATA, FLAG_LAST_PDU, 24, 24], transfer, bytes);
            match (specific[0], specific[39]) {
                (OPCODE_WRITE, SGL_TRANSPORT) => answers.push(pdu([R2T, 0, 24, 0], transfer, &[])),
                (OPCODE_READ, _) => answers.extend([data(&ZEROES[..len as usize]), response(cid)]),
                (OPCODE_IDENTIFY, _) => answers.extend([data(&IDENTIFY), response(cid)]),
                _ => answers.push(response(cid)),
            }
        }
        other => bail!("unexpected PDU type {other}"),
    }
    Ok(())
}

fn send(stream: &mut TcpStream, answers: &[Answer]) -> Result<()> {
    let parts = answers.iter().flat_map(|(header, rest)| [header, *rest]);
    let mut slices: Vec<_> = parts.filter(|p| !p.is_empty()).map(IoSlice::new).collect();
    let mut unsent = &mut slices[..];
    while !unsent.is_empty() {
        let sent = stream.write_vectored(unsent)?;
        IoSlice::advance_slices(&mut unsent, sent);
    }
    Ok(())
}

fn serve(mut stream: TcpStream) -> Result<()> {
    stream.set_nodelay(true)?;
    let mut buffer = vec![0; 16 * MAX_TRANSFER];
    let (mut start, mut end) = (0, 0);
    let mut answers = Vec::new();
    loop {
        match stream.read(&mut buffer[end..])? {
            0 => return Ok(()),
            received => end += received,
        }
        while end - start >= HEADER_LEN {
            let plen = le32(&buffer, start + 4) as usize;
            ensure!(plen >= HEADER_LEN, "PLEN is {plen}");
            if plen > end - start {
                break;
            }
            answer(&buffer[start..][..plen], &mut answers)?;
            start += plen;
        }
        // Seldom, so that moving a partial PDU does not amount to a second copy.
        if start == end || end == buffer.len() {
            buffer.copy_within(start..end, 0);
            (start, end) = (0, end - start);
        }
        send(&mut stream, &answers)?;
        answers.clear();
    }
}

fn main() -> Result<()> {
    let address = env::args().nth(1);
    let listener = TcpListener::bind(address.context("usage: bench-yardstick HOST:PORT")?)?;
    println!("listening");
    loop {
        let (stream, _) = listener.accept()?;
        thread::spawn(|| serve(stream).inspect_err(|error| eprintln!("bench-yardstick: {error}")));
    }
}

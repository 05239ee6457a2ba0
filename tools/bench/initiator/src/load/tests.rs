// SPDX-License-Identifier: GPL-2.0

//! A target that cheats must not get a figure.

use super::*;
use crate::connection::Digests;
use crc32c::crc32c;
use std::io::{self, Cursor};

const SIZE: usize = 512;

/// Plays back what a target sent, whatever is written to it.
struct Recording(Cursor<Vec<u8>>);

impl Read for Recording {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Recording {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        Ok(buffer.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn with_digest(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32c(&bytes).to_le_bytes());
    bytes
}

fn response(cid: u8, status: u8) -> Vec<u8> {
    let mut header = vec![0x05, 0x01, 24, 0, 28];
    header.resize(20, 0);
    header.extend([cid, 0, status << 1, 0]);
    with_digest(header)
}

fn data(offset: u32, len: u32) -> Vec<u8> {
    let mut header = vec![0x07, 0x03, 24, 28];
    for field in [28 + len + 4, 0, offset, len, 0] {
        header.extend(field.to_le_bytes());
    }
    [with_digest(header), with_digest(vec![7; len as usize])].concat()
}

fn flipped(mut pdu: Vec<u8>, at: usize) -> Vec<u8> {
    pdu[at] ^= 1;
    pdu
}

/// Runs one read against a target that answers with `pdus`.
fn read_once(pdus: &[Vec<u8>]) -> Result<Vec<Duration>> {
    let mut wire = vec![0x01, 0, 128, 0, 128, 0, 0, 0, 0, 0, 0, 0x03, 0, 0x10];
    wire.resize(128, 0);
    wire.extend(pdus.concat());
    let digests = Digests {
        header: true,
        data: true,
    };
    let connection = Connection::initialize(Recording(Cursor::new(wire)), digests)?;
    let workload = Workload {
        writes: 0,
        bursts: None,
        size: SIZE,
        depth: 1,
        namespaces: 1,
    };
    let namespace = Namespace {
        nsid: 1,
        blocks: 8,
        block_size: SIZE,
    };
    Queue::new(connection, workload, namespace, 0)?.run(Duration::ZERO)
}

#[test]
fn counts_a_read_that_arrives_in_pieces() {
    let latencies = read_once(&[data(0, 256), data(256, 256), response(0, 0)]).unwrap();
    assert_eq!(latencies.len(), 1);
}

#[test]
fn refuses_every_wrong_answer() {
    for (pdus, complaint) in [
        (vec![data(0, 512), response(0, 6)], "status 0x6"),
        (vec![data(0, 512), response(1, 0)], "idle command 1"),
        (vec![data(0, 256), response(0, 0)], "only 256 bytes"),
        (vec![data(0, 256), data(0, 256)], "out of order"),
        (vec![data(0, 256), data(256, 512)], "out of order or range"),
        (vec![flipped(data(0, 512), 20)], "bad header digest"),
        (vec![flipped(data(0, 512), 100)], "bad data digest"),
    ] {
        let error = read_once(&pdus).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error:?} lacks {complaint:?}");
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The NVMe/TCP stream: however it is split, the decoder finds the PDUs that are in it.

use crate::{
    input::{command, le, put, Input},
    parity,
};
use nvme_proto::{
    capsule::Sqe,
    tcp::{
        locate_data, Decoder, Encoder, Event, Fatal, Limits, Location, Parameters, Solicited,
        Source, ADMIN_IN_CAPSULE_LEN, MAX_HEADER_LEN,
    },
};
use std::collections::BTreeMap;
use zerocopy::IntoBytes;

/// A stream of which only the bytes before `arrived` can be read.
struct Wire<'a> {
    bytes: &'a [u8],
    read: usize,
    arrived: usize,
}

impl Source for Wire<'_> {
    fn read(&mut self, out: &mut [u8]) -> usize {
        let len = out.len().min(self.arrived - self.read);
        put(out, 0, &self.bytes[self.read..][..len]);
        self.read += len;
        len
    }
}

/// What a connection has made of its stream.
#[derive(Debug, Default, PartialEq)]
struct Outcome {
    events: Vec<Event>,
    fatal: Option<Fatal>,
    finished_transfers: usize,
}

#[derive(Default)]
struct Connection {
    parameters: Parameters,
    /// Where the current PDU starts, how much data it announced, and what has come of that.
    start: usize,
    announced: usize,
    data: Vec<u8>,
    /// By the tag, which is the command's identifier; with the length and what has been accepted.
    transfers: BTreeMap<u16, (Solicited, u32, u32)>,
    outcome: Outcome,
}

impl Connection {
    fn receive(mut self, bytes: &[u8], limits: Limits, segments: [usize; 4]) -> Outcome {
        let mut decoder = Decoder::new(parity);
        let mut wire = Wire {
            bytes,
            read: 0,
            arrived: 0,
        };
        let mut segments = segments.into_iter().cycle();
        loop {
            let starved = match decoder.next(&mut wire, limits) {
                Ok(None) => true,
                Ok(Some(Event::Terminate)) => return self.outcome,
                Ok(Some(Event::DataWaiting)) => {
                    let mut page = [0; 512];
                    let len = decoder.read_data(&mut wire, &mut page);
                    self.data.extend(&page[..len]);
                    len == 0
                }
                Ok(Some(event)) => {
                    self.judge(event, &decoder, &bytes[self.start..wire.read], limits);
                    false
                }
                Err(fatal) => {
                    let echoed = decoder.header();
                    assert!(bytes[self.start..].starts_with(echoed));
                    let report = Encoder::terminate(fatal, echoed.len());
                    assert_eq!(le(&report[4..8]) as usize, report.len() + echoed.len());
                    assert!(echoed.len() <= 128);
                    self.outcome.fatal = Some(fatal);
                    return self.outcome;
                }
            };
            if starved {
                assert_eq!(wire.read, wire.arrived, "stalled with bytes waiting");
                if wire.arrived == bytes.len() {
                    return self.outcome;
                }
                wire.arrived = bytes.len().min(wire.arrived + segments.next().unwrap());
            }
        }
    }

    /// Compares `event` with `pdu`, which is what has been read of the current PDU.
    fn judge(&mut self, event: Event, decoder: &Decoder, pdu: &[u8], limits: Limits) {
        let initialized = !self.outcome.events.is_empty();
        assert_eq!(matches!(event, Event::Initialize(_)), !initialized);
        self.outcome.events.push(event);
        if self.parameters.header_digest {
            let (header, rest) = pdu.split_at(pdu[2].into());
            assert_eq!(le(&rest[..4]), (!parity(!0, header)).into());
        }
        self.announced = match event {
            Event::Initialize(parameters) => {
                assert_eq!((pdu[0], pdu[10]), (0, parameters.hpda));
                self.parameters = parameters;
                0
            }
            Event::Capsule(len) => {
                let sqe = decoder.sqe().unwrap();
                assert_eq!((pdu[0], &pdu[8..72]), (4, sqe.as_bytes()));
                let allowance = sqe.fctype().map_or(0, |_| ADMIN_IN_CAPSULE_LEN);
                assert!(len <= limits.in_capsule.max(allowance));
                self.command(sqe, len);
                len as usize
            }
            Event::Data(header) => {
                assert_eq!((pdu[0], le(&pdu[16..20])), (6, header.len.into()));
                assert!((1..=limits.h2c_data).contains(&header.len));
                if let Some((transfer, len, done)) = self.transfers.get_mut(&header.ttag) {
                    if transfer.accept(&header).is_ok() {
                        assert_eq!((header.cccid, header.offset), (header.ttag, *done));
                        *done += header.len;
                        assert!(done <= len);
                        self.outcome.finished_transfers += usize::from(header.last);
                    }
                    assert_eq!(transfer.is_complete(), done == len);
                }
                header.len as usize
            }
            Event::DataEnd { intact } => {
                let (data, digest) = pdu[pdu[3].into()..].split_at(self.announced);
                assert_eq!(data, std::mem::take(&mut self.data));
                assert_eq!(digest.len(), 4 * usize::from(self.parameters.data_digest));
                let right = (!parity(!0, data)).to_le_bytes();
                assert_eq!(intact, digest.is_empty() || digest == right);
                0
            }
            _ => unreachable!(),
        };
        if self.announced == 0 {
            assert_eq!(pdu.len() as u64, le(&pdu[4..8]), "lost the framing");
            self.start += pdu.len();
        }
    }

    fn command(&mut self, sqe: &Sqe, in_capsule: u32) {
        let cid = sqe.cid.get();
        match locate_data(sqe, in_capsule) {
            Ok(Location::InCapsule(len)) => assert_eq!(len, in_capsule),
            Ok(Location::Host(len)) => {
                assert_eq!(in_capsule, 0);
                let transfer = (Solicited::new(cid, len), len, 0);
                self.transfers.insert(cid, transfer);
                self.answer(cid, len % (1 << 24));
            }
            Err(_) => {}
        }
    }

    /// A host finds the data of C2HData where the header says, behind nothing but zeroes.
    fn answer(&self, cid: u16, len: u32) {
        let encoder = Encoder::new(parity, self.parameters);
        let (header, padding) = encoder.data(cid, len, false);
        let digest = header.digest.iter().flatten();
        let header: Vec<u8> = header.bytes.iter().chain(digest).copied().collect();
        let pdo = usize::from(header[3]);
        assert_eq!(pdo, header.len() + padding.len());
        assert_eq!(pdo % (4 * (usize::from(self.parameters.hpda) + 1)), 0);
        assert!(pdo <= MAX_HEADER_LEN && padding.iter().all(|&byte| byte == 0));
        let digest = 4 * u64::from(self.parameters.data_digest);
        assert_eq!(le(&header[4..8]), pdo as u64 + u64::from(len) + digest);
        assert_eq!(le(&header[8..10]), cid.into());
    }
}

/// The input is two limits, four segment lengths and the stream. Deep: a transfer finished.
pub fn check(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let limits = Limits {
        in_capsule: input.pick(&[16384, 0, 64, u32::MAX]),
        h2c_data: input.pick(&[4096, 16, u32::MAX]),
    };
    let segments = input.array().map(|len| usize::from(len) + 1);
    let whole = Connection::default().receive(input.0, limits, [input.0.len(); 4]);
    let split = Connection::default().receive(input.0, limits, segments);
    assert_eq!(whole, split);
    whole.fatal.is_none() && whole.finished_transfers > 0
}

fn pdu(kind: u8, flags: u8, digests: u8, padding: usize, fields: &[u8], data: &[u8]) -> Vec<u8> {
    let digests = if data.is_empty() {
        digests & 1
    } else {
        digests
    };
    let hlen = 8 + fields.len();
    let header = hlen + 4 * usize::from(digests & 1);
    let pdo = if data.is_empty() { 0 } else { header + padding };
    let plen = header.max(pdo) + data.len() + 2 * usize::from(digests & 2);
    let mut pdu = vec![kind, flags | digests, hlen as u8, pdo as u8];
    pdu.extend((plen as u32).to_le_bytes());
    pdu.extend(fields);
    pdu.extend((!parity(!0, &pdu)).to_le_bytes());
    pdu.resize(header.max(pdo), 0);
    pdu.extend(data);
    pdu.extend((!parity(!0, data)).to_le_bytes());
    pdu.truncate(plen);
    pdu
}

/// Streams with every kind of PDU, for each choice of digests, with and without padding.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |digests: u8, padding: usize| {
        let mut request = [0; 120];
        put(&mut request, 2, &[padding as u8, digests]);
        let mut inline = command(1, 1, 24, &[]);
        inline[39] = 1;
        let capsule = |sqe: [u8; 64], data| pdu(4, 0, digests, padding, &sqe, data);
        let data = |flags, offset| {
            let fields = [0u32, offset, 16, 0];
            pdu(6, flags, digests, padding, fields.as_bytes(), &[7; 16])
        };
        [
            vec![0, 0, 0, 6, 70, 200],
            pdu(0, 0, 0, 0, &request, &[]),
            capsule(inline, &[5; 24]),
            capsule(command(0x7f, 4, 0, &[]), &[]),
            capsule(command(1, 1, 32, &[]), &[]),
            data(0, 0),
            data(4, 16),
            pdu(2, 0, 0, 0, &[0; 16], &[]),
        ]
        .concat()
    };
    (0..4).flat_map(|d| [seed(d, 0), seed(d, 12)]).collect()
}

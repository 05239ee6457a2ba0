// SPDX-License-Identifier: GPL-2.0

//! What a central discovery controller reads: kickstart, a target's PDUs and its challenge, and a
//! host's Discovery Information Management.

use crate::{
    input::{le, put, Input},
    parity,
};
use nvme_proto::{
    auth::host::Challenge,
    discovery::hosts::{HostEntry, Information},
    nqn::Nqn,
    tcp::{
        frame::Framer,
        host::{self, Received},
        kickstart::{self, Reasons, Record, Request, Response},
    },
};

fn framer(digests: u8) -> Framer {
    let mut request = kickstart::initialize();
    request[11] = digests;
    kickstart::accept(parity, &request).unwrap()
}

/// What is accepted is sent again the same, but for reserved bits and the fields that are ignored.
fn check_request(framer: &Framer, pdu: &[u8]) -> bool {
    let Ok(Some(request)) = Request::parse(framer, pdu) else {
        return false;
    };
    assert_eq!(
        [request.records.len() as u64, request.entries.into()],
        [le(&pdu[8..10]), le(&pdu[10..12])]
    );
    let mut again = Vec::new();
    request.emit(framer, &mut again);
    assert_eq!(again.get(16..), pdu.get(16..));
    for address in request
        .records
        .iter()
        .filter_map(|record| record.address().ok())
    {
        assert_ne!(address.port(), 0);
        assert_eq!(Record::new(address).address(), Ok(address));
    }
    true
}

fn check_response(framer: &Framer, pdu: &[u8]) -> bool {
    let Some(response) = Response::parse(framer, pdu) else {
        return false;
    };
    assert_eq!(response.verdict.is_ok(), pdu[8] & 3 == 1);
    let mut again = Vec::new();
    response.emit(framer, &mut again);
    assert_eq!(Response::parse(framer, &again), Some(response));
    true
}

fn check_received(framer: &Framer, pdu: &[u8]) -> bool {
    match host::receive(framer, pdu) {
        Ok(Received::Response(cqe)) => {
            assert_eq!((pdu[0], le(&pdu[20..22])), (5, cqe.cid.get().into()))
        }
        Ok(Received::Terminated(status)) => {
            assert_eq!((pdu[0], le(&pdu[8..10])), (3, status.into()))
        }
        Ok(Received::Data {
            bytes: Some(bytes), ..
        }) => {
            assert!(pdu[0] == 7 && pdu[3] >= 24);
            assert_eq!(bytes, &pdu[pdu[3].into()..][..le(&pdu[16..20]) as usize]);
        }
        _ => return false,
    }
    true
}

fn information(entries: &[HostEntry]) -> Vec<u8> {
    let mut data = vec![0; 1024];
    entries.iter().for_each(|entry| entry.emit(&mut data));
    let len = data.len() as u32;
    put(&mut data, 0, &len.to_le_bytes());
    put(
        &mut data,
        8,
        &[
            entries.len() as u8,
            0,
            0,
            0,
            0,
            0,
            0,
            0,
            2,
            0,
            1,
            0,
            0,
            0,
            0x5f,
        ],
    );
    data
}

/// Entries come back from the log as they went in.
fn check_information(data: &[u8]) -> bool {
    let Ok(parsed) = Information::parse(data) else {
        return false;
    };
    let mut entries = Vec::from_iter(parsed.entries());
    assert_eq!(entries.len() as u64, le(&data[8..16]));
    entries
        .iter_mut()
        .for_each(|entry| entry.id = entry.id.or(Some([0; 16])));
    let again = information(&entries);
    let lengths = entries
        .iter()
        .map(|entry| HostEntry::len_in_log(entry.label.as_bytes().len()));
    assert_eq!(again.len(), 1024 + lengths.sum::<usize>());
    assert_eq!(
        Vec::from_iter(Information::parse(&again).ok().unwrap().entries()),
        entries
    );
    true
}

fn check_challenge(message: &[u8]) -> bool {
    let Some(challenge) = Challenge::parse(message) else {
        return false;
    };
    let (name, mut transcript) = (Nqn::discovery(), Vec::<u8>::new());
    challenge.transcript(&name, &name, |piece| transcript.extend(piece));
    assert!(transcript.starts_with(
        &[
            &message[16..][..challenge.hash.digest_len()],
            &message[12..16]
        ]
        .concat()
    ));
    true
}

/// The input is a parser, the digests, and its bytes. Deep: it has accepted them.
pub fn check(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let (parser, framer) = (input.u8() % 6, framer(input.u8()));
    match parser {
        0 => check_request(&framer, input.0),
        1 => check_response(&framer, input.0),
        2 => check_received(&framer, input.0),
        3 => check_information(input.0),
        4 => check_challenge(input.0),
        _ => {
            host::initialized(parity, input.0).is_ok() || kickstart::accept(parity, input.0).is_ok()
        }
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for digests in [0, 3] {
        let records =
            ["192.0.2.1:4420", "[::1]:8009"].map(|text| Record::new(text.parse().unwrap()));
        let mut request = vec![0, digests];
        Request {
            records: &records,
            entries: 9,
        }
        .emit(&framer(digests), &mut request);
        seeds.push(request);
        for verdict in [Ok(()), Err(Reasons::NO_RESOURCES)] {
            let (nqn, mut response) = (Some(Nqn::discovery()), vec![1, digests]);
            Response { nqn, verdict }.emit(&framer(digests), &mut response);
            seeds.push(response);
        }
    }
    let entry = HostEntry {
        trtype: 3,
        adrfam: 1,
        nqn: Nqn::discovery(),
        traddr: nvme_proto::text::Text::EMPTY,
        id: None,
        label: nvme_proto::text::Text::truncated(b"label"),
    };
    seeds.extend([
        [&[2, 0, 5, 0, 24, 0, 24][..], &[0; 19]].concat(),
        [&[2, 0, 7, 4, 24, 24, 28][..], &[0; 11], &[4], &[0; 11]].concat(),
        [&[3, 0][..], &information(&[entry; 2])].concat(),
        [&[4, 0, 1, 1, 0, 0, 1, 0, 32, 0, 1][..], &[0; 39]].concat(),
        [&[5, 0][..], &kickstart::initialize()].concat(),
    ]);
    seeds
}

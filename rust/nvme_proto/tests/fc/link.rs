// SPDX-License-Identifier: GPL-2.0

use crate::{for_all, put};
use fastrand::Rng;
use nvme_proto::fc::{disconnect_request, Answer, Message, QueueRequest, Reject, Request};

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn payload(command: u8, descriptors: &[(u32, &[u8])]) -> Vec<u8> {
    let list = descriptors
        .iter()
        .flat_map(|(tag, body)| [words(&[*tag, body.len() as u32]), body.to_vec()].concat());
    let list: Vec<u8> = list.collect();
    [words(&[u32::from(command) << 24, list.len() as u32]), list].concat()
}

fn queue(len: usize, ratio: u16, id: u16, sqsize: u16) -> Vec<u8> {
    let mut body = vec![0; len];
    put(&mut body, 0, &ratio.to_be_bytes());
    put(&mut body, 40, &id.to_be_bytes());
    put(&mut body, 42, &sqsize.to_be_bytes());
    body
}

/// For host "host" with the identifier 7…7, and subsystem "sub".
pub fn create_association(len: usize, ratio: u16, cntlid: u16, sqsize: u16) -> Vec<u8> {
    let mut body = queue(len, ratio, cntlid, sqsize);
    put(&mut body, 48, &[7; 16]);
    put(&mut body, 64, b"host");
    put(&mut body, 320, b"sub");
    payload(3, &[(3, &body)])
}

fn create_connection(association: u64, ratio: u16, qid: u16, sqsize: u16) -> Vec<u8> {
    payload(
        4,
        &[
            (7, &association.to_be_bytes()),
            (4, &queue(48, ratio, qid, sqsize)),
        ],
    )
}

fn disconnect(association: u64) -> Vec<u8> {
    payload(5, &[(7, &association.to_be_bytes()), (5, &[0; 16])])
}

/// Returns a valid request and the offsets of its descriptors.
fn any_request(rng: &mut Rng) -> (Vec<u8>, &'static [usize]) {
    match rng.u8(0..3) {
        0 => (create_association(1008, 8, 0xffff, 31), &[8]),
        1 => (create_connection(rng.u64(..), 3, 1, 15), &[8, 24]),
        _ => (disconnect(rng.u64(..)), &[8, 24]),
    }
}

#[test]
fn valid_requests_keep_their_fields() {
    for_all(|rng| {
        let (id, qid, sqsize) = (
            rng.u64(..),
            rng.u16(1..),
            (rng.u16(1..) >> rng.u32(0..16)) | 1,
        );
        let ratio = rng.u16(..sqsize);
        let ersp_ratio = ratio.max(1);
        let queue = QueueRequest {
            qid,
            sqsize,
            ersp_ratio,
        };
        let decoded = Request::decode(&create_connection(id, ratio, qid, sqsize));
        assert_eq!(decoded, Ok(Request::CreateConnection(id, queue)));
        assert_eq!(
            Request::decode(&disconnect(id)),
            Ok(Request::Disconnect(id))
        );

        let cntlid = rng.choice([0, qid.min(0xffef), 0xfffe, 0xffff]).unwrap();
        let mut bytes = create_association(4 * rng.usize(144..=252), ratio, cntlid, sqsize);
        bytes.resize(bytes.len() + rng.usize(0..8), 0xff);
        let Ok(Request::CreateAssociation(request)) = Request::decode(&bytes) else {
            panic!("refused");
        };
        assert_eq!(request.queue, QueueRequest { qid: 0, ..queue });
        assert_eq!(
            (request.connect.cntlid, request.connect.host.id),
            (cntlid, [7; 16])
        );
        assert_eq!(request.connect.host.nqn.as_bytes(), b"host");
        assert_eq!(request.connect.subnqn.as_bytes(), b"sub");
    });
}

#[test]
fn every_truncation_is_an_invalid_length() {
    for_all(|rng| {
        let (bytes, _) = any_request(rng);
        let cut = &bytes[..rng.usize(..bytes.len())];
        assert_eq!(Request::decode(cut), Err(Reject::InvalidLength));
    });
}

#[test]
fn every_wrong_length_field_is_an_invalid_length() {
    for_all(|rng| {
        let (mut bytes, descriptors) = any_request(rng);
        let at = 4 + *rng.choice(&[&[0], descriptors].concat()).unwrap();
        bytes[at + rng.usize(0..4)] ^= 1 << rng.u32(0..8);
        bytes.resize(bytes.len() + rng.usize(0..64), 0);
        assert_eq!(Request::decode(&bytes), Err(Reject::InvalidLength));
    });
}

#[test]
fn every_wrong_tag_is_an_invalid_descriptor() {
    for_all(|rng| {
        let (mut bytes, descriptors) = any_request(rng);
        bytes[rng.choice(descriptors).unwrap() + rng.usize(0..4)] ^= rng.u8(1..);
        assert_eq!(Request::decode(&bytes), Err(Reject::InvalidDescriptor));
    });
}

#[test]
fn damaged_payloads_get_a_well_formed_answer() {
    for_all(|rng| {
        let (mut bytes, _) = any_request(rng);
        for _ in 0..rng.usize(1..8) {
            let at = rng.usize(..bytes.len().min(80));
            bytes[at] = rng.u8(..);
        }
        if let Err(reject) = Request::decode(&bytes) {
            let message = Message::reject(&bytes, reject);
            assert_eq!(message.as_bytes().len(), 40);
            assert_eq!(message.as_bytes()[16..20], bytes[..4]);
        }
    });
}

#[test]
fn each_bad_parameter_has_its_reason_and_explanation() {
    let with = |offset: usize, value: &[u8]| {
        let mut bytes = create_association(1008, 8, 0xffff, 31);
        put(&mut bytes, 16 + offset, value);
        bytes
    };
    let cases = [
        (payload(0, &[]), 0x0100),
        (payload(2, &[]), 0x0100),
        (payload(7, &[]), 0x0100),
        (payload(6, &[]), 0x0b00),
        (payload(3, &[(3, &[1; 572])]), 0x032d),
        (payload(5, &[(7, &[0; 8])]), 0x032d),
        (payload(5, &[(7, &[0; 8]), (5, &[0; 16]), (5, &[])]), 0x032d),
        (payload(5, &[(5, &[0; 16]), (7, &[0; 8])]), 0x0300),
        (create_association(1008, 31, 0xffff, 31), 0x4240),
        (create_connection(1, 200, 1, 127), 0x4240),
        (create_association(1008, 8, 0xfff0, 31), 0x4241),
        (create_association(1008, 8, 0xfffd, 31), 0x4241),
        (create_connection(1, 1, 0, 127), 0x4242),
        (create_association(1008, 0, 0xffff, 0), 0x4243),
        (create_connection(1, 0, 1, 0), 0x4243),
        (with(64, &[0]), 0x4245),
        (with(64, &[b'x'; 256]), 0x4245),
        (with(320, &[0]), 0x4246),
        (with(320, &[b'x'; 256]), 0x4246),
    ];
    for (request, codes) in cases {
        let reject = Request::decode(&request).unwrap_err();
        let command = u32::from(request[0]) << 24;
        let expected = words(&[1 << 24, 32, 1, 8, command, 0, 2, 8, codes << 8, 0]);
        assert_eq!(
            Message::reject(&request, reject).as_bytes(),
            expected,
            "{reject:?}"
        );
    }
}

#[test]
fn answers_to_a_disconnect_are_told_apart() {
    let about = |command| [command, 0, 0, 0, 0, 0, 0, 0];
    let reject = |reason| payload(1, &[(1, &about(5)), (2, &[0, reason, 0, 0, 0, 0, 0, 0])]);
    for (mut bytes, expected) in [
        (payload(2, &[(1, &about(5))]), Some(Answer::Accepted)),
        (reject(0x40), Some(Answer::UnknownAssociation)),
        (reject(0x09), Some(Answer::Rejected)),
        (payload(2, &[(1, &about(3))]), None),
        (payload(1, &[(1, &about(5))]), None),
        (payload(5, &[(1, &about(5))]), None),
        (payload(2, &[]), None),
        (vec![], None),
    ] {
        assert_eq!(Answer::decode(&bytes), expected);
        bytes.resize(64, 0);
        assert_eq!(Answer::decode(&bytes), expected);
    }
}

#[test]
fn messages_have_the_layouts_of_the_tables() {
    let (first, second) = (0x1111_1111_2222_2222, 0x3333_3333_4444_4444);
    let accept =
        |len, command, rest: &[u32]| words(&[&[2 << 24, len, 1, 8, command, 0], rest].concat());
    assert_eq!(
        Message::association_created(&[3, 1, 2, 3, 4], first, second).as_bytes(),
        accept(
            48,
            0x0301_0203,
            &[
                7,
                8,
                0x1111_1111,
                0x2222_2222,
                6,
                8,
                0x3333_3333,
                0x4444_4444
            ]
        ),
    );
    assert_eq!(
        Message::connection_created(&[4], second).as_bytes(),
        accept(32, 4 << 24, &[6, 8, 0x3333_3333, 0x4444_4444]),
    );
    assert_eq!(
        Message::disconnected(&[5]).as_bytes(),
        accept(16, 5 << 24, &[])
    );
    assert_eq!(disconnect_request(first).as_bytes(), disconnect(first));
}

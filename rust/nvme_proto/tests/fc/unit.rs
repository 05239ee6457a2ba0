// SPDX-License-Identifier: GPL-2.0

use crate::{for_all, link::words, put};
use nvme_proto::{
    capsule::Cqe,
    fc::{CommandUnit, ErspResult, QueueRequest, Responder},
    status::Status,
};

const FLUSH: u8 = 0;
const WRITE: u8 = 1;
const READ: u8 = 2;

pub fn command(opcode: u8, flags: u8, len: u32) -> [u8; 96] {
    let mut bytes = [0; 96];
    put(&mut bytes, 0, &[0xfd, 0x28, 0, 24, 0, 0, 0, flags]);
    put(&mut bytes, 20, &len.to_be_bytes());
    put(&mut bytes, 24, &[opcode, 0x40]);
    put(&mut bytes, 56, &len.to_le_bytes());
    bytes[63] = 0x5a;
    bytes
}

fn unit(bytes: &[u8; 96]) -> &CommandUnit {
    CommandUnit::decode(bytes).unwrap()
}

fn responder(sqsize: u16, ersp_ratio: u16) -> Responder {
    Responder::new(QueueRequest {
        qid: 1,
        sqsize,
        ersp_ratio,
    })
}

#[test]
fn only_the_first_word_decides_what_is_a_command() {
    for_all(|rng| {
        let mut bytes = command(READ, 2, 512);
        rng.fill(&mut bytes[4..]);
        assert_eq!(unit(&bytes).connection().to_be_bytes(), bytes[8..16]);
        assert_eq!(unit(&bytes).csn().to_be_bytes(), bytes[16..20]);
        assert_eq!(unit(&bytes).sqe.opcode, bytes[24]);
        bytes[rng.usize(0..4)] ^= rng.u8(1..);
        assert!(CommandUnit::decode(&bytes).is_none());
    });
}

#[test]
fn flags_must_suit_the_command() {
    let valid = |opcode, len, needed, strict| -> Vec<u8> {
        let suits =
            |&flags: &u8| unit(&command(opcode, flags, len)).has_valid_fields(1, needed, strict);
        (0..8).filter(suits).collect()
    };
    for strict in [false, true] {
        assert_eq!(valid(WRITE, 512, 512, strict), [1]);
        assert_eq!(valid(READ, 512, 512, strict), [2]);
        assert_eq!(valid(FLUSH, 512, 0, strict), [1, 2]);
        assert_eq!(valid(FLUSH, 0, 0, strict), [0, 1, 2]);
        // Such as Set Features and Get Features without data.
        assert_eq!(valid(WRITE, 0, 0, strict), [0, 1]);
        assert_eq!(valid(READ, 0, 0, strict), [0, 2]);
        assert!(unit(&command(READ, 0xfa, 512)).has_valid_fields(1, 512, strict));
    }
    assert_eq!(valid(WRITE, 0, 512, false), [0, 1]);
    assert_eq!(valid(WRITE, 0, 512, true), [1]);
    assert_eq!(valid(READ, 0, 512, false), [0, 2]);
    assert_eq!(valid(READ, 0, 512, true), [2]);
}

#[test]
fn only_a_strict_port_minds_unused_fields() {
    for offset in 88..92 {
        let mut bytes = command(READ, 2, 512);
        bytes[offset] = 1;
        let valid = [false, true].map(|strict| unit(&bytes).has_valid_fields(1, 512, strict));
        assert_eq!(valid, [true, false]);
    }
    for (opcode, offset, value, expected) in [
        (FLUSH, 63, 0, Err(0x11)),
        (FLUSH, 48, 4, Err(0x16)),
        (0x7f, 63, 0, Ok(0)),
    ] {
        let mut bytes = command(opcode, 0, 0);
        bytes[offset] = value;
        let len = |strict| unit(&bytes).data_len(strict).map_err(|e| e.status.code());
        assert_eq!([len(false), len(true)], [Ok(0), expected]);
    }
}

#[test]
fn a_command_that_exceeds_its_data_length_gets_data_transfer_error() {
    let bytes = command(READ, 2, 512);
    let exceeds = [0, 512, 513, 1 << 32].map(|needed| unit(&bytes).is_exceeded_by(needed));
    assert_eq!(exceeds, [false, false, true, true]);
    let mut responder = responder(31, 30);
    let owed = responder.arrive(unit(&bytes));
    let cqe = Cqe::new(0, 0, Err(Status::DATA_TRANSFER_ERROR.into()));
    let response = responder.respond(owed, cqe);
    assert_eq!(response.as_bytes()[..12], words(&[8, 0, 0]));
    assert_eq!(response.as_bytes()[30..], [0x04 << 1, 0x80]);
}

#[test]
fn the_category_must_suit_the_queue() {
    let valid = |qid| -> Vec<u8> {
        let suits = |&category: &u8| {
            let mut bytes = command(FLUSH, 0, 0);
            bytes[6] = 0xf0 | category;
            unit(&bytes).has_valid_fields(qid, 0, true)
        };
        (0..16).filter(suits).collect()
    };
    assert_eq!(valid(0), [0, 1]);
    assert_eq!(valid(5), [0, 8, 9, 10, 11, 12, 13, 14, 15]);
}

#[test]
fn the_descriptor_must_agree_with_the_data_length() {
    let with = |len, offset: usize, value| {
        let mut bytes = command(READ, 2, len);
        bytes[offset] = value;
        unit(&bytes)
            .data_len(false)
            .map_err(|error| error.status.code())
    };
    assert_eq!(with(512, 63, 0x5a), Ok(512));
    assert_eq!(with(0, 63, 0), Ok(0));
    assert_eq!(with(512, 63, 0), Err(0x11));
    assert_eq!(with(0, 63, 1), Err(0x11));
    assert_eq!(with(512, 56, 4), Err(0x0f));
    assert_eq!(with(0, 56, 4), Err(0x0f));
    assert_eq!(with(512, 48, 4), Err(0x16));
}

/// Plays a host that knows the queue's head only from extended responses, against §4.8.1.
#[test]
fn responses_are_extended_exactly_when_they_must_be() {
    for_all(|rng| {
        let sqsize = rng.u16(2..100);
        let ratio = rng.u16(1..sqsize);
        let mut responder = responder(sqsize, ratio);
        let (mut outstanding, mut used, mut run, mut rsn) = (Vec::new(), 0, 0, 0);
        let eagerness = rng.u8(64..);
        for cid in 0..400 {
            if used < sqsize && (outstanding.is_empty() || rng.u8(..) < eagerness) {
                let mut bytes = command(READ, 2, 512);
                let fused = rng.u8(..) < 8;
                bytes[25] |= if fused { rng.u8(1..=2) } else { 0 };
                outstanding.push((responder.arrive(unit(&bytes)), fused));
                used += 1;
                continue;
            }
            assert!(
                !outstanding.is_empty(),
                "the host waits for a head that never comes"
            );
            let (mut owed, fused) = outstanding.swap_remove(rng.usize(..outstanding.len()));
            let (outcome, transferred) = match rng.u8(..) {
                0..4 => (Err(Status::INVALID_FIELD.into()), 512),
                4..8 => (Ok(1 << rng.u32(0..64)), 512),
                8..12 => (Ok(0), rng.u32(..512)),
                _ => (Ok(0), 512),
            };
            owed.transferred = transferred;
            let response = responder.respond(owed, Cqe::new(cid, 5, outcome));
            let bytes = response.as_bytes();
            run += 1;
            let special = fused || outcome != Ok(0) || transferred != 512;
            if special || run == ratio || used * 10 >= sqsize * 9 {
                assert_eq!(bytes[..16], words(&[8, rsn, transferred, 0]));
                assert_eq!(bytes[24..30], [5, 0, 0, 0, cid as u8, (cid >> 8) as u8]);
                (used, run, rsn) = (outstanding.len() as u16, 0, rsn + 1);
            } else {
                assert_eq!(bytes, [0; 12]);
            }
        }
    });
}

#[test]
fn without_flow_control_neither_ratio_nor_fullness_counts() {
    let mut responder = responder(4, 1);
    let mut connect = command(0x7f, 1, 1024);
    connect[28] = 1;
    let owed = responder.arrive(unit(&connect));
    assert_eq!(
        responder
            .respond(owed, Cqe::new(0, 0xffff, Ok(0)))
            .as_bytes()
            .len(),
        32
    );
    for owed in [0; 4].map(|_| responder.arrive(unit(&command(FLUSH, 0, 0)))) {
        assert_eq!(
            responder.respond(owed, Cqe::new(0, 0, Ok(0))).as_bytes(),
            [0; 12]
        );
    }
}

#[test]
fn transport_errors_are_reported_in_the_result_field() {
    let mut responder = responder(31, 30);
    let mut respond = |result| {
        let mut owed = responder.arrive(unit(&command(WRITE, 1, 1024)));
        (owed.result, owed.transferred) = (result, 1024);
        responder.respond(owed, Cqe::new(0, 0, Ok(0))).as_bytes()[..12].to_vec()
    };
    assert_eq!(
        respond(ErspResult::InvalidField),
        words(&[0x0100_0008, 0, 1024])
    );
    assert_eq!(
        respond(ErspResult::IllegalConnectParameters),
        words(&[0x0300_0008, 1, 0])
    );
}

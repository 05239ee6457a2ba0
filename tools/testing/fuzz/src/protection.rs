// SPDX-License-Identifier: GPL-2.0

//! Protection information: the checks, and the way from extended blocks to plain ones and back.

use crate::input::{be, command, le, put, Input};
use nvme_proto::{
    capsule::Sqe,
    command::{Command, QueueKind},
    protection::{layout::Data, Protection, Tuple, Type},
};
use zerocopy::{FromZeros, IntoBytes};

/// Short blocks let a fuzzer reach their tuples.
const BLOCK_SHIFT: u8 = 4;
const BLOCK: usize = 1 << BLOCK_SHIFT;

struct Bytes(Vec<u8>);

/// Stands in for the CRC.
fn guard(block: &[u8]) -> u16 {
    crate::parity(0, block) as u16
}

impl Data for Bytes {
    fn read_at(&self, offset: usize, out: &mut [u8]) {
        out.copy_from_slice(&self.0[offset..][..out.len()]);
    }

    fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        put(&mut self.0, offset, bytes);
    }

    fn copy_within(&mut self, from: usize, to: usize, len: usize) {
        self.0.copy_within(from..from + len, to);
    }

    fn guard(&self, offset: usize, len: usize) -> u16 {
        guard(&self.0[offset..][..len])
    }
}

/// Returns the status code of the first check that extended block number `index` fails.
fn fault(raw: &[u8; 64], kind: Type, index: u64, extended: &[u8]) -> Option<u16> {
    let (block, tuple) = extended.split_at(BLOCK);
    let (application, reference) = (be(&tuple[2..4]), be(&tuple[4..]));
    if application == 0xffff && (kind == Type::One || reference == 0xffff_ffff) {
        return None;
    }
    let faults = [
        (0x10, be(&tuple[..2]) != guard(block).into(), 0x282),
        (
            0x08,
            (application ^ le(&raw[60..62])) & le(&raw[62..]) != 0,
            0x283,
        ),
        (
            0x04,
            reference != (le(&raw[40..44]) + index) % (1 << 32),
            0x284,
        ),
    ];
    let mut asked_for = faults.into_iter().filter(|(bit, ..)| raw[51] & bit != 0);
    asked_for.find_map(|(_, fails, code)| fails.then_some(code))
}

/// The input is a type, a command and its data. Deep: every block has passed.
pub fn check(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let kind = input.pick(&[Type::One, Type::Three]);
    let raw: [u8; 64] = input.array();
    let (sqe, count): (Sqe, _) = (zerocopy::transmute!(raw), le(&raw[48..50]) as usize + 1);
    let Ok(Command::Nvm(nvm)) = Command::decode(&sqe, QueueKind::Io) else {
        return false;
    };
    let (Ok(Some(protection)), ..=64) = (Protection::decode(&sqe, &nvm, kind), count) else {
        return false;
    };
    let is_inserted = raw[51] & 0x20 != 0;
    let stride = if is_inserted { BLOCK } else { BLOCK + 8 };
    let mut sent = vec![0; count * stride];
    assert_eq!(
        protection.wire_len(BLOCK_SHIFT).ok(),
        Some(sent.len() as u64)
    );
    put(&mut sent, 0, input.take(count * stride));

    let (mut data, mut tuples) = (Bytes(sent.clone()), vec![Tuple::new_zeroed(); count]);
    let outcome = protection.receive(&mut data, BLOCK, &mut tuples);
    let mut blocks = (0..).zip(sent.chunks(stride)).filter(|_| !is_inserted);
    let expected = blocks.find_map(|(index, block)| fault(&raw, kind, index, block));
    assert_eq!(outcome.err().map(|error| error.status.code()), expected);
    if expected.is_some() {
        return false;
    }
    for ((sent, plain), tuple) in sent.chunks(stride).zip(data.0.chunks(BLOCK)).zip(&tuples) {
        assert_eq!(&sent[..BLOCK], plain);
        match is_inserted {
            true => assert_eq!(tuple.guard.get(), guard(plain)),
            false => assert_eq!(tuple.as_bytes(), &sent[BLOCK..]),
        }
    }
    assert!(protection.send(&mut data, BLOCK, &tuples).is_ok());
    assert_eq!(data.0, sent);
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |(kind, prinfo): (u8, u32)| {
        let sqe = command(1, 1, 48, &[5, 0, (prinfo << 26) | 1, 0, 5, 0x00ff_0009]);
        let block = |reference| [&[3; BLOCK][..], &[0, 0, 1, 9, 0, 0, 0, reference]].concat();
        [&[kind][..], &sqe, &block(5), &block(6)].concat()
    };
    [(0, 7), (0, 15), (1, 6), (1, 8)].map(seed).into()
}

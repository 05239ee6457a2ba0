// SPDX-License-Identifier: GPL-2.0

//! The RDMA transport's private data and descriptors, against layouts written out by hand.

use fastrand::Rng;
use nvme_proto::{
    capsule::Sqe,
    rdma::{
        private_data::{Limits, Rejection, Request},
        sgl::{key_to_invalidate, total_len, Block, List, Sgl, MAX_BLOCKS, MAX_LIST_LEN},
    },
};
use zerocopy::FromBytes;

const ROUNDS: usize = 50_000;
const LIMITS: Limits = Limits {
    max_qid: 128,
    admin_entries: 32,
    io_entries: 256,
    strict: true,
};
const WRITE: u8 = 0x01;
const READ: u8 = 0x02;
const FABRICS: u8 = 0x7f;

/// RECFMT, QID, HRQSIZE, HSQSIZE and CNTLID.
fn private_data(fields: [u16; 5]) -> Vec<u8> {
    let mut bytes: Vec<u8> = fields
        .iter()
        .flat_map(|field| field.to_le_bytes())
        .collect();
    bytes.resize(32, 0);
    bytes
}

fn plain(identifier: u8, address: u64, len: u32) -> Vec<u8> {
    [
        &address.to_le_bytes()[..],
        &len.to_le_bytes(),
        &[0, 0, 0, identifier],
    ]
    .concat()
}

fn keyed(block: &Block) -> Vec<u8> {
    let identifier = if block.invalidate { 0x4f } else { 0x40 };
    let (address, len) = (block.address.to_le_bytes(), block.len.to_le_bytes());
    [
        &address[..],
        &len[..3],
        &block.key.to_le_bytes(),
        &[identifier],
    ]
    .concat()
}

fn decode(opcode: u8, descriptor: &[u8], tail_len: usize) -> Result<Sgl, u16> {
    let mut bytes = [0; 64];
    bytes[0] = opcode;
    bytes[24..40].copy_from_slice(descriptor);
    let sqe = Sqe::read_from_bytes(&bytes).unwrap();
    Sgl::decode(&sqe, tail_len).map_err(|error| error.status.code())
}

fn list_status(bytes: &[u8]) -> Option<u16> {
    List::decode(bytes).err().map(|error| error.status.code())
}

fn any_block(rng: &mut Rng) -> Block {
    Block {
        address: rng.u64(..u64::MAX - (1 << 24)),
        len: rng.u32(..1 << 24),
        key: rng.u32(..),
        invalidate: rng.bool(),
    }
}

/// Mostly values at which a comparison could be off by one.
fn near(rng: &mut Rng, edges: &[u64]) -> u64 {
    match rng.u8(..8) {
        0 => rng.u64(..),
        _ => rng
            .choice(edges)
            .unwrap()
            .wrapping_add_signed(rng.i64(-1..=1)),
    }
}

#[test]
fn each_fault_of_a_request_has_its_status() {
    for (fields, ird, status) in [
        ([1, 0, 32, 31, 0], 1, 2),
        ([0, 129, 32, 31, 0], 1, 3),
        ([0, 0, 32, 0, 0], 1, 4),
        ([0, 0, 33, 32, 0], 1, 4),
        ([0, 1, 257, 256, 0], 1, 4),
        ([0, 1, 0, 31, 0], 1, 5),
        ([0, 0, 32, 31, 0], 0, 7),
        ([0, 0, 32, 31, 1], 1, 9),
        ([0, 1, 32, 31, 0xfff0], 1, 9),
    ] {
        let rejection = Request::decode(&private_data(fields), ird, &LIMITS).unwrap_err();
        assert_eq!(rejection.encode(), [0, 0, status, 0], "{fields:?}");
    }
    assert_eq!(Rejection::NoResources.encode(), [0, 0, 6, 0]);
}

#[test]
fn only_a_strict_port_looks_at_the_cntlid_of_an_admin_queue() {
    for strict in [false, true] {
        let limits = Limits { strict, ..LIMITS };
        let decode = |qid, cntlid| {
            Request::decode(&private_data([0, qid, 32, 31, cntlid]), 1, &limits).err()
        };
        for cntlid in [1, 0xffef, 0xffff] {
            assert_eq!(decode(0, cntlid), strict.then_some(Rejection::ControllerId));
        }
        assert_eq!(decode(1, 0xfff0), Some(Rejection::ControllerId));
    }
}

#[test]
fn private_data_may_be_padded_but_not_short() {
    let mut bytes = private_data([0, 128, 256, 255, 0xffef]);
    bytes.resize(255, 0xff);
    for len in 0..=bytes.len() {
        let decoded = Request::decode(&bytes[..len], 1, &LIMITS).map_err(Rejection::encode);
        let request = Request {
            qid: 128,
            entries: 256,
        };
        assert_eq!(
            decoded,
            if len < 32 {
                Err([0, 0, 1, 0])
            } else {
                Ok(request)
            }
        );
    }
}

#[test]
fn exactly_the_requests_within_the_limits_are_accepted() {
    let (mut rng, mut accepted) = (Rng::with_seed(1), 0);
    for _ in 0..ROUNDS {
        let fields = [&[0][..], &[0, 128], &[1], &[1, 31, 255], &[0, 0xffef]];
        let fields = fields.map(|edges| near(&mut rng, edges) as u16);
        let [recfmt, qid, hrqsize, hsqsize, cntlid] = fields;
        let valid = recfmt == 0
            && hrqsize > 0
            && hsqsize > 0
            && (qid == 0 && hsqsize < 32 && cntlid == 0
                || (1..=128).contains(&qid) && hsqsize < 256 && cntlid < 0xfff0);
        let decoded = Request::decode(&private_data(fields), 1, &LIMITS);
        assert_eq!(decoded.is_ok(), valid, "{fields:?}");
        if let Ok(request) = decoded {
            assert_eq!((request.qid, request.entries), (qid, hsqsize + 1));
            assert_eq!(
                request.acceptance()[..],
                private_data([0, hsqsize, 0, 0, 0])
            );
            accepted += 1;
        }
    }
    assert!(accepted > 1000);
}

#[test]
fn keyed_blocks_survive_the_wire() {
    let mut rng = Rng::with_seed(2);
    for _ in 0..ROUNDS {
        let block = any_block(&mut rng);
        assert_eq!(decode(rng.u8(..), &keyed(&block), 0), Ok(Sgl::Keyed(block)));
    }
}

#[test]
fn lists_survive_the_wire() {
    let mut rng = Rng::with_seed(3);
    for count in (1..=MAX_BLOCKS).cycle().take(ROUNDS / 10) {
        let blocks: Vec<_> = (0..count).map(|_| any_block(&mut rng)).collect();
        let tail: Vec<_> = blocks.iter().flat_map(keyed).collect();
        let len = tail.len();
        assert_eq!(
            decode(READ, &plain(0x31, 0, len as u32), len),
            Ok(Sgl::List { len })
        );
        assert_eq!(List::decode(&tail).unwrap().blocks(), blocks);
        assert_eq!(
            total_len(&blocks),
            blocks.iter().map(|block| block.len).sum()
        );
        let last = blocks[count - 1];
        assert_eq!(
            key_to_invalidate(&blocks),
            last.invalidate.then_some(last.key)
        );
    }
}

#[test]
fn a_block_may_end_with_the_address_space_but_not_wrap() {
    let block = |len| Block {
        address: u64::MAX - 511,
        len,
        ..Block::default()
    };
    assert_eq!(
        decode(READ, &keyed(&block(512)), 0),
        Ok(Sgl::Keyed(block(512)))
    );
    assert_eq!(decode(READ, &keyed(&block(513)), 0), Err(0x0f));
}

#[test]
fn only_four_identifiers_are_known() {
    let known: Vec<u8> = (0..=255)
        .filter(|&identifier| decode(WRITE, &plain(identifier, 0, 16), 16) != Err(0x11))
        .collect();
    assert_eq!(known, [0x01, 0x31, 0x40, 0x4f]);
}

#[test]
fn each_fault_of_a_descriptor_has_its_status() {
    for (opcode, descriptor, tail_len, status) in [
        (READ, plain(0x01, 0, 512), 512, 0x11),
        (WRITE, plain(0x01, 513, 0), 512, 0x16),
        (WRITE, plain(0x01, 1, 512), 512, 0x0f),
        (FABRICS, plain(0x31, 0, 16), 16, 0x11),
        (WRITE, plain(0x31, 16, 16), 32, 0x16),
        (WRITE, plain(0x31, 0, 0), 32, 0x0d),
        (WRITE, plain(0x31, 0, 24), 32, 0x0d),
        (WRITE, plain(0x31, 0, 48), 32, 0x0d),
        (WRITE, plain(0x31, 0, 272), 272, 0x0e),
    ] {
        assert_eq!(
            decode(opcode, &descriptor, tail_len),
            Err(status),
            "{descriptor:x?}"
        );
    }
    let block = keyed(&Block::default());
    assert_eq!(list_status(&block[..15]), Some(0x0d));
    assert_eq!(list_status(&block.repeat(17)), Some(0x0e));
    assert_eq!(
        list_status(&[&block[..], &plain(0x31, 0, 16)].concat()),
        Some(0x0d)
    );
    assert_eq!(
        list_status(&[&block[..], &plain(0x01, 0, 16)].concat()),
        Some(0x11)
    );
}

#[test]
fn no_descriptor_reaches_outside_its_capsule() {
    let (mut rng, mut in_capsule, mut lists) = (Rng::with_seed(4), 0, 0);
    for _ in 0..ROUNDS {
        let tail_len = rng.choice([0, 16, 256, 4096]).unwrap();
        let edges = [0, 16, 256, 4096, 1 << 32];
        // Only exact values make a valid list.
        let mut pick = || match rng.bool() {
            true => rng.choice(edges).unwrap(),
            false => near(&mut rng, &edges),
        };
        let (address, length) = (pick(), pick() as u32);
        let identifier = rng.choice([0x01, 0x31]).unwrap();
        let fits = u128::from(address) + u128::from(length) <= tail_len as u128;
        match decode(WRITE, &plain(identifier, address, length), tail_len) {
            Ok(Sgl::InCapsule { offset, len }) => {
                assert!(fits && (offset as u64, len) == (address, length));
                in_capsule += 1;
            }
            Ok(Sgl::List { len }) => {
                assert!(fits && len == length as usize && len <= MAX_LIST_LEN);
                lists += 1;
            }
            Ok(Sgl::Keyed(_)) => panic!("{identifier:#x} is not keyed"),
            Err(_) => assert!(!fits || identifier == 0x31),
        }
    }
    assert!(in_capsule > 100 && lists > 100);
}

// SPDX-License-Identifier: GPL-2.0

//! RDMA: the private data of a connection request, and the SGL of a capsule.

use crate::input::{command, counted, le, put, Input};
use nvme_proto::{
    capsule::Sqe,
    rdma::{
        private_data::{Limits, Request},
        sgl::{key_to_invalidate, total_len, Block, List, Sgl, MAX_BLOCKS},
    },
};

/// A request is accepted exactly if NVMe-oF §7.3.6.4 and the limits allow it.
fn is_accepted(data: &[u8], ird: u8, limits: &Limits) -> bool {
    let decoded = Request::decode(data, ird, limits);
    let mut fields = Input(data);
    let [recfmt, qid, hrqsize, hsqsize, cntlid] = [(); 5].map(|()| fields.u16());
    let suits_queue = match qid {
        0 => hsqsize < limits.admin_entries && (cntlid == 0 || !limits.strict),
        _ => hsqsize < limits.io_entries && cntlid < 0xfff0 && qid <= limits.max_qid,
    };
    let is_whole = data.len() >= 32 && recfmt == 0 && hrqsize != 0 && hsqsize != 0 && ird != 0;
    assert_eq!(decoded.is_ok(), is_whole && suits_queue);
    match decoded {
        Ok(request) => {
            assert_eq!((request.qid, request.entries - 1), (qid, hsqsize));
            let mut acceptance = [0; 32];
            put(&mut acceptance, 2, &hsqsize.to_le_bytes());
            assert_eq!(request.acceptance(), acceptance);
        }
        Err(rejection) => assert!(matches!(rejection.encode(), [0, 0, 1..=9, 0])),
    }
    decoded.is_ok()
}

fn check_blocks(blocks: &[Block], descriptors: &[u8]) {
    assert!(blocks.len() * 16 == descriptors.len() && blocks.len() <= MAX_BLOCKS);
    for (block, raw) in blocks.iter().zip(descriptors.chunks(16)) {
        assert_eq!(raw[15], if block.invalidate { 0x4f } else { 0x40 });
        assert_eq!(le(&raw[..8]), block.address);
        assert_eq!(le(&raw[8..11]), block.len.into());
        assert_eq!(le(&raw[11..15]), block.key.into());
        assert!(u128::from(block.address) + u128::from(block.len) <= 1 << 64);
    }
    assert_eq!(total_len(blocks), blocks.iter().map(|b| b.len).sum());
    let last = blocks.last().unwrap();
    let key = last.invalidate.then_some(last.key);
    assert_eq!(key_to_invalidate(blocks), key);
}

/// The input is limits, private data and a capsule. Deep: both were accepted.
pub fn check(bytes: &[u8]) -> bool {
    let mut input = Input(bytes);
    let limits = Limits {
        max_qid: input.u16(),
        admin_entries: input.u16(),
        io_entries: input.u16(),
        strict: input.u8() & 1 != 0,
    };
    let ird = input.u8();
    let accepted = is_accepted(input.counted(), ird, &limits);
    let (raw, tail): ([u8; 64], _) = (input.array(), input.0);
    let sqe: Sqe = zerocopy::transmute!(raw);
    match Sgl::decode(&sqe, tail.len()) {
        Ok(Sgl::InCapsule { offset, len }) => {
            assert_eq!(offset as u64, le(&raw[24..32]));
            assert!(offset + len as usize <= tail.len());
        }
        Ok(Sgl::Keyed(block)) => check_blocks(&[block], &raw[24..40]),
        Ok(Sgl::List { len }) => match List::decode(&tail[..len]) {
            Ok(list) => check_blocks(list.blocks(), &tail[..len]),
            Err(_) => return false,
        },
        Err(_) => return false,
    }
    accepted
}

/// An admin and an I/O queue, with each kind of SGL.
pub fn seeds() -> Vec<Vec<u8>> {
    let keyed = [0, 16, 0, 0, 0, 0, 0, 0, 0, 2, 0, 1, 2, 3, 4, 0x4f];
    let seed = |qid: u8, (identifier, blocks): (u8, usize)| {
        let mut data = [0; 32];
        put(&mut data, 2, &[qid, 0, 32, 0, 31, 0, qid]);
        let mut sqe = command(1, 1, 16 * blocks as u32, &[]);
        sqe[39] = identifier;
        let limits = [128, 0, 32, 0, 0, 1, 1, 1];
        [&limits[..], &counted(&data), &sqe, &keyed.repeat(blocks)].concat()
    };
    let kinds = [(0x01, 2), (0x40, 1), (0x31, 2), (0x31, MAX_BLOCKS)];
    let seeds = (0..2).flat_map(|qid| kinds.map(|kind| seed(qid, kind)));
    seeds.collect()
}

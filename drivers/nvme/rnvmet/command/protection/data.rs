// SPDX-License-Identifier: GPL-2.0

//! A command's pages and tuples, in the forms that the checks take.

use kernel::{alloc::AllocError, prelude::*};
use kernel_ext::{block::integrity::crc_t10dif, page::PageBuffer};
use nvme_proto::protection::{layout::Data, Tuple};
use zerocopy::FromBytes;

pub(super) struct Pages<'a>(pub(super) &'a mut PageBuffer);

impl Data for Pages<'_> {
    fn read_at(&self, offset: usize, out: &mut [u8]) {
        self.0.read_at(offset, out);
    }

    fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        self.0.write_at(offset, bytes);
    }

    fn copy_within(&mut self, from: usize, to: usize, len: usize) {
        self.0.copy_within(from, to, len);
    }

    fn guard(&self, offset: usize, len: usize) -> u16 {
        let (mut crc, mut done) = (0, 0usize);
        loop {
            let chunk = self.0.chunk(offset.saturating_add(done));
            let chunk = chunk.get(..len.saturating_sub(done)).unwrap_or(chunk);
            if chunk.is_empty() {
                return crc;
            }
            crc = crc_t10dif(crc, chunk);
            done = done.saturating_add(chunk.len());
        }
    }
}

/// Makes `tuples` zeroes for `count` blocks.
pub(super) fn make_room(tuples: &mut KVec<u8>, count: u32) -> Result<(), AllocError> {
    tuples.clear();
    let len = (count as usize).saturating_mul(size_of::<Tuple>());
    tuples.reserve(len, GFP_KERNEL | __GFP_NOWARN)?;
    // Unlike `resize`, this has no path that panics.
    (0..len).try_for_each(|_| tuples.push_within_capacity(0).map_err(|_| AllocError))
}

pub(super) fn as_tuples(bytes: &mut [u8]) -> &mut [Tuple] {
    <[Tuple]>::mut_from_bytes(bytes).unwrap_or_default()
}

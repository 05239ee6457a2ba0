// SPDX-License-Identifier: GPL-2.0

//! Between the wire, where each block is followed by its tuple (NVMe-oF §2.3), and a device, which
//! takes the blocks and the tuples apart. The blocks are moved within their buffer.

use super::{Protection, Tuple};
use crate::status::Error;
use zerocopy::IntoBytes;

/// The data of a command, which need not be contiguous. Every access stops at its end.
pub trait Data {
    /// Copies from `offset` on into `out`.
    fn read_at(&self, offset: usize, out: &mut [u8]);

    /// Copies `bytes` to `offset`.
    fn write_at(&mut self, offset: usize, bytes: &[u8]);

    /// Copies `len` bytes from one offset to another. They may overlap.
    fn copy_within(&mut self, from: usize, to: usize, len: usize);

    /// Returns the T10 CRC of `len` bytes.
    fn guard(&self, offset: usize, len: usize) -> u16;
}

/// Where a block lies in either layout.
struct Position {
    lba: u64,
    plain: usize,
    extended: usize,
}

fn position(slba: u64, index: usize, block_len: usize) -> Position {
    Position {
        lba: slba.wrapping_add(index as u64),
        plain: index.saturating_mul(block_len),
        extended: index.saturating_mul(block_len.saturating_add(size_of::<Tuple>())),
    }
}

impl Protection {
    /// Makes a host's data the plain blocks of the command, and fills in their `tuples`.
    ///
    /// After an error, the data is of no use.
    pub fn receive(
        &self,
        data: &mut impl Data,
        block_len: usize,
        tuples: &mut [Tuple],
    ) -> Result<(), Error> {
        for (index, tuple) in (0..tuples.len()).zip(tuples) {
            let at = position(self.blocks.slba, index, block_len);
            if self.is_inserted {
                *tuple = self.generate(at.lba, data.guard(at.plain, block_len));
                continue;
            }
            data.read_at(at.extended.saturating_add(block_len), tuple.as_mut_bytes());
            data.copy_within(at.extended, at.plain, block_len);
            self.check(at.lba, tuple, || data.guard(at.plain, block_len))?;
        }
        Ok(())
    }

    /// Checks plain blocks from `slba` on, which a device has returned with `tuples`.
    pub fn check_all(
        &self,
        slba: u64,
        data: &impl Data,
        block_len: usize,
        tuples: &[Tuple],
    ) -> Result<(), Error> {
        (0..tuples.len())
            .zip(tuples)
            .try_for_each(|(index, tuple)| {
                let at = position(slba, index, block_len);
                self.check(at.lba, tuple, || data.guard(at.plain, block_len))
            })
    }

    /// Checks the plain blocks of the command, and makes them what its host expects.
    pub fn send(
        &self,
        data: &mut impl Data,
        block_len: usize,
        tuples: &[Tuple],
    ) -> Result<(), Error> {
        self.check_all(self.blocks.slba, data, block_len, tuples)?;
        if !self.is_inserted {
            for (index, tuple) in (0..tuples.len()).zip(tuples).rev() {
                let at = position(self.blocks.slba, index, block_len);
                data.copy_within(at.plain, at.extended, block_len);
                data.write_at(at.extended.saturating_add(block_len), tuple.as_bytes());
            }
        }
        Ok(())
    }
}

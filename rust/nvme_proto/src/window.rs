// SPDX-License-Identifier: GPL-2.0

//! Writing a log of which the host asked for only a part.

use zerocopy::{Immutable, IntoBytes};

/// The data of a command, which need not be contiguous.
pub trait Buffer {
    /// Returns the length in bytes.
    fn size(&self) -> usize;

    /// Copies `bytes` to `offset`, until either ends.
    fn write_at(&mut self, offset: usize, bytes: &[u8]);
}

impl Buffer for &mut [u8] {
    fn size(&self) -> usize {
        self.len()
    }

    fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        let rest = self.get_mut(offset..).unwrap_or_default();
        let pairs = rest.iter_mut().zip(bytes);
        pairs.for_each(|(to, byte)| *to = *byte);
    }
}

/// Takes a log in any order, and keeps what falls into the host's buffer.
///
/// Every log is written as if whole, so any piece of it equals that piece of a whole read.
pub struct Window<B> {
    buffer: B,
    start: usize,
}

impl<B: Buffer> Window<B> {
    /// Makes `buffer`, which is zeroed, stand for the bytes of a log from `start` on.
    pub fn new(buffer: impl Into<B>, start: u64) -> Self {
        Self {
            buffer: buffer.into(),
            start: start.try_into().unwrap_or(usize::MAX),
        }
    }

    /// Returns where in the log the buffer starts.
    pub fn start(&self) -> usize {
        self.start
    }

    /// Returns where in the log the buffer ends.
    pub fn end(&self) -> usize {
        self.start.saturating_add(self.buffer.size())
    }

    /// Writes `value` at `position` in the log, and returns the position after it.
    pub fn put<T: IntoBytes + Immutable + ?Sized>(&mut self, position: usize, value: &T) -> usize {
        let bytes = value.as_bytes();
        if let Some(wanted) = bytes.get(self.start.saturating_sub(position)..) {
            self.buffer
                .write_at(position.saturating_sub(self.start), wanted);
        }
        position.saturating_add(bytes.len())
    }

    /// Writes `value` as dword number `index` of the log.
    pub(crate) fn put_dword(&mut self, index: usize, value: u32) {
        self.put(index.saturating_mul(4), &value.to_le_bytes());
    }

    /// Writes `values` as the dwords from the start of the log.
    pub(crate) fn put_dwords(&mut self, values: impl Iterator<Item = u32>) {
        for (index, value) in (0..usize::MAX).zip(values) {
            self.put_dword(index, value);
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Writing a log of which the host asked for only a part.

use kernel_ext::page::PageBuffer;
use zerocopy::{Immutable, IntoBytes};

/// Takes a log in any order, and keeps what falls into the host's buffer.
///
/// Every log is written as if whole, so any piece of it equals that piece of a whole read.
pub(super) struct Window<'a> {
    /// Zeroed to begin with.
    buffer: &'a mut PageBuffer,
    /// Where in the log the buffer starts.
    start: usize,
}

impl<'a> Window<'a> {
    pub(super) fn new(buffer: &'a mut PageBuffer, start: u64) -> Self {
        let start = start.try_into().unwrap_or(usize::MAX);
        Self { buffer, start }
    }

    pub(super) fn start(&self) -> usize {
        self.start
    }

    /// Returns where in the log the buffer ends.
    pub(super) fn end(&self) -> usize {
        self.start.saturating_add(self.buffer.len())
    }

    /// Writes `value` at `position` in the log, and returns the position after it.
    pub(super) fn put<T: IntoBytes + Immutable + ?Sized>(
        &mut self,
        position: usize,
        value: &T,
    ) -> usize {
        let bytes = value.as_bytes();
        if let Some(wanted) = bytes.get(self.start.saturating_sub(position)..) {
            self.buffer
                .write_at(position.saturating_sub(self.start), wanted);
        }
        position.saturating_add(bytes.len())
    }

    /// Writes `value` as dword number `index` of the log.
    pub(super) fn put_dword(&mut self, index: usize, value: u32) {
        self.put(index.saturating_mul(4), &value.to_le_bytes());
    }
}

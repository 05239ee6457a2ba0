// SPDX-License-Identifier: GPL-2.0

//! What TLS has decrypted and the decoder has not yet read.

use kernel::prelude::*;
use kernel_ext::{
    net::Stream,
    page::{PageBuffer, PagePool, PAGE_SIZE},
    tls::Decrypted,
};
use nvme_proto::tcp::Source;

/// A record that does not fit in what is left of the buffer costs a copy, so it holds many.
const BUSY_LEN: usize = 128 << 10;

#[derive(Default)]
pub(super) struct Plaintext {
    buffer: PageBuffer,
    start: usize,
    end: usize,
}

impl Plaintext {
    pub(super) fn len(&self) -> usize {
        self.end.saturating_sub(self.start)
    }

    /// Gets the buffer ready for [`Self::refill`], once all of it has been read.
    pub(super) fn reserve(&mut self, pool: &mut PagePool, is_busy: bool) -> Result {
        let len = if is_busy { BUSY_LEN } else { PAGE_SIZE };
        if self.buffer.len() != len {
            pool.reclaim(&mut self.buffer);
            pool.fill(&mut self.buffer, len)?;
        }
        Ok(())
    }

    pub(super) fn refill(&mut self, stream: &mut Stream) -> Result<Decrypted> {
        let decrypted = stream.decrypt_into(&mut self.buffer)?;
        if let Decrypted::Bytes(len) = decrypted {
            (self.start, self.end) = (0, len.get());
        }
        Ok(decrypted)
    }

    /// Frees its memory, unless something is still to be read.
    pub(super) fn shrink(&mut self) {
        if self.len() == 0 {
            *self = Self::default();
        }
    }
}

impl Source for Plaintext {
    fn read(&mut self, out: &mut [u8]) -> usize {
        let len = out.len().min(self.len());
        let out = out.get_mut(..len).unwrap_or_default();
        let len = self.buffer.read_at(self.start, out);
        self.start = self.start.saturating_add(len);
        len
    }
}

// SPDX-License-Identifier: GPL-2.0

//! A request's pages, as the buffer that a log or a list is written to.

use kernel_ext::page::PageBuffer;
use nvme_proto::window::{self, Buffer};

pub(super) type Window<'a> = window::Window<Pages<'a>>;

pub(super) struct Pages<'a>(&'a mut PageBuffer);

impl<'a> From<&'a mut PageBuffer> for Pages<'a> {
    fn from(buffer: &'a mut PageBuffer) -> Self {
        Self(buffer)
    }
}

impl Buffer for Pages<'_> {
    fn size(&self) -> usize {
        self.0.len()
    }

    fn write_at(&mut self, offset: usize, bytes: &[u8]) {
        self.0.write_at(offset, bytes);
    }
}

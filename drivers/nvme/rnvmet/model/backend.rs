// SPDX-License-Identifier: GPL-2.0

//! What the model asks of whatever holds the data of a namespace.

mod completion;
mod origin;

pub(crate) use completion::{complete, flush_next, status_of};
pub(crate) use origin::Origin;

use super::request::Request;
use crate::refusal::{refuse, Verdict};
use core::ops::Range;
use kernel::prelude::*;
use kernel_ext::{
    block::Device,
    file::File,
    io::{Direction, Scatter, Transfer, Wait},
    page::PageBuffer,
};

/// How the administrator wants a backend opened.
#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub(crate) buffered_io: bool,
    pub(crate) read_only: bool,
    /// The base 2 logarithm of the logical block size, if the backend is not to choose.
    pub(crate) block_shift: Option<u8>,
}

/// Opens a backend, or returns `None` if `path` is for another kind.
pub(crate) type Open = fn(path: &CStr, options: Options) -> Verdict<Option<KBox<dyn Backend>>>;

/// Starts a read or write of the request's whole buffer, on the backend of its namespace.
pub(crate) type Start = fn(Request, Transfer, Wait);

/// Ranges to deallocate. An error ends them, and is the command's.
pub(crate) type Ranges<'a> = &'a mut dyn Iterator<Item = Result<Range<u64>>>;

/// What a backend calls into. It decides where the backend's workers run, and a request keeps it
/// open for as long as its I/O is under way.
#[derive(Clone, Copy)]
pub(crate) enum Storage<'a> {
    Device(&'a Device),
    File(&'a File),
}

/// What Identify tells about a backend. Sizes are in bytes, and 0 if there is nothing to tell.
#[derive(Default)]
pub(crate) struct Geometry {
    /// The base 2 logarithm of the logical block size.
    pub(crate) block_shift: u8,
    /// The unit that survives a power failure whole.
    pub(crate) atomic_write: u32,
    pub(crate) preferred_write: u32,
    pub(crate) optimal_write: u32,
    pub(crate) deallocation_unit: u32,
    /// Whether zeroing may deallocate.
    pub(crate) zeroes_deallocate: bool,
    pub(crate) write_cache: bool,
    pub(crate) rotational: bool,
    pub(crate) read_only: bool,
}

/// Only the methods that say so may sleep. Ranges are in bytes, whole blocks, and not empty.
///
/// Those that take a request pass it to [`complete`], then or later. The request keeps the backend
/// open.
pub(crate) trait Backend: Send + Sync {
    fn geometry(&self) -> Geometry;

    /// Returns the present size in bytes.
    fn size(&self) -> u64;

    fn storage(&self) -> Storage<'_>;

    fn starter(&self) -> Start;

    /// Tells whether a read or write that may wait is likely to be over when its start returns.
    fn is_synchronous(&self, _direction: Direction) -> bool {
        false
    }

    /// Sleeps while the backend is known to take no writes, as a frozen file system is.
    fn wait_until_writable(&self) {}

    /// Tells how scattered the data of a write may be, if it can stay in the packets that it came
    /// in.
    fn scatter(&self) -> Option<Scatter>;

    /// Sleeps until the whole of `buffer` has been read or written.
    fn transfer(&self, buffer: &mut PageBuffer, transfer: Transfer) -> Result;

    /// Copies the start of `from` to `to` by the backend's own means, sleeping, and returns the
    /// number of bytes. That is 0 if it has none.
    fn copy(&self, _from: Range<u64>, _to: u64) -> Result<u64> {
        Ok(0)
    }

    /// Sleeps until all completed writes are on stable media.
    fn flush(&self) -> Result;

    /// Starts what [`Self::flush`] does. It may sleep.
    fn start_flush(&self, request: Request);

    /// Starts to deallocate ranges, as far as that is possible. It may sleep.
    fn start_discard(&self, request: Request, ranges: Ranges<'_>);

    /// Starts to make a range read as zeroes. It may sleep.
    fn start_zeroing(&self, request: Request, bytes: Range<u64>, deallocate: bool);
}

/// Opens `path` with the first of `kinds` that takes it.
pub(crate) fn open(kinds: &[Open], path: &CStr, options: Options) -> Verdict<KBox<dyn Backend>> {
    let mut attempts = kinds.iter().map(|open| open(path, options));
    let opened = attempts.find_map(Result::transpose);
    opened.unwrap_or(refuse(EINVAL, "no backend takes"))
}

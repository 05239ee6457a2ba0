// SPDX-License-Identifier: GPL-2.0

//! What the model asks of whatever holds the data of a namespace.

mod completion;
mod extensions;
mod origin;

pub(crate) use completion::{complete, flush_next, status_of};
pub(crate) use extensions::*;
pub(crate) use origin::Origin;

use super::request::Request;
use crate::refusal::{refuse, Verdict};
use core::ops::Range;
use kernel::prelude::*;
use kernel_ext::{
    block::{Device, RequestPages},
    errno::EOPNOTSUPP,
    file::File,
    io::{Direction, Scatter, Transfer, Wait},
    page::PageBuffer,
};
use nvme_proto::{protection, zoned::Zones};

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

/// The backends that are built in.
pub(crate) struct Backends {
    /// The first that takes a path gets it.
    pub(crate) storage: &'static [Open],
    pub(crate) drive: Option<OpenDrive>,
}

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
    #[cfg(CONFIG_RNVMET_PASSTHRU)]
    Drive(&'a kernel_ext::nvme::drive::Drive),
}

/// What a command does with the memory of its data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Usage {
    Read,
    Write,
    Append,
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
    /// Set if it is [`ZonedStorage`].
    pub(crate) zones: Option<Zones>,
    /// Set if it is [`ProtectedStorage`].
    pub(crate) protection: Option<protection::Type>,
}

/// Only the methods that say so may sleep. Ranges are in bytes, whole blocks, and not empty.
///
/// Those that take a request pass it to [`complete`], then or later. The request keeps the backend
/// open. A [`Drive`] has no blocks of its own, and leaves out the methods for them.
pub(crate) trait Backend: Send + Sync {
    fn geometry(&self) -> Geometry;

    /// Returns the present size in bytes.
    fn size(&self) -> u64;

    fn storage(&self) -> Storage<'_>;

    fn starter(&self) -> Start;

    /// Tells whether a read or write that may not wait can go to a [`kernel_ext::block::Poller`].
    fn can_be_polled(&self) -> bool {
        false
    }

    /// Tells whether a read or write that may wait is likely to be over when its start returns.
    fn is_synchronous(&self, _direction: Direction) -> bool {
        false
    }

    /// Sleeps while the backend is known to take no writes, as a frozen file system is.
    fn wait_until_writable(&self) {}

    /// Tells how scattered the data of a write may be, if it can stay in the packets that it came
    /// in.
    fn scatter(&self) -> Option<Scatter> {
        None
    }

    /// Tells whether it can use the memory of a host on this machine in place.
    fn takes(&self, pages: &RequestPages, usage: Usage) -> bool;

    /// Sleeps until the whole of `buffer` has been read or written.
    fn transfer(&self, _buffer: &mut PageBuffer, _transfer: Transfer) -> Result {
        Err(EOPNOTSUPP)
    }

    /// Copies the start of `from` in `source` to `to` by the backend's own means, sleeping, and
    /// returns the number of bytes. That is 0 if it has none.
    fn copy(&self, _source: Storage<'_>, _from: Range<u64>, _to: u64) -> Result<u64> {
        Ok(0)
    }

    /// Sleeps until all completed writes are on stable media.
    fn flush(&self) -> Result;

    /// Starts what [`Self::flush`] does. It may sleep.
    fn start_flush(&self, request: Request) {
        complete(request, self.flush());
    }

    /// Starts to deallocate ranges, as far as that is possible. It may sleep.
    fn start_discard(&self, request: Request, _ranges: Ranges<'_>) {
        complete(request, Err(EOPNOTSUPP));
    }

    /// Starts to make a range read as zeroes. It may sleep.
    fn start_zeroing(&self, request: Request, _bytes: Range<u64>, _deallocate: bool) {
        complete(request, Err(EOPNOTSUPP));
    }

    fn zoned(&self) -> Option<&dyn ZonedStorage> {
        None
    }

    fn protected(&self) -> Option<&dyn ProtectedStorage> {
        None
    }

    fn drive(&self) -> Option<&dyn Drive> {
        None
    }
}

/// Opens `path` with the first of `kinds` that takes it.
pub(crate) fn open(kinds: &[Open], path: &CStr, options: Options) -> Verdict<KBox<dyn Backend>> {
    let mut attempts = kinds.iter().map(|open| open(path, options));
    let opened = attempts.find_map(Result::transpose);
    opened.unwrap_or(refuse(EINVAL, "no backend takes"))
}

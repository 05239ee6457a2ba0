// SPDX-License-Identifier: GPL-2.0

//! What holds the data of a namespace. A backend knows no opcode and no transport.

mod block;
mod file;

use crate::{
    model::{
        operation::{Operation, Zero},
        request::{self, Request, Slot, Stage},
    },
    refusal::Verdict,
};
use core::{any::Any, ops::Range};
use kernel::prelude::*;
use kernel_ext::{
    errno::{EBADE, EDQUOT, EILSEQ, ENODATA, ENOLINK, EOPNOTSUPP, EREMOTEIO},
    io::{Access, Direction, Payload, Scatter, Transfer, Wait},
    page::PageBuffer,
    time::Instant,
};
use nvme_proto::{
    capsule::field,
    status::{self, Status},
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
type Open = fn(path: &CStr, options: Options) -> Verdict<Option<KBox<dyn Backend>>>;

/// The first that takes a path gets it.
const BACKENDS: &[Open] = &[block::open, file::open];

/// Starts a read or write of the request's whole buffer, on the backend of its namespace reference.
pub(crate) type Start = fn(Request, Transfer, Wait);

/// Ranges to deallocate. An error ends them, and is the command's.
pub(crate) type Ranges<'a> = &'a mut dyn Iterator<Item = Result<Range<u64>>>;

/// What a backend calls into, which decides where its workers run.
#[derive(Clone, Copy)]
pub(crate) enum Storage {
    Device,
    File,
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
/// Those that take a request pass it to [`complete`], then or later. It holds a namespace reference
/// on the backend.
pub(crate) trait Backend: Send + Sync {
    fn as_any(&self) -> &dyn Any;

    fn geometry(&self) -> Geometry;

    /// Returns the present size in bytes.
    fn size(&self) -> u64;

    fn storage(&self) -> Storage;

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

pub(crate) fn open(path: &CStr, options: Options) -> Verdict<KBox<dyn Backend>> {
    let mut attempts = BACKENDS.iter().map(|open| open(path, options));
    let opened = attempts.find_map(Result::transpose);
    opened.unwrap_or(crate::refusal::refuse(EINVAL, "no backend takes"))
}

/// Opens for writing too, unless that is not wanted or the storage does not allow it.
fn open_with_access<T>(
    options: Options,
    open: impl Fn(Access) -> Result<T>,
) -> Result<(T, Access)> {
    if !options.read_only {
        match open(Access::ReadWrite) {
            Err(EACCES | EPERM | EROFS) => {}
            opened => return opened.map(|storage| (storage, Access::ReadWrite)),
        }
    }
    open(Access::ReadOnly).map(|storage| (storage, Access::ReadOnly))
}

/// Returns the backend of the request's namespace reference, if it is a `B`, with the request's
/// data.
#[inline]
fn parts<B: 'static>(slot: &mut Slot) -> Option<(&B, Payload<'_>)> {
    let backend = slot.namespace.as_ref()?.backend.as_any();
    let payload = if slot.loan.is_empty() {
        (&mut slot.data).into()
    } else {
        (&slot.loan).into()
    };
    Some((backend.downcast_ref()?, payload))
}

/// Completes a request that was in a backend. Any context will do.
#[inline]
pub(crate) fn complete(request: Request, result: Result) {
    match (result, &request.operation) {
        (Ok(()), Operation::Zero(Zero { fua: true, .. })) => flush_next(request),
        (Ok(()), _) => request::complete(request, Ok(0)),
        (Err(error), _) => fail_or_retry(request, error),
    }
}

/// Has a command whose work is done flush it too.
pub(crate) fn flush_next(mut request: Request) {
    request.operation = Operation::Flush;
    retry(request, Stage::WouldBlock);
}

/// Sends a request to a worker, by way of its queue, which keeps the order of such requests.
#[inline]
fn retry(mut request: Request, stage: Stage) {
    if let (Some(namespace), Operation::Transfer(_)) = (&request.namespace, request.operation) {
        namespace.begin_deferral();
    }
    request.stage = stage;
}

#[inline(never)]
fn fail_or_retry(mut request: Request, error: Error) {
    let slot = &mut *request;
    let Some(namespace) = &slot.namespace else {
        return;
    };
    match (error, slot.operation) {
        _ if namespace.is_stopped() => {
            request::complete(request, Err(Status::ABORTED_SQ_DELETION.into()))
        }
        // A file system passes `NOWAIT` on even to a device that does not support it.
        (EAGAIN | EOPNOTSUPP, _) if slot.stage == Stage::InBackend(Wait::No) => {
            retry(request, Stage::WouldBlock)
        }
        (EOPNOTSUPP, Operation::Deallocate(_)) => request::complete(request, Ok(0)),
        (ENOMEM, _) if Instant::now() < slot.patience() => {
            slot.short_of_memory = true;
            retry(request, Stage::WouldBlock);
        }
        // The device's limits may have changed since they were read.
        (EINVAL, _) if !slot.loan.is_empty() => retry(request, Stage::WantsCopy),
        (_, operation) => {
            namespace.log_failure(namespace.subsystem(), &operation, error);
            let reads =
                matches!(operation, Operation::Transfer(t) if t.direction == Direction::Read);
            request::complete(request, Err(status_of(error, reads)));
        }
    }
}

/// Chooses the status that a Linux host turns back into the same error, where there is one.
///
/// None is a path error, which a multipath host would try again for ever.
#[cold]
pub(crate) fn status_of(error: Error, reads: bool) -> status::Error {
    match error {
        ENOSPC | EDQUOT | EFBIG => Status::CAPACITY_EXCEEDED.at(field::CDW12),
        ERANGE | EREMOTEIO => Status::LBA_OUT_OF_RANGE.at(field::CDW10),
        ENODATA if reads => Status::UNRECOVERED_READ_ERROR.into(),
        ENODATA => Status::WRITE_FAULT.into(),
        EILSEQ => Status::GUARD_CHECK_ERROR.into(),
        EBADE => Status::RESERVATION_CONFLICT.into(),
        EROFS | EPERM => Status::NAMESPACE_WRITE_PROTECTED.at(field::NSID),
        EOPNOTSUPP => Status::INVALID_OPCODE.at(field::OPCODE),
        EAGAIN | EBUSY | ENOLINK | ENOMEM | ETIMEDOUT => Status::INTERNAL_ERROR.retryable().into(),
        _ => Status::INTERNAL_ERROR.into(),
    }
}

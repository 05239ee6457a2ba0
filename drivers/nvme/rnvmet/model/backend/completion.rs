// SPDX-License-Identifier: GPL-2.0

//! What becomes of a request when its backend has finished with it, or has failed.

use crate::model::{
    operation::{Operation, Protected, Zero},
    request::{self, Request, Stage},
};
use kernel::prelude::*;
use kernel_ext::{
    errno::{EBADE, EDQUOT, EILSEQ, ENODATA, ENOLINK, EOPNOTSUPP, EREMOTEIO, ETOOMANYREFS},
    io::Wait,
    time::Instant,
};
use nvme_proto::{
    capsule::field,
    status::{self, Status},
};

/// Completes a request that was in a backend. Any context will do.
#[inline]
pub(crate) fn complete(request: Request, result: Result) {
    match (result, &request.operation) {
        (Ok(()), Operation::Transfer(_)) => request::complete(request, Ok(0)),
        (Ok(()), _) => take_next_step(request),
        (Err(error), _) => fail_or_retry(request, error),
    }
}

#[inline(never)]
fn take_next_step(mut request: Request) {
    match request.operation {
        Operation::Zero(Zero { fua: true, .. }) => flush_next(request),
        Operation::Protected(Protected::Read) => {
            request.operation = Operation::Protected(Protected::Send);
            request::defer(request);
        }
        _ => request::complete(request, Ok(0)),
    }
}

/// Has a command whose work is done flush it too.
pub(crate) fn flush_next(mut request: Request) {
    request.operation = Operation::Flush;
    request::defer(request);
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
        (EAGAIN | EOPNOTSUPP, _) if slot.stage() == Stage::InBackend(Wait::No) => {
            request::defer(request)
        }
        (EOPNOTSUPP, Operation::Deallocate(_)) => request::complete(request, Ok(0)),
        (ENOMEM, _) if Instant::now() < slot.patience() => {
            slot.short_of_memory = true;
            request::defer(request);
        }
        // The device's limits may have changed since they were read.
        (EINVAL, _) if !slot.loan.is_empty() => request::defer_with_copy(request),
        // The host's next attempt is copied.
        (EINVAL, _) if !slot.pages.is_empty() => {
            request::complete(request, Err(Status::INTERNAL_ERROR.retryable().into()))
        }
        (_, operation) if namespace.zones.is_some() && operation.fills_zone() => {
            slot.operation = Operation::ExplainZoneFailure(error);
            request::defer(request);
        }
        (EOVERFLOW, _) if namespace.zones.is_some() => {
            request::complete(request, Err(Status::TOO_MANY_ACTIVE_ZONES.into()))
        }
        (ETOOMANYREFS, _) if namespace.zones.is_some() => {
            request::complete(request, Err(Status::TOO_MANY_OPEN_ZONES.into()))
        }
        (_, operation) => {
            namespace.log_failure(namespace.subsystem(), &operation, error);
            request::complete(request, Err(status_of(error, operation.is_read())));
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

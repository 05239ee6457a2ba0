// SPDX-License-Identifier: GPL-2.0

//! What becomes of a request when its backend has finished with it, or has failed.

use crate::model::{
    operation::{Operation, Zero},
    request::{self, Request, Stage},
};
use kernel::prelude::*;
use kernel_ext::{
    errno::{EBADE, EDQUOT, EILSEQ, ENODATA, ENOLINK, EOPNOTSUPP, EREMOTEIO},
    io::{Direction, Wait},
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
        (Ok(()), Operation::Zero(Zero { fua: true, .. })) => flush_next(request),
        (Ok(()), _) => request::complete(request, Ok(0)),
        (Err(error), _) => fail_or_retry(request, error),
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

// SPDX-License-Identifier: GPL-2.0

//! What a namespace's own workers do, where they may sleep.

use super::{nvm, reservation, scan::Scan};
use crate::model::{
    backend,
    memory::MEMORY_RETRY,
    namespace_ref::NamespaceRef,
    offload::Pool,
    operation::Operation,
    request::{self, Request},
};
use kernel::{
    prelude::{KVec, ENOMEM, GFP_KERNEL},
    time::{delay::fsleep, Delta},
};
use kernel_ext::{errno::ECANCELED, io::Wait, page::PageBuffer};
use nvme_proto::{command::nvm::DatasetRange, status::Status};
use zerocopy::{FromBytes, IntoBytes};

/// Carries out, or starts, the operation of a request that has waited in `pool`.
pub(crate) fn run_blocking(pool: &Pool, mut request: Request) {
    // The request's own reference may go before the backend has returned.
    let Some(namespace) = request.namespace.clone() else {
        return;
    };
    if core::mem::take(&mut request.short_of_memory) {
        wait_for_memory();
    }
    let backend = &namespace.backend;
    if request.operation.starts_by_writing() {
        backend.wait_until_writable();
    }
    if namespace.is_stopped() {
        return request::complete(request, Err(Status::ABORTED_SQ_DELETION.into()));
    }
    request.begun = true;
    match request.operation {
        Operation::Transfer(transfer) => {
            backend.starter()(request, transfer, Wait::Yes);
            namespace.end_deferral();
        }
        Operation::Flush | Operation::ShutdownFlush => backend.start_flush(request),
        Operation::Deallocate(ranges) => deallocate(&namespace, ranges, request),
        Operation::Zero(zero) => match namespace.bytes(zero.blocks) {
            Ok(bytes) => backend.start_zeroing(request, bytes, zero.deallocate),
            Err(error) => request::complete(request, Err(error)),
        },
        Operation::Verify(blocks) => Scan::run(&namespace, pool, request, |scan, request| {
            nvm::verify(scan, blocks, request)
        }),
        Operation::Compare(blocks) => Scan::run(&namespace, pool, request, |scan, request| {
            nvm::compare(scan, blocks, request)
        }),
        Operation::Copy(copy) => Scan::run(&namespace, pool, request, |scan, request| {
            nvm::copy(scan, copy, request)
        }),
        Operation::ChangeReservation(action) => reservation::change(&namespace, action, request),
        Operation::PersistReservations(persist) => {
            reservation::set_persistence(&namespace, persist, request);
        }
        #[cfg(CONFIG_RNVMET_ZONED)]
        Operation::Zoned(command) => super::zoned::run(&namespace, command, request),
        #[cfg(CONFIG_RNVMET_ZONED)]
        Operation::ExplainZoneFailure(error) => super::zoned::explain(&namespace, error, request),
        #[cfg(CONFIG_RNVMET_PI)]
        Operation::Protected(step) => super::protection::run(&namespace, pool, step, request),
        #[cfg(CONFIG_RNVMET_PASSTHRU)]
        Operation::Execute => super::passthru::run(&namespace, request),
        // Nothing makes them, and dropping the request fails it.
        #[cfg(not(all(CONFIG_RNVMET_PASSTHRU, CONFIG_RNVMET_PI, CONFIG_RNVMET_ZONED)))]
        _ => {}
    }
}

pub(super) fn wait_for_memory() {
    fsleep(Delta::from_millis(MEMORY_RETRY.subsec_millis().into()));
}

/// Returns the first `count` entries of the list in `data`.
pub(super) fn entries<T: FromBytes + IntoBytes>(
    data: &PageBuffer,
    count: u16,
) -> impl Iterator<Item = T> + '_ {
    let offsets = (0..usize::from(count)).map(|index| index.saturating_mul(size_of::<T>()));
    offsets.map(|offset| {
        let mut entry = T::new_zeroed();
        data.read_at(offset, entry.as_mut_bytes());
        entry
    })
}

/// Nothing is deallocated unless every range is valid.
fn deallocate(namespace: &NamespaceRef, count: u16, request: Request) {
    let Ok(mut ranges) = KVec::with_capacity(count.into(), GFP_KERNEL) else {
        return backend::complete(request, Err(ENOMEM));
    };
    let checked = entries::<DatasetRange>(&request.data, count)
        .map(|range| range.blocks())
        .filter(|blocks| blocks.count != 0)
        .try_for_each(|blocks| {
            // Cannot fail: there is room for all.
            let _ = ranges.push_within_capacity(namespace.bytes(blocks)?);
            Ok(())
        });
    if let Err(error) = checked {
        return request::complete(request, Err(error));
    }
    let unless_stopped = |bytes| (!namespace.is_stopped()).then_some(bytes).ok_or(ECANCELED);
    let mut ranges = ranges.into_iter().map(unless_stopped);
    namespace.backend.start_discard(request, &mut ranges);
}

// SPDX-License-Identifier: GPL-2.0

//! The NVM command set.

use crate::{
    backend,
    target::{
        lease::{Denied, Lease},
        queue::Queue,
        request::{self, Request, Slot},
        volume::Volume,
    },
};
use kernel::sync::Arc;
use kernel_ext::{
    io::{Direction, Transfer, Wait},
    page::PageBuffer,
};
use nvme_proto::{
    capsule::field,
    command::{
        nvm::{Blocks, DatasetRange, Nvm},
        Command, DataLen,
    },
    status::{Error, Status},
};
use zerocopy::{FromZeros, IntoBytes};

#[inline]
pub(super) fn execute(queue: &mut Queue, command: Nvm, request: Request) {
    match check(queue, command, &request) {
        Ok((lease, Some(transfer))) => queue.start(request, lease, transfer),
        Ok((lease, None)) => queue.offload(request, lease),
        Err(denied) => queue.deny(request, denied),
    }
}

/// Spares the host sending data for a command that cannot succeed.
///
/// The namespace is not held meanwhile, or a slow host could keep it from being disabled.
pub(crate) fn check_before_fetch(queue: &mut Queue, request: &Slot) -> Result<(), Error> {
    match request.command {
        Ok(Command::Nvm(command)) => match check(queue, command, request) {
            Err(Denied::Error(error)) => Err(error),
            Ok(_) | Err(Denied::Later) => Ok(()),
        },
        _ => Ok(()),
    }
}

/// Returns the command's namespace and, if it is a read or write, its transfer.
#[inline]
fn check(
    queue: &mut Queue,
    command: Nvm,
    request: &Slot,
) -> Result<(Arc<Lease>, Option<Transfer>), Denied> {
    let lease = queue.lease(request.sqe.nsid.get())?;
    let volume = &lease.volume;
    let path = queue.endpoint.port.ana_state(volume.ana_group());
    path.check().map_err(|status| status.at(field::NSID))?;
    if command.modifies() && volume.is_write_protected() {
        return Err(Status::NAMESPACE_WRITE_PROTECTED.at(field::NSID).into());
    }
    let transfer = transfer(volume, command, request.data_len)?;
    Ok((lease, transfer))
}

#[inline]
fn transfer(volume: &Volume, command: Nvm, data_len: u32) -> Result<Option<Transfer>, Error> {
    let (blocks, direction) = match command {
        Nvm::Read { blocks } => (blocks, Direction::Read),
        Nvm::Write { blocks, fua: false } => (blocks, Direction::Write),
        Nvm::Write { blocks, fua: true } => (blocks, Direction::WriteThrough),
        Nvm::Flush | Nvm::WriteZeroes { .. } | Nvm::DatasetManagement { .. } => return Ok(None),
    };
    DataLen::Exactly(blocks.len(volume.block_shift)).check(data_len)?;
    let offset = blocks.bytes(volume.block_shift, volume.size())?.start;
    Ok(Some(Transfer { direction, offset }))
}

/// Runs an offloaded command on a worker of its namespace, where it may sleep.
pub(crate) fn run_blocking(volume: &Volume, request: Request) {
    let backend = &volume.backend;
    let bytes = |blocks: Blocks| blocks.bytes(volume.block_shift, volume.size());
    let result = match request.command {
        Ok(Command::Nvm(Nvm::WriteZeroes {
            blocks,
            fua,
            deallocate,
        })) => bytes(blocks).map(|bytes| {
            backend.zero(bytes, deallocate)?;
            if fua {
                backend.flush()?;
            }
            Ok(())
        }),
        Ok(Command::Nvm(Nvm::DatasetManagement { ranges, deallocate })) => {
            // The other attributes are hints, for which a backend has no use.
            let count = if deallocate { ranges.into() } else { 0 };
            let ranges = || dataset_ranges(&request.data, count).map(bytes);
            // Nothing is deallocated unless every range is valid.
            let valid = ranges().try_for_each(|range| range.map(drop));
            valid.map(|()| {
                ranges()
                    .flatten()
                    .try_for_each(|range| backend.discard(range))
            })
        }
        Ok(Command::Nvm(command)) => match transfer(volume, command, request.data_len) {
            Ok(Some(transfer)) => return backend.starter()(request, transfer, Wait::Yes),
            Ok(None) => Ok(backend.flush()),
            Err(error) => Err(error),
        },
        // The one admin command that is offloaded write-protects the namespace.
        _ => Ok(backend.flush()),
    };
    match result {
        Ok(result) => backend::complete(request, result),
        Err(error) => request::complete(request, Err(error)),
    }
}

/// Returns those of the first `count` ranges in `data` that are not empty.
fn dataset_ranges(data: &PageBuffer, count: usize) -> impl Iterator<Item = Blocks> + '_ {
    let offsets = (0..).step_by(size_of::<DatasetRange>()).take(count);
    let ranges = offsets.map(|offset| {
        let mut range = DatasetRange::new_zeroed();
        data.read_at(offset, range.as_mut_bytes());
        range.blocks()
    });
    ranges.filter(|blocks| blocks.count != 0)
}

/// Counts a command that has come back from the backend.
#[inline]
pub(crate) fn account(lease: &Lease, request: &Slot) {
    match (&request.command, &request.outcome) {
        (Ok(Command::Nvm(Nvm::Read { .. })), Ok(_)) => lease.account.read.count(request.data_len),
        (Ok(Command::Nvm(Nvm::Write { .. })), Ok(_)) => {
            lease.account.written.count(request.data_len)
        }
        _ => {}
    }
}

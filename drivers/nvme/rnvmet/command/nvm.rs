// SPDX-License-Identifier: GPL-2.0

//! The NVM command set.

mod blocking;
mod scan;

pub(crate) use blocking::run_blocking;
pub(super) use scan::MAX_COPY_LEN;

use super::reservation;
use crate::{
    model::{
        lease::{Denied, Lease},
        operation::{Copy, Operation, Zero},
        ranges::{RangeLocks, Turn},
        request::{Request, Slot},
        traffic::Counter,
        volume::Volume,
    },
    queue::Queue,
};
use kernel::sync::Arc;
use kernel_ext::io::{Direction, Transfer};
use nvme_proto::{
    capsule::field,
    command::{nvm::Nvm, Command, DataLen},
    status::{Error, Status},
};

#[inline(always)]
pub(super) fn execute(queue: &mut Queue, command: Nvm, mut request: Request) {
    let (lease, transfer) = match check(queue, command, &request) {
        Ok(checked) => checked,
        Err(denied) => return queue.deny(request, denied),
    };
    if lease.has_turns || request.partner.is_some() {
        match await_turn(queue, command, request, &lease) {
            Some(due) => request = due,
            None => return,
        }
    }
    match transfer {
        Some(transfer) => queue.start(request, lease, transfer),
        None => offload(queue, command, request, lease),
    }
}

/// Goes on with a command that is no plain read or write.
#[inline(never)]
fn offload(queue: &mut Queue, command: Nvm, request: Request, lease: Arc<Lease>) {
    let operation = match command {
        Nvm::Flush => Operation::Flush,
        Nvm::Compare { blocks } => Operation::Compare(blocks),
        Nvm::Verify { blocks } => Operation::Verify(blocks),
        // The other attributes are hints, for which a backend has no use.
        Nvm::DatasetManagement { ranges, deallocate } => {
            Operation::Deallocate(if deallocate { ranges } else { 0 })
        }
        Nvm::WriteZeroes {
            blocks,
            fua,
            deallocate,
        } => Operation::Zero(Zero {
            blocks,
            deallocate,
            fua,
            tentative: false,
        }),
        Nvm::Copy { sdlba, ranges, fua } => Operation::Copy(Copy {
            sdlba,
            ranges,
            fua,
            done: 0,
        }),
        Nvm::Reservation(command) => return reservation::execute(queue, command, request, lease),
        Nvm::Read { .. } | Nvm::Write { .. } => return queue.finish(request, Err(Slot::UNDECIDED)),
    };
    if command.modifies() || request.partner.is_some() {
        lease.note_write();
    }
    queue.offload(request, lease, operation);
}

/// Returns `request` unless the write barrier, a rate limit or a fused operation keeps it back.
#[inline(never)]
fn await_turn(
    queue: &mut Queue,
    command: Nvm,
    mut request: Request,
    lease: &Lease,
) -> Option<Request> {
    if let Err(error) = check_partner(queue, lease, command, &mut request) {
        queue.finish(request, Err(error));
        return None;
    }
    let (volume, fused) = (&lease.volume, request.partner.is_some());
    if lease.holds_writes() && (fused || command.modifies()) {
        queue.hold_back(request);
        return None;
    }
    let request = queue.pace(request, lease)?;
    if !(fused || (lease.claims_ranges && command.modifies())) {
        return Some(request);
    }
    // A command with a list of ranges claims everything, which only holds up fused operations.
    let bytes = command
        .blocks()
        .and_then(|b| b.bytes(volume.block_shift, u64::MAX).ok());
    match RangeLocks::claim(&volume.ranges, request, bytes.unwrap_or(0..u64::MAX), fused) {
        Turn::Now(request) => return Some(request),
        Turn::Later => {}
        Turn::AfterEpoch(request) => volume.renew_leases(lease.subsystem(), Some(request)),
        Turn::NoMemory(request) => queue.deny(request, Denied::Later),
    }
    None
}

/// Checks the Write that is fused to `compare`, if there is one, and returns how `compare` fails.
fn check_partner(
    queue: &Queue,
    lease: &Lease,
    compare: Nvm,
    request: &mut Slot,
) -> Result<(), Error> {
    let Some(second) = &mut request.partner else {
        return Ok(());
    };
    let mismatch = Status::INVALID_FIELD.at(field::CDW10);
    let (own, others) = match second.command {
        Ok(Command::Nvm(write))
            if write.blocks() == compare.blocks() && second.sqe.nsid == request.sqe.nsid =>
        {
            match admit(queue, lease, write, second) {
                Ok(_) => return Ok(()),
                Err(error) => (Status::FAILED_FUSED_COMMAND.into(), error),
            }
        }
        _ => (mismatch, mismatch),
    };
    second.outcome = Err(others);
    Err(own)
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
#[inline(always)]
fn check(
    queue: &mut Queue,
    command: Nvm,
    request: &Slot,
) -> Result<(Arc<Lease>, Option<Transfer>), Denied> {
    let lease = queue.lease(request.sqe.nsid.get())?;
    let admitted = admit(queue, &lease, command, request);
    let transfer = admitted.inspect_err(|_| lease.account.add(Counter::Errors, 1))?;
    Ok((lease, transfer))
}

#[inline(always)]
fn admit(
    queue: &Queue,
    lease: &Lease,
    command: Nvm,
    request: &Slot,
) -> Result<Option<Transfer>, Error> {
    let volume = &lease.volume;
    let path = queue.endpoint.port.ana_state(volume.ana_group());
    path.check().map_err(|status| status.at(field::NSID))?;
    if !lease.rights.allow(&command) {
        return Err(Status::RESERVATION_CONFLICT.at(field::OPCODE));
    }
    if command.modifies() && volume.is_write_protected() {
        return Err(Status::NAMESPACE_WRITE_PROTECTED.at(field::NSID));
    }
    transfer(volume, command, request.data_len)
}

/// Checks the blocks that the command names. Only a plain read or write has a transfer.
#[inline(always)]
fn transfer(volume: &Volume, command: Nvm, data_len: u32) -> Result<Option<Transfer>, Error> {
    let Some(blocks) = command.blocks() else {
        return Ok(None);
    };
    let direction = match command {
        Nvm::Read { .. } => Some(Direction::Read),
        Nvm::Write { fua: false, .. } => Some(Direction::Write),
        Nvm::Write { fua: true, .. } => Some(Direction::WriteThrough),
        _ => None,
    };
    if direction.is_some() || matches!(command, Nvm::Compare { .. }) {
        DataLen::Exactly(blocks.len(volume.block_shift)).check(data_len)?;
    }
    let offset = blocks.bytes(volume.block_shift, volume.size())?.start;
    Ok(direction.map(|direction| Transfer::new(direction, offset)))
}

/// Counts a command that has come back from the backend.
#[inline(always)]
pub(crate) fn account(lease: &Lease, request: &Slot) {
    let count = |request: &Slot| {
        let (commands, bytes) = match (&request.command, &request.outcome) {
            (_, Err(_)) => return lease.account.add(Counter::Errors, 1),
            (Ok(Command::Nvm(Nvm::Read { .. })), _) => (Counter::Reads, Counter::BytesRead),
            (Ok(Command::Nvm(Nvm::Write { .. })), _) => (Counter::Writes, Counter::BytesWritten),
            _ => return lease.account.add(Counter::Others, 1),
        };
        lease.account.add(commands, 1);
        lease.account.add(bytes, request.data_len.into());
    };
    count(request);
    if !request.loan.is_empty() && request.outcome.is_ok() {
        lease.account.add(Counter::UncopiedWrites, 1);
    }
    if let Some(second) = &request.partner {
        count(second);
    }
}

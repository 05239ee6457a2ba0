// SPDX-License-Identifier: GPL-2.0

//! The NVM command set.

mod blocking;
mod scan;

pub(crate) use blocking::run_blocking;
pub(super) use scan::MAX_COPY_LEN;

use super::reservation;
use crate::{
    model::{
        active_namespace::ActiveNamespace,
        namespace_ref::{Denied, NamespaceRef},
        operation::{Copy, Operation, Zero},
        ranges::{RangeLocks, Turn},
        request::{Request, Slot},
        traffic::Counter,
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
    let (namespace, transfer) = match check(queue, command, &request) {
        Ok(checked) => checked,
        Err(denied) => return queue.deny(request, denied),
    };
    if namespace.has_turns || request.partner.is_some() {
        match await_turn(queue, command, request, &namespace) {
            Some(due) => request = due,
            None => return,
        }
    }
    match transfer {
        Some(transfer) => queue.start(request, namespace, transfer),
        None => offload(queue, command, request, namespace),
    }
}

/// Goes on with a command that is no plain read or write.
#[inline(never)]
fn offload(queue: &mut Queue, command: Nvm, request: Request, namespace: Arc<NamespaceRef>) {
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
        Nvm::Reservation(command) => {
            return reservation::execute(queue, command, request, namespace)
        }
        Nvm::Read { .. } | Nvm::Write { .. } => return queue.finish(request, Err(Slot::UNDECIDED)),
    };
    if command.modifies() || request.partner.is_some() {
        namespace.note_write();
    }
    queue.offload(request, namespace, operation);
}

/// Returns `request` unless the write barrier, a rate limit or a fused operation keeps it back.
#[inline(never)]
fn await_turn(
    queue: &mut Queue,
    command: Nvm,
    mut request: Request,
    namespace: &NamespaceRef,
) -> Option<Request> {
    if let Err(error) = check_partner(queue, namespace, command, &mut request) {
        queue.finish(request, Err(error));
        return None;
    }
    let fused = request.partner.is_some();
    if namespace.holds_writes() && (fused || command.modifies()) {
        queue.hold_back(request);
        return None;
    }
    let request = queue.pace(request, namespace)?;
    if !(fused || (namespace.claims_ranges && command.modifies())) {
        return Some(request);
    }
    // A command with a list of ranges claims everything, which only holds up fused operations.
    let bytes = command
        .blocks()
        .and_then(|b| b.bytes(namespace.block_shift, u64::MAX).ok());
    match RangeLocks::claim(
        &namespace.ranges,
        request,
        bytes.unwrap_or(0..u64::MAX),
        fused,
    ) {
        Turn::Now(request) => return Some(request),
        Turn::Later => {}
        Turn::AfterEpoch(request) => {
            namespace.renew_references(namespace.subsystem(), Some(request))
        }
        Turn::NoMemory(request) => queue.deny(request, Denied::Later),
    }
    None
}

/// Checks the Write that is fused to `compare`, if there is one, and returns how `compare` fails.
fn check_partner(
    queue: &Queue,
    namespace: &NamespaceRef,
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
            match admit(queue, namespace, write, second) {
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
) -> Result<(Arc<NamespaceRef>, Option<Transfer>), Denied> {
    let namespace = queue.namespace(request.sqe.nsid.get())?;
    let admitted = admit(queue, &namespace, command, request);
    let transfer = admitted.inspect_err(|_| namespace.account.add(Counter::Errors, 1))?;
    Ok((namespace, transfer))
}

#[inline(always)]
fn admit(
    queue: &Queue,
    namespace: &NamespaceRef,
    command: Nvm,
    request: &Slot,
) -> Result<Option<Transfer>, Error> {
    let path = queue.endpoint.port.ana_state(namespace.ana_group());
    path.check().map_err(|status| status.at(field::NSID))?;
    if !namespace.rights.allow(&command) {
        return Err(Status::RESERVATION_CONFLICT.at(field::OPCODE));
    }
    if command.modifies() && namespace.is_write_protected() {
        return Err(Status::NAMESPACE_WRITE_PROTECTED.at(field::NSID));
    }
    transfer(namespace, command, request.data_len)
}

/// Checks the blocks that the command names. Only a plain read or write has a transfer.
#[inline(always)]
fn transfer(
    namespace: &ActiveNamespace,
    command: Nvm,
    data_len: u32,
) -> Result<Option<Transfer>, Error> {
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
        DataLen::Exactly(blocks.len(namespace.block_shift)).check(data_len)?;
    }
    let offset = blocks.bytes(namespace.block_shift, namespace.size())?.start;
    Ok(direction.map(|direction| Transfer::new(direction, offset)))
}

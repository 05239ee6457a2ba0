// SPDX-License-Identifier: GPL-2.0

//! The NVM command set.

mod compare;
mod copy;

pub(super) use compare::{compare, verify};
pub(super) use copy::{copy, MAX_COPY_LEN};

use super::{reservation, Action, Context};
use crate::model::{
    active_namespace::ActiveNamespace,
    namespace_ref::{Denied, NamespaceRef},
    operation::{Copy, Operation, Zero},
    port::Port,
    request::Slot,
    traffic::Counter,
};
use core::ops::Range;
use kernel::sync::Arc;
use kernel_ext::io::{Direction, Transfer};
use nvme_proto::{
    capsule::field,
    command::{nvm::Nvm, Command, DataLen},
    status::{Error, Status},
};

/// A command that has passed its checks, and may have to wait for others.
pub(crate) struct Turn {
    /// The bytes of the namespace that it touches.
    pub(crate) bytes: Range<u64>,
    pub(crate) writes: bool,
    /// Whether no other write to those bytes may be under way.
    pub(crate) exclusive: bool,
    step: Step,
}

/// What a command does when it has its turn.
enum Step {
    Submit(Transfer),
    Offload(Nvm),
}

impl Turn {
    /// Returns the turn of a command whose blocks are not known.
    pub(super) fn of_transfer(transfer: Transfer) -> Self {
        Self {
            bytes: 0..u64::MAX,
            writes: transfer.direction != Direction::Read,
            exclusive: false,
            step: Step::Submit(transfer),
        }
    }

    /// Goes on with the command, now that nothing keeps it back.
    pub(crate) fn proceed(self, namespace: Arc<NamespaceRef>, request: &mut Slot) -> Action {
        match self.step {
            Step::Submit(transfer) => Action::Submit(namespace, transfer),
            Step::Offload(command) => offload(namespace, command, request),
        }
    }
}

#[inline(always)]
pub(crate) fn execute(mut context: Context<'_>, command: Nvm, request: &mut Slot) -> Action {
    match check(&mut context, command, request) {
        Ok((namespace, transfer)) if namespace.has_turns || request.partner.is_some() => {
            await_turn(context.port, namespace, command, transfer, request)
        }
        Ok((namespace, Some(transfer))) => Action::Submit(namespace, transfer),
        Ok((namespace, None)) => offload(namespace, command, request),
        Err(denied) => denied.into(),
    }
}

/// Goes on with a command that is no plain read or write.
#[inline(never)]
fn offload(namespace: Arc<NamespaceRef>, command: Nvm, request: &mut Slot) -> Action {
    if command.modifies() || request.partner.is_some() {
        namespace.note_write();
    }
    #[cfg(CONFIG_RNVMET_PI)]
    if let Some(operation) = namespace
        .protection
        .and(super::protection::operation(command))
    {
        return Action::Offload(namespace, operation);
    }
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
        Nvm::Copy {
            names_sources: true,
            ..
        } if !namespace
            .controller
            .lock()
            .host_behavior
            .allows_copy_format_2() =>
        {
            return Action::Complete(Err(Status::INVALID_FIELD.at(field::CDW12)))
        }
        Nvm::Copy {
            sdlba,
            ranges,
            fua,
            names_sources,
        } => Operation::Copy(Copy {
            sdlba,
            ranges,
            fua,
            names_sources,
            done: 0,
        }),
        Nvm::Zoned(command) if namespace.zones.is_some() => Operation::Zoned(command),
        Nvm::Zoned(_) => return Action::Complete(Err(Status::INVALID_OPCODE.at(field::OPCODE))),
        Nvm::Reservation(command) => return reservation::execute(namespace, command, request),
        Nvm::Read { .. } | Nvm::Write { .. } => return Action::Complete(Err(Slot::UNDECIDED)),
    };
    Action::Offload(namespace, operation)
}

#[inline(never)]
fn await_turn(
    port: &Port,
    namespace: Arc<NamespaceRef>,
    command: Nvm,
    transfer: Option<Transfer>,
    request: &mut Slot,
) -> Action {
    if let Err(error) = check_partner(port, &namespace, command, request) {
        return Action::Complete(Err(error));
    }
    let fused = request.partner.is_some();
    let bytes = command
        .blocks()
        .and_then(|blocks| blocks.bytes(namespace.block_shift, u64::MAX).ok());
    let turn = Turn {
        // A command with a list of ranges claims everything, which only holds up fused operations.
        bytes: bytes.unwrap_or(0..u64::MAX),
        writes: fused || command.modifies(),
        exclusive: fused,
        step: transfer.map_or(Step::Offload(command), Step::Submit),
    };
    Action::AwaitTurn(namespace, turn)
}

/// Checks the Write that is fused to `compare`, if there is one, and returns how `compare` fails.
fn check_partner(
    port: &Port,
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
            match admit(port, namespace, write, second) {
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
pub(crate) fn check_before_fetch(
    mut context: Context<'_>,
    command: Nvm,
    request: &Slot,
) -> Result<(), Error> {
    match check(&mut context, command, request) {
        Err(Denied::Error(error)) => Err(error),
        Ok(_) | Err(Denied::Later) => Ok(()),
    }
}

/// Returns the command's namespace and, if it is a read or write, its transfer.
#[inline(always)]
fn check(
    context: &mut Context<'_>,
    command: Nvm,
    request: &Slot,
) -> Result<(Arc<NamespaceRef>, Option<Transfer>), Denied> {
    let namespace = context.namespace(request.sqe.nsid.get())?;
    let admitted = admit(context.port, &namespace, command, request);
    let transfer = admitted.inspect_err(|_| namespace.account.add(Counter::Errors, 1))?;
    Ok((namespace, transfer))
}

#[inline(always)]
fn admit(
    port: &Port,
    namespace: &NamespaceRef,
    command: Nvm,
    request: &Slot,
) -> Result<Option<Transfer>, Error> {
    check_access(port, namespace, &command)?;
    if namespace.is_plain {
        transfer(namespace, command, request.data_len)
    } else {
        check_format(namespace, command, request)
    }
}

/// Checks the ANA state, the reservation and the write protection.
#[inline(always)]
fn check_access(port: &Port, namespace: &NamespaceRef, command: &Nvm) -> Result<(), Error> {
    let path = namespace.ana_state(port);
    path.check().map_err(|status| status.at(field::NSID))?;
    if !namespace.rights.allow(command) {
        return Err(Status::RESERVATION_CONFLICT.at(field::OPCODE));
    }
    if command.modifies() && namespace.is_write_protected() {
        return Err(Status::NAMESPACE_WRITE_PROTECTED.at(field::NSID));
    }
    Ok(())
}

/// As [`transfer`], for a namespace with zones or protection information.
#[inline(never)]
fn check_format(
    namespace: &NamespaceRef,
    command: Nvm,
    request: &Slot,
) -> Result<Option<Transfer>, Error> {
    match (&namespace.zones, namespace.protection) {
        #[cfg(CONFIG_RNVMET_ZONED)]
        (Some(zones), _) => super::zoned::check(namespace, zones, command, request),
        #[cfg(CONFIG_RNVMET_PI)]
        (_, Some(kind)) => {
            super::protection::check(namespace, kind, command, request).map(|()| None)
        }
        _ => transfer(namespace, command, request.data_len),
    }
}

#[inline]
pub(super) fn write_direction(fua: bool) -> Direction {
    match fua {
        true => Direction::WriteThrough,
        false => Direction::Write,
    }
}

/// Checks the blocks that the command names. Only a plain read or write has a transfer.
#[inline(always)]
pub(super) fn transfer(
    namespace: &ActiveNamespace,
    command: Nvm,
    data_len: u32,
) -> Result<Option<Transfer>, Error> {
    let Some(blocks) = command.blocks() else {
        return Ok(None);
    };
    let direction = match command {
        Nvm::Read { .. } => Some(Direction::Read),
        Nvm::Write { fua, .. } => Some(write_direction(fua)),
        Nvm::Zoned(_) => return Err(Status::INVALID_OPCODE.at(field::OPCODE)),
        _ => None,
    };
    if direction.is_some() || matches!(command, Nvm::Compare { .. }) {
        DataLen::Exactly(blocks.len(namespace.block_shift)).check(data_len)?;
    }
    let offset = namespace.bytes(blocks)?.start;
    Ok(direction.map(|direction| Transfer::new(direction, offset)))
}

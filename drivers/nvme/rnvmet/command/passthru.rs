// SPDX-License-Identifier: GPL-2.0

//! The commands that go to a drive which is exported whole.

use super::{admin, Action, Context, Turn};
use crate::model::{
    backend::Drive,
    namespace_ref::NamespaceRef,
    operation::Operation,
    request::{self, Request, Slot},
    subsystem::DRIVE,
};
use kernel_ext::io::{Direction, Transfer};
use nvme_proto::{
    capsule::{self, Sqe},
    command::{admin::opcode, feature::HostBehavior, Command},
    passthru::{
        identify::{self, Structure},
        Passthru,
    },
    status::{Outcome, Status},
};
use zerocopy::{FromZeros, IntoBytes};

#[inline]
pub(crate) fn execute(mut context: Context<'_>, command: Passthru) -> Action {
    let drive = match context.namespace(DRIVE) {
        Ok(drive) => drive,
        Err(denied) => return denied.into(),
    };
    let Passthru::Io(access) = command else {
        return Action::Offload(drive, Operation::Execute);
    };
    let direction = match access.may_modify() {
        true => Direction::Write,
        false => Direction::Read,
    };
    let transfer = Transfer::new(direction, 0);
    if drive.has_turns {
        return Action::AwaitTurn(drive, Turn::of_transfer(transfer));
    }
    Action::Submit(drive, transfer)
}

/// Carries out the command of `request` on a worker.
pub(super) fn run(namespace: &NamespaceRef, mut request: Request) {
    let (Some(drive), Ok(Command::Passthru(command))) =
        (namespace.backend.drive(), request.command)
    else {
        return;
    };
    let sqe = request.sqe;
    // A drive may return less than it was asked for.
    if sqe.direction() == capsule::Direction::ToHost {
        request.data.zero();
    }
    let outcome = match command {
        Passthru::SetHostBehavior => agree_on_behavior(drive, &mut request),
        _ => drive.execute(&sqe, &mut request),
    };
    if let (Passthru::Identify(structure), Ok(_)) = (command, outcome) {
        rewrite(namespace, structure, request.data.chunk_mut(0));
    }
    request::complete(request, outcome);
}

fn rewrite(drive: &NamespaceRef, structure: Structure, data: &mut [u8]) {
    let controller = &drive.controller;
    // This machine's host has the drive's own namespaces too, and would reject their twins.
    let is_local = controller.endpoint.capabilities.is_local;
    let clear_ids = is_local || controller.subsystem.lock().clear_ids != 0;
    match structure {
        Structure::Controller => {
            admin::with_controller_facts(controller, |facts| identify::controller(facts, data))
        }
        Structure::Namespace => identify::namespace(clear_ids, data),
        Structure::IndependentNamespace => identify::independent_namespace(data),
        Structure::Descriptors if clear_ids => identify::clear_descriptors(data),
        Structure::Descriptors => {}
    }
}

/// Succeeds if the drive behaves as the host asks already.
fn agree_on_behavior(drive: &dyn Drive, request: &mut Slot) -> Outcome {
    let behavior = |request: &Slot| {
        let mut behavior = HostBehavior::default();
        request.data.read_at(0, behavior.as_mut_bytes());
        behavior
    };
    let (wanted, mut get) = (behavior(request), Sqe::new_zeroed());
    (get.opcode, get.cdw10) = (opcode::GET_FEATURES, request.sqe.cdw10 & 0xff);
    drive.execute(&get, request)?;
    if behavior(request) != wanted {
        return Err(Status::INVALID_FIELD.into());
    }
    Ok(0)
}

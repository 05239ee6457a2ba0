// SPDX-License-Identifier: GPL-2.0

//! The NVM command set on a namespace whose host sees its protection information.
//!
//! The checks run on the namespace's workers, since they read every byte.

mod data;
mod scan;

use super::{nvm, scan::Scan};
use crate::model::{
    backend::{self, DeviceChecks, ProtectedStorage},
    namespace_ref::NamespaceRef,
    offload::Pool,
    operation::{Operation, Protected},
    request::{self, Request, Slot},
};
use data::{as_tuples, make_room, Pages};
use kernel::error::code::ENOMEM;
use kernel_ext::io::{Direction, Transfer};
use nvme_proto::{
    capsule::field,
    command::{nvm::Nvm, Command, DataLen},
    protection::{Protection, Type},
    status::{Error, Status},
};

/// As [`nvm::transfer`], for a namespace with protection information. No command is a plain one.
pub(super) fn check(
    namespace: &NamespaceRef,
    kind: Type,
    command: Nvm,
    request: &Slot,
) -> Result<(), Error> {
    // Copy is not advertised for such a namespace.
    if let Nvm::Copy { .. } | Nvm::Zoned(_) = command {
        return Err(Status::INVALID_OPCODE.at(field::OPCODE));
    }
    let Some(protection) = Protection::decode(&request.sqe, &command, kind)? else {
        return Ok(());
    };
    if let Nvm::Read { .. } | Nvm::Write { .. } | Nvm::Compare { .. } = command {
        DataLen::Exactly(protection.wire_len(namespace.block_shift)?).check(request.data_len)?;
    }
    namespace.bytes(protection.blocks).map(drop)
}

/// Returns what is to be done for a command that has blocks.
pub(super) fn operation(command: Nvm) -> Option<Operation> {
    Some(Operation::Protected(match command {
        Nvm::Read { .. } => Protected::Read,
        Nvm::Write { .. } => Protected::Receive,
        Nvm::Compare { .. } => Protected::Compare,
        Nvm::Verify { blocks } => Protected::Verify(blocks),
        Nvm::WriteZeroes { blocks, fua, .. } => Protected::Zero { blocks, fua },
        _ => return None,
    }))
}

/// Carries out, or starts, a step of a request that has waited in `pool`.
pub(super) fn run(namespace: &NamespaceRef, pool: &Pool, step: Protected, mut request: Request) {
    let task = match Task::of(namespace, &request) {
        Ok(task) => task,
        Err(error) => return request::complete(request, Err(error)),
    };
    match step {
        Protected::Read | Protected::Receive | Protected::Compare
            if make_room(&mut request.tuples, task.protection.blocks.count).is_err() =>
        {
            backend::complete(request, Err(ENOMEM))
        }
        Protected::Read => {
            let transfer = task.transfer(Direction::Read);
            // Our own checks tell which tag is wrong, and the device's would not.
            let checks = DeviceChecks::default();
            task.storage.start(request, transfer, checks);
        }
        Protected::Send => {
            let Slot { data, tuples, .. } = &mut *request;
            let (data, tuples) = (&mut Pages(data), as_tuples(tuples));
            let sent = task.protection.send(data, task.block_len(), tuples);
            request::complete(request, sent.map(|()| 0));
        }
        Protected::Receive => match task.receive(&mut request) {
            Ok(()) => task.start_write(request),
            Err(error) => request::complete(request, Err(error)),
        },
        Protected::Write => task.start_write(request),
        Protected::Compare => Scan::run(namespace, pool, request, |scan, request| {
            task.compare(scan, request)
        }),
        Protected::Verify(blocks) => Scan::run(namespace, pool, request, |scan, request| {
            task.verify(scan, blocks, request)
        }),
        Protected::Zero { blocks, fua } => Scan::run(namespace, pool, request, |scan, request| {
            task.zero(scan, blocks, fua, request)
        }),
    }
}

/// What the steps of one command have in common.
struct Task<'a> {
    storage: &'a dyn ProtectedStorage,
    protection: Protection,
    block_shift: u8,
    fua: bool,
}

impl<'a> Task<'a> {
    fn of(namespace: &'a NamespaceRef, request: &Slot) -> Result<Self, Error> {
        let (Command::Nvm(command), Some(kind)) = (request.command?, namespace.protection) else {
            return Err(Slot::UNDECIDED);
        };
        Ok(Self {
            storage: namespace.backend.protected().ok_or(Slot::UNDECIDED)?,
            protection: Protection::decode(&request.sqe, &command, kind)?.ok_or(Slot::UNDECIDED)?,
            block_shift: namespace.block_shift,
            fua: matches!(command, Nvm::Write { fua: true, .. }),
        })
    }

    fn block_len(&self) -> usize {
        1usize.wrapping_shl(self.block_shift.into())
    }

    fn transfer(&self, direction: Direction) -> Transfer {
        let slba = self.protection.blocks.slba;
        Transfer::new(direction, slba.wrapping_shl(self.block_shift.into()))
    }

    /// Returns what is known to be right about the tuples that are written.
    fn device_checks(&self) -> DeviceChecks {
        let protection = &self.protection;
        DeviceChecks {
            guard: protection.is_inserted || protection.checks_guard,
            reference_tag: protection.refers_to_blocks()
                && (protection.is_inserted || protection.checks_reference),
        }
    }

    /// Checks the host's data, and takes it apart. The request has room for its tuples.
    fn receive(&self, request: &mut Slot) -> Result<(), Error> {
        let (data, tuples) = (
            &mut Pages(&mut request.data),
            as_tuples(&mut request.tuples),
        );
        self.protection.receive(data, self.block_len(), tuples)
    }

    fn start_write(&self, mut request: Request) {
        // Should the device lack memory, the data must not be taken apart again.
        request.operation = Operation::Protected(Protected::Write);
        let transfer = self.transfer(nvm::write_direction(self.fua));
        self.storage.start(request, transfer, self.device_checks());
    }
}

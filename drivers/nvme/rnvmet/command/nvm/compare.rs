// SPDX-License-Identifier: GPL-2.0

//! Verify and Compare, on a worker.

use crate::{
    command::scan::{Progress, Scan},
    model::{operation::Operation, request::Slot},
};
use nvme_proto::{
    command::{nvm::Blocks, Command},
    status::Error,
};

pub(in crate::command) fn verify(
    scan: &mut Scan<'_>,
    blocks: Blocks,
    request: &Slot,
) -> Result<Progress, Error> {
    scan.for_each_piece(blocks, request, Operation::Verify, |scan, piece| {
        scan.read(scan.namespace, piece)
    })
}

pub(in crate::command) fn compare(
    scan: &mut Scan<'_>,
    blocks: Blocks,
    request: &mut Slot,
) -> Result<Progress, Error> {
    let namespace = scan.namespace;
    scan.compare(blocks, &request.data, |scan, piece| {
        scan.read(namespace, piece)
    })?;
    if let Some(second) = &mut request.partner {
        second.outcome = write(scan, second).map(|()| 0);
    }
    Ok(Progress::Done)
}

fn write(scan: &mut Scan<'_>, request: &mut Slot) -> Result<(), Error> {
    let Command::Nvm(command) = request.command? else {
        return Err(Slot::UNDECIDED);
    };
    let namespace = scan.namespace;
    let transfer = super::transfer(namespace, command, request.data_len)?;
    let transfer = transfer.ok_or(Slot::UNDECIDED)?;
    scan.operation = Operation::Transfer(transfer);
    scan.attempt(namespace, transfer.direction, |_| {
        namespace.backend.transfer(&mut request.data, transfer)
    })
}

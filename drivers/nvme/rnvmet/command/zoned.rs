// SPDX-License-Identifier: GPL-2.0

//! The Zoned Namespace command set.

mod management;

use super::{nvm, window::Window};
use crate::model::{
    backend::{self, ZonedStorage},
    namespace_ref::NamespaceRef,
    request::{self, Request, Slot},
};
use kernel::error::{self, code::*};
use kernel_ext::{errno::ECANCELED, io::Transfer};
use nvme_proto::{
    capsule::field,
    command::{nvm::Nvm, Command, DataLen},
    status::{Error, Status},
    zoned::{
        report::{Report, Writer, Zone},
        Zoned, Zones,
    },
};

/// How many zones the device is asked for at a time. A command ends in between if its queue stops.
const ZONES_AT_ONCE: u64 = 1024;

/// As [`nvm::transfer`], for a zoned namespace.
pub(super) fn check(
    namespace: &NamespaceRef,
    zones: &Zones,
    command: Nvm,
    request: &Slot,
) -> Result<Option<Transfer>, Error> {
    // No block can be written twice.
    if request.sqe.half().is_some() {
        return Err(Status::INVALID_FIELD.at(field::FLAGS));
    }
    zones.check(&command, namespace.block_shift, namespace.size())?;
    match command {
        Nvm::Zoned(Zoned::Append { blocks, .. }) => {
            let len = DataLen::Exactly(blocks.len(namespace.block_shift));
            len.check(request.data_len).map(|()| None)
        }
        _ => nvm::transfer(namespace, command, request.data_len),
    }
}

/// Carries out, or starts, `command` on a worker.
pub(super) fn run(namespace: &NamespaceRef, command: Zoned, mut request: Request) {
    let Some(device) = ZonedDevice::of(namespace) else {
        return;
    };
    match command {
        Zoned::Append { blocks, fua } => {
            let offset = blocks.slba.wrapping_shl(namespace.block_shift.into());
            let transfer = Transfer::new(nvm::write_direction(fua), offset);
            device.storage.start_append(request, transfer);
        }
        Zoned::Manage(command) => management::run(&device, command, request),
        Zoned::Report(report) => {
            let result = device.report(report, &mut request);
            backend::complete(request, result);
        }
    }
}

/// Completes a write that the device has failed with `error`, on a worker.
///
/// The block layer has one error for most rules of zones, so the zone's state has to tell which.
/// It also refuses every later write to the zone until it has seen a report of it.
pub(super) fn explain(namespace: &NamespaceRef, error: error::Error, request: Request) {
    let refusal = || {
        let Ok(Command::Nvm(command)) = request.command else {
            return None;
        };
        let blocks = command.blocks()?;
        let zone = ZonedDevice::of(namespace)?.zone(blocks.slba).ok()?;
        zone.refusal(blocks, matches!(command, Nvm::Zoned(_)))
    };
    match refusal() {
        Some(refusal) => request::complete(request, Err(refusal)),
        None => backend::complete(request, Err(error)),
    }
}

struct ZonedDevice<'a> {
    namespace: &'a NamespaceRef,
    storage: &'a dyn ZonedStorage,
    zones: Zones,
}

impl<'a> ZonedDevice<'a> {
    fn of(namespace: &'a NamespaceRef) -> Option<Self> {
        Some(Self {
            namespace,
            storage: namespace.backend.zoned()?,
            zones: namespace.zones?,
        })
    }

    /// Returns the zone that has block `lba`.
    fn zone(&self, lba: u64) -> error::Result<Zone> {
        let mut found = None;
        self.storage
            .report(lba, 1, &mut |zone| found = Some(*zone))?;
        found.ok_or(EIO)
    }

    /// Calls `each` with some of the `wanted` zones from `lba` on, and returns the block after
    /// them. That is `None` if no zone was left.
    fn next_zones(
        &self,
        lba: u64,
        wanted: u64,
        each: &mut dyn FnMut(&Zone),
    ) -> error::Result<Option<u64>> {
        let (start, shift) = (self.zones.start(lba), self.namespace.block_shift);
        let end = self.namespace.size().wrapping_shr(shift.into());
        let left = self.zones.number(end.saturating_sub(start));
        let count = wanted.min(left).min(ZONES_AT_ONCE);
        if count == 0 {
            return Ok(None);
        }
        if self.namespace.is_stopped() {
            return Err(ECANCELED);
        }
        let reported = u64::from(self.storage.report(start, count as u32, each)?);
        let next = start.saturating_add(reported.saturating_mul(self.zones.blocks()));
        Ok((reported != 0).then_some(next))
    }

    fn report(&self, report: Report, request: &mut Slot) -> error::Result {
        request.data.zero();
        let mut writer = Writer::new(report, Window::new(&mut request.data, 0));
        let mut next = Some(report.slba);
        while let Some(lba) = next {
            next = self.next_zones(lba, writer.wanted(), &mut |zone| writer.push(zone))?;
        }
        writer.finish();
        Ok(())
    }
}

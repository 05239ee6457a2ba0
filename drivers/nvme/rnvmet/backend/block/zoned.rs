// SPDX-License-Identifier: GPL-2.0

//! A zoned block device.

use super::BlockBackend;
use crate::{
    model::{
        backend::{self, ZonedStorage},
        request::{self, Request, Slot},
    },
    refusal::{refuse, Refusal, Verdict},
};
use kernel::prelude::*;
use kernel_ext::{
    block::{
        self,
        zoned::{self, Append, ZoneOperation},
        Device, RequestPages,
    },
    io::{Direction, Transfer, Wait},
};
use nvme_proto::zoned::{
    report::{State, Zone},
    Action, Zones,
};

/// Returns `None` for a device without zones, and refuses one that the command set cannot describe.
pub(super) fn examine(device: &Device) -> Verdict<Option<Zones>> {
    let Some(limits) = device.zone_limits() else {
        return Ok(None);
    };
    if device.size().checked_rem(limits.zone_len) != Some(0) {
        return refuse(EINVAL, "the last zone is smaller than the others on");
    }
    let mut all_sequential = true;
    device
        .report_zones(0, u32::MAX, &mut |zone| {
            all_sequential &= zone.is_sequential
        })
        .map_err(|error| Refusal::new(error, "cannot read the zones of"))?;
    if !all_sequential {
        return refuse(EINVAL, "NVMe has no conventional zones, which are on");
    }
    let append_limit = Zones::append_limit_for(limits.max_append);
    let block_shift = device.limits().logical_block_size.trailing_zeros();
    Ok(Some(Zones {
        shift: limits.zone_len.trailing_zeros().saturating_sub(block_shift) as u8,
        append_limit: append_limit.ok_or(Refusal::new(EINVAL, "cannot append 8 KiB to"))?,
        max_open: limits.max_open,
        max_active: limits.max_active,
    }))
}

/// A write that is refused for lack of a tag would make the block layer lose track of its zone.
pub(super) fn start(request: Request, transfer: Transfer, wait: Wait) {
    match (transfer.direction, wait) {
        (Direction::Read, _) => super::start(request, transfer, wait),
        (_, Wait::No) => request::defer(request),
        (_, Wait::Yes) => block::submit(request, transfer, wait),
    }
}

/// An append cannot be split.
pub(super) fn can_append(device: &Device, pages: &RequestPages) -> bool {
    let limits = device.zone_limits();
    limits.is_some_and(|limits| pages.count() <= limits.max_append_pages)
}

impl BlockBackend {
    fn block_shift(&self) -> u32 {
        self.device.limits().logical_block_size.trailing_zeros()
    }
}

impl ZonedStorage for BlockBackend {
    fn report(&self, lba: u64, count: u32, each: &mut dyn FnMut(&Zone)) -> Result<u32> {
        let shift = self.block_shift();
        let mut convert = |zone: zoned::Zone| {
            each(&Zone {
                start: zone.start.wrapping_shr(shift),
                capacity: zone.capacity.wrapping_shr(shift),
                write_pointer: zone.write_pointer.wrapping_shr(shift),
                state: State::from_code(zone.condition),
                reset_recommended: zone.reset_recommended,
            })
        };
        let offset = lba.wrapping_shl(shift);
        self.device.report_zones(offset, count, &mut convert)
    }

    fn manage(&self, action: Action, slba: u64) -> Result {
        let operation = match action {
            Action::Close => ZoneOperation::Close,
            Action::Finish => ZoneOperation::Finish,
            Action::Open => ZoneOperation::Open,
            Action::Reset => ZoneOperation::Reset,
        };
        let start = slba.wrapping_shl(self.block_shift());
        let len = self.device.zone_limits().ok_or(EINVAL)?.zone_len;
        let zone = start..start.saturating_add(len);
        self.device.manage_zones(operation, zone)
    }

    fn reset_all(&self) -> Result {
        let all = 0..self.device.size();
        self.device.manage_zones(ZoneOperation::Reset, all)
    }

    fn start_append(&self, request: Request, transfer: Transfer) {
        zoned::submit_append(request, transfer);
    }
}

impl Append for Slot {
    fn appended(request: Request, result: Result<u64>) {
        let shift = request.namespace.as_ref().map_or(0, |n| n.block_shift);
        match result {
            Ok(offset) => request::complete(request, Ok(offset.wrapping_shr(shift.into()))),
            Err(error) => backend::complete(request, Err(error)),
        }
    }
}

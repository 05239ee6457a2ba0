// SPDX-License-Identifier: GPL-2.0

//! Zone Management Send, on a worker.

use super::{ZonedDevice, ZONES_AT_ONCE};
use crate::model::{
    backend,
    request::{self, Request},
};
use kernel::prelude::*;
use kernel_ext::errno::{ECANCELED, EREMOTEIO};
use nvme_proto::{
    status::Status,
    zoned::{Action, Management},
};

pub(super) fn run(device: &ZonedDevice<'_>, command: Management, request: Request) {
    let result = match (command.all, command.action) {
        (false, action) => device.storage.manage(action, command.slba),
        (true, Action::Reset) => device.storage.reset_all(),
        (true, action) => manage_all(device, action),
    };
    let is_refused = || {
        let zone = device.zone(command.slba);
        !command.all && zone.is_ok_and(|zone| !command.action.is_valid_in(zone.state))
    };
    match result {
        Err(EIO | EINVAL | EREMOTEIO) if is_refused() => {
            request::complete(request, Err(Status::INVALID_ZONE_TRANSITION.into()))
        }
        result => backend::complete(request, result),
    }
}

/// The block layer can only reset all zones.
fn manage_all(device: &ZonedDevice<'_>, action: Action) -> Result {
    let mut selected = KVVec::with_capacity(ZONES_AT_ONCE as usize, GFP_KERNEL)?;
    let mut next = Some(0);
    while let Some(lba) = next {
        selected.clear();
        next = device.next_zones(lba, u64::MAX, &mut |zone| {
            if action.selects(zone.state) {
                // Cannot fail: there is room for all.
                let _ = selected.push_within_capacity(zone.start);
            }
        })?;
        for &slba in &selected {
            if device.namespace.is_stopped() {
                return Err(ECANCELED);
            }
            device.storage.manage(action, slba)?;
        }
    }
    Ok(())
}

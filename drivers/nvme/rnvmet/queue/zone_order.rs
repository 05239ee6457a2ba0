// SPDX-License-Identifier: GPL-2.0

//! Keeping the commands that change a zone in their order of arrival.
//!
//! A command can be overtaken wherever it waits: for its data, a buffer, a rate limit or a worker.
//! So each starts only when the earlier ones of its zone are over. That costs little, since the
//! block layer gives a zone one write at a time anyway.

use super::{Queue, Untaken};
use crate::model::{
    namespace_ref::Denied,
    request::{Request, Slot},
};
use kernel::prelude::*;
use kernel_ext::cache::LineVec;
use nvme_proto::{
    capsule::Sqe,
    command::{Command, QueueKind},
    zoned::order::Footprint,
};

/// The serial numbers and footprints of the commands that are not over, oldest first.
#[derive(Default)]
pub(super) struct ZoneOrder(LineVec<(u32, Footprint)>);

impl ZoneOrder {
    /// Tells whether an earlier command keeps `request` back.
    pub(super) fn holds_back(&self, request: &Slot) -> bool {
        request.footprint.is_some_and(|own| {
            let mut earlier = self.0.iter().take_while(|(n, _)| *n != request.serial);
            earlier.any(|(_, other)| other.conflicts_with(&own))
        })
    }
}

impl Queue {
    /// As [`Self::arrive`], for an I/O queue of a subsystem that has had zoned namespaces.
    pub(super) fn arrive_in_order(&mut self, sqe: &Sqe) -> Result<Request, Untaken> {
        let footprint = self.footprint(sqe)?;
        let mut request = self.take_command(sqe, Command::decode_zoned)?;
        if let Some(footprint) = footprint {
            let entry = (request.serial, footprint);
            // Cannot fail: the room has been reserved.
            let _ = self.zone_order.0.push_within_capacity(entry);
            request.footprint = Some(footprint);
        }
        Ok(request)
    }

    /// Also makes room for it.
    fn footprint(&mut self, sqe: &Sqe) -> Result<Option<Footprint>, Untaken> {
        let (Ok(Command::Nvm(command)), Some(membership)) = (
            Command::decode_zoned(sqe, QueueKind::Io),
            self.state.membership(),
        ) else {
            return Ok(None);
        };
        if !command.modifies() {
            return Ok(None);
        }
        let nsid = sqe.nsid.get();
        let zones = match self
            .namespaces
            .get(nsid, &membership.controller, &self.notifier)
        {
            Ok(namespace) => namespace.zones,
            Err(Denied::Error(_)) => None,
            Err(Denied::Later) => return Err(Untaken::Later),
        };
        let footprint = zones.and_then(|zones| Footprint::of(&command, nsid, &zones));
        let room = usize::from(footprint.is_some());
        let reserved = self.zone_order.0.reserve(room, GFP_KERNEL | __GFP_NOWARN);
        reserved.map(|()| footprint).map_err(|_| Untaken::Later)
    }

    /// Lets the commands go on that have waited only for `request`, which is over.
    #[cold]
    pub(super) fn leave_zone(&mut self, request: &mut Slot) {
        let Some(left) = request.footprint.take() else {
            return;
        };
        let order = &mut self.zone_order;
        order.0.retain(|(serial, _)| *serial != request.serial);
        let is_free = |waiter: &Slot| {
            waiter.sqe.half().is_none()
                && waiter.footprint.is_some_and(|f| f.conflicts_with(&left))
                && !order.holds_back(waiter)
        };
        self.ready.append(self.dependents.extract(is_free));
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The registrations of a host without an identifier, which end with its controller.

use crate::model::{controller::Controller, subsystem::Subsystem};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};
use kernel_ext::task::{Job, Next, Task};
use nvme_proto::reservation::{anonymous, HostId};

/// Returns the identifier under which a new controller of the host `claimed` registers.
pub(in crate::model) fn registrant_id(claimed: &HostId) -> HostId {
    static SERIAL: Atomic<u64> = Atomic::new(0);
    anonymous::resolve(claimed, || SERIAL.fetch_add(1, Relaxed))
}

/// Removes the registrations of a controller that has gone. It is made beforehand, so that this
/// cannot fail.
pub(in crate::model) struct Departure {
    task: Task,
    sweep: KBox<Sweep>,
}

impl Departure {
    /// Returns `None` if `controller` leaves nothing to remove.
    pub(in crate::model) fn prepare(controller: &Controller) -> Result<Option<Self>> {
        if controller.is_discovery() || !anonymous::is_stand_in(&controller.registrant_id) {
            return Ok(None);
        }
        Ok(Some(Self {
            task: Task::new(&controller.endpoint.target.queue_workers)?,
            sweep: KBox::new(Sweep(controller.subsystem.clone()), GFP_KERNEL)?,
        }))
    }

    /// The subsystem's lock may be held.
    pub(in crate::model) fn start(self) {
        self.task.start(self.sweep);
    }
}

struct Sweep(Arc<Subsystem>);

impl Job for Sweep {
    fn run(&mut self) -> Next {
        let (subsystem, mut rights_changed) = (self.0.lock(), false);
        for namespace in subsystem.namespaces.enabled() {
            let Some(reservations) = &namespace.reservations else {
                continue;
            };
            let mut table = reservations.table();
            let was_reserved = table.kind().is_some();
            reservations.forget_departed(&subsystem, &mut table);
            if was_reserved && table.kind().is_none() {
                namespace.epochs.advance(None);
                rights_changed = true;
            }
        }
        if rights_changed {
            subsystem.controllers().for_each(|c| c.notify_queues());
        }
        Next::Done
    }
}

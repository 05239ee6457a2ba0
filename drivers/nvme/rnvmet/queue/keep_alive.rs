// SPDX-License-Identifier: GPL-2.0

//! The timer of an admin queue, which ends an association whose host has gone silent.

use crate::model::controller::Controller;
use kernel::sync::atomic::Relaxed;
use kernel_ext::time::Instant;
use nvme_proto::keep_alive::{self, Snapshot, Watched};

pub(super) type Timer = keep_alive::Timer<Controller>;

impl Watched for Controller {
    type Time = Instant;

    fn snapshot(&self) -> Snapshot<Instant> {
        let state = self.lock();
        Snapshot {
            liveness: state.liveness(),
            phase: state.registers().phase(),
            kato: state.kato,
            discovery: self.is_discovery(),
        }
    }

    fn take_traffic(&self) -> bool {
        Controller::take_traffic(self)
    }

    fn take_unproven_traffic(&self) -> bool {
        Controller::take_unproven_traffic(self)
    }

    fn end(&self) {
        Controller::end(self);
    }

    fn expire(&self) {
        self.endpoint.port.keep_alive_expiries.add(1, Relaxed);
        self.fail("its keep alive timer expired");
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Fabrics commands, most of which change the state of their queue.

use super::{connect, Queue};
use crate::model::{
    controller::Controller,
    request::{Request, Slot},
};
use nvme_proto::{
    command::fabrics::Fabrics,
    property::{self, Property},
};

impl Queue {
    #[inline(never)]
    pub(super) fn run_fabrics(&mut self, command: Fabrics, request: Request) {
        let controller = self.connection().map(|c| c.controller.clone());
        let outcome = match (command, controller) {
            (Fabrics::Connect(_), None) if connect::is_early(self, &request.data) => {
                return self.postponed.push_back(request)
            }
            (Fabrics::Connect(command), _) => connect::execute(self, command, &request.data),
            (Fabrics::Authenticate(_), _) => return self.authenticate(request),
            (Fabrics::Disconnect, _) => return self.disconnect(request),
            (Fabrics::Get(property), Some(controller)) => Ok(get_property(&controller, property)),
            (Fabrics::Configure(cc), Some(controller)) => {
                controller.configure(cc);
                self.restart_timer();
                Ok(0)
            }
            (_, None) => Err(Slot::UNDECIDED),
        };
        self.finish(request, outcome);
    }
}

fn get_property(controller: &Controller, property: Property) -> u64 {
    match property {
        Property::Capabilities => {
            property::capabilities(controller.endpoint.mqes(), controller.is_discovery())
        }
        Property::Version => controller.subsystem.lock().identity.version.into(),
        Property::Configuration => controller.lock().registers().configuration().into(),
        Property::Status => controller.report_status().into(),
        Property::Reserved => 0,
    }
}

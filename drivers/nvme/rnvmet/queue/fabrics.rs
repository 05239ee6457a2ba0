// SPDX-License-Identifier: GPL-2.0

//! Fabrics commands, most of which change the state of their queue.

use super::{connect, Queue};
use crate::model::{controller::Controller, request::Request};
use nvme_proto::{
    command::fabrics::Fabrics,
    property::{self, Property},
    status::Status,
};

impl Queue {
    #[inline(never)]
    pub(super) fn run_fabrics(&mut self, command: Fabrics, request: Request) {
        let outcome = match (command, self.state.membership().cloned()) {
            (Fabrics::Connect(_), None) if connect::is_early(self, &request.data) => {
                return self.postponed.push_back(request)
            }
            (Fabrics::Connect(command), None) => connect::execute(self, command, &request.data),
            (Fabrics::Authenticate(_), _) => return self.authenticate(request),
            (Fabrics::Disconnect, Some(membership)) => return self.disconnect(membership, request),
            (Fabrics::Get(property), Some(membership)) => {
                Ok(get_property(&membership.controller, property))
            }
            (Fabrics::Configure(cc), Some(membership)) => {
                membership.controller.configure(cc);
                self.restart_timer();
                Ok(0)
            }
            // As the gate has it.
            (Fabrics::Connect(_), Some(_)) | (_, None) => {
                Err(Status::COMMAND_SEQUENCE_ERROR.into())
            }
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

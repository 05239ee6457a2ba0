// SPDX-License-Identifier: GPL-2.0

//! Fabrics commands, most of which change the state of their queue.

use super::{connect, Queue};
use crate::model::{controller::Controller, request::Request};
use nvme_proto::{
    capsule::field,
    command::fabrics::Fabrics,
    property::{self, csts, Property},
    status::Status,
};

impl Queue {
    #[inline(never)]
    pub(super) fn run_fabrics(&mut self, command: Fabrics, request: Request) {
        let outcome = match (command, self.state.membership().cloned()) {
            (Fabrics::Connect(command), None) if self.delays_connect(command, &request.data) => {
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
                if membership.controller.is_static {
                    self.endpoint
                        .target
                        .list_static_controller(&membership.controller);
                }
                self.restart_timer();
                Ok(0)
            }
            (Fabrics::ResetSubsystem(_) | Fabrics::AcknowledgeReset, Some(membership))
                if !membership.controller.subsystem.lock().reset.is_allowed =>
            {
                Err(Status::INVALID_FIELD.at(field::CDW11))
            }
            (Fabrics::ResetSubsystem(property::SUBSYSTEM_RESET), Some(membership)) => {
                return self.reset_subsystem(&membership.controller, request)
            }
            (Fabrics::ResetSubsystem(_), Some(_)) => Ok(0),
            (Fabrics::AcknowledgeReset, Some(membership)) => {
                membership.controller.lock().knows_of_subsystem_reset = true;
                Ok(0)
            }
            // As the gate has it.
            (Fabrics::Connect(_), Some(_)) | (_, None) => {
                Err(Status::COMMAND_SEQUENCE_ERROR.into())
            }
        };
        self.finish(request, outcome);
    }

    /// Ends every association of the subsystem, and this one so that the completion still leaves.
    fn reset_subsystem(&mut self, controller: &Controller, request: Request) {
        host_warn!("{controller} resets the subsystem");
        controller.subsystem.reset(controller);
        self.finish(request, Ok(0));
        if self.endpoint.capabilities.queue_deletion {
            controller.end_and_linger();
        } else {
            // The end of an I/O queue would take this connection with it.
            self.dismiss();
        }
    }
}

fn get_property(controller: &Controller, property: Property) -> u64 {
    let reset = controller.subsystem.lock().reset;
    match property {
        Property::Capabilities => {
            let nssrs = if reset.is_allowed {
                property::SUBSYSTEM_RESET_SUPPORTED
            } else {
                0
            };
            let has_command_sets = !controller.is_discovery()
                && controller.drive.is_none_or(|drive| drive.has_command_sets);
            property::capabilities(controller.endpoint.mqes(), has_command_sets) | nssrs
        }
        Property::Version => controller.subsystem.lock().version().into(),
        Property::Configuration => controller.lock().registers().configuration().into(),
        Property::Status => {
            let is_news = reset.is_allowed
                && reset.has_occurred
                && !controller.lock().knows_of_subsystem_reset;
            let nssro = if is_news {
                csts::SUBSYSTEM_RESET_OCCURRED
            } else {
                0
            };
            (controller.report_status() | nssro).into()
        }
        Property::SubsystemReset | Property::Reserved => 0,
    }
}

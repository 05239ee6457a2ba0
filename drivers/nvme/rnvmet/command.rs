// SPDX-License-Identifier: GPL-2.0

//! What each command does. It runs in its queue's job, and must not wait for a backend there.

#[cfg(CONFIG_RNVMET_AUTH)]
pub(crate) mod auth;
mod connect;
mod discovery;
mod features;
mod identify;
mod log;
mod nvm;
mod reservation;
mod window;

pub(crate) use nvm::{account, check_before_fetch, run_blocking};

use crate::target::{
    controller::Controller,
    lease::Denied,
    queue::Queue,
    request::{Request, Slot},
};
use nvme_proto::{
    command::{admin::Admin, fabrics::Fabrics, Command},
    property::{self, Property},
};

/// Runs a command that the gate has let through, and that has its buffer.
#[inline(always)]
pub(crate) fn execute(queue: &mut Queue, request: Request) {
    match request.command {
        Ok(Command::Nvm(command)) => nvm::execute(queue, command, request),
        Ok(Command::Admin(command)) => admin(queue, command, request),
        Ok(Command::Fabrics(command)) => fabrics(queue, command, request),
        Err(error) => queue.finish(request, Err(error)),
    }
}

#[inline(never)]
fn fabrics(queue: &mut Queue, command: Fabrics, request: Request) {
    let controller = queue.connection().map(|c| c.controller.clone());
    let outcome = match (command, controller) {
        (Fabrics::Connect(_), None) if connect::is_early(queue, &request.data) => {
            return queue.deny(request, Denied::Later)
        }
        (Fabrics::Connect(command), _) => connect::execute(queue, command, &request.data),
        (Fabrics::Authenticate(_), _) => return queue.authenticate(request),
        (Fabrics::Disconnect, _) => return queue.disconnect(request),
        (Fabrics::Get(property), Some(controller)) => Ok(get_property(&controller, property)),
        (Fabrics::Configure(cc), Some(controller)) => {
            controller.configure(cc);
            queue.restart_timer();
            Ok(0)
        }
        (_, None) => Err(Slot::UNDECIDED),
    };
    queue.finish(request, outcome);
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

#[inline(never)]
fn admin(queue: &mut Queue, command: Admin, mut request: Request) {
    let Some(controller) = queue.connection().map(|c| c.controller.clone()) else {
        return;
    };
    // Any command shows that the host is alive, as Identify says (TBKAS).
    queue.restart_timer();
    // The pages held something else, and these commands fill in only what is not zero.
    let data = &mut request.data;
    data.zero();
    let outcome = match command {
        Admin::Identify(command) => identify::execute(&controller, command, data).map(|()| 0),
        Admin::GetLogPage(command) => {
            log::execute(&controller, &queue.peer, &command, data).map(|()| 0)
        }
        Admin::GetFeatures(command) => features::get(&controller, command, data).map(u64::from),
        Admin::SetFeatures(command) => return features::set(queue, &controller, command, request),
        Admin::AsyncEventRequest => return queue.await_event(request),
        Admin::KeepAlive => Ok(0),
        Admin::Abort { sqid, .. } => return controller.forward_abort(request, sqid),
    };
    queue.finish(request, outcome);
}

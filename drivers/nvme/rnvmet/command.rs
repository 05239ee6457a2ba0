// SPDX-License-Identifier: GPL-2.0

//! What each command does. It runs in its queue's job, and must not wait for a backend there.

mod discovery;
mod features;
mod identify;
mod log;
mod nvm;
mod reservation;
mod window;

pub(crate) use nvm::{check_before_fetch, run_blocking};

use crate::{model::request::Request, queue::Queue};
use nvme_proto::command::{admin::Admin, Command};

/// Runs a command that the gate has let through, and that has its buffer.
#[inline(always)]
pub(crate) fn execute(queue: &mut Queue, request: Request) {
    match request.command {
        Ok(Command::Nvm(command)) => nvm::execute(queue, command, request),
        Ok(Command::Admin(command)) => admin(queue, command, request),
        Ok(Command::Fabrics(command)) => queue.run_fabrics(command, request),
        Err(error) => queue.finish(request, Err(error)),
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

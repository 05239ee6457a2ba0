// SPDX-License-Identifier: GPL-2.0

//! The admin command set.

mod features;
mod identify;
mod log;

#[cfg(CONFIG_RNVMET_PASSTHRU)]
pub(super) use identify::with_controller_facts;

use super::{Action, Context};
use crate::model::request::Slot;
use nvme_proto::command::admin::Admin;

const HAS_ZONED_SET: bool = cfg!(CONFIG_RNVMET_ZONED);

pub(crate) fn execute(context: Context<'_>, command: Admin, request: &mut Slot) -> Action {
    let controller = context.controller;
    // The pages held something else, and these commands fill in only what is not zero.
    let data = &mut request.data;
    if !matches!(command, Admin::SetFeatures(_)) {
        data.zero();
    }
    Action::Complete(match command {
        Admin::Identify(command) => identify::execute(controller, command, data).map(|()| 0),
        Admin::GetLogPage(command) => {
            log::execute(controller, context.peer, &command, data).map(|()| 0)
        }
        Admin::GetFeatures(command) => features::get(controller, command, data).map(u64::from),
        Admin::SetFeatures(command) => {
            return features::set(context, command, data).unwrap_or_else(Action::from)
        }
        Admin::AsyncEventRequest => return Action::AwaitEvent,
        Admin::KeepAlive => Ok(0),
        Admin::Abort { sqid, .. } => return Action::ForwardAbort { qid: sqid },
    })
}

// SPDX-License-Identifier: GPL-2.0

//! The target's side of FC-NVMe-2. Section numbers here refer to that standard.
//!
//! Frames, logins and exchanges belong to the adapter. These are the payloads and their rules.

mod address;
mod association;
mod fused;
mod link;
mod termination;
mod unit;

pub use address::{complete_discovery_entry, Address};
pub use association::{Association, Binding, QueueLimits};
pub use fused::{Half, Pairing, Ready, FUSED_TIMEOUT};
pub use link::{
    disconnect_request, Answer, CreateAssociation, Message, QueueRequest, Reject, Request,
};
pub use termination::{Progress, Step, Termination, LINK_TIMEOUT};
pub use unit::{CommandUnit, ErspResult, Owed, Responder, Response, COMMAND_LEN};

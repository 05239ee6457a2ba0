// SPDX-License-Identifier: GPL-2.0

//! The target's side of FC-NVMe-2. Section numbers here refer to that standard.
//!
//! Frames, logins and exchanges belong to the adapter. These are the payloads and their rules.

mod address;
mod association;
mod fused;
mod link;
mod unit;

pub use address::{complete_discovery_entry, Address};
pub use association::{Association, Binding, Progress, QueueLimits, Step};
pub use fused::{Half, Pairing, Ready, FUSED_TIMEOUT};
pub use link::{disconnect_request, CreateAssociation, Message, QueueRequest, Reject, Request};
pub use unit::{CommandUnit, ErspResult, Owed, Responder, Response, COMMAND_LEN};

// SPDX-License-Identifier: GPL-2.0

//! The fixed limits that Identify announces, and that the target has to keep to.

/// How many namespaces a subsystem can have. Their identifiers may be higher.
pub const MAX_NAMESPACES: u32 = 1024;

/// ANA groups have the identifiers from 1 to this.
pub const MAX_ANA_GROUP: u32 = 128;

/// How many Asynchronous Event Requests may be outstanding.
pub const MAX_EVENT_REQUESTS: u8 = 4;

/// How many errors a controller's log keeps.
pub const ERROR_LOG_ENTRIES: usize = 128;

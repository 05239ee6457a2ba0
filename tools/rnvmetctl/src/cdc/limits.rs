// SPDX-License-Identifier: GPL-2.0

//! What peers can make the controller hold, and for how long. Documentation/discovery.rst has them.

use std::time::Duration;

pub const DISCOVERY_PORT: u16 = 8009;

pub const MAX_CONNECTIONS: usize = 4096;
/// From outside the configured networks.
pub const MAX_STRANGERS: usize = MAX_CONNECTIONS / 2;
pub const MAX_CONNECTIONS_PER_ADDRESS: usize = 64;

pub const MAX_TARGETS: usize = 1024;
pub const MAX_KICKSTART_RECORDS: usize = 64;
pub const MAX_ENTRIES_PER_TARGET: usize = 16_384;
pub const MAX_ENTRIES: usize = 65_536;
pub const MAX_HOST_ENTRIES: usize = 16_384;
pub const MAX_ENTRIES_PER_HOST: usize = 16;

/// The data of a host's command.
pub const MAX_DATA: u32 = nvme_proto::tcp::ADMIN_IN_CAPSULE_LEN;
/// 128 MiB, so that a host can read any log with one command.
pub const MDTS: u8 = 15;
pub const ADMIN_QUEUE_SIZE: u16 = 256;

/// For Connect or a kickstart request to arrive, and for a target to answer a command.
pub const PROMPTLY: Duration = Duration::from_secs(10);
/// For a host to take the answer to a command, and for a target's whole log.
pub const TRANSFER_TIME: Duration = Duration::from_secs(60);
/// Without a keep alive timeout. NVMe-oF §4.6 asks for two minutes at least.
pub const INACTIVITY: Duration = Duration::from_secs(125);
pub const MAX_KEEP_ALIVE: Duration = Duration::from_secs(3600);
/// For how long the entries of a host that is not connected are kept.
pub const HOST_ABSENCE: Duration = Duration::from_secs(30 * 24 * 3600);

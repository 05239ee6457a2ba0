// SPDX-License-Identifier: GPL-2.0

//! Safe abstractions that the `kernel` crate lacks.
//!
//! This is the only crate of the module with `unsafe` code. Only [`nvme`] knows of NVMe. The other
//! modules are general, and those for storage and for networks do not import each other.

// In a pattern, an error code that is not in scope would be a variable and match every error.
#![deny(non_snake_case)]

pub mod block;
pub mod cache;
mod compat;
pub mod configfs;
mod copy;
pub mod deferred_drop;
#[cfg(CONFIG_RNVMET_CLUSTER)]
pub mod dlm;
pub mod errno;
pub mod file;
pub mod io;
pub mod mailbox;
pub mod net;
pub mod nvme;
pub mod owned;
pub mod page;
pub mod ratelimit;
#[cfg(CONFIG_RNVMET_RDMA)]
pub mod rdma;
pub mod task;
pub mod time;
#[cfg(CONFIG_RNVMET_TCP_TLS)]
pub mod tls;
pub mod util;
pub mod wait_group;
pub mod workqueue;

// SPDX-License-Identifier: GPL-2.0

//! NVMe over Fabrics wire formats and protocol state machines.
//!
//! The crate does no I/O, reads no clock, allocates nothing and needs nothing of the kernel, so
//! its tests run natively. No input makes any function here panic.
//!
//! Fields have the names that the specifications give them. "NVMe-oF" is NVMe over Fabrics 1.1a.

// Kbuild adds `no_std` itself.
#![cfg_attr(not(in_kernel), no_std)]
#![forbid(unsafe_code)]
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

pub mod allowance;
pub mod auth;
pub mod capsule;
pub mod cluster;
pub mod command;
pub mod connect;
pub mod controller_id;
pub mod discovery;
pub mod event;
pub mod fc;
pub mod flow;
pub mod gate;
pub mod identify;
pub mod keep_alive;
pub mod limits;
pub mod log;
pub mod nqn;
pub mod passthru;
pub mod property;
pub mod protection;
pub mod rate;
pub mod rdma;
pub mod reservation;
pub mod setting;
pub mod sgl;
pub mod status;
pub mod tcp;
pub mod text;
pub mod time;
pub mod window;
pub mod zoned;

#[cfg(in_kernel)]
mod kernel_fmt;
mod wire;

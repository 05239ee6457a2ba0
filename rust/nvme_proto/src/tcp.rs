// SPDX-License-Identifier: GPL-2.0

//! NVMe/TCP 1.1, mostly the controller's side. Section numbers here refer to that specification.

mod decoder;
mod encoder;
mod fatal;
#[cfg(not(in_kernel))]
pub mod frame;
#[cfg(not(in_kernel))]
pub mod host;
#[cfg(not(in_kernel))]
pub mod kickstart;
mod pdu;
mod transfer;

pub use decoder::{Decoder, Event, Limits, Source};
pub use encoder::{Encoder, Header, MAX_HEADER_LEN};
pub use fatal::Fatal;
pub use pdu::{Crc32c, Parameters, DIGEST_LEN};
pub use transfer::{locate_data, DataHeader, Location, Solicited};

/// How much data an admin or Fabrics command may carry in its capsule (§3.3.1).
pub const ADMIN_IN_CAPSULE_LEN: u32 = 8192;

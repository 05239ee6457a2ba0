// SPDX-License-Identifier: GPL-2.0

//! The server's side of TLS 1.3 with pre-shared keys.
//!
//! `tlshd` performs the handshake in user space and hands the traffic keys to kernel TLS. After
//! that a [`Stream`](crate::net::Stream) sends as before, and receives with `decrypt_into`.
//!
//! C header: [`include/net/handshake.h`](srctree/include/net/handshake.h)

mod decrypt;
mod handshake;
mod record;
mod stall;

pub use decrypt::Decrypted;
pub use handshake::{Handshake, Key, Poll};
pub use record::{Alert, Fault, HANDSHAKE_RECORD};

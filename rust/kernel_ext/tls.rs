// SPDX-License-Identifier: GPL-2.0

//! The server's side of TLS 1.3 with pre-shared keys.
//!
//! `tlshd` performs the handshake in user space and hands the traffic keys to kernel TLS. After
//! that a [`Stream`](crate::net::Stream) sends as before, and receives with `decrypt_into`.
//!
//! C header: [`include/net/handshake.h`](srctree/include/net/handshake.h)
//!
//! # Examples
//!
//! One turn of a job that has made a [`Handshake`] of a new stream:
//!
//! ```
//! use kernel_ext::net::Stream;
//! use kernel_ext::task::Next;
//! use kernel_ext::time::{Duration, Instant};
//! use kernel_ext::tls::{Handshake, Key, Poll};
//!
//! fn turn<K: Key>(slot: &mut Option<Handshake>, serve: impl FnOnce(Stream, K) -> Next) -> Next {
//!     let retry = Instant::now() + Duration::from_millis(100);
//!     let (handshake, next) = match slot.take().map(|h| h.poll(Duration::from_secs(10))) {
//!         Some(Poll::Pending(handshake)) => (handshake, Next::OnWake),
//!         Some(Poll::Crowded(handshake)) => (handshake, Next::At(retry)),
//!         Some(Poll::Established(stream, key)) => return serve(stream, key),
//!         Some(Poll::Failed(_)) | None => return Next::Done,
//!     };
//!     *slot = Some(handshake);
//!     next
//! }
//! ```

mod decrypt;
mod handshake;
mod record;
mod stall;

pub use decrypt::Decrypted;
pub use handshake::{Handshake, Key, Poll};
pub use record::{Alert, Fault, HANDSHAKE_RECORD};

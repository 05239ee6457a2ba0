// SPDX-License-Identifier: GPL-2.0

//! The controller's side of DH-HMAC-CHAP, and the identities of TLS pre-shared keys.
//!
//! NVMe-oF 1.1a predates the protocol, so the messages follow `include/linux/nvme.h`. There is no
//! cryptography here, no clock and no allocation: a [`Session`] gets what it needs from a
//! [`Keyholder`].
//!
//! ```text
//! host                       controller
//!      -- AUTH_Negotiate -->
//!      <---- Challenge -----
//!      ------ Reply ------->
//!      <---- Success1 ------    or AUTH_Failure1, in place of either answer
//!      ----- Success2 ----->    only if the host challenged too; or AUTH_Failure2
//! ```

mod algorithm;
mod command;
#[cfg(not(in_kernel))]
pub mod host;
mod identity;
mod message;
mod secret;
mod session;

pub use algorithm::{Group, Hash};
pub(crate) use command::transfer_len;
pub use command::MAX_TRANSFER;
pub use identity::{PskIdentity, PskKind};
pub use message::{starts_transaction, Failure, SecureChannel, MAX_ANSWER};
pub use secret::SecretText;
pub use session::{Channel, Keyholder, Policy, Progress, ReceiveError, Role, Session};

/// The AUTHREQ bit of a Connect result that asks for an authentication transaction.
pub const CONNECT_RESULT_ATR: u32 = 1 << 17;

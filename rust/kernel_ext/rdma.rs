// SPDX-License-Identifier: GPL-2.0

//! The passive side of reliable RDMA connections.
//!
//! A [`Listener`] yields [`Incoming`] requests, and accepting one gives a [`Connection`]. No code
//! of the user runs in a callback of the RDMA core: callbacks record what happened and wake a
//! task. Every function here may sleep, and so may dropping any of the types.
//!
//! Whatever belongs to an adapter is released before the connection manager's ID through which
//! it was found. The RDMA core finishes removing an adapter only when its last ID is destroyed,
//! so the adapter outlives all of it. In return, the owner of a listener or connection must drop
//! it soon after it has [ended](End).
//!
//! # Examples
//!
//! Accepting a request that [`Listener::next_request`] has returned:
//!
//! ```
//! use kernel_ext::rdma::{Connection, Incoming, Parameters, Payload};
//! use kernel_ext::task::Waker;
//!
//! fn accept<T: Payload>(incoming: Incoming, waker: Waker) -> Result<Connection<T>> {
//!     let parameters = Parameters {
//!         receive_depth: 32,
//!         send_depth: 32,
//!         receive_len: 64,
//!         send_len: 16,
//!         max_transfer: 1 << 20,
//!         max_regions: 1,
//!         shared_receives: None,
//!     };
//!     let mut connection = Connection::new(incoming, &parameters, waker).map_err(|(_, e)| e)?;
//!     connection.provide_receives(parameters.receive_depth)?;
//!     connection.accept(b"welcome")?;
//!     Ok(connection)
//! }
//! ```

mod address_watch;
mod connection;
mod device;
mod listener;
mod monitor;
mod operation;
mod queue_pair;
mod receive;
mod send;
mod shared_receive;

pub use connection::{Connection, Parameters};
pub use listener::{Incoming, Listener};
pub use monitor::{End, Failure};
pub use operation::Region;
pub use receive::Message;
pub use send::{Outgoing, Payload, Refusal};
pub use shared_receive::SharedReceives;

// SPDX-License-Identifier: GPL-2.0

//! Non-blocking TCP sockets that wake a [task](crate::task).
//!
//! C header: [`include/linux/net.h`](srctree/include/linux/net.h)

mod address;
mod busy_poll;
mod loan;
mod receive;
mod segment;
mod send;
mod socket;

pub use address::Address;
pub use loan::{Loan, Terms};
pub use receive::Received;
pub use segment::Segment;
pub use send::{SendQueue, Sent};
pub use socket::{Listener, Stream};

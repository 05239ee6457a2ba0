// SPDX-License-Identifier: GPL-2.0

//! What the protocol needs of a lock manager such as Linux's DLM, and the names of its locks.
//!
//! The locks of a server that has failed stay until it is fenced. A lock's value is then kept if
//! another server has it in a mode above [`Mode::ConcurrentRead`], and may be lost otherwise.

use super::Node;
use crate::{nqn::Nqn, text::Text};
use core::fmt::Write;

/// The lockspace of all namespaces. Like the names of locks, it is the same in every version.
pub const LOCKSPACE: &core::ffi::CStr = c"rnvmet";

/// The modes of the VMS lock manager, from the weakest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Mode {
    Null,
    ConcurrentRead,
    ConcurrentWrite,
    ProtectedRead,
    ProtectedWrite,
    Exclusive,
}

/// What a lock of one namespace is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    /// Its holder may make an update, or join.
    Token,
    /// One of the two that take turns in carrying the newest update.
    Slot(bool),
    /// Its value is what the server with this ID says about itself.
    Record(u8),
    /// A part of the blocks.
    Stripe(u8),
}

impl Resource {
    pub(super) fn record_of(node: Node) -> Self {
        Self::Record(node.id())
    }

    /// Returns its name in the lockspace. An NQN is too long for that, so it is hashed (FNV-1a).
    pub fn name(self, subnqn: &Nqn, nsid: u32) -> Text<64> {
        const BASIS: u128 = 0x6c62272e_07bb0142_62b82175_6295c58d;
        const PRIME: u128 = (1 << 88) | 0x13b;
        let step = |hash: u128, byte: &u8| (hash ^ u128::from(*byte)).wrapping_mul(PRIME);
        let hash = subnqn.as_bytes().iter().fold(BASIS, step);
        let (kind, number) = match self {
            Self::Token => ("token", 0),
            Self::Slot(which) => ("slot", which.into()),
            Self::Record(id) => ("record", id),
            Self::Stripe(index) => ("stripe", index),
        };
        let (high, low, mut name) = ((hash >> 64) as u64, hash as u64, Text::EMPTY);
        // Writing to a `Text` does not fail, and this fits.
        let _ = write!(name, "{high:016x}{low:016x}.{nsid}.{kind}.{number}");
        name
    }
}

/// What can be asked for a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Take it in this mode, or change it to that. A stronger mode waits behind earlier requests.
    ///
    /// Going down from `ProtectedWrite` or `Exclusive` writes the value. Going up reads it.
    Convert(Mode),
    /// Go up to `Exclusive` if that is possible at once.
    Try,
    /// As `Try`, and tell the holders that are in the way.
    Nudge,
    /// Give it up, which counts as going down.
    Unlock,
}

/// One lock of this server. It may be on another resource after it was unlocked.
pub trait Lock {
    /// Starts a step, after the last has ended. It forgets that the lock was wanted.
    fn start(&mut self, resource: Resource, step: Step);

    /// Returns `None` until the step has ended, and then whether it was granted.
    fn outcome(&mut self) -> Option<bool>;

    /// Tells whether it has been in the way of another lock since the last step started.
    fn is_wanted(&self) -> bool;

    /// Copies from this server's copy of the value. Returns false if the value was lost.
    ///
    /// A step that reads a value which nobody has written leaves the copy as it is.
    fn read(&self, offset: usize, into: &mut [u8]) -> bool;

    /// Changes the copy, between two steps.
    fn write(&mut self, offset: usize, bytes: &[u8]);
}

/// Returns when `poll` gives a value. The future has no waker: whoever runs it polls it after
/// everything that happens.
pub async fn until<T>(mut poll: impl FnMut() -> Option<T>) -> T {
    use core::task::Poll;
    core::future::poll_fn(|_| poll().map_or(Poll::Pending, Poll::Ready)).await
}

/// Returns when `condition` holds.
pub async fn when(mut condition: impl FnMut() -> bool) {
    until(|| condition().then_some(())).await;
}

/// Carries out a step, and returns whether it was granted.
pub(super) async fn perform(lock: &mut impl Lock, resource: Resource, step: Step) -> bool {
    lock.start(resource, step);
    until(|| lock.outcome()).await
}

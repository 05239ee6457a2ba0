// SPDX-License-Identifier: GPL-2.0

//! Keeping other writes away from the blocks of a fused Compare and Write.
//!
//! Writes take part only once a namespace has seen such a command, so the others pay nothing.
//! Claims are granted in their order of arrival, which lets neither kind starve.

use super::request::{Request, Slot};
use core::ops::Range;
use kernel::{
    alloc::AllocError,
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
};
use kernel_ext::owned::List;

#[pin_data]
pub(crate) struct RangeLocks {
    #[pin]
    state: Mutex<State>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Usage {
    #[default]
    Unused,
    /// Writes take part from now on, but some that were admitted earlier may be in flight.
    Starting,
    Established,
}

#[derive(Default)]
struct State {
    usage: Usage,
    issued: u64,
    /// In their order of arrival.
    entries: KVVec<Entry>,
    waiting: List<Slot>,
}

struct Entry {
    number: u64,
    bytes: Range<u64>,
    exclusive: bool,
}

impl Entry {
    fn conflicts_with(&self, other: &Self) -> bool {
        (self.exclusive || other.exclusive)
            && self.bytes.start < other.bytes.end
            && other.bytes.start < self.bytes.end
    }
}

/// A request's place in the order. Dropping it, in process context, gives that up.
pub(crate) struct Claim {
    locks: Arc<RangeLocks>,
    number: u64,
    /// Whether the request has been sent to wait for the writes that do not take part.
    fenced: bool,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.locks.state.lock();
        state.entries.retain(|entry| entry.number != self.number);
        // They go back to their queues, and ask again.
        drop(state.waiting.drain());
    }
}

/// What [`RangeLocks::claim`] has decided.
pub(crate) enum Grant {
    /// The blocks are the request's until it is finished.
    Now(Request),
    /// The request has been kept, and is going to run again.
    Later,
    /// The request is to run again when the namespace's present epoch has gone.
    AfterEpoch(Request),
    NoMemory(Request),
}

impl RangeLocks {
    pub(super) fn new() -> Result<Arc<Self>> {
        let locks = pin_init!(Self { state <- new_mutex!(State::default()) });
        Arc::pin_init(locks, GFP_KERNEL)
    }

    /// Tells whether writes have to claim their blocks.
    pub(super) fn are_in_use(&self) -> bool {
        self.state.lock().usage != Usage::Unused
    }

    pub(super) fn withdraw(&self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        self.state.lock().waiting.extract(wanted)
    }

    pub(crate) fn claim(
        this: &Arc<Self>,
        mut request: Request,
        bytes: Range<u64>,
        exclusive: bool,
    ) -> Grant {
        // The namespace may have been disabled and enabled again while the request waited.
        let earlier = request.claim.take().filter(|c| Arc::ptr_eq(&c.locks, this));
        let Ok(mut claim) = earlier.map_or_else(|| Self::enter(this, bytes, exclusive), Ok) else {
            return Grant::NoMemory(request);
        };
        let mut state = this.state.lock();
        let mut fence = false;
        if exclusive && state.usage != Usage::Established {
            fence = !core::mem::replace(&mut claim.fenced, true);
            state.usage = if fence {
                Usage::Starting
            } else {
                Usage::Established
            };
        }
        let own = state.entries.iter().find(|e| e.number == claim.number);
        let mut ahead = state
            .entries
            .iter()
            .take_while(|e| e.number != claim.number);
        let blocked = ahead.any(|entry| own.is_some_and(|own| own.conflicts_with(entry)));
        request.claim = Some(claim);
        if !fence && !blocked {
            return Grant::Now(request);
        }
        request.park();
        if fence {
            return Grant::AfterEpoch(request);
        }
        state.waiting.push_back(request);
        Grant::Later
    }

    fn enter(this: &Arc<Self>, bytes: Range<u64>, exclusive: bool) -> Result<Claim, AllocError> {
        let mut state = this.state.lock();
        let number = state.issued.wrapping_add(1);
        state.issued = number;
        state.entries.push(
            Entry {
                number,
                bytes,
                exclusive,
            },
            GFP_KERNEL,
        )?;
        Ok(Claim {
            locks: this.clone(),
            number,
            fenced: false,
        })
    }
}

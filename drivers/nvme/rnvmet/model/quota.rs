// SPDX-License-Identifier: GPL-2.0

//! What a port grants to peers of which it knows nothing but their address.

use kernel::{
    new_mutex,
    prelude::*,
    rbtree::RBTree,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc, Mutex,
    },
};
use kernel_ext::time::{Duration, Instant};
use nvme_proto::text::Text;

type PeerAddress = Text<64>;

/// The limits of a port. They may change while it listens, and count for what comes afterwards.
pub(crate) struct Limits {
    /// For connections that have not finished TLS, Connect and authentication.
    pub(crate) pending: Arc<Quota>,
    /// For discovery controllers, which anybody may have.
    pub(crate) discovery: Arc<Quota>,
    /// From the start of a connection to its Connect.
    pub(crate) connect_timeout: Timeout,
    /// From Connect to the end of the first authentication.
    pub(crate) auth_timeout: Timeout,
}

impl Limits {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            pending: Quota::new(4096)?,
            discovery: Quota::new(4096)?,
            connect_timeout: Timeout(Atomic::new(30)),
            auth_timeout: Timeout(Atomic::new(120)),
        })
    }
}

pub(crate) struct Timeout(Atomic<u32>);

impl Timeout {
    pub(crate) fn seconds(&self) -> u32 {
        self.0.load(Relaxed)
    }

    pub(crate) fn set_seconds(&self, seconds: u32) {
        self.0.store(seconds, Relaxed);
    }

    pub(crate) fn after(&self, now: Instant) -> Instant {
        now.saturating_add(Duration::from_secs(self.seconds().into()))
    }
}

/// A number of places.
///
/// An address gets no more than were free before it asked. So one alone takes half at most, the
/// next half of the rest, and a few that flood leave room for the others.
#[pin_data]
pub(crate) struct Quota {
    /// No other lock is taken under this one.
    #[pin]
    state: Mutex<State>,
}

struct State {
    usage: Usage,
    held: RBTree<PeerAddress, u32>,
}

#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub(crate) limit: u32,
    pub(crate) taken: u32,
    pub(crate) refusals: u64,
}

impl Quota {
    fn new(limit: u32) -> Result<Arc<Self>> {
        let state = State {
            usage: Usage {
                limit,
                taken: 0,
                refusals: 0,
            },
            held: RBTree::new(),
        };
        Arc::pin_init(pin_init!(Self { state <- new_mutex!(state) }), GFP_KERNEL)
    }

    pub(crate) fn usage(&self) -> Usage {
        self.state.lock().usage
    }

    pub(crate) fn set_limit(&self, limit: u32) {
        self.state.lock().usage.limit = limit;
    }
}

/// Places of a [`Quota`]. It must be dropped in process context.
pub(crate) struct Share {
    quota: Arc<Quota>,
    address: PeerAddress,
    places: u32,
}

impl Share {
    /// Takes one place, or fails with `EBUSY`.
    pub(crate) fn take(quota: &Arc<Quota>, address: PeerAddress) -> Result<Self> {
        let mut share = Self {
            quota: quota.clone(),
            address,
            places: 0,
        };
        share.grow_to(1).map(|()| share)
    }

    /// Makes it `places` at least, or fails with `EBUSY`.
    pub(crate) fn grow_to(&mut self, places: u32) -> Result {
        let more = places.saturating_sub(self.places);
        if more == 0 {
            return Ok(());
        }
        let State { usage, held } = &mut *self.quota.state.lock();
        let wanted = held
            .get(&self.address)
            .map_or(0, |n| *n)
            .saturating_add(more);
        if wanted > usage.limit.saturating_sub(usage.taken) {
            usage.refusals = usage.refusals.wrapping_add(1);
            return Err(EBUSY);
        }
        held.try_create_and_insert(self.address, wanted, GFP_KERNEL)?;
        usage.taken = usage.taken.saturating_add(more);
        self.places = places;
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let State { usage, held } = &mut *self.quota.state.lock();
        usage.taken = usage.taken.saturating_sub(self.places);
        match held.get_mut(&self.address) {
            Some(places) if *places > self.places => *places = places.saturating_sub(self.places),
            _ => drop(held.remove(&self.address)),
        }
    }
}

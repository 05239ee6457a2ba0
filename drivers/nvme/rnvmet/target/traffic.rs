// SPDX-License-Identifier: GPL-2.0

//! Counting what hosts read and write, without a cache line that queues share.

use kernel::{
    alloc::AllocError,
    new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc, Mutex,
    },
};

/// Successful commands in one direction.
#[derive(Clone, Copy, Default)]
pub(crate) struct Amount {
    pub(crate) commands: u64,
    pub(crate) bytes: u64,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub(crate) read: Amount,
    pub(crate) written: Amount,
}

impl Traffic {
    pub(crate) fn plus(self, other: Self) -> Self {
        let plus = |a: Amount, b: Amount| Amount {
            commands: a.commands.wrapping_add(b.commands),
            bytes: a.bytes.wrapping_add(b.bytes),
        };
        Self {
            read: plus(self.read, other.read),
            written: plus(self.written, other.written),
        }
    }
}

/// An [`Amount`] that one queue adds to, and anybody reads.
pub(crate) struct Meter {
    commands: Atomic<u64>,
    bytes: Atomic<u64>,
}

impl Meter {
    fn new() -> Self {
        Self {
            commands: Atomic::new(0),
            bytes: Atomic::new(0),
        }
    }

    #[inline]
    pub(crate) fn count(&self, bytes: u32) {
        let add = |counter: &Atomic<u64>, n| {
            counter.store(counter.load(Relaxed).wrapping_add(n), Relaxed)
        };
        add(&self.commands, 1);
        add(&self.bytes, bytes.into());
    }

    fn amount(&self) -> Amount {
        Amount {
            commands: self.commands.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
        }
    }
}

/// The traffic of one queue with one namespace.
#[repr(align(64))]
pub(crate) struct Account {
    pub(crate) read: Meter,
    pub(crate) written: Meter,
}

impl Account {
    fn traffic(&self) -> Traffic {
        Traffic {
            read: self.read.amount(),
            written: self.written.amount(),
        }
    }
}

/// The accounts of all queues with one namespace.
#[pin_data]
pub(crate) struct Ledger {
    #[pin]
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    open: KVec<Arc<Account>>,
    closed: Traffic,
}

impl Ledger {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self { state <- new_mutex!(State::default()) })
    }

    pub(super) fn open(&self) -> Result<Arc<Account>, AllocError> {
        let (read, written) = (Meter::new(), Meter::new());
        let account = Arc::new(Account { read, written }, GFP_KERNEL)?;
        self.state.lock().open.push(account.clone(), GFP_KERNEL)?;
        Ok(account)
    }

    pub(super) fn close(&self, account: &Arc<Account>) {
        let mut state = self.state.lock();
        state.open.retain(|open| !Arc::ptr_eq(open, account));
        state.closed = state.closed.plus(account.traffic());
    }

    pub(crate) fn total(&self) -> Traffic {
        let state = self.state.lock();
        let open = state.open.iter().map(|account| account.traffic());
        open.fold(state.closed, Traffic::plus)
    }
}

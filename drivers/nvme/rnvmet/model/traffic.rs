// SPDX-License-Identifier: GPL-2.0

//! Counting what hosts do, without a lock or a cache line that queues share.
//!
//! Each namespace reference has an [`Account`] that only its queue adds to. Readers sum them up.

use super::request::Slot;
use kernel::{
    alloc::AllocError,
    fmt, new_mutex,
    prelude::*,
    rbtree::RBTree,
    sync::{
        atomic::{Acquire, Atomic, Relaxed},
        Arc, Mutex,
    },
};
use nvme_proto::command::{nvm::Nvm, Command};

/// What is counted, besides latency.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Reads,
    BytesRead,
    Writes,
    BytesWritten,
    /// Successful commands of other kinds.
    Others,
    Errors,
    /// Successful Writes whose data the backend took from the packets that it came in.
    UncopiedWrites,
    /// Commands that were given to the backend.
    Started,
}

/// Bucket `n` has the commands that took less than 2 to the power of `n` microseconds, and are in
/// no earlier one. The last has the rest.
const BUCKETS: usize = 24;
const FIRST_BUCKET: usize = Counter::Started as usize + 1;
const COUNTERS: usize = FIRST_BUCKET + BUCKETS;

/// A reading of all counters.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic([u64; COUNTERS]);

impl Traffic {
    pub(crate) fn get(&self, counter: Counter) -> u64 {
        self.0.get(counter as usize).copied().unwrap_or(0)
    }

    pub(crate) fn with(mut self, counter: Counter, value: u64) -> Self {
        if let Some(slot) = self.0.get_mut(counter as usize) {
            *slot = value;
        }
        self
    }

    pub(crate) fn plus(mut self, other: Self) -> Self {
        let pairs = self.0.iter_mut().zip(other.0);
        pairs.for_each(|(sum, more)| *sum = sum.wrapping_add(more));
        self
    }
}

/// The format of the `stats` files, which is ABI.
impl fmt::Display for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, counter) in [
            ("read_commands", Counter::Reads),
            ("read_bytes", Counter::BytesRead),
            ("write_commands", Counter::Writes),
            ("write_bytes", Counter::BytesWritten),
            ("other_commands", Counter::Others),
            ("errors", Counter::Errors),
        ] {
            writeln!(f, "{name} {}", self.get(counter))?;
        }
        let buckets = self.0.iter().skip(FIRST_BUCKET);
        let finished = buckets.clone().fold(0u64, |sum, n| sum.wrapping_add(*n));
        write!(
            f,
            "in_flight {}",
            self.get(Counter::Started).saturating_sub(finished)
        )?;
        for (bucket, count) in buckets.enumerate() {
            if bucket == BUCKETS - 1 {
                write!(f, "\nlatency_us_inf {count}")?;
            } else {
                write!(
                    f,
                    "\nlatency_us_{} {count}",
                    1u64.wrapping_shl(bucket as u32)
                )?;
            }
        }
        write!(f, "\nuncopied_writes {}", self.get(Counter::UncopiedWrites))
    }
}

/// The traffic of one queue with one namespace.
#[repr(align(64))]
pub(crate) struct Account([Atomic<u64>; COUNTERS]);

impl Account {
    pub(super) fn new() -> Result<Arc<Self>, AllocError> {
        Arc::new(Self(core::array::from_fn(|_| Atomic::new(0))), GFP_KERNEL)
    }

    #[inline]
    pub(crate) fn add(&self, counter: Counter, amount: u64) {
        self.add_at(counter as usize, amount);
    }

    /// Forgets a command that was taken back before the backend had it.
    pub(super) fn undo_start(&self) {
        self.add(Counter::Started, 1u64.wrapping_neg());
    }

    /// Counts a command that has come back from the backend.
    #[inline(always)]
    pub(super) fn count(&self, request: &Slot) {
        let count = |request: &Slot| {
            let (commands, bytes) = match (&request.command, &request.outcome) {
                (_, Err(_)) => return self.add(Counter::Errors, 1),
                (Ok(Command::Nvm(Nvm::Read { .. })), _) => (Counter::Reads, Counter::BytesRead),
                (Ok(Command::Nvm(Nvm::Write { .. })), _) => {
                    (Counter::Writes, Counter::BytesWritten)
                }
                _ => return self.add(Counter::Others, 1),
            };
            self.add(commands, 1);
            self.add(bytes, request.data_len.into());
        };
        count(request);
        if !request.loan.is_empty() && request.outcome.is_ok() {
            self.add(Counter::UncopiedWrites, 1);
        }
        if let Some(second) = &request.partner {
            count(second);
        }
    }

    #[inline]
    pub(super) fn add_latency(&self, micros: u64) {
        let bucket = u64::BITS.wrapping_sub(micros.leading_zeros()) as usize;
        self.add_at(FIRST_BUCKET.wrapping_add(bucket.min(BUCKETS - 1)), 1);
    }

    #[inline]
    fn add_at(&self, index: usize, amount: u64) {
        if let Some(counter) = self.0.get(index) {
            counter.add(amount, Relaxed);
        }
    }

    /// The starts are read before the ends, so that no more appear in flight than there are.
    fn traffic(&self) -> Traffic {
        Traffic(self.0.each_ref().map(|counter| counter.load(Acquire)))
    }
}

/// The accounts of one namespace or one controller.
#[pin_data]
pub(crate) struct Ledger {
    #[pin]
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// By address.
    open: RBTree<usize, Arc<Account>>,
    closed: Traffic,
}

impl Ledger {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self { state <- new_mutex!(State::default()) })
    }

    pub(super) fn open(&self, account: &Arc<Account>) -> Result<(), AllocError> {
        let (open, key) = (&mut self.state.lock().open, Arc::as_ptr(account).addr());
        let inserted = open.try_create_and_insert(key, account.clone(), GFP_KERNEL);
        inserted.map(drop).map_err(|_| AllocError)
    }

    pub(super) fn close(&self, account: &Arc<Account>) {
        let mut state = self.state.lock();
        state.open.remove(&Arc::as_ptr(account).addr());
        state.closed = state.closed.plus(account.traffic());
    }

    pub(crate) fn total(&self) -> Traffic {
        let state = self.state.lock();
        let open = state.open.values().map(|account| account.traffic());
        open.fold(state.closed, Traffic::plus)
    }
}

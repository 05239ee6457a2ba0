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
use kernel_ext::time::Instant;
use nvme_proto::{
    capsule::Direction,
    command::{nvm::Nvm, Command},
    passthru::{Access, Passthru},
    zoned::Zoned,
};

/// What is counted, besides the histograms.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Reads,
    BytesRead,
    Writes,
    BytesWritten,
    /// Successful commands of other kinds.
    Others,
    Errors,
    /// Successful Writes whose data the backend took from its packets, or from the host's memory.
    UncopiedWrites,
    /// Commands that wait for a rate limit now.
    Throttled,
    /// Commands that have come back from the backend, and had waited for a rate limit.
    ThrottledCommands,
    ThrottledMicros,
    /// The sum of the times in [`BACKEND`].
    BackendMicros,
    /// The sum of the times in [`RESPONSE`].
    ResponseMicros,
    /// Commands that were given to the backend.
    Started,
}

/// Bucket `n` has the commands that took less than 2 to the power of `n` microseconds, and are in
/// no earlier one. The last has the rest.
const BUCKETS: usize = 24;
/// Where the histogram of the time in the backend starts.
const BACKEND: usize = Counter::Started as usize + 1;
/// Where that of the time from a command's arrival to its response starts.
const RESPONSE: usize = BACKEND + BUCKETS;
const COUNTERS: usize = RESPONSE + BUCKETS;

/// A reading of all counters.
#[derive(Clone, Copy)]
pub(crate) struct Traffic([u64; COUNTERS]);

impl Default for Traffic {
    fn default() -> Self {
        Self([0; COUNTERS])
    }
}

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

    /// Returns how many commands are in the backend.
    pub(crate) fn in_flight(&self) -> u64 {
        let finished = self.buckets(BACKEND).fold(0, u64::wrapping_add);
        self.get(Counter::Started).saturating_sub(finished)
    }

    fn buckets(&self, first: usize) -> impl Iterator<Item = u64> + '_ {
        self.0.iter().skip(first).take(BUCKETS).copied()
    }

    fn write_histogram(&self, f: &mut fmt::Formatter<'_>, name: &str, first: usize) -> fmt::Result {
        for (bucket, count) in self.buckets(first).enumerate() {
            if bucket == BUCKETS - 1 {
                write!(f, "\n{name}_us_inf {count}")?;
            } else {
                let bound = 1u64.wrapping_shl(bucket as u32);
                write!(f, "\n{name}_us_{bound} {count}")?;
            }
        }
        Ok(())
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
        write!(f, "in_flight {}", self.in_flight())?;
        self.write_histogram(f, "latency", BACKEND)?;
        for (name, counter) in [
            ("uncopied_writes", Counter::UncopiedWrites),
            ("latency_sum_us", Counter::BackendMicros),
            ("throttled", Counter::Throttled),
            ("throttled_commands", Counter::ThrottledCommands),
            ("throttled_sum_us", Counter::ThrottledMicros),
            ("response_sum_us", Counter::ResponseMicros),
        ] {
            write!(f, "\n{name} {}", self.get(counter))?;
        }
        self.write_histogram(f, "response", RESPONSE)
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
                (Ok(command), _) => match other_counters(command) {
                    Some(counters) => counters,
                    None => return self.add(Counter::Others, 1),
                },
                (Err(_), _) => return,
            };
            self.add(commands, 1);
            self.add(bytes, request.data_len.into());
        };
        count(request);
        let writes_in_place =
            || !request.pages.is_empty() && request.sqe.direction() == Direction::ToController;
        if (!request.loan.is_empty() || writes_in_place()) && request.outcome.is_ok() {
            self.add(Counter::UncopiedWrites, 1);
        }
        if let Some(second) = &request.partner {
            count(second);
        }
    }

    /// Counts the times of a command that has come back from the backend `now`.
    #[inline]
    pub(super) fn add_times(&self, request: &Slot, now: Instant) {
        let in_backend = now.micros_since(request.started);
        self.add_time(BACKEND, Counter::BackendMicros, in_backend);
        let in_target = now.micros_since(request.arrived);
        self.add_time(RESPONSE, Counter::ResponseMicros, in_target);
        if request.throttled_micros != 0 {
            self.add(Counter::ThrottledCommands, 1);
            self.add(Counter::ThrottledMicros, request.throttled_micros);
        }
    }

    #[inline]
    fn add_time(&self, histogram: usize, sum: Counter, micros: u64) {
        let bucket = u64::BITS.wrapping_sub(micros.leading_zeros()) as usize;
        self.add_at(histogram.wrapping_add(bucket.min(BUCKETS - 1)), 1);
        self.add(sum, micros);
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

/// Returns the counters of a command that reads or writes, and is no plain Read or Write.
#[inline(never)]
fn other_counters(command: &Command) -> Option<(Counter, Counter)> {
    match command {
        Command::Passthru(Passthru::Io(Access::Read)) => Some((Counter::Reads, Counter::BytesRead)),
        Command::Passthru(Passthru::Io(Access::Write))
        | Command::Nvm(Nvm::Zoned(Zoned::Append { .. })) => {
            Some((Counter::Writes, Counter::BytesWritten))
        }
        _ => None,
    }
}

/// Counts a command as throttled until it is dropped.
pub(crate) struct Throttled {
    account: Arc<Account>,
    pub(crate) since: Instant,
}

impl Throttled {
    pub(crate) fn new(account: &Arc<Account>, since: Instant) -> Self {
        account.add(Counter::Throttled, 1);
        let account = account.clone();
        Self { account, since }
    }
}

impl Drop for Throttled {
    fn drop(&mut self) {
        self.account.add(Counter::Throttled, 1u64.wrapping_neg());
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
        // A throttled command holds no namespace reference, so its end would not be seen here.
        let traffic = account.traffic().with(Counter::Throttled, 0);
        state.closed = state.closed.plus(traffic);
    }

    pub(crate) fn total(&self) -> Traffic {
        let state = self.state.lock();
        let open = state.open.values().map(|account| account.traffic());
        open.fold(state.closed, Traffic::plus)
    }
}

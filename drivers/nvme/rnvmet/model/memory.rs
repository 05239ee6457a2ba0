// SPDX-License-Identifier: GPL-2.0

//! One total for the buffers of all queues.
//!
//! A queue works within an [`Allowance`], and comes here only to change that, so a steady load
//! shares no cache line.

use kernel::sync::{
    atomic::{Atomic, Relaxed},
    Arc,
};
use kernel_ext::{
    page::{self, PAGE_SIZE},
    time::Duration,
};
use nvme_proto::allowance::Usage;

/// How soon something that found no memory is tried again.
pub(crate) const MEMORY_RETRY: Duration = Duration::from_millis(10);

/// By default, buffers may take this fraction of the machine's memory.
const DEFAULT_DIVISOR: usize = 16;

pub(crate) struct Memory {
    /// What the administrator has set, in bytes; 0 for the default.
    setting: Atomic<u64>,
    granted: Atomic<usize>,
    /// How many allowances are not 0.
    users: Atomic<usize>,
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            setting: Atomic::new(0),
            granted: Atomic::new(0),
            users: Atomic::new(0),
        }
    }
}

impl Memory {
    pub(crate) fn setting(&self) -> u64 {
        self.setting.load(Relaxed)
    }

    /// Queues follow within seconds, as far as their commands come back.
    pub(crate) fn set(&self, bytes: u64) {
        self.setting.store(bytes, Relaxed);
    }

    pub(crate) fn usage(&self) -> Usage {
        let total = match self.setting() {
            0 => (page::total() / DEFAULT_DIVISOR).saturating_mul(PAGE_SIZE),
            bytes => bytes.try_into().unwrap_or(usize::MAX),
        };
        Usage {
            total,
            granted: self.granted.load(Relaxed),
            users: self.users.load(Relaxed),
        }
    }
}

/// How many bytes of the total a queue, or a worker, may hold.
pub(crate) struct Allowance {
    memory: Arc<Memory>,
    bytes: usize,
    /// Less than `bytes` if it holds more than it should, and is not to use that again.
    fair: usize,
}

impl Allowance {
    pub(crate) fn new(memory: &Arc<Memory>) -> Self {
        let memory = memory.clone();
        Self {
            memory,
            bytes: 0,
            fair: 0,
        }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(crate) fn fair_bytes(&self) -> usize {
        self.fair
    }

    /// Brings it as near to `wanted` as is fair, but not below `least`.
    #[cold]
    pub(crate) fn adjust(&mut self, least: usize, wanted: usize) {
        let (memory, old) = (&self.memory, self.bytes);
        loop {
            let usage = memory.usage();
            self.fair = usage.limit(old).min(wanted);
            self.bytes = self.fair.max(least);
            let granted = usage.granted.saturating_sub(old).saturating_add(self.bytes);
            if self.bytes == old
                || memory
                    .granted
                    .cmpxchg(usage.granted, granted, Relaxed)
                    .is_ok()
            {
                break;
            }
        }
        if old == 0 && self.bytes != 0 {
            memory.users.add(1, Relaxed);
        } else if old != 0 && self.bytes == 0 {
            memory.users.fetch_sub(1, Relaxed);
        }
    }
}

impl Drop for Allowance {
    fn drop(&mut self) {
        self.adjust(0, 0);
    }
}

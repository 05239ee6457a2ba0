// SPDX-License-Identifier: GPL-2.0

//! Rate limits for log lines.
//!
//! # Examples
//!
//! ```
//! use kernel_ext::{ratelimit::RateLimit, ratelimited};
//!
//! // A limit for this line alone.
//! ratelimited!(pr_warn!("bad checksum\n"));
//!
//! // A limit that several lines share.
//! static LIMIT: RateLimit = RateLimit::new();
//! if LIMIT.allow() {
//!     pr_warn!("bad header\n");
//!     pr_warn!("closing the connection\n");
//! }
//! ```

use crate::time::{Duration, Instant};
use kernel::sync::atomic::{Atomic, Relaxed};

const INTERVAL: Duration = Duration::from_secs(5);
const BURST: u64 = 10;

/// Allows ten events in five seconds, as `printk_ratelimited` does.
///
/// C's `ratelimit_state` holds a lock that Rust cannot initialise in a `static`.
pub struct RateLimit {
    interval_end: Atomic<Instant>,
    events: Atomic<u64>,
}

impl RateLimit {
    /// Creates a limit that has seen no event.
    #[expect(clippy::new_without_default)]
    pub const fn new() -> Self {
        Self {
            interval_end: Atomic::new(Instant::BOOT),
            events: Atomic::new(0),
        }
    }

    /// Counts an event, and tells whether it is within the limit.
    pub fn allow(&self) -> bool {
        let now = Instant::now();
        let end = self.interval_end.load(Relaxed);
        let next = now.saturating_add(INTERVAL);
        if now >= end && self.interval_end.cmpxchg(end, next, Relaxed).is_ok() {
            self.events.store(0, Relaxed);
        }
        self.events.fetch_add(1, Relaxed) < BURST
    }
}

/// Runs a `pr_*!` statement under a rate limit of its own.
#[macro_export]
macro_rules! ratelimited {
    ($statement:expr) => {{
        static LIMIT: $crate::ratelimit::RateLimit = $crate::ratelimit::RateLimit::new();
        if LIMIT.allow() {
            $statement;
        }
    }};
}

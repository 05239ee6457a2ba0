// SPDX-License-Identifier: GPL-2.0

//! A monotonic clock whose readings can be compared and stored.
//!
//! `kernel::time::Instant` does not allow that, and its arithmetic may panic. Durations are those
//! of `core`, so that they pass to code that knows nothing of the kernel.
//!
//! # Examples
//!
//! ```
//! use kernel_ext::time::{Duration, Instant};
//!
//! let start = Instant::now();
//! let deadline = start + Duration::from_secs(5);
//! assert_eq!(deadline.micros_since(start), 5_000_000);
//!
//! // Nothing overflows.
//! assert_eq!(start.micros_since(deadline), 0);
//! assert_eq!(start - Duration::MAX, Instant::BOOT);
//! ```

use kernel::sync::{CondVar, CondVarTimeoutResult, MutexGuard};

pub use core::time::Duration;

use core::ops::{Add, Sub};
use kernel::sync::atomic::AtomicType;

const NANOS_PER_MILLI: u64 = 1_000_000;
const NANOS_PER_SECOND: u64 = 1000 * NANOS_PER_MILLI;

/// A reading of the monotonic clock. All of its arithmetic saturates, the operators too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Instant {
    nanos_since_boot: u64,
}

// SAFETY: It has the size and alignment of an `i64`, and every `i64` transmutes to one and back.
unsafe impl AtomicType for Instant {
    type Repr = i64;
}

impl Instant {
    /// The start of the clock. No instant is earlier.
    pub const BOOT: Self = Self {
        nanos_since_boot: 0,
    };

    /// Reads the clock.
    #[inline]
    pub fn now() -> Self {
        // SAFETY: `ktime_get` may be called from any context.
        let nanos_since_boot = unsafe { bindings::ktime_get() }.unsigned_abs();
        Self { nanos_since_boot }
    }

    /// Returns the time that is `duration` later.
    #[inline]
    pub fn saturating_add(self, duration: Duration) -> Self {
        let nanos_since_boot = self.nanos_since_boot.saturating_add(nanos(duration));
        Self { nanos_since_boot }
    }

    /// Returns the time that is `duration` earlier.
    #[inline]
    pub fn saturating_sub(self, duration: Duration) -> Self {
        let nanos_since_boot = self.nanos_since_boot.saturating_sub(nanos(duration));
        Self { nanos_since_boot }
    }

    /// Returns the start of the millisecond that it is in.
    #[inline]
    pub fn floor_to_millis(self) -> Self {
        let nanos_since_boot =
            (self.nanos_since_boot / NANOS_PER_MILLI).wrapping_mul(NANOS_PER_MILLI);
        Self { nanos_since_boot }
    }

    /// Returns how many whole microseconds have passed since `earlier`, or 0 if that is later.
    #[inline]
    pub fn micros_since(self, earlier: Self) -> u64 {
        self.nanos_since_boot
            .saturating_sub(earlier.nanos_since_boot)
            / 1000
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        self.saturating_add(duration)
    }
}

impl Sub<Duration> for Instant {
    type Output = Self;

    #[inline]
    fn sub(self, duration: Duration) -> Self {
        self.saturating_sub(duration)
    }
}

#[inline]
fn nanos(duration: Duration) -> u64 {
    let whole = duration.as_secs().saturating_mul(NANOS_PER_SECOND);
    whole.saturating_add(duration.subsec_nanos().into())
}

/// Sleeps until `condition` holds, `deadline` has passed or a signal comes.
pub fn wait_until<T>(
    changed: &CondVar,
    guard: &mut MutexGuard<'_, T>,
    deadline: Instant,
    condition: impl Fn(&T) -> bool,
) {
    while !condition(guard) && Instant::now() < deadline {
        let millis = deadline.micros_since(Instant::now()).div_ceil(1000);
        let jiffies = kernel::time::msecs_to_jiffies(millis.try_into().unwrap_or(u32::MAX));
        if let CondVarTimeoutResult::Signal { .. } =
            changed.wait_interruptible_timeout(guard, jiffies)
        {
            return;
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! A monotonic clock whose readings can be compared and stored.

/// Milliseconds, as a duration or since boot.
pub type Millis = u64;

/// The nanoseconds in a millisecond.
pub const NANOS_PER_MILLI: u64 = 1_000_000;

/// Returns the time since boot.
#[inline]
pub fn now() -> Millis {
    now_ns() / NANOS_PER_MILLI
}

/// Returns the time since boot in nanoseconds.
#[inline]
pub fn now_ns() -> u64 {
    // SAFETY: `ktime_get` may be called from any context.
    unsafe { bindings::ktime_get() }.unsigned_abs()
}

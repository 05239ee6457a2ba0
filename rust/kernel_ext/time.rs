// SPDX-License-Identifier: GPL-2.0

//! A monotonic clock whose readings can be compared and stored.

/// Milliseconds, as a duration or since boot.
pub type Millis = u64;

/// Returns the time since boot.
#[inline]
pub fn now() -> Millis {
    // SAFETY: `ktime_get` may be called from any context.
    unsafe { bindings::ktime_get() }.unsigned_abs() / 1_000_000
}

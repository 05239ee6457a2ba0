// SPDX-License-Identifier: GPL-2.0

//! Times, for logic that is told them and reads no clock.

use core::{
    ops::{Add, Sub},
    time::Duration,
};

/// A reading of the caller's clock, such as the kernel's or the standard library's.
///
/// Its operators are called with durations of less than a thousand years, and must not panic.
pub trait Timestamp:
    Copy + Ord + Add<Duration, Output = Self> + Sub<Duration, Output = Self>
{
    /// Returns the time that is `duration` later.
    #[inline]
    fn later_by(self, duration: Duration) -> Self {
        self.add(duration)
    }

    /// Returns the time that is `duration` earlier.
    #[inline]
    fn earlier_by(self, duration: Duration) -> Self {
        self.sub(duration)
    }
}

impl<T: Copy + Ord + Add<Duration, Output = T> + Sub<Duration, Output = T>> Timestamp for T {}

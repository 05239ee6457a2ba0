// SPDX-License-Identifier: GPL-2.0

//! One cache line, among CPUs whose caches never overflow.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

pub const MAX_CPUS: u32 = 4;

/// The low bits are the CPUs that have a valid copy, and the high bits those that ever had one.
#[derive(Default)]
pub struct Line(AtomicU8);

impl Line {
    /// Records an access, and tells whether another CPU's write had taken the line from `cpu`.
    pub fn access(&self, cpu: u32, writes: bool) -> bool {
        let (valid, had) = (1 << cpu, 1 << (cpu + MAX_CPUS));
        let kept = if writes { u8::MAX << MAX_CPUS } else { u8::MAX };
        let changed = |old| Some((old & kept) | valid | had).filter(|&new| new != old);
        let update = self.0.fetch_update(Relaxed, Relaxed, changed);
        update.is_ok_and(|old| old & (valid | had) == had)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn transfers(accesses: &[(u32, bool)]) -> usize {
        let line = Line::default();
        let moved = |&&(cpu, writes): &&(u32, bool)| line.access(cpu, writes);
        accesses.iter().filter(moved).count()
    }

    #[test]
    fn readers_share_and_one_writer_keeps() {
        assert_eq!(transfers(&[(0, false), (1, false)].repeat(5)), 0);
        assert_eq!(transfers(&[(1, true), (1, false)].repeat(5)), 0);
    }

    #[test]
    fn a_write_costs_the_other_cpu_its_copy() {
        assert_eq!(transfers(&[(0, true), (1, false)].repeat(5)), 4);
        assert_eq!(transfers(&[(0, true), (1, true)].repeat(5)), 8);
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Puts the halves of fused operations back together, which a fabric may have parted (§4.7.2).
//!
//! This is the only use of command sequence numbers: hosts start them anywhere and leave gaps, so
//! no other command ever waits for one.

use crate::time::Timestamp;
use core::time::Duration;

/// How long a half waits for the other.
pub const FUSED_TIMEOUT: Duration = Duration::from_secs(5);

/// How many halves can wait at once. A half only waits while the other is under way.
const CAPACITY: usize = 32;
/// For how many sequence numbers we know whether they have arrived.
const MEMORY: usize = 64;

/// A half of a fused operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Half {
    First,
    Second,
}

/// What may go to the queue now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ready<T> {
    /// A command that is not fused.
    Single(T),
    /// The first half and the second, to be given to the queue with nothing between them.
    Pair(T, T),
    /// A half that must fail with Missing Fused Command.
    Orphan(T),
}

#[derive(Clone, Copy, Debug)]
struct Waiting<T, I> {
    command: T,
    half: Half,
    /// The sequence number that the other half must have.
    other: u32,
    deadline: I,
    /// Whether another command has come in the place of the other half.
    orphaned: bool,
}

/// Sorts the commands of one connection, which the caller names by a `T`. An `I` is a time.
#[derive(Debug)]
pub struct Pairing<T, I> {
    waiting: [Option<Waiting<T, I>>; CAPACITY],
    count: usize,
    recent: [Option<u32>; MEMORY],
}

impl<T: Copy, I: Timestamp> Default for Pairing<T, I> {
    fn default() -> Self {
        Self {
            waiting: [None; CAPACITY],
            count: 0,
            recent: [None; MEMORY],
        }
    }
}

impl<T: Copy, I: Timestamp> Pairing<T, I> {
    /// Takes a command. Returns what becomes of it, unless it has to wait; `now` is called only
    /// then. Any half that it shows to be an orphan is due at once in [`Self::next_orphan`].
    #[inline]
    pub fn arrive(
        &mut self,
        command: T,
        csn: u32,
        half: Option<Half>,
        now: impl FnOnce() -> I,
    ) -> Option<Ready<T>> {
        if let Some(remembered) = self.recent.get_mut(csn as usize % MEMORY) {
            *remembered = Some(csn);
        }
        let partner = (self.count > 0).then(|| self.claim(csn, half)).flatten();
        let (half, other) = match (half, partner) {
            (None, _) => return Some(Ready::Single(command)),
            (Some(Half::First), Some(second)) => return Some(Ready::Pair(command, second)),
            (Some(Half::Second), Some(first)) => return Some(Ready::Pair(first, command)),
            (Some(Half::First), None) => (Half::First, csn.wrapping_add(1)),
            (Some(Half::Second), None) => (Half::Second, csn.wrapping_sub(1)),
        };
        let taken = self.recent.get(other as usize % MEMORY) == Some(&Some(other));
        let Some(place) = self.waiting.iter_mut().find(|w| !taken && w.is_none()) else {
            return Some(Ready::Orphan(command));
        };
        *place = Some(Waiting {
            command,
            half,
            other,
            deadline: now().later_by(FUSED_TIMEOUT),
            orphaned: false,
        });
        self.count = self.count.saturating_add(1);
        None
    }

    /// Takes the half that this command completes, and gives up on others that waited for `csn`.
    fn claim(&mut self, csn: u32, half: Option<Half>) -> Option<T> {
        let mut partner = None;
        for place in &mut self.waiting {
            let Some(waiting) = place.as_mut().filter(|w| w.other == csn) else {
                continue;
            };
            if partner.is_none() && half.is_some_and(|half| half != waiting.half) {
                partner = place.take().map(|waiting| waiting.command);
                self.count = self.count.saturating_sub(1);
            } else {
                waiting.orphaned = true;
            }
        }
        partner
    }

    /// Returns when [`Self::next_orphan`] is going to have something at the latest.
    #[inline]
    pub fn deadline(&self) -> Option<I> {
        if self.count == 0 {
            return None;
        }
        self.waiting.iter().flatten().map(|w| w.deadline).min()
    }

    /// Takes a half whose other half is not going to come.
    pub fn next_orphan(&mut self, now: I) -> Option<T> {
        let mut places = self.waiting.iter_mut();
        let orphan = places.find_map(|place| place.take_if(|w| w.orphaned || w.deadline <= now))?;
        self.count = self.count.saturating_sub(1);
        Some(orphan.command)
    }
}

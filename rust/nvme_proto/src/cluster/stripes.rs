// SPDX-License-Identifier: GPL-2.0

//! Keeping other servers' writes away from a Compare and Write.
//!
//! The blocks are dealt out to 64 stripes, a mebibyte at a time. A server writes to a stripe under a
//! lock that it shares with the others, and needs it exclusively for a Compare and Write. It keeps a
//! lock until another server wants it, so plain writes send nothing in the steady state.
//!
//! Commands that lack a lock wait, and are served as a batch. The batch takes its locks in
//! ascending order, so no two servers wait for each other, and keeps them until it is over.

use super::lock::{Lock, Mode, Resource, Step};
use core::ops::Range;

/// How many stripes there are.
pub const COUNT: usize = 64;
const SHIFT: u32 = 20;

/// Sets of stripes, which commands need or a server has. Stripe 0 is the lowest bit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Access {
    /// For writing. It includes `exclusive`.
    pub write: u64,
    /// For Compare and Write.
    pub exclusive: u64,
}

impl Access {
    /// Returns what a write of `bytes` needs.
    #[inline]
    pub fn to(bytes: &Range<u64>, exclusive: bool) -> Self {
        let (first, last) = (bytes.start >> SHIFT, bytes.end.saturating_sub(1) >> SHIFT);
        let spare = 63u64.saturating_sub(last.saturating_sub(first));
        let write = u64::MAX
            .wrapping_shr(spare as u32)
            .rotate_left(first as u32);
        let exclusive = if exclusive { write } else { 0 };
        Self { write, exclusive }
    }

    /// Tells whether it has all of `needed`.
    #[inline]
    pub fn covers(self, needed: Self) -> bool {
        needed.write & !self.write == 0 && needed.exclusive & !self.exclusive == 0
    }

    /// Returns what is in either.
    pub fn union(self, other: Self) -> Self {
        Self {
            write: self.write | other.write,
            exclusive: self.exclusive | other.exclusive,
        }
    }

    fn mode_of(self, index: u8) -> Mode {
        match (self.write & bit(index), self.exclusive & bit(index)) {
            (0, _) => Mode::Null,
            (_, 0) => Mode::ConcurrentWrite,
            _ => Mode::Exclusive,
        }
    }
}

fn bit(index: u8) -> u64 {
    1u64.wrapping_shl(index.into())
}

/// What [`Stripes`] needs of its server.
pub trait Writers {
    /// Sets what new commands are admitted under.
    fn set_access(&mut self, access: Access);

    /// Returns a mark for the commands that have been admitted so far.
    fn begin_drain(&mut self) -> u64;

    /// Tells whether all of those have left the disk.
    fn is_drained(&self, mark: u64) -> bool;

    /// Makes the commands that wait the batch, and returns what they need.
    fn form_batch(&mut self) -> Option<Access>;

    /// Has the batch run.
    fn start_batch(&mut self);

    /// Tells whether each of its commands has ended, or waits for something else.
    fn is_batch_over(&self) -> bool;
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Unlocked,
    Held(Mode),
    /// With the mark of the commands that may still use the lock.
    Draining(u64),
    Converting(Mode),
    Unlocking,
}

/// The lock of one stripe.
pub struct Stripe<L> {
    lock: L,
    phase: Phase,
}

impl<L: Lock> Stripe<L> {
    /// The lock needs no value.
    pub fn new(lock: L) -> Self {
        let phase = Phase::Unlocked;
        Self { lock, phase }
    }

    fn convert(&mut self, index: u8, mode: Mode) {
        (self.lock).start(Resource::Stripe(index), Step::Convert(mode));
        self.phase = Phase::Converting(mode);
    }

    /// Goes on with what was started.
    fn advance(&mut self, index: u8, writers: &impl Writers) {
        if matches!(self.phase, Phase::Draining(mark) if writers.is_drained(mark)) {
            self.convert(index, Mode::Null);
        }
        match self.phase {
            Phase::Converting(mode) if self.lock.outcome().is_some() => {
                self.phase = Phase::Held(mode);
            }
            Phase::Unlocking if self.lock.outcome().is_some() => self.phase = Phase::Unlocked,
            _ => {}
        }
    }
}

/// One server's locks on the stripes of a namespace.
#[derive(Default)]
pub struct Stripes {
    /// What the batch needs, and whether it has started.
    batch: Option<(Access, bool)>,
    access: Access,
}

impl Stripes {
    /// Does what can be done now. Call it whenever a lock or an answer of `writers` may have changed.
    pub fn poll<L: Lock>(&mut self, stripes: &mut [Stripe<L>], writers: &mut impl Writers) {
        while self.step(stripes, writers) {}
    }

    /// Gives up all locks, once no command is left. Returns whether that is done.
    pub fn leave<L: Lock>(stripes: &mut [Stripe<L>], writers: &impl Writers) -> bool {
        for (stripe, index) in stripes.iter_mut().zip(indices()) {
            stripe.advance(index, writers);
            if let Phase::Held(_) = stripe.phase {
                stripe.lock.start(Resource::Stripe(index), Step::Unlock);
                stripe.phase = Phase::Unlocking;
                stripe.advance(index, writers);
            }
        }
        stripes.iter().all(|stripe| stripe.phase == Phase::Unlocked)
    }

    /// Returns whether another step may get further.
    fn step<L: Lock>(&mut self, stripes: &mut [Stripe<L>], writers: &mut impl Writers) -> bool {
        // First, so that what other servers have waited for goes before the next batch keeps it.
        self.batch
            .take_if(|(_, started)| *started && writers.is_batch_over());
        let needed = self.batch.map(|(needed, _)| needed).unwrap_or_default();
        let (mut access, mut is_complete) = (Access::default(), true);
        let (mut to_yield, mut has_begun) = (0, false);
        for (stripe, index) in stripes.iter_mut().zip(indices()) {
            stripe.advance(index, writers);
            let mode = needed.mode_of(index);
            let is_due = is_complete && mode != Mode::Null;
            is_complete &= !is_due || matches!(stripe.phase, Phase::Held(held) if held >= mode);
            match stripe.phase {
                // Only a conversion is sure of its turn.
                Phase::Unlocked if is_due => stripe.convert(index, Mode::Null),
                Phase::Held(Mode::Null) if is_due => stripe.convert(index, mode),
                Phase::Held(held) if held != Mode::Null => {
                    // Two servers that went up from a shared lock would wait for each other.
                    if (is_due && held < mode) || (!is_due && stripe.lock.is_wanted()) {
                        to_yield |= bit(index);
                    } else {
                        access.write |= bit(index);
                        access.exclusive |= if held == Mode::Exclusive {
                            bit(index)
                        } else {
                            0
                        };
                    }
                    continue;
                }
                _ => continue,
            }
            has_begun = true;
        }
        if core::mem::replace(&mut self.access, access) != access {
            writers.set_access(access);
        }
        if to_yield != 0 {
            let mark = writers.begin_drain();
            let all = stripes.iter_mut().zip(indices());
            for (stripe, _) in all.filter(|(_, index)| to_yield & bit(*index) != 0) {
                stripe.phase = Phase::Draining(mark);
            }
            return true;
        }
        match &mut self.batch {
            Some((_, started @ false)) if is_complete => {
                *started = true;
                writers.start_batch();
                true
            }
            Some(_) => has_begun,
            None => {
                self.batch = writers.form_batch().map(|needed| (needed, false));
                self.batch.is_some()
            }
        }
    }
}

fn indices() -> Range<u8> {
    0..COUNT as u8
}

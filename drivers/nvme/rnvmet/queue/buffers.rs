// SPDX-License-Identifier: GPL-2.0

//! The memory of a queue: slots and pages that grow with use, and go when the queue is idle.
//!
//! Its commands' buffers, its spare pages and the packets that it borrows all count against its
//! [`Allowance`]. That is overdrawn only where the queue could not go on otherwise.

use super::loans::Loans;
use crate::model::{
    memory::{Allowance, Memory, MEMORY_RETRY},
    request::{Request, Slot},
};
use kernel::{alloc::AllocError, sync::Arc};
use kernel_ext::{
    mailbox::Mailbox,
    owned::{List, Owned},
    page::{PagePool, PAGE_SIZE},
    task::Next,
    time::{Duration, Instant},
};

/// How many bytes of buffers a queue's commands may hold, however much memory there is, before the
/// next has to wait. Data in capsules is limited by the size of the queue and of a capsule instead.
const BUDGET: usize = 32 << 20;
/// How soon a queue that was refused memory asks again, if none of its commands comes back first.
const ALLOWANCE_RETRY: Duration = Duration::from_millis(100);
/// How many bytes of unused pages a busy queue keeps.
const POOL_LIMIT: usize = 8 << 20;
/// A queue that had no command for this long gives its memory back.
const IDLE_PERIOD: Duration = Duration::from_secs(2);

pub(super) struct Buffers {
    pub(super) pages: PagePool,
    pub(super) loans: Loans,
    free_slots: List<Slot>,
    slots_in_use: u32,
    allowance: Allowance,
    /// The bytes of the pages that its commands hold.
    charged: usize,
    /// What a capsule needs that keeps the transport from receiving, or 0.
    capsule_need: usize,
    /// Requests that wait for a buffer, in their order of arrival.
    starved: List<Slot>,
    out_of_memory: bool,
    used_lately: bool,
    trim_at: Option<Instant>,
}

/// Returns what the buffer of `request` takes: whole pages, however large they are.
#[inline]
fn need_of(request: &Slot) -> usize {
    (request.data_len as usize).wrapping_add(PAGE_SIZE - 1) & !(PAGE_SIZE - 1)
}

/// Returns what the buffers of `requests` take.
pub(super) fn charge_of(requests: &List<Slot>) -> usize {
    requests
        .iter()
        .fold(0, |sum, request| request.charge.saturating_add(sum))
}

impl Buffers {
    pub(super) fn new(memory: &Arc<Memory>) -> Self {
        Self {
            pages: PagePool::new(POOL_LIMIT / PAGE_SIZE),
            loans: Loans::new(),
            free_slots: List::default(),
            slots_in_use: 0,
            allowance: Allowance::new(memory),
            charged: 0,
            capsule_need: 0,
            starved: List::default(),
            out_of_memory: false,
            used_lately: false,
            trim_at: None,
        }
    }

    #[inline(always)]
    pub(super) fn take_slot(&mut self, home: &Arc<Mailbox<Slot>>) -> Result<Request, AllocError> {
        let mut request = match self.free_slots.pop_front() {
            Some(request) => request,
            None => Owned::new(Slot::new(home.clone()))?,
        };
        request.begin();
        self.slots_in_use = self.slots_in_use.saturating_add(1);
        self.used_lately = true;
        Ok(request)
    }

    #[inline(always)]
    pub(super) fn recycle(&mut self, mut request: Request) {
        self.pages.reclaim(&mut request.data);
        if !request.loan.is_empty() {
            self.loans.repay(&mut request);
        }
        if !request.pages.is_empty() {
            request.pages.give_back();
        }
        self.charged = self
            .charged
            .saturating_sub(core::mem::take(&mut request.charge));
        self.slots_in_use = self.slots_in_use.saturating_sub(1);
        self.used_lately = true;
        request.end();
        self.free_slots.push_front(request);
    }

    /// Returns how many bytes of buffers its commands hold.
    pub(super) fn charged(&self) -> usize {
        self.charged
    }

    /// Tells whether every request has come back.
    pub(super) fn all_returned(&self) -> bool {
        self.slots_in_use == 0
    }

    /// Gives `request` its buffer, whatever the limits say.
    #[inline(always)]
    pub(super) fn fill(&mut self, request: &mut Slot) -> Result<(), AllocError> {
        self.pages
            .fill(&mut request.data, request.data_len as usize)?;
        request.charge = need_of(request);
        self.charged = self.charged.wrapping_add(request.charge);
        Ok(())
    }

    /// Tells whether a command with data in its capsule can have its buffer without more ado.
    #[inline]
    pub(super) fn has_room_for(&mut self, request: &Slot) -> bool {
        self.capsule_need = 0;
        self.covers(need_of(request)) && self.starved.is_empty()
    }

    /// Fails where the capsule would overdraw the allowance, or take it from a command that came
    /// before. The `pinned` bytes do not count, since they are not going to come back meanwhile.
    pub(super) fn fill_for_capsule(
        &mut self,
        request: &mut Slot,
        pinned: usize,
    ) -> Result<(), AllocError> {
        let (need, returning) = (need_of(request), self.charged.saturating_sub(pinned));
        if !self.covers(need) {
            self.rebalance(need, false);
        }
        let fits = returning.saturating_add(need) <= self.allowance.fair_bytes();
        let overtakes = pinned == 0 && self.next_starved().is_some();
        if returning != 0 && (!fits || overtakes) {
            self.capsule_need = need;
            return Err(AllocError);
        }
        if !self.covers(need) {
            self.rebalance(need, true);
        }
        self.fill(request)
    }

    /// Returns `request` with its buffer, or keeps it for [`Self::next_provided`].
    ///
    /// `dependents` are the requests that have their buffers and wait for another of the queue's.
    #[inline(always)]
    pub(super) fn provide(
        &mut self,
        mut request: Request,
        dependents: &List<Slot>,
    ) -> Option<Request> {
        if request.data_len == 0
            || (self.starved.is_empty() && self.try_fill(&mut request, dependents))
        {
            return Some(request);
        }
        self.starved.push_back(request);
        None
    }

    #[inline]
    pub(super) fn next_provided(&mut self, dependents: &List<Slot>) -> Option<Request> {
        let mut request = self.starved.pop_front()?;
        if self.try_fill(&mut request, dependents) {
            return Some(request);
        }
        self.starved.push_front(request);
        None
    }

    pub(super) fn starved(&mut self) -> &mut List<Slot> {
        &mut self.starved
    }

    #[inline(always)]
    fn try_fill(&mut self, request: &mut Request, dependents: &List<Slot>) -> bool {
        let need = need_of(request);
        let allowed = (self.is_within_budget(need) && self.covers(need))
            || self.make_room(request, dependents);
        self.out_of_memory = allowed && self.fill(request).is_err();
        allowed && !self.out_of_memory
    }

    #[cold]
    fn make_room(&mut self, request: &Slot, dependents: &List<Slot>) -> bool {
        let (need, overdraw) = (need_of(request), self.may_overdraw(request, dependents));
        (overdraw || self.is_within_budget(need)) && self.rebalance(need, overdraw)
    }

    /// Returns the first request that waits for a buffer, unless it is the budget that keeps it.
    #[inline]
    fn next_starved(&self) -> Option<&Slot> {
        let first = self.starved.front();
        first.filter(|request| self.is_within_budget(need_of(request)))
    }

    #[inline]
    fn is_within_budget(&self, need: usize) -> bool {
        self.charged.wrapping_add(need) <= BUDGET
    }

    #[inline]
    fn covers(&self, need: usize) -> bool {
        self.charged.wrapping_add(need) <= self.allowance.fair_bytes()
    }

    /// A queue can always have one command, besides those that may be waiting for it.
    #[cold]
    fn may_overdraw(&self, request: &Slot, dependents: &List<Slot>) -> bool {
        let is_later = |other: &Slot| other.serial.wrapping_sub(request.serial) <= u32::MAX / 2;
        let waiting = dependents.iter();
        let waiting = waiting.filter(|other| other.sqe.half().is_some() || is_later(other));
        self.charged <= waiting.fold(0, |sum, other| other.charge.saturating_add(sum))
    }

    /// Returns the bytes that it holds, if `spare` of them are in pages that no command has.
    #[inline]
    fn held_with(&self, spare: usize) -> usize {
        self.charged
            .wrapping_add(self.loans.borrowed())
            .wrapping_add(spare)
    }

    #[inline]
    fn spare(&self) -> usize {
        self.pages.pages().wrapping_mul(PAGE_SIZE)
    }

    /// Fits the allowance to what is held and `need` more, and what is held to the allowance.
    /// Returns whether `need` may then be taken.
    #[cold]
    fn rebalance(&mut self, need: usize, overdraw: bool) -> bool {
        let wanted = self.held_with(self.spare().max(need));
        let least = self.charged.saturating_add(if overdraw { need } else { 0 });
        // With some slack, a load that varies a little does not come here again.
        self.allowance
            .adjust(least, wanted.saturating_add(wanted / 4));
        let allowed = self.allowance.bytes();
        self.pages
            .truncate(allowed.saturating_sub(self.held_with(0)) / PAGE_SIZE);
        self.loans.suspend(allowed < wanted);
        overdraw || self.covers(need)
    }

    /// Keeps light use from holding on to the memory of a burst. Heavy use soon allocates it again.
    #[cold]
    fn halve(&mut self) {
        self.pages.halve();
        for request in self.free_slots.drain().step_by(2) {
            self.free_slots.push_back(request);
        }
    }

    /// Frees what has not been needed for a while, and tells whether the queue is that idle.
    #[inline]
    pub(super) fn trim(&mut self, now: Instant) -> bool {
        if self.trim_at.is_some_and(|at| now < at) {
            if self.held_with(self.spare()) > self.allowance.bytes() {
                self.rebalance(0, false);
            }
            return false;
        }
        self.trim_at =
            core::mem::take(&mut self.used_lately).then(|| now.saturating_add(IDLE_PERIOD));
        if self.trim_at.is_none() {
            self.pages.shrink();
            drop(self.free_slots.drain());
        } else {
            self.halve();
        }
        self.rebalance(0, false);
        self.trim_at.is_none()
    }

    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.trim_at.is_none() && !self.used_lately
    }

    /// Returns how many commands have arrived and not been answered.
    #[inline]
    pub(super) fn slots_in_use(&self) -> u32 {
        self.slots_in_use
    }

    #[inline]
    pub(super) fn next_run(&self, now: Instant, dependents: &List<Slot>) -> Next {
        let first = self.starved.front();
        let overdrawing = first.filter(|first| self.may_overdraw(first, dependents));
        match overdrawing.or(self.next_starved()) {
            Some(_) if self.out_of_memory => Next::At(now.saturating_add(MEMORY_RETRY)),
            Some(next) if overdrawing.is_some() || self.covers(need_of(next)) => Next::Soon,
            Some(_) => Next::At(now.saturating_add(ALLOWANCE_RETRY)),
            None if self.capsule_need != 0
                && (self.charged == 0 || self.covers(self.capsule_need)) =>
            {
                Next::Soon
            }
            None if self.used_lately && self.trim_at.is_none() => {
                Next::At(now.saturating_add(IDLE_PERIOD))
            }
            None => self.trim_at.map_or(Next::OnWake, Next::At),
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The memory of a queue: slots and pages that grow with use, and go when the queue is idle.

use super::{loans::Loans, MEMORY_RETRY};
use crate::target::request::{Request, Slot, Stage};
use kernel::{alloc::AllocError, sync::Arc};
use kernel_ext::{
    mailbox::Mailbox,
    owned::{List, Owned},
    page::{PagePool, PAGE_SIZE},
    task::Next,
    time::Millis,
};

/// How many bytes of buffers a queue's commands may hold before the next has to wait. Data in
/// capsules cannot wait, and is limited by the size of the queue and of a capsule instead.
const BUDGET: u32 = 32 << 20;
/// How many bytes of unused pages a busy queue keeps.
const POOL_LIMIT: usize = 8 << 20;
/// A queue that had no command for this long gives its memory back.
const IDLE_PERIOD: Millis = 2000;

pub(super) struct Buffers {
    pub(super) pages: PagePool,
    pub(super) loans: Loans,
    free_slots: List<Slot>,
    slots_in_use: u32,
    charged: u32,
    /// Requests that wait for a buffer, in their order of arrival.
    starved: List<Slot>,
    out_of_memory: bool,
    used_lately: bool,
    trim_at: Option<Millis>,
}

impl Buffers {
    pub(super) fn new() -> Self {
        Self {
            pages: PagePool::new(POOL_LIMIT / PAGE_SIZE),
            loans: Loans::new(),
            free_slots: List::default(),
            slots_in_use: 0,
            charged: 0,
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
        request.stage = Stage::Received;
        request.outcome = Err(Slot::UNDECIDED);
        request.data_len = 0;
        request.due = None;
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
        self.charged = self
            .charged
            .saturating_sub(core::mem::take(&mut request.charge));
        self.slots_in_use = self.slots_in_use.saturating_sub(1);
        self.used_lately = true;
        request.stage = Stage::Pooled;
        self.free_slots.push_front(request);
    }

    /// Returns how many bytes of buffers its commands hold.
    pub(super) fn charged(&self) -> u32 {
        self.charged
    }

    /// Tells whether every request has come back.
    pub(super) fn all_returned(&self) -> bool {
        self.slots_in_use == 0
    }

    /// Gives `request` its buffer, whatever the budget says.
    #[inline(always)]
    pub(super) fn fill(&mut self, request: &mut Request) -> Result<(), AllocError> {
        let len = request.data_len;
        self.pages.fill(&mut request.data, len as usize)?;
        request.charge = len;
        self.charged = self.charged.saturating_add(len);
        Ok(())
    }

    /// Returns `request` with its buffer, or keeps it for [`Self::next_provided`].
    #[inline(always)]
    pub(super) fn provide(&mut self, mut request: Request) -> Option<Request> {
        if request.data_len == 0 || (self.starved.is_empty() && self.try_fill(&mut request)) {
            return Some(request);
        }
        self.starved.push_back(request);
        None
    }

    #[inline]
    pub(super) fn next_provided(&mut self) -> Option<Request> {
        let mut request = self.starved.pop_front()?;
        if self.try_fill(&mut request) {
            return Some(request);
        }
        self.starved.push_front(request);
        None
    }

    pub(super) fn starved(&mut self) -> &mut List<Slot> {
        &mut self.starved
    }

    #[inline(always)]
    fn try_fill(&mut self, request: &mut Request) -> bool {
        if !self.affords(request) {
            return false;
        }
        self.out_of_memory = self.fill(request).is_err();
        !self.out_of_memory
    }

    #[inline]
    fn affords(&self, request: &Slot) -> bool {
        self.charged.saturating_add(request.data_len) <= BUDGET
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
    pub(super) fn trim(&mut self, now: Millis) -> bool {
        if self.trim_at.is_some_and(|at| now < at) {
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
        self.trim_at.is_none()
    }

    #[cfg(CONFIG_RNVMET_TCP)]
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
    pub(super) fn next_run(&self, now: Millis) -> Next {
        match self.starved.front().filter(|request| self.affords(request)) {
            Some(_) if self.out_of_memory => Next::At(now.saturating_add(MEMORY_RETRY)),
            Some(_) => Next::Soon,
            None if self.used_lately && self.trim_at.is_none() => {
                Next::At(now.saturating_add(IDLE_PERIOD))
            }
            None => self.trim_at.map_or(Next::OnWake, Next::At),
        }
    }
}

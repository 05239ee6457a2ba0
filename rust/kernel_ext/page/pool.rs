// SPDX-License-Identifier: GPL-2.0

//! A cache of pages with one owner.

use super::{Page, PageBuffer};
use crate::cache::LineVec;
use kernel::{alloc::AllocError, prelude::*};

/// Keeps pages for reuse, without wiping them.
///
/// A page enters the pool zeroed and leaves it only to be freed, so it holds nothing but what the
/// pool's owner put there. The pool grows with use, up to a limit.
pub struct PagePool {
    /// Pages that nobody else refers to, the most recently used last.
    free: LineVec<Page>,
    /// Pages that somebody else, such as the network stack, still referred to; oldest first.
    lent: LineVec<Page>,
    limit: usize,
}

impl PagePool {
    /// Creates an empty pool that keeps up to `limit` free pages, and as many lent ones.
    pub fn new(limit: usize) -> Self {
        Self {
            free: LineVec::new(),
            lent: LineVec::new(),
            limit,
        }
    }

    /// Makes the empty `buffer` `len` bytes long. On failure it stays empty.
    #[inline(always)]
    pub fn fill(&mut self, buffer: &mut PageBuffer, len: usize) -> Result<(), AllocError> {
        let filled = buffer.fill(len, || self.take());
        filled.inspect_err(|_| self.undo_fill(buffer))
    }

    #[cold]
    fn undo_fill(&mut self, buffer: &mut PageBuffer) {
        self.reclaim(buffer);
    }

    /// Takes back the pages of `buffer`, which becomes empty.
    #[inline]
    pub fn reclaim(&mut self, buffer: &mut PageBuffer) {
        buffer.drain(|page, _| self.put(page));
    }

    /// Tells whether the pool holds no memory.
    pub fn is_empty(&self) -> bool {
        self.free.capacity() == 0 && self.lent.capacity() == 0
    }

    /// Returns how many pages it keeps, free or lent.
    #[inline]
    pub fn pages(&self) -> usize {
        self.free.len().wrapping_add(self.lent.len())
    }

    /// Keeps at most `pages` pages. Those that are still lent are released first.
    pub fn truncate(&mut self, pages: usize) {
        self.lent.truncate(pages.saturating_sub(self.free.len()));
        self.free.truncate(pages);
    }

    /// Frees everything that the pool holds.
    pub fn shrink(&mut self) {
        *self = Self::new(self.limit);
    }

    /// Releases the older half of its pages.
    pub fn halve(&mut self) {
        for list in [&mut self.free, &mut self.lent] {
            let mut older = 0..list.len() / 2;
            list.retain(|_| older.next().is_none());
        }
    }

    /// Returns a page that nobody else refers to.
    #[inline]
    pub(crate) fn take(&mut self) -> Result<Page, AllocError> {
        match self.free.pop() {
            Some(page) => Ok(page),
            None => self.refill(),
        }
    }

    fn refill(&mut self) -> Result<Page, AllocError> {
        // Pages come back roughly in the order in which they were lent.
        if self.lent.first().is_some_and(Page::is_exclusive) {
            core::mem::swap(&mut self.free, &mut self.lent);
            let returned = self.free.iter().take_while(|p| p.is_exclusive()).count();
            if let Some(still_lent) = self.free.get_mut(returned..) {
                still_lent.reverse();
            }
            while self.free.len() > returned {
                if let Some(page) = self.free.pop() {
                    keep(&mut self.lent, page);
                }
            }
        }
        self.free.pop().map_or_else(Page::zeroed, Ok)
    }

    #[inline(always)]
    pub(crate) fn put(&mut self, page: Page) {
        if !page.is_exclusive() {
            if self.lent.len() >= self.limit {
                // One page that stays lent must not keep the others from reuse.
                self.lent.clear();
            }
            keep(&mut self.lent, page);
        } else if self.free.len() < self.limit {
            keep(&mut self.free, page);
        }
    }
}

/// Adds `page` to `list`, or lets go of it if the list cannot grow.
#[inline(always)]
fn keep(list: &mut LineVec<Page>, page: Page) {
    if list.len() < list.capacity() || grow(list) {
        let _ = list.push_within_capacity(page);
    }
}

#[cold]
fn grow(list: &mut LineVec<Page>) -> bool {
    list.reserve(1, GFP_KERNEL | __GFP_NOWARN).is_ok()
}

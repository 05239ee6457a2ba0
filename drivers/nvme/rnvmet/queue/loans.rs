// SPDX-License-Identifier: GPL-2.0

//! Writing to a backend straight from the packets that the data came in.

use crate::model::request::Slot;
use kernel_ext::{io::Scatter, net::Terms};
use nvme_proto::command::{nvm::Nvm, Command};

/// How much memory the packets that a queue holds may take, whatever little data they carry.
const CREDIT: usize = 16 << 20;
/// A shorter Write costs less to copy than to borrow.
const MIN_LEN: u32 = 4096;

pub(crate) struct Loans {
    /// What the backend of the last Write took. The next is likely to go there too.
    expected: Option<Scatter>,
    credit: usize,
    /// Set while the queue is short of memory, since a copy needs none more.
    suspended: bool,
}

impl Loans {
    pub(super) fn new() -> Self {
        Self {
            expected: None,
            credit: CREDIT,
            suspended: false,
        }
    }

    pub(super) fn suspend(&mut self, suspended: bool) {
        self.suspended = suspended;
        self.expected = self.expected.filter(|_| !suspended);
    }

    /// Returns how much memory the packets take.
    #[inline]
    pub(super) fn borrowed(&self) -> usize {
        CREDIT.saturating_sub(self.credit)
    }

    /// Returns how the transport may put the data of `request` in its loan, if at all.
    #[inline]
    pub(crate) fn terms(&mut self, request: &Slot) -> Option<Terms<'_>> {
        let mut scatter = self.expected.filter(|_| request.data_len >= MIN_LEN)?;
        let is_write = matches!(request.command, Ok(Command::Nvm(Nvm::Write { .. })));
        // Smaller pieces than a network makes would only be a way to take up memory.
        let most = (request.data_len / 1024).saturating_add(4);
        scatter.max_pieces = scatter.max_pieces.min(most);
        (is_write && request.sqe.half().is_none()).then_some(Terms {
            scatter,
            credit: &mut self.credit,
        })
    }

    /// Makes the data of a Write fit for a backend that takes `scatter`.
    #[inline]
    pub(super) fn adapt(&mut self, request: &mut Slot, scatter: Option<Scatter>) {
        self.expected = scatter.filter(|_| !self.suspended);
        if !request.loan.is_empty() && !scatter.is_some_and(|s| request.loan.suits(s)) {
            self.settle(request);
        }
    }

    /// Copies what `request` has borrowed to its own buffer.
    pub(crate) fn settle(&mut self, request: &mut Slot) {
        request.loan.copy_to(&mut request.data);
        self.repay(request);
    }

    #[inline]
    pub(super) fn repay(&mut self, request: &mut Slot) {
        self.credit = self.credit.wrapping_add(request.loan.repay());
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Going through blocks a piece at a time on a worker, as Verify, Compare and Copy do.
//!
//! Between two pieces, a command ends if its queue has stopped, and a long one gives way to another
//! host's. Its operation then says what is left.

use super::blocking::wait_for_memory;
use crate::model::{
    backend,
    memory::Allowance,
    namespace_ref::NamespaceRef,
    offload::Pool,
    operation::Operation,
    request::{self, Request, Slot},
};
use core::ops::Range;
use kernel::error::code::ENOMEM;
use kernel_ext::{
    io::{Direction, Transfer},
    page::{PageBuffer, PagePool, PAGE_SIZE},
    time::{Duration, Instant},
};
use nvme_proto::{
    command::nvm::Blocks,
    status::{Error, Status},
};

/// How many bytes are read at a time, unless memory is short.
const PIECE_LEN: usize = 256 << 10;
/// How long a command keeps its worker while another host's waits.
const TIME_SLICE: Duration = Duration::from_millis(20);

pub(super) enum Progress {
    Done,
    /// This is left, and another command is to have a turn first.
    Paused(Operation),
}

/// One turn of a command on a worker.
pub(super) struct Scan<'a> {
    pub(super) namespace: &'a NamespaceRef,
    pool: &'a Pool,
    /// Its pages start zeroed and serve one command, so they hold nothing of another host.
    pub(super) piece: PageBuffer,
    /// A power of two, and no less than a block or a page.
    pub(super) piece_len: u64,
    _allowance: Allowance,
    /// What a failure is logged as.
    pub(super) operation: Operation,
    patience: Instant,
    slice_end: Instant,
}

impl<'a> Scan<'a> {
    /// Gives `request` a turn, in which `work` does as much as it may.
    pub(super) fn run(
        namespace: &'a NamespaceRef,
        pool: &'a Pool,
        mut request: Request,
        work: impl FnOnce(&mut Self, &mut Slot) -> Result<Progress, Error>,
    ) {
        let least = PAGE_SIZE.max(1usize.wrapping_shl(namespace.block_shift.into()));
        let mut allowance = Allowance::new(namespace.memory());
        allowance.adjust(least, PIECE_LEN);
        let allowed = allowance.bytes().min(PIECE_LEN.max(least));
        let mut scan = Self {
            namespace,
            pool,
            piece: PageBuffer::default(),
            piece_len: 1u64.wrapping_shl(allowed.checked_ilog2().unwrap_or(0)),
            _allowance: allowance,
            operation: request.operation,
            patience: request.patience(),
            slice_end: Instant::now().saturating_add(TIME_SLICE),
        };
        match work(&mut scan, &mut request) {
            Ok(Progress::Done) if request.operation.ends_with_flush() => {
                backend::flush_next(request)
            }
            Ok(Progress::Done) => request::complete(request, Ok(0)),
            Ok(Progress::Paused(rest)) => {
                request.operation = rest;
                pool.put_back(request);
            }
            Err(error) => request::complete(request, Err(error)),
        }
    }

    pub(super) fn must_give_way(&self, request: &Slot) -> bool {
        Instant::now() >= self.slice_end && self.pool.is_contended(request)
    }

    fn pieces(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let len = self.piece_len;
        let piece = move |start: u64| start..start.saturating_add(len).min(bytes.end);
        let next = move |last: &Range<u64>| Some(piece(last.end));
        core::iter::successors(Some(piece(bytes.start)), next).take_while(|p| !p.is_empty())
    }

    /// Calls `each` with the bytes of each piece of `blocks`. `rest` names what is left at a pause.
    pub(super) fn for_each_piece(
        &mut self,
        blocks: Blocks,
        request: &Slot,
        rest: impl FnOnce(Blocks) -> Operation,
        mut each: impl FnMut(&mut Self, Range<u64>) -> Result<(), Error>,
    ) -> Result<Progress, Error> {
        let bytes = self.namespace.bytes(blocks)?;
        let shift = self.namespace.block_shift.into();
        for piece in self.pieces(bytes.clone()) {
            if piece.start != bytes.start && self.must_give_way(request) {
                return Ok(Progress::Paused(rest(Blocks {
                    slba: piece.start.wrapping_shr(shift),
                    count: bytes.end.saturating_sub(piece.start).wrapping_shr(shift) as u32,
                })));
            }
            each(self, piece)?;
        }
        Ok(Progress::Done)
    }

    /// Fails unless `expected` starts with `blocks`, whose pieces `read` fetches.
    ///
    /// They are no longer than a Read, and so the command keeps its worker to the end.
    pub(super) fn compare(
        &mut self,
        blocks: Blocks,
        expected: &PageBuffer,
        mut read: impl FnMut(&mut Self, Range<u64>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut expected = expected.chunks();
        for piece in self.pieces(self.namespace.bytes(blocks)?) {
            read(self, piece)?;
            let mut found = self.piece.chunks();
            if !found.all(|chunk| expected.next().is_some_and(|next| next.starts_with(chunk))) {
                return Err(Status::COMPARE_FAILURE.into());
            }
        }
        Ok(())
    }

    /// Makes a call to the backend of `namespace`, and repeats it for a while if that lacks memory.
    pub(super) fn attempt<T>(
        &mut self,
        namespace: &NamespaceRef,
        direction: Direction,
        mut call: impl FnMut(&mut PageBuffer) -> kernel::error::Result<T>,
    ) -> Result<T, Error> {
        if direction != Direction::Read {
            namespace.backend.wait_until_writable();
        }
        while !namespace.is_stopped() {
            match call(&mut self.piece) {
                Ok(value) => return Ok(value),
                Err(ENOMEM) if Instant::now() < self.patience => wait_for_memory(),
                Err(error) => {
                    namespace.log_failure(namespace.subsystem(), &self.operation, error);
                    return Err(backend::status_of(error, direction == Direction::Read));
                }
            }
        }
        Err(Status::ABORTED_SQ_DELETION.into())
    }

    /// Makes the piece as long as `bytes`, unless the queue stops first. New pages are zeroed.
    pub(super) fn fit_piece(&mut self, bytes: &Range<u64>) {
        let len = bytes.end.saturating_sub(bytes.start) as usize;
        if self.piece.len() != len {
            let mut pages = PagePool::new(0);
            pages.reclaim(&mut self.piece);
            while pages.fill(&mut self.piece, len).is_err() && !self.namespace.is_stopped() {
                wait_for_memory();
            }
        }
    }

    /// Reads `bytes` of `namespace` into the piece.
    pub(super) fn read(
        &mut self,
        namespace: &NamespaceRef,
        bytes: Range<u64>,
    ) -> Result<(), Error> {
        self.fit_piece(&bytes);
        self.transfer_piece(namespace, Transfer::new(Direction::Read, bytes.start))
    }

    pub(super) fn transfer_piece(
        &mut self,
        namespace: &NamespaceRef,
        transfer: Transfer,
    ) -> Result<(), Error> {
        self.attempt(namespace, transfer.direction, |piece| {
            namespace.backend.transfer(piece, transfer)
        })
    }
}

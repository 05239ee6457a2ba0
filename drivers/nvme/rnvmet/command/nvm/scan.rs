// SPDX-License-Identifier: GPL-2.0

//! Verify, Compare and Copy, which go through blocks a piece at a time on a worker.
//!
//! Between two pieces, a command ends if its queue has stopped, and a long one gives way to another
//! host's. Its operation then says what is left.

use super::blocking::{entries, wait_for_memory};
use crate::model::{
    backend,
    memory::Allowance,
    namespace_ref::NamespaceRef,
    offload::Pool,
    operation::{Copy, Operation},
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
    capsule::field,
    command::{
        nvm::{Blocks, SourceRange},
        Command,
    },
    status::{Error, Status},
};

/// The most bytes that one Copy moves, so that it ends well within a host's time-out.
pub(crate) const MAX_COPY_LEN: u32 = 128 << 20;
/// How many bytes are read at a time, unless memory is short.
const PIECE_LEN: usize = 256 << 10;
/// How many bytes a backend copies at a time by its own means.
const OFFLOADED_LEN: u64 = 8 << 20;
/// How long a command keeps its worker while another host's waits.
const TIME_SLICE: Duration = Duration::from_millis(20);

enum Progress {
    Done,
    /// This is left, and another command is to have a turn first.
    Paused(Operation),
}

/// One turn of a command on a worker.
pub(super) struct Scan<'a> {
    namespace: &'a NamespaceRef,
    pool: &'a Pool,
    /// Its pages start zeroed and serve one command, so they hold nothing of another host.
    piece: PageBuffer,
    /// A power of two, and no less than a block or a page.
    piece_len: u64,
    _allowance: Allowance,
    /// What a failure is logged as.
    operation: Operation,
    patience: Instant,
    slice_end: Instant,
}

impl<'a> Scan<'a> {
    pub(super) fn new(namespace: &'a NamespaceRef, pool: &'a Pool, request: &Slot) -> Self {
        let least = PAGE_SIZE.max(1usize.wrapping_shl(namespace.block_shift.into()));
        let mut allowance = Allowance::new(namespace.memory());
        allowance.adjust(least, PIECE_LEN);
        Self {
            namespace,
            pool,
            piece: PageBuffer::default(),
            piece_len: 1u64.wrapping_shl(allowance.bytes().checked_ilog2().unwrap_or(0)),
            _allowance: allowance,
            operation: request.operation,
            patience: request.patience(),
            slice_end: Instant::now().saturating_add(TIME_SLICE),
        }
    }

    pub(super) fn verify(mut self, blocks: Blocks, request: Request) {
        let progress = self.verify_some(blocks, &request);
        self.end_turn(progress, request);
    }

    pub(super) fn compare(mut self, blocks: Blocks, mut request: Request) {
        let progress = self.compare_all(blocks, &mut request);
        self.end_turn(progress, request);
    }

    pub(super) fn copy(mut self, copy: Copy, request: Request) {
        match self.copy_some(copy, &request) {
            Ok(Progress::Done) if copy.fua => backend::flush_next(request),
            progress => self.end_turn(progress, request),
        }
    }

    fn end_turn(self, progress: Result<Progress, Error>, mut request: Request) {
        match progress {
            Ok(Progress::Done) => request::complete(request, Ok(0)),
            Ok(Progress::Paused(rest)) => {
                request.operation = rest;
                self.pool.put_back(request);
            }
            Err(error) => request::complete(request, Err(error)),
        }
    }

    fn must_give_way(&self, request: &Slot) -> bool {
        Instant::now() >= self.slice_end && self.pool.is_contended(request)
    }

    fn bytes(&self, blocks: Blocks) -> Result<Range<u64>, Error> {
        blocks.bytes(self.namespace.block_shift, self.namespace.size())
    }

    fn pieces(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let len = self.piece_len;
        let piece = move |start: u64| start..start.saturating_add(len).min(bytes.end);
        let next = move |last: &Range<u64>| Some(piece(last.end));
        core::iter::successors(Some(piece(bytes.start)), next).take_while(|p| !p.is_empty())
    }

    /// Makes a call to the backend, and repeats it for a while if that lacks memory.
    fn attempt<T>(
        &mut self,
        direction: Direction,
        mut call: impl FnMut(&mut PageBuffer) -> kernel::error::Result<T>,
    ) -> Result<T, Error> {
        if direction != Direction::Read {
            self.namespace.backend.wait_until_writable();
        }
        while !self.namespace.is_stopped() {
            match call(&mut self.piece) {
                Ok(value) => return Ok(value),
                Err(ENOMEM) if Instant::now() < self.patience => wait_for_memory(),
                Err(error) => {
                    let namespace = self.namespace;
                    namespace.log_failure(namespace.subsystem(), &self.operation, error);
                    return Err(backend::status_of(error, direction == Direction::Read));
                }
            }
        }
        Err(Status::ABORTED_SQ_DELETION.into())
    }

    fn read(&mut self, bytes: Range<u64>) -> Result<(), Error> {
        let len = bytes.end.saturating_sub(bytes.start) as usize;
        if self.piece.len() != len {
            let mut pages = PagePool::new(0);
            pages.reclaim(&mut self.piece);
            while pages.fill(&mut self.piece, len).is_err() && !self.namespace.is_stopped() {
                wait_for_memory();
            }
        }
        self.transfer_piece(Transfer::new(Direction::Read, bytes.start))
    }

    fn transfer_piece(&mut self, transfer: Transfer) -> Result<(), Error> {
        let backend = &self.namespace.backend;
        self.attempt(transfer.direction, |piece| {
            backend.transfer(piece, transfer)
        })
    }

    fn verify_some(&mut self, blocks: Blocks, request: &Slot) -> Result<Progress, Error> {
        let (bytes, shift) = (self.bytes(blocks)?, self.namespace.block_shift.into());
        for piece in self.pieces(bytes.clone()) {
            if piece.start != bytes.start && self.must_give_way(request) {
                return Ok(Progress::Paused(Operation::Verify(Blocks {
                    slba: piece.start.wrapping_shr(shift),
                    count: bytes.end.saturating_sub(piece.start).wrapping_shr(shift) as u32,
                })));
            }
            self.read(piece)?;
        }
        Ok(Progress::Done)
    }

    /// It is no longer than a Read, and so keeps its worker to the end.
    fn compare_all(&mut self, blocks: Blocks, request: &mut Slot) -> Result<Progress, Error> {
        let mut expected = request.data.chunks();
        for piece in self.pieces(self.bytes(blocks)?) {
            self.read(piece)?;
            let mut found = self.piece.chunks();
            if !found.all(|chunk| expected.next() == Some(chunk)) {
                return Err(Status::COMPARE_FAILURE.into());
            }
        }
        if let Some(second) = &mut request.partner {
            second.outcome = self.write(second).map(|()| 0);
        }
        Ok(Progress::Done)
    }

    fn write(&mut self, request: &mut Slot) -> Result<(), Error> {
        let Command::Nvm(command) = request.command? else {
            return Err(Slot::UNDECIDED);
        };
        let namespace = self.namespace;
        let transfer = super::transfer(namespace, command, request.data_len)?;
        let transfer = transfer.ok_or(Slot::UNDECIDED)?;
        self.operation = Operation::Transfer(transfer);
        self.attempt(transfer.direction, |_| {
            namespace.backend.transfer(&mut request.data, transfer)
        })
    }

    /// Nothing is copied unless every range is valid.
    fn copy_some(&mut self, copy: Copy, request: &Slot) -> Result<Progress, Error> {
        let shift = self.namespace.block_shift;
        let sources = || entries::<SourceRange>(&request.data, copy.ranges).map(|r| r.blocks());
        let destination = Blocks {
            slba: copy.sdlba,
            count: sources().fold(0, |sum, blocks| blocks.count.saturating_add(sum)),
        };
        if destination.len(shift) > MAX_COPY_LEN.into()
            || sources().any(|blocks| blocks.count > u16::MAX.into())
        {
            return Err(Status::COMMAND_SIZE_LIMIT_EXCEEDED.at(field::CDW12));
        }
        let start = self.bytes(destination)?.start;
        sources().try_for_each(|blocks| self.bytes(blocks).map(drop))?;

        // Both count bytes of the destination.
        let (mut done, mut range_start) = (u64::from(copy.done), 0u64);
        for (index, blocks) in (0..copy.ranges.into()).zip(sources()) {
            let range_end = range_start.saturating_add(blocks.len(shift));
            while done < range_end {
                if done != copy.done.into() && self.must_give_way(request) {
                    let done = done as u32;
                    return Ok(Progress::Paused(Operation::Copy(Copy { done, ..copy })));
                }
                let (to, skip) = (
                    start.saturating_add(range_start),
                    done.saturating_sub(range_start),
                );
                let copied = self
                    .bytes(blocks)
                    .and_then(|from| self.copy_piece(from, to, skip));
                // The host learns the first range that was not copied whole.
                let copied = copied.map_err(|error| Error {
                    result: index,
                    ..error
                })?;
                done = done.saturating_add(copied);
            }
            range_start = range_end;
        }
        Ok(Progress::Done)
    }

    /// Goes on with a range of which `done` bytes have been copied, and returns how many more are.
    fn copy_piece(&mut self, from: Range<u64>, to: u64, done: u64) -> Result<u64, Error> {
        let left = from.end.saturating_sub(from.start).saturating_sub(done);
        let source = |offset: u64, len| {
            let start = from.start.saturating_add(offset);
            start..start.saturating_add(len)
        };
        // A piece has to be read before another is written over it.
        let backwards = from.start < to && to < from.end;
        if !backwards {
            let namespace = self.namespace;
            let copied = self.attempt(Direction::Write, |_| {
                namespace.backend.copy(
                    source(done, left.min(OFFLOADED_LEN)),
                    to.saturating_add(done),
                )
            })?;
            match copied & u64::MAX.wrapping_shl(namespace.block_shift.into()) {
                0 => {}
                whole_blocks => return Ok(whole_blocks),
            }
        }
        let len = left.min(self.piece_len);
        let offset = if backwards {
            left.saturating_sub(len)
        } else {
            done
        };
        self.read(source(offset, len))?;
        self.transfer_piece(Transfer::new(Direction::Write, to.saturating_add(offset)))?;
        Ok(len)
    }
}

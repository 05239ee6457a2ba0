// SPDX-License-Identifier: GPL-2.0

//! The commands that run on a namespace's own workers, where they may sleep.

use crate::{
    backend,
    command::reservation,
    target::{
        queue::MEMORY_RETRY,
        request::{self, Request, Slot},
        volume::Volume,
    },
};
use core::ops::Range;
use kernel::{
    error::code::ENOMEM,
    time::{delay::fsleep, Delta},
};
use kernel_ext::{
    io::{Direction, Transfer, Wait},
    page::{PageBuffer, PagePool},
    time::{self, Millis},
};
use nvme_proto::{
    capsule::field,
    command::{
        admin::Admin,
        feature::SetFeature,
        nvm::{Blocks, DatasetRange, Nvm, SourceRange},
        Command,
    },
    reservation::command::Reservation,
    status::{Error, Status},
};
use zerocopy::{FromBytes, IntoBytes};

/// The most bytes that one Copy moves, so that it ends well within a host's time-out.
pub(crate) const MAX_COPY_LEN: u32 = 128 << 20;
/// How many bytes are read at a time for commands that send none to the host.
const PIECE_LEN: u64 = 256 << 10;

type Done = Result<(), Error>;

/// Runs an offloaded command.
pub(crate) fn run_blocking(volume: &Volume, mut request: Request) {
    if core::mem::take(&mut request.short_of_memory) {
        wait_for_memory();
    }
    let done = match request.command {
        Ok(Command::Nvm(Nvm::Reservation(Reservation::Change(action)))) => {
            return reservation::change(volume, action, request);
        }
        Ok(Command::Admin(Admin::SetFeatures(SetFeature::ReservationPersistence {
            persist,
            ..
        }))) => {
            return reservation::set_persistence(volume, persist, request);
        }
        Ok(Command::Nvm(command)) => match super::transfer(volume, command, request.data_len) {
            Ok(Some(transfer)) => return volume.backend.starter()(request, transfer, Wait::Yes),
            Ok(None) => Worker::new(volume, &request).run(command, &mut request),
            Err(error) => Err(error),
        },
        // The other admin command that is offloaded write-protects the namespace.
        _ => Worker::new(volume, &request).flush(),
    };
    request::complete(request, done.map(|()| 0));
}

fn wait_for_memory() {
    fsleep(Delta::from_millis(MEMORY_RETRY as i64));
}

/// Repeats a call to the backend for as long as it lacks memory, but not past `patience`.
fn patiently<T>(
    patience: Millis,
    mut call: impl FnMut() -> kernel::error::Result<T>,
) -> kernel::error::Result<T> {
    loop {
        match call() {
            Err(ENOMEM) if time::now() < patience => wait_for_memory(),
            result => return result,
        }
    }
}

fn writing<T>(
    patience: Millis,
    call: impl FnMut() -> kernel::error::Result<T>,
) -> Result<T, Error> {
    patiently(patience, call).map_err(|error| backend::status_of(error, false))
}

/// Returns the first `count` entries of the list in `data`.
fn entries<T: FromBytes + IntoBytes>(
    data: &PageBuffer,
    count: u16,
) -> impl Iterator<Item = T> + '_ {
    let offsets = (0..usize::from(count)).map(|index| index.saturating_mul(size_of::<T>()));
    offsets.map(|offset| {
        let mut entry = T::new_zeroed();
        data.read_at(offset, entry.as_mut_bytes());
        entry
    })
}

/// Cuts `bytes` into what is read at a time.
fn pieces(bytes: Range<u64>) -> impl DoubleEndedIterator<Item = Range<u64>> {
    let count = bytes.end.saturating_sub(bytes.start).div_ceil(PIECE_LEN);
    (0..count).map(move |index| {
        let start = bytes.start.saturating_add(index.saturating_mul(PIECE_LEN));
        start..start.saturating_add(PIECE_LEN).min(bytes.end)
    })
}

struct Worker<'a> {
    volume: &'a Volume,
    /// Its pages start zeroed and serve one command, so they hold nothing of another host.
    piece: PageBuffer,
    patience: Millis,
}

impl<'a> Worker<'a> {
    fn new(volume: &'a Volume, request: &Slot) -> Self {
        Self {
            volume,
            piece: PageBuffer::default(),
            patience: request.patience(),
        }
    }

    fn run(&mut self, command: Nvm, request: &mut Slot) -> Done {
        let fua = match command {
            Nvm::Compare { blocks } => return self.compare(blocks, request),
            Nvm::Verify { blocks } => {
                return pieces(self.bytes(blocks)?).try_for_each(|piece| self.read(piece));
            }
            // The other attributes are hints, for which a backend has no use.
            Nvm::DatasetManagement {
                deallocate: false, ..
            } => false,
            Nvm::DatasetManagement { ranges, .. } => return self.deallocate(&request.data, ranges),
            Nvm::WriteZeroes {
                blocks,
                fua,
                deallocate,
            } => {
                let bytes = self.bytes(blocks)?;
                writing(self.patience, || {
                    self.volume.backend.zero(bytes.clone(), deallocate)
                })?;
                fua
            }
            Nvm::Copy { sdlba, ranges, fua } => {
                self.copy(&request.data, ranges, sdlba)?;
                fua
            }
            Nvm::Flush => true,
            _ => return Err(Slot::UNDECIDED),
        };
        if fua {
            self.flush()?;
        }
        Ok(())
    }

    fn bytes(&self, blocks: Blocks) -> Result<Range<u64>, Error> {
        blocks.bytes(self.volume.block_shift, self.volume.size())
    }

    fn flush(&self) -> Done {
        writing(self.patience, || self.volume.backend.flush())
    }

    fn read(&mut self, bytes: Range<u64>) -> Done {
        let len = bytes.end.saturating_sub(bytes.start) as usize;
        if self.piece.len() != len {
            let mut pool = PagePool::new(0);
            pool.reclaim(&mut self.piece);
            while pool.fill(&mut self.piece, len).is_err() {
                wait_for_memory();
            }
        }
        let transfer = Transfer::new(Direction::Read, bytes.start);
        let read = patiently(self.patience, || {
            self.volume.backend.transfer(&mut self.piece, transfer)
        });
        read.map_err(|error| backend::status_of(error, true))
    }

    /// Also carries out a Write that is fused to the command, if the data matches.
    fn compare(&mut self, blocks: Blocks, request: &mut Slot) -> Done {
        let mut expected = request.data.chunks();
        for piece in pieces(self.bytes(blocks)?) {
            self.read(piece)?;
            if !self
                .piece
                .chunks()
                .all(|chunk| expected.next() == Some(chunk))
            {
                return Err(Status::COMPARE_FAILURE.into());
            }
        }
        if let Some(second) = &mut request.partner {
            second.outcome = self.write(second).map(|()| 0);
        }
        Ok(())
    }

    fn write(&self, request: &mut Slot) -> Done {
        let Command::Nvm(command) = request.command? else {
            return Err(Slot::UNDECIDED);
        };
        let transfer = super::transfer(self.volume, command, request.data_len)?;
        let transfer = transfer.ok_or(Slot::UNDECIDED)?;
        writing(self.patience, || {
            self.volume.backend.transfer(&mut request.data, transfer)
        })
    }

    /// Nothing is deallocated unless every range is valid.
    fn deallocate(&self, data: &PageBuffer, count: u16) -> Done {
        let ranges = || entries::<DatasetRange>(data, count).filter(|r| r.blocks().count != 0);
        for range in ranges() {
            self.bytes(range.blocks())?;
        }
        for range in ranges() {
            let bytes = self.bytes(range.blocks())?;
            writing(self.patience, || self.volume.backend.discard(bytes.clone()))?;
        }
        Ok(())
    }

    /// Nothing is copied unless every range is valid.
    fn copy(&mut self, data: &PageBuffer, count: u16, sdlba: u64) -> Done {
        let sources = || entries::<SourceRange>(data, count).map(|range| range.blocks());
        let destination = Blocks {
            slba: sdlba,
            count: sources().fold(0, |sum, blocks| blocks.count.saturating_add(sum)),
        };
        if destination.len(self.volume.block_shift) > MAX_COPY_LEN.into()
            || sources().any(|blocks| blocks.count > u16::MAX.into())
        {
            return Err(Status::COMMAND_SIZE_LIMIT_EXCEEDED.at(field::CDW12));
        }
        let mut to = self.bytes(destination)?.start;
        sources().try_for_each(|blocks| self.bytes(blocks).map(drop))?;
        for (index, blocks) in (0..count.into()).zip(sources()) {
            let copied = self
                .bytes(blocks)
                .and_then(|from| self.copy_range(from, to));
            // The host learns the first range that was not copied whole.
            copied.map_err(|error| Error {
                result: index,
                ..error
            })?;
            to = to.saturating_add(blocks.len(self.volume.block_shift));
        }
        Ok(())
    }

    fn copy_range(&mut self, mut from: Range<u64>, mut to: u64) -> Done {
        let whole_blocks = u64::MAX.wrapping_shl(self.volume.block_shift.into());
        while !from.is_empty() {
            match writing(self.patience, || self.volume.backend.copy(from.clone(), to))?
                & whole_blocks
            {
                0 => break,
                copied => {
                    (from.start, to) =
                        (from.start.saturating_add(copied), to.saturating_add(copied))
                }
            }
        }
        // Where the two overlap, a piece is read before another is written over it.
        let mut pieces = pieces(from.clone());
        while let Some(piece) = if to > from.start {
            pieces.next_back()
        } else {
            pieces.next()
        } {
            let transfer = Transfer::new(
                Direction::Write,
                to.saturating_add(piece.start.saturating_sub(from.start)),
            );
            self.read(piece)?;
            writing(self.patience, || {
                self.volume.backend.transfer(&mut self.piece, transfer)
            })?;
        }
        Ok(())
    }
}

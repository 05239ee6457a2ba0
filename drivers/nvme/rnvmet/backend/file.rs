// SPDX-License-Identifier: GPL-2.0

//! A regular file, or a block device through the page cache.
//!
//! No write may grow a file that was cut short, since what was cut off would then read as zeroes.

use super::open_with_access;
use crate::{
    model::{
        backend::{self, Backend, Geometry, Options, Ranges, Start, Storage, Usage},
        request::{self, Request, Slot},
    },
    refusal::{refuse, Refusal, Verdict},
};
use core::ops::Range;
use kernel::prelude::*;
use kernel_ext::{
    block::RequestPages,
    errno::EOPNOTSUPP,
    file::{self, Caching, File, Zeroing},
    io::{Access, Direction, Io, Payload, Scatter, Transfer, Wait},
    page::{PageBuffer, PagePool},
};

/// Hosts may not cope with blocks above 4 KiB, whatever the file system prefers.
const MAX_BLOCK_SHIFT: u8 = 12;
/// How many zeroes are written at a time to a file system that has no better way.
const ZEROES_LEN: u64 = 64 << 10;

struct FileBackend {
    file: File,
    caching: Caching,
    block_shift: u8,
    read_only: bool,
}

pub(super) fn open(path: &CStr, options: Options) -> Verdict<Option<KBox<dyn Backend>>> {
    let (caching, cause) = if options.buffered_io {
        (Caching::Buffered, "cannot open")
    } else {
        (Caching::Direct, "cannot open for direct I/O")
    };
    let (file, access) = open_with_access(options, |access| File::open(path, access, caching))
        .map_err(|error| Refusal::new(error, cause))?;
    let too_small = |shift: u8| {
        let alignment = file
            .direct_io_alignment()
            .filter(|_| caching == Caching::Direct);
        alignment.is_some_and(|alignment| alignment > 1u32.wrapping_shl(shift.into()))
    };
    if options.block_shift.is_some_and(too_small) {
        return refuse(EINVAL, "device_block_size is too small for direct I/O on");
    }
    let backend = FileBackend {
        block_shift: options
            .block_shift
            .unwrap_or(file.block_shift().clamp(9, MAX_BLOCK_SHIFT)),
        read_only: access == Access::ReadOnly || file.is_marked_read_only(),
        file,
        caching,
    };
    Ok(Some(KBox::new(backend, GFP_KERNEL)?))
}

fn start_direct(request: Request, transfer: Transfer, wait: Wait) {
    match wait {
        Wait::No => request::defer(request),
        Wait::Yes => file::submit(request, transfer, wait),
    }
}

impl FileBackend {
    /// Returns the part of `bytes` that the file can zero by its own means, if there is one.
    fn aligned(&self, bytes: &Range<u64>) -> Option<Range<u64>> {
        let mask = u64::from(self.file.zeroing_alignment()).saturating_sub(1);
        Some(bytes.start.saturating_add(mask) & !mask..bytes.end & !mask).filter(|r| !r.is_empty())
    }

    fn discard(&self, bytes: Range<u64>) -> Result {
        let aligned = self.aligned(&bytes);
        aligned.map_or(Ok(()), |bytes| self.file.zero(bytes, Zeroing::PunchHole))
    }

    fn zero(&self, bytes: Range<u64>, deallocate: bool) -> Result {
        let len = bytes.end.saturating_sub(bytes.start);
        self.file.check_range(bytes.start, len)?;
        let Some(aligned) = self.aligned(&bytes) else {
            return self.write_zeroes(bytes);
        };
        let ways = [Zeroing::PunchHole, Zeroing::ZeroRange];
        for how in ways.into_iter().skip(usize::from(!deallocate)) {
            match self.file.zero(aligned.clone(), how) {
                Err(EOPNOTSUPP) => continue,
                result => result?,
            }
            self.write_zeroes(bytes.start..aligned.start)?;
            return self.write_zeroes(aligned.end..bytes.end);
        }
        self.write_zeroes(bytes)
    }

    fn write_zeroes(&self, bytes: Range<u64>) -> Result {
        // A pool that keeps nothing hands out only new pages, which are zeroed.
        let (mut pool, mut zeroes) = (PagePool::new(0), PageBuffer::default());
        for offset in bytes.clone().step_by(ZEROES_LEN as usize) {
            let len = bytes.end.saturating_sub(offset).min(ZEROES_LEN) as usize;
            if zeroes.len() != len {
                pool.reclaim(&mut zeroes);
                pool.fill(&mut zeroes, len)?;
            }
            self.file.write_all(&zeroes, offset)?;
        }
        Ok(())
    }
}

impl Backend for FileBackend {
    fn geometry(&self) -> Geometry {
        Geometry {
            block_shift: self.block_shift,
            read_only: self.read_only,
            write_cache: true,
            ..Geometry::default()
        }
    }

    fn size(&self) -> u64 {
        self.file.size()
    }

    fn storage(&self) -> Storage<'_> {
        Storage::File(&self.file)
    }

    fn is_synchronous(&self, direction: Direction) -> bool {
        self.file.is_synchronous(direction)
    }

    fn wait_until_writable(&self) {
        self.file.wait_for_thaw();
    }

    fn starter(&self) -> Start {
        match self.caching {
            Caching::Direct => start_direct,
            Caching::Buffered => file::submit,
        }
    }

    fn scatter(&self) -> Option<Scatter> {
        // The page cache copies from anywhere.
        (self.caching == Caching::Buffered).then_some(Scatter {
            alignment_mask: 0,
            max_pieces: u32::MAX,
        })
    }

    fn takes(&self, pages: &RequestPages, _: Usage) -> bool {
        let block_mask = !u32::MAX.wrapping_shl(self.block_shift.into());
        self.caching == Caching::Buffered || pages.is_aligned(block_mask)
    }

    fn transfer(&self, buffer: &mut PageBuffer, transfer: Transfer) -> Result {
        let len = buffer.len() as u64;
        self.file.check_range(transfer.offset, len)?;
        match transfer.direction {
            Direction::Read => self.file.read_exact(buffer, transfer.offset),
            Direction::Write => self.file.write_all(buffer, transfer.offset),
            Direction::WriteThrough => {
                self.file.write_all(buffer, transfer.offset)?;
                self.flush()
            }
        }
    }

    fn copy(&self, source: Storage<'_>, from: Range<u64>, to: u64) -> Result<u64> {
        let Storage::File(source) = source else {
            return Ok(0);
        };
        let len = from.end.saturating_sub(from.start);
        self.file.check_range(to, len)?;
        // Once a file shares blocks, XFS sends each smaller direct write through the page cache.
        let would_suffer = |file: &File| file.is_direct() && self.block_shift < file.block_shift();
        if would_suffer(&self.file) || would_suffer(source) {
            return Ok(0);
        }
        match self.file.copy(source, from, to) {
            // A block device, ranges that overlap, or a file system that cannot.
            Err(EINVAL | EOPNOTSUPP | EXDEV) => Ok(0),
            copied => copied,
        }
    }

    fn flush(&self) -> Result {
        // A read-only file system may have no way to sync.
        if self.read_only {
            return Ok(());
        }
        self.file.sync_data()
    }

    fn start_discard(&self, request: Request, mut ranges: Ranges<'_>) {
        let result = (&mut ranges).try_for_each(|bytes| self.discard(bytes?));
        backend::complete(request, result);
    }

    fn start_zeroing(&self, request: Request, bytes: Range<u64>, deallocate: bool) {
        backend::complete(request, self.zero(bytes, deallocate));
    }
}

impl Io<File> for Slot {
    #[inline]
    fn parts(&mut self) -> Option<(&File, Payload<'_>)> {
        match self.storage()? {
            (Storage::File(file), payload) => Some((file, payload)),
            _ => None,
        }
    }

    #[inline]
    fn complete(request: Request, result: Result) {
        backend::complete(request, result);
    }
}

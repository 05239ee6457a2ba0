// SPDX-License-Identifier: GPL-2.0

//! Copy, on a worker of the namespace that it writes.

use crate::{
    command::{
        blocking::entries,
        scan::{Progress, Scan},
    },
    model::{
        namespace_ref::{Denied, NamespaceRef},
        operation::{Copy, Operation},
        request::Slot,
    },
};
use core::ops::Range;
use kernel::sync::Arc;
use kernel_ext::io::{Direction, Transfer};
use nvme_proto::{
    capsule::field,
    command::nvm::{Blocks, Nvm, SourceRange},
    status::{Error, Status},
};

/// The most bytes that one Copy moves, so that it ends well within a host's time-out.
pub(crate) const MAX_COPY_LEN: u32 = 128 << 20;
/// How many bytes a backend copies at a time by its own means.
const OFFLOADED_LEN: u64 = 8 << 20;

/// Finds the namespaces that a Copy reads.
struct Sources<'a> {
    destination: &'a NamespaceRef,
    are_named: bool,
    /// The last that was not the destination.
    other: Option<Arc<NamespaceRef>>,
}

impl Sources<'_> {
    /// Returns the namespace and the bytes of `range`, if a Read of them would be allowed now.
    fn open(&mut self, range: &SourceRange) -> Result<(&NamespaceRef, Range<u64>), Error> {
        let (destination, nsid, blocks) = (self.destination, range.snsid.get(), range.blocks());
        if !self.are_named || nsid == destination.nsid {
            return Ok((destination, destination.bytes(blocks)?));
        }
        // A change of the source's rules waits for the reference, and so for one piece at most.
        let kept = self.other.take();
        let source = match kept.filter(|source| source.nsid == nsid && !source.is_outdated()) {
            Some(source) => source,
            None => destination.sibling(nsid).map_err(|denied| match denied {
                Denied::Error(error) => error,
                Denied::Later => Status::INTERNAL_ERROR.retryable().into(),
            })?,
        };
        let source = self.other.insert(source);
        super::check_access(source.port(), source, &Nvm::Read { blocks })?;
        if source.block_shift != destination.block_shift || source.protection.is_some() {
            return Err(Status::INCOMPATIBLE_NAMESPACE.into());
        }
        Ok((source, source.bytes(blocks)?))
    }
}

/// Nothing is copied unless every range is valid.
pub(in crate::command) fn copy(
    scan: &mut Scan<'_>,
    copy: Copy,
    request: &Slot,
) -> Result<Progress, Error> {
    let (destination, shift) = (scan.namespace, scan.namespace.block_shift);
    let ranges = || entries::<SourceRange>(&request.data, copy.ranges);
    let mut sources = Sources {
        destination,
        are_named: copy.names_sources,
        other: None,
    };
    let written = Blocks {
        slba: copy.sdlba,
        count: ranges().fold(0, |sum, range| range.blocks().count.saturating_add(sum)),
    };
    if written.len(shift) > MAX_COPY_LEN.into()
        || ranges().any(|range| range.blocks().count > u16::MAX.into())
    {
        return Err(Status::COMMAND_SIZE_LIMIT_EXCEEDED.at(field::CDW12));
    }
    let written = destination.bytes(written)?;
    if copy.done == 0 {
        ranges().try_for_each(|range| check_source(&mut sources, &range, &written))?;
    }

    // Both count bytes of the destination.
    let (mut done, mut range_start) = (u64::from(copy.done), 0u64);
    for (index, range) in (0..copy.ranges.into()).zip(ranges()) {
        let range_end = range_start.saturating_add(range.blocks().len(shift));
        while done < range_end {
            if done != copy.done.into() && scan.must_give_way(request) {
                let done = done as u32;
                return Ok(Progress::Paused(Operation::Copy(Copy { done, ..copy })));
            }
            let (to, skip) = (
                written.start.saturating_add(range_start),
                done.saturating_sub(range_start),
            );
            let copied = sources
                .open(&range)
                .and_then(|(source, from)| copy_piece(scan, source, from, to, skip));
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

fn check_source(
    sources: &mut Sources<'_>,
    range: &SourceRange,
    written: &Range<u64>,
) -> Result<(), Error> {
    let (own_nsid, are_named) = (sources.destination.nsid, sources.are_named);
    let (source, read) = sources.open(range)?;
    // Only the formats that name their sources forbid it.
    let overlaps = source.nsid == own_nsid && read.start < written.end && written.start < read.end;
    if are_named && overlaps {
        return Err(Status::OVERLAPPING_RANGE.at(field::CDW10));
    }
    Ok(())
}

/// Goes on with a range of which `done` bytes have been copied, and returns how many more are.
fn copy_piece(
    scan: &mut Scan<'_>,
    source: &NamespaceRef,
    from: Range<u64>,
    to: u64,
    done: u64,
) -> Result<u64, Error> {
    let destination = scan.namespace;
    let left = from.end.saturating_sub(from.start).saturating_sub(done);
    let part = |offset: u64, len| {
        let start = from.start.saturating_add(offset);
        start..start.saturating_add(len)
    };
    // A piece has to be read before another is written over it.
    let backwards = source.nsid == destination.nsid && from.start < to && to < from.end;
    if !backwards {
        let copied = scan.attempt(destination, Direction::Write, |_| {
            destination.backend.copy(
                source.backend.storage(),
                part(done, left.min(OFFLOADED_LEN)),
                to.saturating_add(done),
            )
        })?;
        match copied & u64::MAX.wrapping_shl(destination.block_shift.into()) {
            0 => {}
            whole_blocks => return Ok(whole_blocks),
        }
    }
    let len = left.min(scan.piece_len);
    let offset = if backwards {
        left.saturating_sub(len)
    } else {
        done
    };
    scan.read(source, part(offset, len))?;
    let write = Transfer::new(Direction::Write, to.saturating_add(offset));
    scan.transfer_piece(destination, write).map(|()| len)
}

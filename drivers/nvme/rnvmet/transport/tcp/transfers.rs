// SPDX-License-Identifier: GPL-2.0

//! The commands that wait for H2CData, by their transfer tags.

use crate::{model::request::Request, queue::Queue};
use kernel::{alloc::AllocError, prelude::*};
use kernel_ext::{cache::LineVec, owned::List};
use nvme_proto::tcp::{DataHeader, Fatal, Solicited};

pub(super) struct Transfer {
    /// `None` once the command has been cancelled; what the host still sends is discarded.
    pub(super) request: Option<Request>,
    pub(super) progress: Solicited,
    /// Whether every data digest so far was right.
    pub(super) intact: bool,
}

#[derive(Default)]
struct Tag {
    transfer: Option<Transfer>,
    /// The command whose transfer was the last to end under this tag.
    finished: Option<u16>,
}

/// How many cancelled transfers are remembered. A host need never finish them.
const MAX_CANCELLED: usize = 1024;

/// It grows to the number of transfers at a time, which the size of the queue limits.
#[derive(Default)]
pub(super) struct Transfers {
    by_tag: LineVec<Tag>,
    /// It has room for every tag.
    free_tags: LineVec<u16>,
}

impl Transfers {
    /// Makes sure that [`Self::insert`] finds a tag.
    pub(super) fn reserve(&mut self) -> Result<(), AllocError> {
        if self.free_tags.is_empty() {
            let tag = u16::try_from(self.by_tag.len()).map_err(|_| AllocError)?;
            self.free_tags
                .reserve(usize::from(tag).saturating_add(1), GFP_KERNEL)?;
            self.by_tag.push(Tag::default(), GFP_KERNEL)?;
            self.free_tags.push(tag, GFP_KERNEL)?;
        }
        Ok(())
    }

    /// Expects all the data of `request`, and returns its tag.
    pub(super) fn insert(&mut self, request: Request) -> Option<u16> {
        let tag = self.free_tags.pop()?;
        self.by_tag.get_mut(usize::from(tag))?.transfer = Some(Transfer {
            progress: Solicited::new(request.sqe.cid.get(), request.data_len),
            request: Some(request),
            intact: true,
        });
        Some(tag)
    }

    #[inline]
    pub(super) fn get(&mut self, tag: u16) -> Option<&mut Transfer> {
        self.by_tag.get_mut(usize::from(tag))?.transfer.as_mut()
    }

    /// Checks that `header` continues a transfer, and counts its data.
    pub(super) fn accept(&mut self, header: &DataHeader) -> Result<(), Fatal> {
        let tag = self.by_tag.get_mut(usize::from(header.ttag));
        let Tag { transfer, finished } = tag.ok_or(DataHeader::UNKNOWN_TAG)?;
        match transfer.as_mut().map(|transfer| &mut transfer.progress) {
            Some(progress) if progress.cid() == header.cccid => progress.accept(header),
            // It follows the last PDU of its R2T (§3.3.2.2).
            _ if *finished == Some(header.cccid) => Err(Fatal::Sequence),
            Some(progress) => progress.accept(header),
            None => Err(DataHeader::UNKNOWN_TAG),
        }
    }

    /// Gives the commands that `queue` has cancelled back to it, without waiting for their data.
    #[cold]
    pub(super) fn surrender(&mut self, queue: &mut Queue) {
        let cancelled = self
            .by_tag
            .iter()
            .flat_map(|tag| &tag.transfer)
            .map(|t| t.request.is_none().into())
            .fold(0, usize::saturating_add);
        let transfers = self.by_tag.iter_mut().flat_map(|tag| &mut tag.transfer);
        let requests = transfers.filter_map(|t| t.request.take_if(|r| queue.is_cancelled(r)));
        let mut surrendered = List::default();
        requests
            .take(MAX_CANCELLED.saturating_sub(cancelled))
            .for_each(|r| surrendered.push_back(r));
        surrendered.for_each(|request| queue.execute(request));
    }

    /// Frees its memory, unless a transfer is under way.
    #[cold]
    pub(super) fn shrink(&mut self) {
        if self.free_tags.len() == self.by_tag.len() {
            *self = Self::default();
        }
    }

    pub(super) fn remove(&mut self, tag: u16) -> Option<Transfer> {
        let entry = self.by_tag.get_mut(usize::from(tag))?;
        let transfer = entry.transfer.take()?;
        entry.finished = Some(transfer.progress.cid());
        // Cannot fail: there is room for every tag.
        let _ = self.free_tags.push_within_capacity(tag);
        Some(transfer)
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The commands that wait for H2CData, by their transfer tags.

use crate::target::request::Request;
use kernel::{alloc::AllocError, prelude::*};
use nvme_proto::tcp::Solicited;

pub(super) struct Transfer {
    pub(super) request: Request,
    pub(super) progress: Solicited,
    /// Whether every data digest so far was right.
    pub(super) intact: bool,
}

/// It grows to the number of transfers at a time, which the size of the queue limits.
#[derive(Default)]
pub(super) struct Transfers {
    by_tag: KVVec<Option<Transfer>>,
    /// It has room for every tag.
    free_tags: KVVec<u16>,
}

impl Transfers {
    /// Makes sure that [`Self::insert`] finds a tag.
    pub(super) fn reserve(&mut self) -> Result<(), AllocError> {
        if self.free_tags.is_empty() {
            let tag = u16::try_from(self.by_tag.len()).map_err(|_| AllocError)?;
            self.free_tags
                .reserve(usize::from(tag).saturating_add(1), GFP_KERNEL)?;
            self.by_tag.push(None, GFP_KERNEL)?;
            self.free_tags.push(tag, GFP_KERNEL)?;
        }
        Ok(())
    }

    /// Expects all the data of `request`, and returns its tag.
    pub(super) fn insert(&mut self, request: Request) -> Option<u16> {
        let tag = self.free_tags.pop()?;
        *self.by_tag.get_mut(usize::from(tag))? = Some(Transfer {
            progress: Solicited::new(request.sqe.cid.get(), request.data_len),
            request,
            intact: true,
        });
        Some(tag)
    }

    #[inline]
    pub(super) fn get(&mut self, tag: u16) -> Option<&mut Transfer> {
        self.by_tag.get_mut(usize::from(tag))?.as_mut()
    }

    pub(super) fn remove(&mut self, tag: u16) -> Option<Transfer> {
        let transfer = self.by_tag.get_mut(usize::from(tag))?.take()?;
        // Cannot fail: there is room for every tag.
        let _ = self.free_tags.push_within_capacity(tag);
        Some(transfer)
    }
}

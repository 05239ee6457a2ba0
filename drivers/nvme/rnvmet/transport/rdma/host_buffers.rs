// SPDX-License-Identifier: GPL-2.0

//! Where the data of each outstanding command is in the host's memory, by the command's tag.

use super::NoMemory;
use kernel::prelude::*;
use kernel_ext::cache::LineVec;
use nvme_proto::rdma::sgl::Block;

/// It grows to the number of commands at a time, which the size of the queue limits.
#[derive(Default)]
pub(super) struct HostBuffers {
    by_tag: LineVec<LineVec<Block>>,
    /// It has room for every tag.
    free_tags: LineVec<u16>,
}

impl HostBuffers {
    /// Returns a tag that has no blocks.
    #[inline]
    pub(super) fn take_tag(&mut self) -> Result<u16, NoMemory> {
        self.free_tags
            .pop()
            .or_else(|| self.add_tag())
            .ok_or(NoMemory)
    }

    #[cold]
    fn add_tag(&mut self) -> Option<u16> {
        let (tag, flags) = (self.by_tag.len(), GFP_KERNEL | __GFP_NOWARN);
        self.free_tags.reserve(tag.saturating_add(1), flags).ok()?;
        self.by_tag.push(LineVec::new(), flags).ok()?;
        tag.try_into().ok()
    }

    #[inline]
    pub(super) fn set(&mut self, tag: u16, blocks: &[Block]) -> Result<(), NoMemory> {
        let own = self.by_tag.get_mut(usize::from(tag)).ok_or(NoMemory)?;
        own.extend_from_slice(blocks, GFP_KERNEL | __GFP_NOWARN)
            .map_err(|_| NoMemory)
    }

    #[inline]
    pub(super) fn get(&self, tag: u16) -> &[Block] {
        self.by_tag.get(usize::from(tag)).map_or(&[], |own| own)
    }

    #[inline]
    pub(super) fn release(&mut self, tag: u16) {
        if let Some(own) = self.by_tag.get_mut(usize::from(tag)) {
            own.clear();
            // Cannot fail: there is room for every tag.
            let _ = self.free_tags.push_within_capacity(tag);
        }
    }

    /// Frees its memory, unless a command is outstanding.
    #[cold]
    pub(super) fn shrink(&mut self) {
        if self.free_tags.len() == self.by_tag.len() {
            *self = Self::default();
        }
    }
}

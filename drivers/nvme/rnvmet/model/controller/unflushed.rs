// SPDX-License-Identifier: GPL-2.0

//! The namespaces that a controller has written, and that its shutdown has to flush.

use kernel::{alloc::AllocError, prelude::*};

#[derive(Default)]
pub(crate) struct Unflushed {
    /// Each namespace that the controller has used, in order, with whether it has been written.
    namespaces: KVVec<(u32, bool)>,
    /// How many flushes are under way.
    flushing: u32,
    /// Whether one has failed since the controller was last reset.
    pub(super) failed: bool,
}

impl Unflushed {
    fn search(&self, nsid: u32) -> Result<usize, usize> {
        self.namespaces
            .binary_search_by_key(&nsid, |(nsid, _)| *nsid)
    }

    /// Makes room for [`Self::add`], which comes when it is too late to fail.
    pub(in crate::model) fn reserve(&mut self, nsid: u32) -> Result<(), AllocError> {
        if let Err(index) = self.search(nsid) {
            self.namespaces.reserve(1, GFP_KERNEL)?;
            let _ = self.namespaces.insert_within_capacity(index, (nsid, false));
        }
        Ok(())
    }

    pub(crate) fn add(&mut self, nsid: u32) {
        let index = self.search(nsid).ok();
        if let Some((_, written)) = index.and_then(|index| self.namespaces.get_mut(index)) {
            *written = true;
        }
    }

    /// Returns a namespace to flush. The caller owes an [`Self::end_flush`].
    pub(crate) fn begin_flush(&mut self) -> Option<u32> {
        let (nsid, written) = self.namespaces.iter_mut().find(|(_, written)| *written)?;
        *written = false;
        self.flushing = self.flushing.saturating_add(1);
        Some(*nsid)
    }

    pub(crate) fn end_flush(&mut self, failed: bool) {
        self.failed |= failed;
        self.flushing = self.flushing.saturating_sub(1);
    }

    /// Tells whether all that was written is on stable media.
    pub(super) fn is_empty(&self) -> bool {
        !self.failed && self.flushing == 0 && !self.namespaces.iter().any(|(_, written)| *written)
    }
}

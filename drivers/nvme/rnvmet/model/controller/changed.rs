// SPDX-License-Identifier: GPL-2.0

//! The namespaces that have changed since the host last looked.

use kernel::prelude::*;
use nvme_proto::{command::ALL_NAMESPACES, log::MAX_CHANGED_NAMESPACES};

#[derive(Default)]
pub(crate) struct ChangedNamespaces {
    /// In ascending order.
    nsids: KVec<u32>,
    overflowed: bool,
}

impl ChangedNamespaces {
    pub(super) fn add(&mut self, nsid: u32) {
        if let Err(index) = self.nsids.binary_search(&nsid) {
            self.overflowed |= self.nsids.len() >= MAX_CHANGED_NAMESPACES
                || self.nsids.reserve(1, GFP_KERNEL).is_err()
                || self.nsids.insert_within_capacity(index, nsid).is_err();
        }
    }

    /// Returns the entries of the log.
    pub(crate) fn entries(&self) -> &[u32] {
        if self.overflowed {
            &[ALL_NAMESPACES]
        } else {
            &self.nsids
        }
    }

    pub(crate) fn clear(&mut self) {
        *self = Self::default();
    }
}

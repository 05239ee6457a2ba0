// SPDX-License-Identifier: GPL-2.0

//! The namespaces of a subsystem, by their identifiers.

use crate::{
    refusal::{refuse, Verdict},
    target::volume::VolumeRef,
};
use kernel::prelude::*;

/// How many namespaces a subsystem can have. Their identifiers may be higher.
pub(crate) const MAX_NAMESPACES: u32 = 1024;

/// What an identifier stands for.
pub(crate) enum Presence {
    /// No namespace.
    Absent,
    /// One that is configured, but not enabled.
    Disabled,
    Enabled(VolumeRef),
}

struct Entry {
    nsid: u32,
    volume: Option<VolumeRef>,
}

/// Sorted by identifier.
#[derive(Default)]
pub(crate) struct Namespaces(KVVec<Entry>);

impl Namespaces {
    fn search(&self, nsid: u32) -> Result<usize, usize> {
        self.0.binary_search_by_key(&nsid, |entry| entry.nsid)
    }

    pub(crate) fn find(&self, nsid: u32) -> Presence {
        match self.search(nsid).ok().and_then(|index| self.0.get(index)) {
            Some(entry) => entry
                .volume
                .clone()
                .map_or(Presence::Disabled, Presence::Enabled),
            None => Presence::Absent,
        }
    }

    /// Returns the enabled namespaces, in ascending order.
    pub(crate) fn enabled(&self) -> impl Iterator<Item = &VolumeRef> {
        self.0.iter().filter_map(|entry| entry.volume.as_ref())
    }

    /// Returns the highest valid identifier (NN).
    pub(crate) fn highest_id(&self) -> u32 {
        self.0.last().map_or(0, |e| e.nsid).max(MAX_NAMESPACES)
    }

    pub(in crate::target) fn add(&mut self, nsid: u32) -> Verdict {
        // nvmet answers ENOMEM in both cases.
        if self.0.len() >= MAX_NAMESPACES as usize {
            return refuse(ENOMEM, "a subsystem has at most 1024 namespaces");
        }
        let Err(index) = self.search(nsid) else {
            return refuse(ENOMEM, "another directory spells the same identifier");
        };
        self.0.reserve(1, GFP_KERNEL)?;
        // Cannot fail: the index came from the search, and there is room.
        let _ = self
            .0
            .insert_within_capacity(index, Entry { nsid, volume: None });
        Ok(())
    }

    pub(in crate::target) fn set_volume(&mut self, nsid: u32, volume: Option<VolumeRef>) {
        if let Some(entry) = self
            .search(nsid)
            .ok()
            .and_then(|index| self.0.get_mut(index))
        {
            entry.volume = volume;
        }
    }

    pub(in crate::target) fn remove(&mut self, nsid: u32) {
        if let Ok(index) = self.search(nsid) {
            let _ = self.0.remove(index);
        }
    }
}

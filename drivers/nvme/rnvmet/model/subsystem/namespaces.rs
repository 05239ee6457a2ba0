// SPDX-License-Identifier: GPL-2.0

//! The namespaces of a subsystem, by their identifiers.

use crate::{
    model::{active_namespace::NamespaceGuard, controller::Controller, limit::Limiter},
    refusal::{refuse, Verdict},
};
use kernel::{prelude::*, sync::Arc};
use nvme_proto::{limits::MAX_NAMESPACES, nqn::Nqn};

/// The identifier of the drive of a passthru subsystem. No namespace can have it.
pub(crate) const DRIVE: u32 = 0;

/// What an identifier stands for.
pub(crate) enum Presence {
    /// No namespace, or one that is hidden from the host.
    Absent,
    /// One that is configured, but not enabled.
    Disabled,
    Enabled(NamespaceGuard),
}

/// The hosts that see a namespace. With `None`, all do.
#[derive(Default)]
pub(crate) struct Mask(pub(crate) Option<KVVec<Nqn>>);

impl Mask {
    pub(crate) fn shows(&self, host: &Nqn) -> bool {
        self.0.as_ref().is_none_or(|hosts| hosts.contains(host))
    }
}

#[derive(Default)]
pub(in crate::model) struct Entry {
    nsid: u32,
    pub(in crate::model) active: Option<NamespaceGuard>,
    pub(in crate::model) mask: Mask,
    pub(in crate::model) limiter: Option<Arc<Limiter>>,
}

impl Entry {
    /// A host that has not selected the zoned command set would write a zone like any blocks.
    fn is_visible_to(&self, controller: &Controller) -> bool {
        let is_zoned = self.active.as_ref().is_some_and(|a| a.zones.is_some());
        self.mask.shows(&controller.host.nqn)
            && (self.nsid == DRIVE) == controller.drive.is_some()
            && (!is_zoned || controller.selects_all_command_sets())
    }
}

/// Sorted by identifier.
#[derive(Default)]
pub(crate) struct Namespaces(KVVec<Entry>);

impl Namespaces {
    fn search(&self, nsid: u32) -> Result<usize, usize> {
        self.0.binary_search_by_key(&nsid, |entry| entry.nsid)
    }

    pub(in crate::model) fn entry(&self, nsid: u32) -> Option<&Entry> {
        self.0.get(self.search(nsid).ok()?)
    }

    pub(in crate::model) fn entry_mut(&mut self, nsid: u32) -> Option<&mut Entry> {
        let index = self.search(nsid).ok()?;
        self.0.get_mut(index)
    }

    pub(in crate::model) fn limiter(&self, nsid: u32) -> Option<Arc<Limiter>> {
        self.entry(nsid)?.limiter.clone()
    }

    pub(crate) fn shows(&self, nsid: u32, host: &Nqn) -> bool {
        self.entry(nsid).is_some_and(|entry| entry.mask.shows(host))
    }

    pub(crate) fn find(&self, nsid: u32, controller: &Controller) -> Presence {
        match self.entry(nsid).filter(|e| e.is_visible_to(controller)) {
            Some(entry) => entry
                .active
                .clone()
                .map_or(Presence::Disabled, Presence::Enabled),
            None => Presence::Absent,
        }
    }

    /// Returns the enabled namespaces that `controller` has, in ascending order.
    pub(crate) fn visible<'a>(
        &'a self,
        controller: &'a Controller,
    ) -> impl Iterator<Item = &'a NamespaceGuard> {
        let entries = self.0.iter().filter(|e| e.is_visible_to(controller));
        entries.filter_map(|entry| entry.active.as_ref())
    }

    /// Returns the enabled namespaces, whoever sees them.
    pub(crate) fn enabled(&self) -> impl Iterator<Item = &NamespaceGuard> {
        self.0.iter().filter_map(|entry| entry.active.as_ref())
    }

    pub(in crate::model) fn drive(&self) -> Option<&NamespaceGuard> {
        self.entry(DRIVE)?.active.as_ref()
    }

    /// Tells whether there is not even one that is disabled.
    pub(in crate::model) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the highest valid identifier (NN).
    pub(crate) fn highest_id(&self) -> u32 {
        self.0.last().map_or(0, |e| e.nsid).max(MAX_NAMESPACES)
    }

    pub(in crate::model) fn add(&mut self, nsid: u32) -> Verdict {
        // nvmet answers ENOMEM in both cases.
        if self.0.len() >= MAX_NAMESPACES as usize {
            return refuse(ENOMEM, "a subsystem has at most 1024 namespaces");
        }
        let Err(index) = self.search(nsid) else {
            return refuse(
                ENOMEM,
                "the identifier is another directory's, or is still being removed",
            );
        };
        self.0.reserve(1, GFP_KERNEL)?;
        // Cannot fail: the index came from the search, and there is room.
        let _ = self.0.insert_within_capacity(
            index,
            Entry {
                nsid,
                ..Entry::default()
            },
        );
        Ok(())
    }

    pub(in crate::model) fn remove(&mut self, nsid: u32) {
        if let Ok(index) = self.search(nsid) {
            let _ = self.0.remove(index);
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! A queue's hold on the namespaces that it uses.
//!
//! Each command in a backend keeps its namespace enabled. If it counted itself on the namespace,
//! all queues would write one cache line, so it counts itself on its queue's lease.

use super::{
    controller::Controller,
    epoch::{Clock, Epoch},
    subsystem::Presence,
    traffic::Account,
    volume::VolumeRef,
};
use kernel::{alloc::AllocError, prelude::*, sync::Arc};
use nvme_proto::{
    capsule::field,
    status::{Error, Status},
};

/// It must be dropped in process context.
pub(crate) struct Lease {
    pub(crate) volume: VolumeRef,
    pub(crate) account: Arc<Account>,
    epoch: Arc<Epoch>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.volume.traffic.close(&self.account);
    }
}

/// Why there is no lease.
pub(crate) enum Denied {
    /// The command fails.
    Error(Error),
    /// The command has to wait for memory.
    Later,
}

impl From<AllocError> for Denied {
    fn from(_: AllocError) -> Self {
        Self::Later
    }
}

impl From<Error> for Denied {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// Sorted by namespace identifier.
#[derive(Default)]
pub(crate) struct Leases(KVVec<(u32, Arc<Lease>)>);

impl Leases {
    #[inline]
    pub(crate) fn get(
        &mut self,
        nsid: u32,
        controller: &Controller,
    ) -> Result<&Arc<Lease>, Denied> {
        let index = match self.0.binary_search_by_key(&nsid, |(nsid, _)| *nsid) {
            Ok(index) => index,
            Err(index) => self.acquire(index, nsid, controller).map(|()| index)?,
        };
        self.0
            .get(index)
            .map(|(_, lease)| lease)
            .ok_or(Denied::Later)
    }

    #[cold]
    fn acquire(&mut self, index: usize, nsid: u32, controller: &Controller) -> Result<(), Denied> {
        let presence = controller.subsystem.lock().namespaces.find(nsid);
        let volume = match presence {
            Presence::Enabled(volume) => volume,
            // As under nvmet, so that a multipath host turns to a target where it is enabled.
            Presence::Disabled => return Err(Status::INTERNAL_PATH_ERROR.at(field::NSID).into()),
            Presence::Absent => return Err(Status::INVALID_NAMESPACE.at(field::NSID).into()),
        };
        self.0.reserve(1, GFP_KERNEL)?;
        // The rules are copied after this, so a lease never has older ones than its epoch.
        let epoch = Clock::join(&volume.epochs)?;
        let account = volume.traffic.open()?;
        let lease = Arc::new(
            Lease {
                volume,
                account,
                epoch,
            },
            GFP_KERNEL,
        )?;
        let inserted = self.0.insert_within_capacity(index, (nsid, lease));
        inserted.map_err(|_| Denied::Later)
    }

    /// Lets go of the namespaces that are being disabled, or whose rules have changed.
    pub(super) fn release_stale(&mut self) {
        self.0
            .retain(|(_, lease)| !lease.volume.is_withdrawn() && !lease.epoch.is_over());
    }

    pub(super) fn release_all(&mut self) {
        self.0.clear();
    }
}

// SPDX-License-Identifier: GPL-2.0

//! A queue's hold on the namespaces that it uses.
//!
//! Each command in a backend keeps its namespace enabled. If it counted itself on the namespace,
//! all queues would write one cache line, so it counts itself on its queue's lease.

use super::{
    controller::Controller,
    epoch::{Clock, Epoch},
    limit::Limiter,
    subsystem::{Presence, Subsystem},
    traffic::Account,
    volume::VolumeRef,
};
use kernel::{alloc::AllocError, prelude::*, sync::Arc};
use kernel_ext::cache::LineVec;
use nvme_proto::{
    capsule::field,
    reservation::{HostId, Rights},
    status::{Error, Status},
};

/// It must be dropped in process context.
#[repr(align(64))]
pub(crate) struct Lease {
    pub(crate) volume: VolumeRef,
    pub(crate) account: Arc<Account>,
    /// Whether writes have to claim their blocks.
    pub(crate) claims_ranges: bool,
    /// Those of the namespace and of the host.
    pub(crate) limiters: [Option<Arc<Limiter>>; 2],
    controller: Arc<Controller>,
    pub(crate) host_id: HostId,
    /// What reservations leave the host.
    pub(crate) rights: Rights,
    epoch: Arc<Epoch>,
}

impl Lease {
    pub(crate) fn subsystem(&self) -> &Subsystem {
        &self.controller.subsystem
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.volume.traffic.close(&self.account);
        self.controller.counters.close(&self.account);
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
pub(crate) struct Leases(LineVec<(u32, Arc<Lease>)>);

impl Leases {
    #[inline]
    pub(crate) fn get(
        &mut self,
        nsid: u32,
        controller: &Arc<Controller>,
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
    fn acquire(
        &mut self,
        index: usize,
        nsid: u32,
        controller: &Arc<Controller>,
    ) -> Result<(), Denied> {
        let (subsystem, host) = (controller.subsystem.lock(), &controller.host.nqn);
        let volume = match subsystem.namespaces.find(nsid, host) {
            Presence::Enabled(volume) => volume,
            // As under nvmet, so that a multipath host turns to a target where it is enabled.
            Presence::Disabled => return Err(Status::INTERNAL_PATH_ERROR.at(field::NSID).into()),
            Presence::Absent => return Err(Status::INVALID_NAMESPACE.at(field::NSID).into()),
        };
        self.0.reserve(1, GFP_KERNEL)?;
        // The rules are copied after this, so a lease never has older ones than its epoch.
        let epoch = Clock::join(&volume.epochs)?;
        let limiters = [
            subsystem.namespaces.limiter(nsid),
            subsystem.host_limiter(host),
        ];
        drop(subsystem);
        let account = Account::new()?;
        let claims_ranges = volume.ranges.are_in_use();
        let host_id = controller.host.id;
        let reservations = volume.reservations.as_ref();
        let rights = reservations.map_or(Rights::Write, |r| r.table().rights(&host_id));
        let lease = Arc::new(
            Lease {
                volume,
                account,
                claims_ranges,
                limiters,
                controller: controller.clone(),
                host_id,
                rights,
                epoch,
            },
            GFP_KERNEL,
        )?;
        lease.volume.traffic.open(&lease.account)?;
        controller.counters.open(&lease.account)?;
        let inserted = self.0.insert_within_capacity(index, (nsid, lease));
        inserted.map_err(|_| Denied::Later)
    }

    /// Lets go of the namespaces that are being disabled, or whose rules have changed.
    pub(super) fn release_stale(&mut self) {
        self.0
            .retain(|(_, lease)| !lease.volume.is_withdrawn() && !lease.epoch.is_over());
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Lease> {
        self.0.iter().map(|(_, lease)| &**lease)
    }

    pub(super) fn release_all(&mut self) {
        self.0 = Default::default();
    }
}

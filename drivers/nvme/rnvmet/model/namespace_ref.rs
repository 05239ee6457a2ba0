// SPDX-License-Identifier: GPL-2.0

//! A queue's hold on the namespaces that it uses.
//!
//! Each command in a backend keeps its namespace enabled. If it counted itself on the namespace,
//! all queues would write one cache line, so it counts itself on its queue's reference.

use super::{
    active_namespace::{ActiveNamespace, NamespaceGuard},
    barrier::{Pass, WriteBarrier},
    controller::Controller,
    epoch::{Clock, Epoch},
    limit::Limiter,
    memory::Memory,
    notifier::Notifier,
    offload::LocalPools,
    port::Port,
    request::Slot,
    subsystem::{self, Presence, Subsystem},
    traffic::Account,
};
use kernel::{
    alloc::AllocError,
    prelude::*,
    sync::{
        atomic::{Atomic, AtomicFlag, Relaxed},
        Arc, MutexGuard,
    },
};
use kernel_ext::{cache::LineVec, owned::List};
use nvme_proto::{
    capsule::field,
    protection,
    reservation::{HostId, Rights},
    status::{Error, Status},
};

/// One queue's reference to one namespace, with a copy of the rules for its host.
///
/// It must be dropped in process context.
#[repr(align(64))]
pub(crate) struct NamespaceRef {
    active: NamespaceGuard,
    pub(crate) account: Arc<Account>,
    /// Whether a command may have to wait its turn: for a range, a zone, a limit, the write
    /// barrier or other servers.
    pub(crate) has_turns: bool,
    /// Whether it has neither zones nor protection information.
    pub(crate) is_plain: bool,
    /// The protection information that the host sees.
    pub(crate) protection: Option<protection::Type>,
    /// Whether a command that modifies the namespace has been admitted.
    written: AtomicFlag,
    /// Whether the queue has given it up.
    released: AtomicFlag,
    /// How many of its reads and writes the backend has refused, and not taken from a worker yet.
    deferred: Atomic<u32>,
    /// Whether writes have to claim their blocks.
    pub(crate) claims_ranges: bool,
    /// Those of the namespace and of the host.
    pub(crate) limiters: [Option<Arc<Limiter>>; 2],
    pub(crate) controller: Arc<Controller>,
    pub(crate) host_id: HostId,
    /// What reservations leave the host.
    pub(crate) rights: Rights,
    epoch: Arc<Epoch>,
    pub(super) pools: LocalPools,
    pass: Pass,
}

impl NamespaceRef {
    /// `subsystem` is the lock under which `active` was found.
    fn new(
        subsystem: MutexGuard<'_, subsystem::State>,
        active: NamespaceGuard,
        controller: &Arc<Controller>,
        queue: &Arc<Notifier>,
    ) -> Result<Arc<Self>, Denied> {
        let (nsid, host) = (active.nsid, &controller.host.nqn);
        // The rules are copied after this, so a reference never has older ones than its
        // epoch.
        let epoch = Clock::join(&active.epochs)?;
        let limiters = [
            subsystem.namespaces.limiter(nsid),
            subsystem.host_limiter(host),
        ];
        drop(subsystem);
        let pass = WriteBarrier::enter(&controller.barrier, nsid, queue)?;
        let pass = pass.ok_or(Error::from(Status::ABORTED_SQ_DELETION))?;
        controller.lock().unflushed.reserve(nsid)?;
        let (account, pools) = (Account::new()?, active.offload.local_pools()?);
        let claims_ranges = active.ranges.are_in_use();
        let host_id = controller.registrant_id;
        let reservations = active.reservations.as_ref();
        let rights = reservations.map_or(Rights::Write, |r| r.table().rights(&host_id));
        let (is_zoned, protection) = (active.zones.is_some(), controller.protection_of(&active));
        let is_shared = active.sharing().is_some();
        let namespace = Arc::new(
            Self {
                active,
                account,
                is_plain: !is_zoned && protection.is_none(),
                protection,
                has_turns: claims_ranges
                    || is_zoned
                    || is_shared
                    || pass.holds_writes
                    || limiters.iter().any(Option::is_some),
                written: AtomicFlag::new(false),
                released: AtomicFlag::new(false),
                deferred: Atomic::new(0),
                claims_ranges,
                limiters,
                controller: controller.clone(),
                host_id,
                rights,
                epoch,
                pools,
                pass,
            },
            GFP_KERNEL,
        )?;
        namespace.traffic.open(&namespace.account)?;
        controller.counters.open(&namespace.account)?;
        Ok(namespace)
    }

    fn find(
        nsid: u32,
        controller: &Arc<Controller>,
        queue: &Arc<Notifier>,
    ) -> Result<Arc<Self>, Denied> {
        let subsystem = controller.subsystem.lock();
        match subsystem.namespaces.find(nsid, controller) {
            Presence::Enabled(active) => Self::new(subsystem, active, controller, queue),
            // As under nvmet, so that a multipath host turns to a target where it is enabled.
            Presence::Disabled => Err(Status::INTERNAL_PATH_ERROR.at(field::NSID).into()),
            Presence::Absent => Err(Status::INVALID_NAMESPACE.at(field::NSID).into()),
        }
    }

    /// Takes one for a command of the same queue to read another namespace. The queue does not know
    /// of it, so the caller has to drop it once it [is outdated](Self::is_outdated).
    pub(crate) fn sibling(&self, nsid: u32) -> Result<Arc<Self>, Denied> {
        Self::find(nsid, &self.controller, &self.pass.queue).inspect(|other| other.pass.leave())
    }

    /// Takes one for a single flush, even of a namespace that has been hidden from the host.
    pub(crate) fn for_flush(
        nsid: u32,
        controller: &Arc<Controller>,
        queue: &Arc<Notifier>,
    ) -> Result<Arc<Self>, Denied> {
        let subsystem = controller.subsystem.lock();
        let active = subsystem
            .namespaces
            .entry(nsid)
            .and_then(|e| e.active.clone());
        let active = active.ok_or(Error::from(Status::INVALID_NAMESPACE))?;
        Self::new(subsystem, active, controller, queue).inspect(|namespace| namespace.pass.leave())
    }

    pub(crate) fn subsystem(&self) -> &Subsystem {
        &self.controller.subsystem
    }

    pub(crate) fn port(&self) -> &Port {
        &self.controller.endpoint.port
    }

    /// Tells whether the host came through a port that keeps to the letter of the specifications.
    pub(crate) fn is_strict(&self) -> bool {
        self.controller.endpoint.settings.strict
    }

    pub(crate) fn memory(&self) -> &Arc<Memory> {
        &self.controller.endpoint.target.memory
    }

    /// Tells whether the queue has closed or been deleted, so that nothing more may be started.
    pub(crate) fn is_stopped(&self) -> bool {
        self.pass.queue.is_stopped()
    }

    /// Tells whether writes have to wait for those of a connection that the host has lost.
    pub(crate) fn holds_writes(&self) -> bool {
        self.pass.holds_writes
    }

    /// Tells the host from the subsystem's others. It is an address, and so even.
    pub(super) fn host_key(&self) -> usize {
        Arc::as_ptr(&self.controller.barrier).addr()
    }

    pub(super) fn queue_key(&self) -> usize {
        Arc::as_ptr(&self.pass.queue).addr()
    }

    #[inline]
    pub(crate) fn note_write(&self) {
        self.written.store(true, Relaxed);
    }

    /// Tells whether a new read or write that went straight to the backend would overtake others.
    #[inline]
    pub(crate) fn has_deferred(&self) -> bool {
        self.deferred.load(Relaxed) != 0
    }

    pub(crate) fn begin_deferral(&self) {
        self.deferred.add(1, Relaxed);
    }

    pub(crate) fn end_deferral(&self) {
        self.deferred.fetch_sub(1, Relaxed);
    }

    pub(crate) fn is_released(&self) -> bool {
        self.released.load(Relaxed)
    }

    /// Takes back those of its commands that wait for a worker and are `wanted`.
    pub(crate) fn withdraw(&self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        let is_own = |request: &Slot| {
            request
                .namespace
                .as_deref()
                .is_some_and(|l| core::ptr::eq(l, self))
        };
        let wanted = |request: &Slot| is_own(request) && wanted(request);
        self.active.offload.withdraw_from([&self.pools], wanted)
    }

    /// Tells whether the namespace is being disabled, or its rules have changed.
    pub(crate) fn is_outdated(&self) -> bool {
        self.active.is_being_disabled() || self.epoch.is_over()
    }

    fn is_stale(&self) -> bool {
        self.is_outdated() || self.pass.is_outdated()
    }
}

impl core::ops::Deref for NamespaceRef {
    type Target = ActiveNamespace;

    #[inline]
    fn deref(&self) -> &ActiveNamespace {
        &self.active
    }
}

impl Drop for NamespaceRef {
    fn drop(&mut self) {
        self.active.traffic.close(&self.account);
        self.controller.counters.close(&self.account);
    }
}

/// Why a command gets no reference to its namespace.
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
pub(crate) struct NamespaceRefs(LineVec<(u32, Arc<NamespaceRef>)>);

impl NamespaceRefs {
    #[inline]
    pub(crate) fn get(
        &mut self,
        nsid: u32,
        controller: &Arc<Controller>,
        queue: &Arc<Notifier>,
    ) -> Result<&Arc<NamespaceRef>, Denied> {
        let index = match self.0.binary_search_by_key(&nsid, |(nsid, _)| *nsid) {
            Ok(index) => index,
            Err(index) => self
                .acquire(index, nsid, controller, queue)
                .map(|()| index)?,
        };
        self.0
            .get(index)
            .map(|(_, namespace)| namespace)
            .ok_or(Denied::Later)
    }

    #[cold]
    fn acquire(
        &mut self,
        index: usize,
        nsid: u32,
        controller: &Arc<Controller>,
        queue: &Arc<Notifier>,
    ) -> Result<(), Denied> {
        self.0.reserve(1, GFP_KERNEL)?;
        let namespace = NamespaceRef::find(nsid, controller, queue)?;
        let inserted = self.0.insert_within_capacity(index, (nsid, namespace));
        inserted.map_err(|_| Denied::Later)
    }

    /// Lets go of the namespaces that are being disabled, or whose rules have changed.
    ///
    /// Returns the commands that they had admitted and that no worker has begun.
    pub(crate) fn release_stale(&mut self) -> List<Slot> {
        let mut withdrawn = List::default();
        self.0.retain(|(_, namespace)| {
            let is_stale = namespace.is_stale();
            if is_stale {
                withdrawn.append(release(namespace));
            }
            !is_stale
        });
        withdrawn
    }

    /// As [`Self::release_stale`], for all.
    pub(crate) fn release_all(&mut self) -> List<Slot> {
        let mut withdrawn = List::default();
        for (_, namespace) in core::mem::take(&mut self.0).iter() {
            withdrawn.append(release(namespace));
        }
        withdrawn
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &NamespaceRef> {
        self.0.iter().map(|(_, namespace)| &**namespace)
    }
}

fn release(namespace: &NamespaceRef) -> List<Slot> {
    namespace.released.store(true, Relaxed);
    if namespace.written.load(Relaxed) {
        namespace.note_written();
        namespace.controller.lock().unflushed.add(namespace.nsid);
    } else {
        namespace.pass.leave();
    }
    namespace.withdraw(|request| !request.begun || namespace.is_stopped())
}

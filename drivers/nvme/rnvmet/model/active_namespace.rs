// SPDX-License-Identifier: GPL-2.0

//! A namespace while it is enabled.

use super::{
    backend::{Backend, Origin},
    cluster::Sharing,
    epoch::Clock,
    namespace::Settings,
    object_counts::{Counted, Kind},
    offload::{Offload, Workqueues},
    operation::Operation,
    port::Port,
    ranges::RangeLocks,
    request::{Request, Slot, Stage},
    reservation::{DebugDirectory, Reservations},
    subsystem::{Subsystem, DRIVE},
    traffic::Ledger,
};
use crate::refusal::Verdict;
use core::ops::Range;
use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, AtomicFlag, Relaxed, Release},
        Arc, SetOnce,
    },
};
use kernel_ext::{
    io::Scatter,
    owned::List,
    ratelimit::RateLimit,
    wait_group::{Member, WaitGroup},
};
use nvme_proto::{
    command::{nvm::Blocks, CommandSet},
    log::AnaState,
    protection, status,
    zoned::Zones,
};

/// Added to the ANA group while the namespace is cut off from its cluster. No port has such a group,
/// so commands find it inaccessible without a check of their own.
const CUT_OFF: u32 = 1 << 31;

/// Commands only read it, unless they have to be offloaded.
#[pin_data]
pub(crate) struct ActiveNamespace {
    pub(crate) nsid: u32,
    pub(crate) uuid: [u8; 16],
    pub(crate) nguid: [u8; 16],
    pub(crate) eui64: [u8; 8],
    pub(crate) backend: KBox<dyn Backend>,
    pub(crate) origin: Origin,
    /// The base 2 logarithm of the logical block size.
    pub(crate) block_shift: u8,
    /// What the backend's `scatter` said.
    pub(crate) scatter: Option<Scatter>,
    pub(crate) zones: Option<Zones>,
    /// What its backend keeps, whether or not a host sees it.
    pub(crate) stored_protection: Option<protection::Type>,
    size: Atomic<u64>,
    ana_group: Atomic<u32>,
    /// Whether it is protected by the administrator or the backend, which no host can lift.
    pub(crate) read_only: bool,
    /// Whether a host has protected it.
    write_protected: AtomicFlag,
    pub(crate) ranges: Arc<RangeLocks>,
    being_disabled: AtomicFlag,
    /// Set when a reference under which it was written is given up.
    written: AtomicFlag,
    /// Its own, so that one failing backend does not hide another.
    failure_log: RateLimit,
    pub(super) epochs: Arc<Clock>,
    pub(crate) reservations: Option<Arc<Reservations>>,
    /// Set before any host can use it, if its subsystem is clustered.
    pub(super) sharing: SetOnce<Arc<Sharing>>,
    _debugfs: Option<DebugDirectory>,
    #[pin]
    pub(crate) offload: Offload,
    #[pin]
    pub(crate) traffic: Ledger,
    _counted: Counted,
}

impl ActiveNamespace {
    pub(super) fn new(
        subsystem: &Arc<Subsystem>,
        nsid: u32,
        backend: KBox<dyn Backend>,
        origin: Origin,
        settings: &Settings,
        workers: &Workqueues,
    ) -> Verdict<Arc<Self>> {
        let (geometry, size) = (backend.geometry(), backend.size());
        let read_only = settings.backend.read_only || geometry.read_only;
        let (epochs, ranges) = (Clock::new()?, RangeLocks::new()?);
        let reservations = Reservations::open(subsystem, nsid, &settings.reservations)?;
        let debugfs = DebugDirectory::new(subsystem, nsid, &reservations);
        let offload = Offload::new(workers, backend.storage())?;
        let namespace = pin_init!(Self {
            nsid,
            uuid: settings.uuid,
            nguid: settings.effective_nguid(),
            eui64: settings.eui64,
            read_only,
            ranges,
            scatter: backend.scatter(),
            backend,
            origin,
            block_shift: geometry.block_shift,
            zones: geometry.zones,
            stored_protection: geometry.protection,
            size: Atomic::new(size),
            ana_group: Atomic::new(settings.ana_group),
            write_protected: AtomicFlag::new(settings.write_protected),
            being_disabled: AtomicFlag::new(false),
            written: AtomicFlag::new(false),
            failure_log: RateLimit::new(),
            epochs,
            reservations,
            sharing: SetOnce::new(),
            _debugfs: debugfs,
            offload <- offload,
            traffic <- Ledger::new(),
            _counted: Counted::new(Kind::ActiveNamespace),
        });
        let namespace: Result<_> = Arc::pin_init(namespace, GFP_KERNEL);
        Ok(namespace?)
    }

    /// Returns the size in bytes, as hosts were told.
    #[inline]
    pub(crate) fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    /// Returns the bytes of `blocks`, if it has them.
    #[inline]
    pub(crate) fn bytes(&self, blocks: Blocks) -> Result<Range<u64>, status::Error> {
        blocks.bytes(self.block_shift, self.size())
    }

    pub(crate) fn command_set(&self) -> CommandSet {
        self.zones.map_or(CommandSet::Nvm, |_| CommandSet::Zoned)
    }

    /// Follows the size of the backend, and tells hosts if it has changed.
    pub(crate) fn revalidate_size(&self, subsystem: &Subsystem) {
        match self.sharing() {
            Some(sharing) => sharing.notice_size(self.backend.size()),
            None => self.resize(subsystem, || self.backend.size()),
        }
    }

    pub(super) fn resize(&self, subsystem: &Subsystem, size: impl FnOnce() -> u64) {
        let subsystem = subsystem.lock();
        let size = size();
        if self.size.xchg(size, Relaxed) != size {
            subsystem.namespace_changed(self.nsid);
        }
    }

    #[inline]
    pub(crate) fn sharing(&self) -> Option<&Arc<Sharing>> {
        self.sharing.as_ref()
    }

    pub(crate) fn ana_group(&self) -> u32 {
        self.ana_group.load(Relaxed) & !CUT_OFF
    }

    #[inline]
    pub(crate) fn ana_state(&self, port: &Port) -> AnaState {
        port.ana_state(self.ana_group.load(Relaxed))
    }

    pub(crate) fn is_cut_off(&self) -> bool {
        self.ana_group.load(Relaxed) & CUT_OFF != 0
    }

    /// It needs the subsystem's lock.
    pub(super) fn set_ana_group(&self, group: u32, is_cut_off: bool) {
        let flag = if is_cut_off { CUT_OFF } else { 0 };
        self.ana_group.store(group | flag, Relaxed);
    }

    #[inline]
    pub(crate) fn is_write_protected(&self) -> bool {
        self.read_only || self.is_protected_by_host()
    }

    #[inline]
    pub(super) fn is_protected_by_host(&self) -> bool {
        self.write_protected.load(Relaxed)
    }

    pub(crate) fn set_write_protected(&self, protect: bool, subsystem: &Subsystem) {
        if self.write_protected.xchg(protect, Relaxed) != protect {
            subsystem.lock().namespace_changed(self.nsid);
        }
    }

    /// Makes every queue take a new reference, after a rule that references copy has changed.
    ///
    /// `waiter` returns to its queue once no command that was admitted under the old rules is in
    /// the backend. It must hold no reference itself. Returns the number of the epoch that ends.
    pub(crate) fn renew_references(&self, subsystem: &Subsystem, waiter: Option<Request>) -> u64 {
        let ended = self.epochs.advance(waiter);
        subsystem
            .lock()
            .controllers()
            .for_each(|controller| controller.notify_queues());
        ended
    }

    /// Takes back the `wanted` commands that wait for other commands before they can run.
    pub(crate) fn withdraw_parked(&self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        let wanted = |request: &Slot| request.stage() == Stage::Parked && wanted(request);
        let mut parked = self.ranges.withdraw(wanted);
        parked.append(self.epochs.withdraw(wanted));
        if let Some(sharing) = self.sharing() {
            parked.append(sharing.withdraw(wanted));
        }
        parked
    }

    /// Any context will do.
    #[cold]
    pub(crate) fn log_failure(&self, subsystem: &Subsystem, operation: &Operation, error: Error) {
        if self.failure_log.allow() {
            let (nsid, nqn, operation) = (self.nsid, &subsystem.nqn, operation.name());
            match nsid {
                DRIVE => pr_warn!("passthru of {nqn}: the drive failed {operation}: {error:?}\n"),
                _ => pr_warn!(
                    "namespace {nsid} of {nqn}: the backend failed {operation}: {error:?}\n"
                ),
            }
        }
    }

    pub(super) fn note_written(&self) {
        self.written.store(true, Relaxed);
    }

    /// For the end of its life, after which no host can flush what it wrote.
    pub(super) fn flush_if_written(&self, subsystem: &Subsystem) {
        if let Some(Err(error)) = self.written.load(Relaxed).then(|| self.backend.flush()) {
            self.log_failure(subsystem, &Operation::Flush, error);
        }
    }

    /// Tells whether the namespace is being disabled, and waits for its users to let go.
    pub(crate) fn is_being_disabled(&self) -> bool {
        self.being_disabled.load(Acquire)
    }

    pub(super) fn begin_disabling(&self) {
        self.being_disabled.store(true, Release);
    }

    /// Breaks the cycle between the current epoch and its clock, once no reference can be taken.
    pub(super) fn end_epochs(&self) {
        self.epochs.advance(None);
    }
}

/// Keeps a namespace active: disabling waits for it. It is never the last owner, so the backend is
/// closed by the task that disables the namespace, before its system call returns.
#[derive(Clone)]
pub(crate) struct NamespaceGuard {
    namespace: Arc<ActiveNamespace>,
    _user: Member,
}

impl NamespaceGuard {
    pub(super) fn new(namespace: &Arc<ActiveNamespace>, users: &WaitGroup) -> Self {
        Self {
            namespace: namespace.clone(),
            _user: users.join(),
        }
    }

    /// For an owner that lets go when the namespace is disabled.
    pub(super) fn as_arc(&self) -> &Arc<ActiveNamespace> {
        &self.namespace
    }
}

impl core::ops::Deref for NamespaceGuard {
    type Target = ActiveNamespace;

    #[inline]
    fn deref(&self) -> &ActiveNamespace {
        &self.namespace
    }
}

// SPDX-License-Identifier: GPL-2.0

//! A controller, for the length of its association with a host.

mod association;
mod changed;
mod debugfs;
mod errors;
mod members;
mod unflushed;

pub(crate) use association::Association;
pub(crate) use debugfs::DebugDirectory;
pub(crate) use members::{NoRoom, ResetCount, Standing};

use super::{
    notifier::Notifier,
    object_counts::{Counted, Kind},
    traffic::Ledger,
};
use changed::ChangedNamespaces;
use errors::ErrorLog;
use kernel::{
    fmt, new_mutex,
    prelude::*,
    sync::{
        atomic::{AtomicFlag, Relaxed},
        Arc, Completion, Mutex, MutexGuard,
    },
};
use kernel_ext::time::Instant;
use members::Member;
use nvme_proto::{
    command::feature::HostBehavior,
    discovery::Bookmark,
    event::{Event, Events},
    keep_alive,
    property::{csts, Phase, Registers},
    reservation::{
        notice::{self, Notice},
        HostId,
    },
};
use unflushed::Unflushed;

#[pin_data]
pub(crate) struct Controller {
    association: Association,
    /// What reservations know its host by.
    pub(crate) registrant_id: HostId,
    /// Set by I/O queues, and cleared by the keep alive timer.
    traffic: AtomicFlag,
    /// The same for I/O queues that have yet to authenticate, and so could be anybody's.
    unproven_traffic: AtomicFlag,
    /// A copy of what CC says, which can be read under the subsystem's lock alone.
    all_command_sets: AtomicFlag,
    #[pin]
    pub(crate) counters: Ledger,
    /// Completed when the last queue has drained.
    #[pin]
    gone: Completion,
    #[pin]
    state: Mutex<State>,
    _counted: Counted,
}

pub(crate) type Liveness = keep_alive::Liveness<Instant>;

pub(crate) struct State {
    pub(crate) events: Events,
    /// In milliseconds; 0 if there is no timer.
    pub(crate) kato: u32,
    pub(crate) changed_namespaces: ChangedNamespaces,
    pub(crate) reservation_notices: notice::Log,
    pub(crate) errors: ErrorLog,
    pub(crate) unflushed: Unflushed,
    pub(crate) bookmark: Option<Bookmark>,
    pub(crate) host_behavior: HostBehavior,
    /// The highest ZASL that the host has been told, or 0.
    pub(crate) append_limit: u8,
    /// Set until the admin queue has authenticated, if it has to.
    pub(crate) unproven: bool,
    /// What the admin queue last authenticated with.
    #[cfg(CONFIG_RNVMET_AUTH)]
    pub(crate) credentials: Option<super::host::Credentials>,
    /// The most recent one (NVMe/TCP 1.1 §3.6.1.4).
    pub(crate) generated_psk: Option<super::psk::Psk>,
    /// The one before, under which an I/O queue may have finished its handshake already.
    pub(crate) replaced_psk: Option<super::psk::Psk>,
    /// Whether the host has cleared CSTS.NSSRO.
    pub(crate) knows_of_subsystem_reset: bool,
    /// Set if the association is over, and its admin queue stays only to refuse a write of CC.
    /// Linux sends that even on a closed connection, and then waits a minute for the answer.
    pub(crate) only_lingers: bool,
    resets: ResetCount,
    registers: Registers,
    liveness: Liveness,
    failed: bool,
    queues: KVec<Member>,
}

impl State {
    pub(crate) fn liveness(&self) -> Liveness {
        self.liveness
    }

    pub(crate) fn registers(&self) -> &Registers {
        &self.registers
    }

    /// Returns CSTS. A reset or shutdown is not reported done while a write may still land, nor a
    /// normal shutdown before what was written is on stable media.
    pub(crate) fn status(&self) -> u32 {
        let flushing = self.registers.is_normal_shutdown() && !self.unflushed.is_empty();
        let fatal = self.failed || self.unflushed.failed;
        self.registers.status(self.is_draining() || flushing) | if fatal { csts::FATAL } else { 0 }
    }

    /// Tells whether CSTS shows a shutdown that is not complete.
    pub(crate) fn is_shutting_down(&self) -> bool {
        self.status() & csts::SHUTDOWN_OCCURRING != 0
    }

    /// Tells whether a normal shutdown has come to its flushes.
    pub(crate) fn is_due_to_flush(&self) -> bool {
        self.registers.is_normal_shutdown() && !self.is_draining()
    }
}

impl Controller {
    /// Creates a controller whose admin queue is that of `notifier`.
    pub(crate) fn new(
        association: Association,
        saved_events: Option<u32>,
        notifier: &Arc<Notifier>,
    ) -> Result<Arc<Self>> {
        let mut queues = KVec::new();
        queues.push(Member::new(0, notifier), GFP_KERNEL)?;
        let state = State {
            events: Events::new(saved_events.unwrap_or(association.default_events())),
            kato: association.default_kato,
            changed_namespaces: ChangedNamespaces::default(),
            reservation_notices: notice::Log::default(),
            errors: ErrorLog::default(),
            unflushed: Unflushed::default(),
            bookmark: None,
            host_behavior: HostBehavior::default(),
            append_limit: 0,
            unproven: false,
            #[cfg(CONFIG_RNVMET_AUTH)]
            credentials: None,
            generated_psk: None,
            replaced_psk: None,
            knows_of_subsystem_reset: false,
            only_lingers: false,
            resets: ResetCount::default(),
            registers: Registers::default(),
            liveness: Liveness::Alive,
            failed: false,
            queues,
        };
        let registrant_id = super::reservation::registrant_id(&association.host.id);
        let controller = pin_init!(Self {
            association,
            registrant_id,
            traffic: AtomicFlag::new(false),
            unproven_traffic: AtomicFlag::new(false),
            all_command_sets: AtomicFlag::new(false),
            counters <- Ledger::new(),
            gone <- Completion::new(),
            state <- new_mutex!(state),
            _counted: Counted::new(Kind::Controller),
        });
        Arc::pin_init(controller, GFP_KERNEL)
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(crate) fn selects_all_command_sets(&self) -> bool {
        self.all_command_sets.load(Relaxed)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.lock().liveness != Liveness::Alive
    }

    /// Ends the association. The queues close in their own time.
    pub(crate) fn end(&self) {
        let mut state = self.lock();
        if core::mem::replace(&mut state.liveness, Liveness::Ended) != Liveness::Ended {
            self.trace(if state.failed { c"failed" } else { c"ended" });
            self.stop_queues(&state, |_| true);
        }
        state.notify_all();
    }

    /// Sleeps until the association has ended and none of its commands is in flight.
    pub(super) fn wait_until_gone(&self) {
        self.gone.wait_for_completion();
    }

    /// Ends the association with a fatal status.
    pub(crate) fn fail(&self, cause: &str) {
        if !core::mem::replace(&mut self.lock().failed, true) {
            host_warn!("{self} failed: {cause}");
        }
        self.end();
    }

    /// Writes CC. Leaving the ready state deletes the I/O queues.
    pub(crate) fn configure(&self, cc: u32) {
        let mut state = self.lock();
        let before = state.registers.phase();
        state.registers.configure(cc, self.is_discovery());
        let phase = state.registers.phase();
        if phase == before {
            return;
        }
        self.trace(match phase {
            Phase::Ready => c"enabled",
            Phase::ShutDown => c"shut_down",
            Phase::Misconfigured => c"misconfigured",
            Phase::New | Phase::Reset => c"reset",
        });
        if phase == Phase::Ready {
            let all = state.registers.selects_all_command_sets();
            self.all_command_sets.store(all, Relaxed);
        }
        if phase == Phase::Reset {
            state.host_behavior = HostBehavior::default();
            state.unflushed.failed = false;
            let kept = self.is_static.then_some(state.events.enabled);
            state.events = Events::new(kept.unwrap_or(self.default_events()));
        }
        state.delete_io_queues();
        self.stop_queues(&state, |qid| qid != 0);
        state.notify_all();
    }

    pub(crate) fn raise(&self, event: Event) {
        let mut state = self.lock();
        state.events.raise(event);
        state.notify_admin_queue();
    }

    pub(super) fn notify_queues(&self) {
        self.lock().notify_all();
    }

    pub(super) fn namespace_changed(&self, nsid: u32) {
        let mut state = self.lock();
        state.changed_namespaces.add(nsid);
        state.events.raise(Event::NamespaceChanged);
        state.notify_all();
    }

    pub(super) fn reservation_changed(&self, notice: Notice, nsid: u32) {
        self.lock().reservation_notices.push(notice, nsid);
        self.raise(Event::ReservationLogged);
    }

    /// Keeps the association alive. It writes the shared flag once per timeout.
    #[inline]
    pub(crate) fn note_traffic(&self) {
        if !self.traffic.load(Relaxed) {
            self.traffic.store(true, Relaxed);
        }
    }

    pub(crate) fn take_traffic(&self) -> bool {
        self.traffic.xchg(false, Relaxed)
    }

    #[cfg(CONFIG_RNVMET_AUTH)]
    pub(crate) fn note_unproven_traffic(&self) {
        self.unproven_traffic.store(true, Relaxed);
    }

    pub(crate) fn take_unproven_traffic(&self) -> bool {
        self.unproven_traffic.xchg(false, Relaxed)
    }
}

impl core::ops::Deref for Controller {
    type Target = Association;

    fn deref(&self) -> &Association {
        &self.association
    }
}

impl fmt::Display for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (id, subsystem, host) = (self.id, &self.subnqn, &self.host.nqn);
        write!(f, "controller {id} of {subsystem} for host {host}")
    }
}

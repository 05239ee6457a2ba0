// SPDX-License-Identifier: GPL-2.0

//! A controller, for the length of its association with a host.

mod changed;
mod debugfs;
mod errors;

pub(crate) use debugfs::DebugDirectory;
pub(crate) use errors::ERROR_LOG_ENTRIES;

use super::{
    bell::Bell,
    endpoint::Endpoint,
    port::Port,
    psk::Psk,
    request::{Request, Slot},
    subsystem::{Subsystem, MAX_QID},
    traffic::Ledger,
};
use crate::census::{Counted, Kind};
use changed::ChangedNamespaces;
use core::fmt;
use errors::ErrorLog;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{
        atomic::{AtomicFlag, Relaxed},
        Arc, Completion, Mutex, MutexGuard,
    },
};
use kernel_ext::{
    owned::List,
    time::{self, Millis},
    trace,
};
use nvme_proto::{
    command::QueueKind,
    connect::{HostIdentity, Parameter},
    event::{Event, Events},
    nqn::Nqn,
    property::{csts, Phase, Registers},
    reservation::notice::{self, Notice},
    status::{self, Status},
    text::Text,
};

/// How long the admin queue outlives the loss of an I/O connection. That ends the association
/// (NVMe-oF §1.5.2), but Linux closes its I/O queues first and shuts the controller down afterwards.
const GRACE_PERIOD: Millis = 5000;

/// How many queues a controller may have, with the deleted ones that are still connected or wait
/// for a backend.
const MAX_MEMBERS: usize = 4 * MAX_QID as usize;

/// What Connect settles for the whole association.
pub(crate) struct Association {
    pub(crate) id: u16,
    pub(crate) host: HostIdentity,
    /// The name that the host asked for; the discovery service has two.
    pub(crate) subnqn: Nqn,
    pub(crate) host_traddr: Text<64>,
    pub(crate) subsystem: Arc<Subsystem>,
    pub(crate) endpoint: Arc<Endpoint>,
    /// That of the admin queue.
    pub(crate) kind: QueueKind,
    pub(crate) is_static: bool,
    pub(crate) max_qid: u16,
    /// Whether the association survives the loss of an I/O queue.
    pub(crate) queue_deletion: bool,
    /// The keep alive timeout that Connect asked for.
    pub(crate) default_kato: u32,
    /// Whether the host had a DH-HMAC-CHAP key then, so that its queues have to authenticate.
    pub(crate) has_key: bool,
    /// What secures the admin queue's connection.
    pub(crate) psk: Option<Psk>,
}

#[pin_data]
pub(crate) struct Controller {
    association: Association,
    /// Set by I/O queues, and cleared by the keep alive timer.
    traffic: AtomicFlag,
    /// The same for I/O queues that have yet to authenticate, and so could be anybody's.
    unproven_traffic: AtomicFlag,
    #[pin]
    pub(crate) counters: Ledger,
    /// Completed when the last queue has drained.
    #[pin]
    gone: Completion,
    #[pin]
    state: Mutex<State>,
    _counted: Counted,
}

/// It only moves forward.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Life {
    Alive,
    /// The I/O queues have ended, and the admin queue does so at this time.
    EndsAt(Millis),
    Ended,
}

/// How a queue stands to its controller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Live,
    /// It was deleted by a reset or shutdown, and may still have commands in a backend.
    Draining,
    /// It was deleted, but its connection is still open.
    Retired,
}

/// Changes whenever the controller's I/O queues are deleted.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Epoch(u32);

/// Where the host has got to in one generation of the discovery log.
#[derive(Clone, Copy)]
pub(crate) struct Bookmark {
    pub(crate) generation: u64,
    /// How many of the port's subsystems the log lists.
    pub(crate) admitted: usize,
    /// This record is for the first subsystem that the log lists from the port's `member` on.
    pub(crate) record: usize,
    pub(crate) member: usize,
}

struct Member {
    qid: u16,
    standing: Standing,
    bell: Arc<Bell>,
    /// Abort commands for the queue to carry out.
    aborts: List<Slot>,
}

pub(crate) struct State {
    pub(crate) events: Events,
    /// In milliseconds; 0 if there is no timer.
    pub(crate) kato: u32,
    pub(crate) changed_namespaces: ChangedNamespaces,
    pub(crate) reservation_notices: notice::Log,
    pub(crate) errors: ErrorLog,
    pub(crate) bookmark: Option<Bookmark>,
    /// Set until the admin queue has authenticated, if it has to.
    pub(crate) unproven: bool,
    /// What the admin queue last authenticated with.
    #[cfg(CONFIG_RNVMET_AUTH)]
    pub(crate) credentials: Option<super::host::Credentials>,
    /// The most recent one (NVMe/TCP 1.1 §3.6.1.4).
    #[cfg(any(CONFIG_RNVMET_AUTH, CONFIG_RNVMET_TCP_TLS))]
    pub(crate) generated_psk: Option<Psk>,
    epoch: Epoch,
    registers: Registers,
    life: Life,
    failed: bool,
    queues: KVec<Member>,
}

impl State {
    pub(crate) fn life(&self) -> Life {
        self.life
    }

    pub(crate) fn registers(&self) -> &Registers {
        &self.registers
    }

    /// Returns CSTS. A reset or shutdown is not reported done while a write may still land.
    pub(crate) fn status(&self) -> u32 {
        let draining = self.queues.iter().any(|q| q.standing == Standing::Draining);
        self.registers.status(draining) | if self.failed { csts::FATAL } else { 0 }
    }

    pub(crate) fn has_io_queues(&self) -> bool {
        self.live_queues().any(|queue| queue.qid != 0)
    }

    pub(super) fn standing(&self, bell: &Arc<Bell>) -> Standing {
        let member = self.queues.iter().find(|q| Arc::ptr_eq(&q.bell, bell));
        member.map_or(Standing::Retired, |queue| queue.standing)
    }

    pub(super) fn take_aborts(&mut self, bell: &Arc<Bell>) -> List<Slot> {
        let member = self.queues.iter_mut().find(|q| Arc::ptr_eq(&q.bell, bell));
        member.map(|queue| queue.aborts.drain()).unwrap_or_default()
    }

    fn live_queues(&self) -> impl Iterator<Item = &Member> {
        self.queues.iter().filter(|q| q.standing == Standing::Live)
    }

    fn ring_admin_queue(&self) {
        let admin = self.queues.iter().filter(|queue| queue.qid == 0);
        admin.for_each(|queue| queue.bell.ring());
    }

    fn ring_all(&self) {
        self.queues.iter().for_each(|queue| queue.bell.ring());
    }
}

impl Controller {
    /// Creates a controller whose admin queue is that of `bell`.
    pub(crate) fn new(
        association: Association,
        saved_events: Option<u32>,
        bell: &Arc<Bell>,
    ) -> Result<Arc<Self>> {
        let admin = Member {
            qid: 0,
            standing: Standing::Live,
            bell: bell.clone(),
            aborts: List::default(),
        };
        let mut queues = KVec::new();
        queues.push(admin, GFP_KERNEL)?;
        let state = State {
            events: Events::new(saved_events.unwrap_or(association.default_events())),
            kato: association.default_kato,
            changed_namespaces: ChangedNamespaces::default(),
            reservation_notices: notice::Log::default(),
            errors: ErrorLog::default(),
            bookmark: None,
            unproven: false,
            #[cfg(CONFIG_RNVMET_AUTH)]
            credentials: None,
            #[cfg(any(CONFIG_RNVMET_AUTH, CONFIG_RNVMET_TCP_TLS))]
            generated_psk: None,
            epoch: Epoch::default(),
            registers: Registers::default(),
            life: Life::Alive,
            failed: false,
            queues,
        };
        let controller = pin_init!(Self {
            association,
            traffic: AtomicFlag::new(false),
            unproven_traffic: AtomicFlag::new(false),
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

    pub(crate) fn has_ended(&self) -> bool {
        self.lock().life != Life::Alive
    }

    /// Ends the association. The queues close in their own time.
    pub(crate) fn end(&self) {
        let mut state = self.lock();
        if core::mem::replace(&mut state.life, Life::Ended) != Life::Ended {
            self.trace(if state.failed { c"failed" } else { c"ended" });
        }
        state.ring_all();
    }

    /// Sleeps until the association has ended and none of its commands is in flight.
    pub(super) fn wait_until_gone(&self) {
        self.gone.wait_for_completion();
    }

    /// Passes an Abort to the queue that it is about.
    pub(crate) fn forward_abort(&self, mut abort: Request, qid: u16) {
        // Bit 0 says that nothing was aborted, unless the queue gets to say otherwise.
        abort.outcome = Ok(1);
        let mut state = self.lock();
        let mut queues = state.queues.iter_mut();
        if let Some(queue) = queues.find(|q| q.qid == qid && q.standing == Standing::Live) {
            queue.aborts.push_back(abort);
            queue.bell.ring();
        }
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
        state.epoch.0 = state.epoch.0.wrapping_add(1);
        self.trace(match phase {
            Phase::Ready => c"enabled",
            Phase::ShutDown => c"shut_down",
            Phase::Misconfigured => c"misconfigured",
            Phase::New | Phase::Reset => c"reset",
        });
        if phase == Phase::Reset {
            let kept = self.is_static.then_some(state.events.enabled);
            state.events = Events::new(kept.unwrap_or(self.default_events()));
        }
        let io_queues = state.queues.iter_mut().filter(|queue| queue.qid != 0);
        for queue in io_queues.filter(|queue| queue.standing == Standing::Live) {
            queue.standing = Standing::Draining;
        }
        state.ring_all();
    }

    /// Checks that I/O queue `qid` could be added now, without taking its identifier.
    pub(crate) fn check_io_queue(&self, qid: u16) -> Result<Epoch, status::Error> {
        self.has_room(&self.lock(), qid)
    }

    fn has_room(&self, state: &State, qid: u16) -> Result<Epoch, status::Error> {
        if state.life != Life::Alive {
            return Err(Parameter::Cntlid.into());
        }
        if qid > self.max_qid || state.registers.phase() != Phase::Ready {
            return Err(Parameter::Qid.into());
        }
        if state.live_queues().any(|queue| queue.qid == qid) {
            return Err(Status::COMMAND_SEQUENCE_ERROR.into());
        }
        if state.queues.len() >= MAX_MEMBERS {
            return Err(Status::CONTROLLER_BUSY.into());
        }
        Ok(state.epoch)
    }

    /// Adds an I/O queue, unless it was `checked` before a reset or shutdown.
    pub(crate) fn add_io_queue(
        &self,
        qid: u16,
        bell: &Arc<Bell>,
        checked: Option<Epoch>,
    ) -> Result<(), status::Error> {
        let mut state = self.lock();
        let epoch = self.has_room(&state, qid)?;
        if checked.is_some_and(|checked| checked != epoch) {
            return Err(Parameter::Qid.into());
        }
        let queue = Member {
            qid,
            standing: Standing::Live,
            bell: bell.clone(),
            aborts: List::default(),
        };
        let added = state.queues.push(queue, GFP_KERNEL);
        added.map_err(|_| Status::CONTROLLER_BUSY.into())
    }

    /// Notes that an I/O queue takes no more commands, because of Disconnect or a lost connection.
    pub(super) fn delete_io_queue(&self, bell: &Arc<Bell>) {
        let mut state = self.lock();
        if state.standing(bell) != Standing::Live {
            return;
        }
        let own = state
            .queues
            .iter_mut()
            .filter(|q| Arc::ptr_eq(&q.bell, bell));
        own.for_each(|queue| queue.standing = Standing::Draining);
        if !self.queue_deletion && state.life == Life::Alive {
            state.life = Life::EndsAt(time::now().saturating_add(GRACE_PERIOD));
            state.ring_all();
        }
    }

    /// Notes that a deleted I/O queue has no command in a backend any more.
    pub(super) fn retire_io_queue(&self, bell: &Arc<Bell>) {
        let mut state = self.lock();
        let own = state
            .queues
            .iter_mut()
            .filter(|q| Arc::ptr_eq(&q.bell, bell));
        own.for_each(|queue| queue.standing = Standing::Retired);
    }

    /// Forgets a queue that has closed and drained. The controller goes with the last.
    pub(super) fn remove_queue(&self, bell: &Arc<Bell>) {
        let mut state = self.lock();
        let before = state.queues.len();
        state.queues.retain(|queue| !Arc::ptr_eq(&queue.bell, bell));
        let was_last = before == 1 && state.queues.is_empty();
        drop(state);
        if was_last {
            self.subsystem.lock().controllers.remove(self);
            self.trace(c"removed");
            self.gone.complete_all();
        }
    }

    pub(crate) fn raise(&self, event: Event) {
        let mut state = self.lock();
        state.events.raise(event);
        state.ring_admin_queue();
    }

    pub(super) fn ring_queues(&self) {
        self.lock().ring_all();
    }

    pub(super) fn namespace_changed(&self, nsid: u32) {
        let mut state = self.lock();
        state.changed_namespaces.add(nsid);
        state.events.raise(Event::NamespaceChanged);
        state.ring_all();
    }

    pub(super) fn reservation_changed(&self, notice: Notice, nsid: u32) {
        self.lock().reservation_notices.push(notice, nsid);
        self.raise(Event::ReservationLogged);
    }

    /// Keeps the association alive. It writes the shared flag once per timeout.
    #[inline]
    pub(super) fn note_traffic(&self) {
        if !self.traffic.load(Relaxed) {
            self.traffic.store(true, Relaxed);
        }
    }

    pub(super) fn take_traffic(&self) -> bool {
        self.traffic.xchg(false, Relaxed)
    }

    #[cfg(CONFIG_RNVMET_AUTH)]
    pub(super) fn note_unproven_traffic(&self) {
        self.unproven_traffic.store(true, Relaxed);
    }

    pub(super) fn take_unproven_traffic(&self) -> bool {
        self.unproven_traffic.xchg(false, Relaxed)
    }
}

impl Association {
    pub(crate) fn is_discovery(&self) -> bool {
        self.kind == QueueKind::Discovery
    }

    /// Marks a step of the controller's life for tracing.
    #[inline(never)]
    pub(crate) fn trace(&self, event: &CStr) {
        let [subnqn, hostnqn] =
            [&self.subnqn, &self.host.nqn].map(|n| Text::<255>::formatted(n).padded::<256>(0));
        let text = |field| CStr::from_bytes_until_nul(field).unwrap_or_default();
        trace::controller(self.id, event, text(&subnqn), text(&hostnqn));
    }

    pub(crate) fn is_on(&self, port: &Port) -> bool {
        core::ptr::eq(&*self.endpoint.port, port)
    }

    /// Returns the events that the controller can report (OAES).
    pub(crate) fn supported_events(&self) -> u32 {
        if self.is_discovery() {
            Event::DiscoveryChanged.bit()
        } else {
            Event::NamespaceChanged.bit() | Event::AnaChanged.bit()
        }
    }

    /// A keep alive timeout asks a discovery controller for notices (NVMe-oF §5.4.1).
    pub(crate) fn default_events(&self) -> u32 {
        if self.is_discovery() && self.default_kato != 0 {
            self.supported_events()
        } else {
            0
        }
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

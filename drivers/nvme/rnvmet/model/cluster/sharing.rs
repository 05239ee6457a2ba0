// SPDX-License-Identifier: GPL-2.0

//! A namespace's place in its cluster: where its commands and its agent meet.

use super::{proposals::Proposals, writers::Waiting};
use crate::{
    model::{active_namespace::ActiveNamespace, request::Slot, subsystem::Subsystem, Target},
    refusal::{refuse, Refusal, Verdict},
};
use kernel::{
    fmt, new_condvar, new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, AtomicFlag, Full, Relaxed},
        Arc, CondVar, Mutex,
    },
};
use kernel_ext::{
    owned::List,
    task::Waker,
    time::{wait_until, Instant},
};
use nvme_proto::{
    cluster::{replica::Standing, Lineage, Node},
    event::Event,
};

/// How the server stands with the lock manager.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Link {
    Starting,
    /// This is why the lockspace could not be joined.
    Absent(Error),
    /// With the node's ID.
    Up(u32),
    /// There is no quorum, or a node has yet to be fenced.
    Stopped,
}

pub(super) struct State {
    pub(super) link: Link,
    pub(super) standing: Standing,
    pub(super) lineage: Lineage,
    /// Whether it admits commands. Only then may they wait here.
    pub(super) is_serving: bool,
    pub(super) is_forced: bool,
    pub(super) proposals: Proposals,
    pub(super) waiting: Waiting,
}

/// Its locks nest in this order: `namespace`, the reservations' file, the subsystem, `state`.
#[pin_data]
pub(crate) struct Sharing {
    pub(super) target: Arc<Target>,
    pub(super) subsystem: Arc<Subsystem>,
    pub(super) nsid: u32,
    /// The stripes on which writes, and Compare and Write, are admitted.
    pub(super) writable: Atomic<u64>,
    pub(super) exclusive: Atomic<u64>,
    /// How many commands of the batch have not ended.
    pub(super) permits: Atomic<u32>,
    /// That of the disk, when it was last looked at.
    disk_size: Atomic<u64>,
    has_doubt: AtomicFlag,
    is_detached: AtomicFlag,
    /// Set while the agent runs, if something is to be tried again.
    pub(super) wants_timer: AtomicFlag,
    pub(super) agent: Waker,
    /// The agent holds this lock while it uses the namespace, and never while it waits for others.
    #[pin]
    namespace: Mutex<Option<Arc<ActiveNamespace>>>,
    #[pin]
    pub(super) state: Mutex<State>,
    #[pin]
    pub(super) changed: CondVar,
}

impl Sharing {
    pub(super) fn new(
        target: &Arc<Target>,
        subsystem: &Arc<Subsystem>,
        namespace: &Arc<ActiveNamespace>,
        agent: Waker,
    ) -> Result<Arc<Self>> {
        let reservations = namespace.reservations.as_ref();
        let state = State {
            link: Link::Starting,
            standing: Standing::Joining,
            lineage: reservations.map(|r| r.table().lineage).unwrap_or_default(),
            is_serving: false,
            is_forced: false,
            proposals: Proposals::default(),
            waiting: Waiting::default(),
        };
        let sharing = pin_init!(Self {
            target: target.clone(),
            subsystem: subsystem.clone(),
            nsid: namespace.nsid,
            writable: Atomic::new(0),
            exclusive: Atomic::new(0),
            permits: Atomic::new(0),
            disk_size: Atomic::new(namespace.size()),
            has_doubt: AtomicFlag::new(false),
            is_detached: AtomicFlag::new(false),
            wants_timer: AtomicFlag::new(false),
            agent,
            namespace <- new_mutex!(Some(namespace.clone())),
            state <- new_mutex!(state),
            changed <- new_condvar!(),
        });
        Arc::pin_init(sharing, GFP_KERNEL)
    }

    /// Returns `None` once the namespace is disabled.
    pub(super) fn with_namespace<T>(&self, work: impl FnOnce(&ActiveNamespace) -> T) -> Option<T> {
        self.namespace.lock().as_deref().map(work)
    }

    /// Lets go of the namespace, which has no command left, and has the agent leave.
    pub(super) fn detach(&self) {
        *self.namespace.lock() = None;
        self.is_detached.store(true, Relaxed);
        self.update(|_| ());
        self.agent.wake();
    }

    pub(super) fn is_detached(&self) -> bool {
        self.is_detached.load(Relaxed)
    }

    /// Has the agent look at the configuration and at the other servers again.
    pub(super) fn doubt(&self) {
        self.has_doubt.store(true, Relaxed);
        self.agent.wake();
    }

    pub(super) fn take_doubt(&self) -> bool {
        self.has_doubt.load(Relaxed) && self.has_doubt.xchg(false, Full)
    }

    pub(in crate::model) fn notice_size(&self, size: u64) {
        if self.disk_size.xchg(size, Relaxed) != size {
            self.doubt();
        }
    }

    /// Changes the link or the standing, and with them what hosts see.
    ///
    /// It does not take the lock of `namespace`, under which the agent may wait for the file.
    pub(super) fn update(&self, change: impl FnOnce(&mut State)) {
        let subsystem = self.subsystem.lock();
        let mut state = self.state.lock();
        let before = (state.link, state.standing);
        change(&mut state);
        let is_member = state.standing == Standing::Member && !self.is_detached();
        state.is_serving = is_member && matches!(state.link, Link::Up(_));
        if !state.is_serving {
            state.proposals.fail_all();
            state.waiting.release_all();
        }
        state.is_forced &= !is_member;
        let entry = subsystem.namespaces.entry(self.nsid);
        let active = entry.and_then(|entry| entry.active.as_ref());
        let is_own = |active: &&_| {
            ActiveNamespace::sharing(active).is_some_and(|own| core::ptr::eq(&**own, self))
        };
        if let Some(active) = active.map(|guard| &**guard).filter(is_own) {
            if active.is_cut_off() == state.is_serving {
                active.set_ana_group(active.ana_group(), !state.is_serving);
                self.target.count_ana_change();
                subsystem.raise(Event::AnaChanged, |_| true);
            }
            if before != (state.link, state.standing) {
                self.log(&state);
            }
        }
        self.changed.notify_all();
    }

    /// Shows hosts how it stands, as its namespace appears. It needs the subsystem's lock.
    pub(in crate::model) fn appear(&self, namespace: &ActiveNamespace) {
        let state = self.state.lock();
        namespace.set_ana_group(namespace.ana_group(), !state.is_serving);
        self.log(&state);
    }

    fn log(&self, state: &State) {
        let (nsid, nqn) = (self.nsid, &self.subsystem.nqn);
        match state.is_serving {
            true => pr_info!("namespace {nsid} of {nqn}: {}\n", *state),
            false => pr_warn!("namespace {nsid} of {nqn} is inaccessible: {}\n", *state),
        }
    }

    /// Sleeps until the other servers have answered, or `deadline`.
    pub(super) fn await_verdict(&self, deadline: Instant) -> Verdict {
        let mut state = self.state.lock();
        wait_until(&self.changed, &mut state, deadline, |state| {
            state.standing != Standing::Joining || state.link.is_hopeless()
        });
        match (state.standing, state.link) {
            (Standing::Refused(mismatch, node), _) => {
                Err(Refusal::new(EINVAL, mismatch.cause()).of(fmt!("node {}", node.id())))
            }
            (_, Link::Up(id)) if Node::new(id).is_none() => refuse(EINVAL, BAD_NODE_ID),
            _ => Ok(()),
        }
    }

    /// Lets it start from its own file, although a server that may have a newer one is absent.
    pub(in crate::model) fn force(&self) -> Verdict {
        let mut state = self.state.lock();
        if !matches!(state.standing, Standing::Awaits(_)) {
            return refuse(EINVAL, "it does not wait for another server's file");
        }
        state.is_forced = true;
        self.doubt();
        Ok(())
    }

    /// Takes back the `wanted` commands that wait for other servers and have had no effect.
    pub(in crate::model) fn withdraw(&self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        let mut state = self.state.lock();
        let mut withdrawn = state.waiting.withdraw(&wanted);
        withdrawn.append(state.proposals.withdraw(&wanted));
        withdrawn
    }
}

const BAD_NODE_ID: &str = "this server's node ID is above 64";

impl Link {
    /// Tells whether only the administrator can help.
    fn is_hopeless(self) -> bool {
        match self {
            Self::Up(id) => Node::new(id).is_none(),
            other => matches!(other, Self::Absent(_)),
        }
    }
}

impl State {
    fn name(&self) -> &'static str {
        match (self.link, self.standing) {
            (Link::Absent(_) | Link::Stopped, _) => "stopped",
            (link, _) if link.is_hopeless() => "refused",
            (Link::Starting, _) | (_, Standing::Joining) => "joining",
            (_, Standing::Member) => "serving",
            (_, Standing::Awaits(_)) => "waiting",
            (_, Standing::Refused(..)) => "refused",
            (_, Standing::Failed) => "failed",
        }
    }
}

/// Says why it is as it is.
impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.link, self.standing) {
            (Link::Starting, _) => write!(f, "it waits for a cluster that has a quorum"),
            (Link::Absent(error), _) => write!(f, "dlm_controld does not answer ({error:?})"),
            (Link::Stopped, _) => {
                write!(f, "the cluster has no quorum, or has yet to fence a node")
            }
            (link, _) if link.is_hopeless() => write!(f, "{BAD_NODE_ID}"),
            (_, Standing::Joining) => write!(f, "it waits for the other servers to answer"),
            (_, Standing::Member) => write!(f, "it is in step with its cluster"),
            (_, Standing::Awaits(node)) => {
                write!(
                    f,
                    "it waits for node {}, which may have newer reservations",
                    node.id()
                )
            }
            (_, Standing::Refused(mismatch, node)) => {
                write!(f, "{} node {}", mismatch.cause(), node.id())
            }
            (_, Standing::Failed) => write!(f, "it cannot write resv_state_file, or lacks memory"),
        }
    }
}

/// The text of the attribute `cluster`.
impl fmt::Display for Sharing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state.lock();
        f.write_fmt(fmt!("state {}\ncause {}\n", state.name(), *state))?;
        if let Link::Up(id) = state.link {
            writeln!(f, "node {id}")?;
        }
        let Lineage { sequence, members } = state.lineage;
        let (writable, exclusive) = (self.writable.load(Relaxed), self.exclusive.load(Relaxed));
        write!(
            f,
            "members{members}\nsequence {sequence}\n\
             writable_stripes {writable:#018x}\nexclusive_stripes {exclusive:#018x}"
        )
    }
}

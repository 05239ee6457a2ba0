// SPDX-License-Identifier: GPL-2.0

//! The server's membership of the lockspace, for as long as a namespace needs it.

use super::{sharing::Link, Sharing, PATIENCE};
use kernel::{
    new_condvar, new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, AtomicFlag, Relaxed},
        Arc, CondVar, Mutex,
    },
};
use kernel_ext::{
    dlm::{Lockspace, Observer},
    task::{Job, Next, Task, Waker},
    time::{wait_until, Duration, Instant},
    workqueue::Handle,
};
use nvme_proto::cluster::{lock::LOCKSPACE, value, Node, Nodes};

/// The lock manager also stops, briefly, when a node joins or leaves in good order. Hosts need not
/// hear of that: the locks that this server has stay its own until it is fenced.
const GRACE: Duration = Duration::from_secs(2);
/// The lock manager logs each attempt that fails.
const JOIN_RETRY: Duration = Duration::from_secs(10);

#[pin_data]
pub(in crate::model) struct Membership {
    workqueue: Handle,
    is_running: AtomicFlag,
    nodes: Atomic<u64>,
    /// It comes before a subsystem's lock, and is never held in a call of the lock manager.
    #[pin]
    state: Mutex<State>,
    #[pin]
    changed: CondVar,
}

struct State {
    users: KVVec<Arc<Sharing>>,
    /// Set while the job runs that joins and leaves.
    keeper: Option<Waker>,
    lockspace: Option<Arc<Lockspace<Membership>>>,
    /// What the users have been told.
    link: Link,
    node_id: u32,
    /// Since when the lock manager has not been running.
    since: Instant,
}

impl State {
    fn set_link(&mut self, link: Link) {
        if core::mem::replace(&mut self.link, link) != link {
            for sharing in &self.users {
                sharing.update(|state| state.link = link);
            }
        }
    }
}

impl Membership {
    pub(in crate::model) fn new(workqueue: &Handle) -> Result<Arc<Self>> {
        let state = State {
            users: KVVec::new(),
            keeper: None,
            lockspace: None,
            link: Link::Starting,
            node_id: 0,
            since: Instant::BOOT,
        };
        let membership = pin_init!(Self {
            workqueue: workqueue.clone(),
            is_running: AtomicFlag::new(false),
            nodes: Atomic::new(0),
            state <- new_mutex!(state),
            changed <- new_condvar!(),
        });
        Arc::pin_init(membership, GFP_KERNEL)
    }

    pub(super) fn is_running(&self) -> bool {
        self.is_running.load(Relaxed)
    }

    pub(super) fn nodes(&self) -> Nodes {
        Nodes(self.nodes.load(Relaxed))
    }

    pub(super) fn down_since(&self) -> Option<Instant> {
        let state = self.state.lock();
        (state.keeper.is_some() && !self.is_running()).then_some(state.since)
    }

    pub(super) fn add(this: &Arc<Self>, sharing: &Arc<Sharing>) -> Result {
        let mut state = this.state.lock();
        if state.keeper.is_none() {
            let task = Task::new(&this.workqueue)?;
            let keeper = Keeper {
                membership: this.clone(),
                next_attempt: Instant::BOOT,
            };
            let keeper = KBox::new(keeper, GFP_KERNEL)?;
            (state.keeper, state.since) = (Some(task.waker()), Instant::now());
            task.start(keeper);
        }
        state.users.push(sharing.clone(), GFP_KERNEL)?;
        sharing.update(|own| own.link = state.link);
        Ok(())
    }

    /// For a user that has dropped its locks.
    pub(super) fn remove(&self, sharing: &Arc<Sharing>) {
        let mut state = self.state.lock();
        state.users.retain(|user| !Arc::ptr_eq(user, sharing));
        state.keeper.iter().for_each(Waker::wake);
        self.changed.notify_all();
    }

    /// Gives a user the lockspace and the server's ID, once there are both.
    pub(super) fn lockspace(&self) -> Option<(Arc<Lockspace<Self>>, Node)> {
        let state = self.state.lock();
        let node = Node::new(state.node_id)?;
        Some((state.lockspace.clone()?, node))
    }

    /// Sleeps until a user has gone, and the lockspace with the last, unless the cluster is down.
    ///
    /// `dlm_controld` can then be stopped, and the other servers need not fence this one.
    pub(super) fn await_departure(&self, sharing: &Arc<Sharing>) {
        let deadline = Instant::now().saturating_add(PATIENCE);
        wait_until(&self.changed, &mut self.state.lock(), deadline, |state| {
            let is_user = state.users.iter().any(|user| Arc::ptr_eq(user, sharing));
            let is_leaving = is_user || (state.users.is_empty() && state.keeper.is_some());
            !is_leaving || !matches!(state.link, Link::Up(_))
        });
    }
}

impl Observer for Membership {
    fn stopped(&self) {
        let mut state = self.state.lock();
        self.is_running.store(false, Relaxed);
        state.since = Instant::now();
        state.keeper.iter().for_each(Waker::wake);
    }

    fn started(&self, own: u32, nodes: &mut dyn Iterator<Item = u32>) {
        let mut state = self.state.lock();
        let nodes = nodes.filter_map(Node::new).fold(Nodes(0), Nodes::with);
        self.nodes.store(nodes.0, Relaxed);
        self.is_running.store(true, Relaxed);
        state.node_id = own;
        state.keeper.iter().for_each(Waker::wake);
        state.users.iter().for_each(|sharing| sharing.doubt());
    }
}

/// Joins and leaves the lockspace, which sleeps for as long as the cluster has no quorum.
struct Keeper {
    membership: Arc<Membership>,
    next_attempt: Instant,
}

impl Keeper {
    fn join(&mut self) {
        let joined = Lockspace::join(LOCKSPACE, value::LEN as u16, self.membership.clone());
        self.next_attempt = Instant::now().saturating_add(JOIN_RETRY);
        let mut state = self.membership.state.lock();
        match joined {
            Ok(lockspace) => {
                state.lockspace = Some(lockspace);
                state.users.iter().for_each(|user| user.agent.wake());
            }
            Err(error) => state.set_link(Link::Absent(error)),
        }
    }

    fn leave(&mut self, lockspace: Arc<Lockspace<Membership>>) {
        drop(lockspace);
        let mut state = self.membership.state.lock();
        self.membership.is_running.store(false, Relaxed);
        (state.node_id, state.since) = (0, Instant::now());
        state.set_link(Link::Starting);
        self.next_attempt = Instant::BOOT;
    }
}

impl Job for Keeper {
    fn run(&mut self) -> Next {
        let (membership, now) = (self.membership.clone(), Instant::now());
        let mut state = membership.state.lock();
        membership.changed.notify_all();
        if state.users.is_empty() {
            let Some(lockspace) = state.lockspace.take() else {
                (state.keeper, state.link) = (None, Link::Starting);
                return Next::Done;
            };
            drop(state);
            self.leave(lockspace);
            return Next::Soon;
        }
        if state.lockspace.is_none() {
            if now < self.next_attempt {
                return Next::At(self.next_attempt);
            }
            drop(state);
            self.join();
            return Next::Soon;
        }
        let (id, end_of_grace) = (state.node_id, state.since.saturating_add(GRACE));
        match state.link {
            _ if membership.is_running() => state.set_link(Link::Up(id)),
            Link::Up(_) if now < end_of_grace => return Next::At(end_of_grace),
            Link::Up(_) => state.set_link(Link::Stopped),
            _ => {}
        }
        Next::OnWake
    }
}

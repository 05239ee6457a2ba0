// SPDX-License-Identifier: GPL-2.0

//! The queues of a controller, from their Connect until they have closed and drained.

use super::{Controller, Liveness, State};
use crate::model::{
    notifier::Notifier,
    request::{Request, Slot},
    subsystem::MAX_QID,
};
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{owned::List, time::Instant};
use nvme_proto::{
    connect::Parameter,
    property::Phase,
    status::{self, Status},
};

/// How many queues a controller may have, with the deleted ones that are still connected or wait
/// for a backend.
const MAX_MEMBERS: usize = 4 * MAX_QID as usize;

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
pub(crate) struct ResetCount(u32);

/// Why a controller does not take an I/O queue.
#[derive(Clone, Copy)]
pub(crate) enum NoRoom {
    Ended,
    NotReady,
    BeyondMaxQid,
    InUse,
    Shortage,
}

impl NoRoom {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Ended => "the association has ended",
            Self::NotReady => "the controller is not enabled, or was reset",
            Self::BeyondMaxQid => "the controller has fewer queues",
            Self::InUse => "the queue is connected already",
            Self::Shortage => "there is no memory, or too many deleted queues remain",
        }
    }
}

impl From<NoRoom> for status::Error {
    fn from(cause: NoRoom) -> Self {
        match cause {
            NoRoom::Ended => Parameter::Cntlid.into(),
            NoRoom::NotReady | NoRoom::BeyondMaxQid => Parameter::Qid.into(),
            NoRoom::InUse => Status::COMMAND_SEQUENCE_ERROR.into(),
            NoRoom::Shortage => Status::CONTROLLER_BUSY.into(),
        }
    }
}

pub(super) struct Member {
    qid: u16,
    standing: Standing,
    notifier: Arc<Notifier>,
    /// Abort commands for the queue to carry out.
    aborts: List<Slot>,
}

impl Member {
    pub(super) fn new(qid: u16, notifier: &Arc<Notifier>) -> Self {
        Self {
            qid,
            standing: Standing::Live,
            notifier: notifier.clone(),
            aborts: List::default(),
        }
    }
}

impl State {
    pub(super) fn is_draining(&self) -> bool {
        self.queues.iter().any(|q| q.standing == Standing::Draining)
    }

    pub(super) fn delete_io_queues(&mut self) {
        self.resets.0 = self.resets.0.wrapping_add(1);
        let io_queues = self.queues.iter_mut().filter(|queue| queue.qid != 0);
        for queue in io_queues.filter(|queue| queue.standing == Standing::Live) {
            queue.standing = Standing::Draining;
        }
    }

    pub(crate) fn has_io_queues(&self) -> bool {
        self.live_queues().any(|queue| queue.qid != 0)
    }

    pub(crate) fn has_queue(&self, qid: u16) -> bool {
        self.live_queues().any(|queue| queue.qid == qid)
    }

    pub(crate) fn standing(&self, notifier: &Arc<Notifier>) -> Standing {
        let member = self
            .queues
            .iter()
            .find(|q| Arc::ptr_eq(&q.notifier, notifier));
        member.map_or(Standing::Retired, |queue| queue.standing)
    }

    pub(crate) fn take_aborts(&mut self, notifier: &Arc<Notifier>) -> List<Slot> {
        let member = self
            .queues
            .iter_mut()
            .find(|q| Arc::ptr_eq(&q.notifier, notifier));
        member.map(|queue| queue.aborts.drain()).unwrap_or_default()
    }

    fn live_queues(&self) -> impl Iterator<Item = &Member> {
        self.queues.iter().filter(|q| q.standing == Standing::Live)
    }

    pub(super) fn notify_admin_queue(&self) {
        let admin = self.queues.iter().filter(|queue| queue.qid == 0);
        admin.for_each(|queue| queue.notifier.notify());
    }

    fn notify_if_due_to_flush(&self) {
        if self.is_due_to_flush() {
            self.notify_admin_queue();
        }
    }

    pub(super) fn notify_all(&self) {
        self.queues.iter().for_each(|queue| queue.notifier.notify());
    }
}

impl Controller {
    /// Lets no more commands of the `chosen` queues start, and has the host's later writes wait for
    /// those that have.
    pub(super) fn stop_queues(&self, state: &State, chosen: impl Fn(u16) -> bool) {
        let queues = state.queues.iter().filter(|queue| chosen(queue.qid));
        queues.for_each(|queue| queue.notifier.stop());
        self.barrier.raise();
    }

    /// Checks that I/O queue `qid` could be added now, without taking its identifier.
    pub(crate) fn check_io_queue(&self, qid: u16) -> Result<ResetCount, NoRoom> {
        self.has_room(&self.lock(), qid)
    }

    fn has_room(&self, state: &State, qid: u16) -> Result<ResetCount, NoRoom> {
        if state.liveness != Liveness::Alive {
            return Err(NoRoom::Ended);
        }
        if qid > self.max_qid {
            return Err(NoRoom::BeyondMaxQid);
        }
        if state.registers.phase() != Phase::Ready {
            return Err(NoRoom::NotReady);
        }
        if state.has_queue(qid) {
            return Err(NoRoom::InUse);
        }
        if state.queues.len() >= MAX_MEMBERS {
            return Err(NoRoom::Shortage);
        }
        Ok(state.resets)
    }

    /// Adds an I/O queue, unless it was `checked` before a reset or shutdown.
    pub(crate) fn add_io_queue(
        &self,
        qid: u16,
        notifier: &Arc<Notifier>,
        checked: Option<ResetCount>,
    ) -> Result<(), NoRoom> {
        let mut state = self.lock();
        let resets = self.has_room(&state, qid)?;
        if checked.is_some_and(|checked| checked != resets) {
            return Err(NoRoom::NotReady);
        }
        let added = state.queues.push(Member::new(qid, notifier), GFP_KERNEL);
        added.map_err(|_| NoRoom::Shortage)
    }

    /// Notes that an I/O queue takes no more commands, because of Disconnect or a lost connection.
    /// It has stopped itself.
    pub(crate) fn delete_io_queue(&self, notifier: &Arc<Notifier>) {
        let mut state = self.lock();
        if state.standing(notifier) != Standing::Live {
            return;
        }
        let own = state
            .queues
            .iter_mut()
            .filter(|q| Arc::ptr_eq(&q.notifier, notifier));
        own.for_each(|queue| queue.standing = Standing::Draining);
        if state.liveness != Liveness::Alive {
            return;
        }
        if self.queue_deletion {
            self.barrier.raise();
        } else if self.endpoint.settings.strict {
            state.only_lingers = true;
            self.end_io_queues(&mut state, Liveness::lingering(Instant::now()));
        } else {
            let liveness = Liveness::after_lost_queue(state.kato, Instant::now());
            self.end_io_queues(&mut state, liveness);
        }
    }

    /// Ends the association, but for the admin queue's connection. See [`State::only_lingers`].
    pub(crate) fn end_and_linger(&self) {
        let mut state = self.lock();
        if state.liveness != Liveness::Ended {
            state.only_lingers = true;
            let liveness = Liveness::after_lost_queue(state.kato, Instant::now());
            self.end_io_queues(&mut state, liveness);
        }
    }

    fn end_io_queues(&self, state: &mut State, liveness: Liveness) {
        state.liveness = liveness;
        self.stop_queues(state, |qid| qid != 0);
        state.notify_all();
    }

    /// Returns CSTS for the host. One that waits for its shutdown keeps its admin queue meanwhile.
    pub(crate) fn report_status(&self) -> u32 {
        let mut state = self.lock();
        if state.is_shutting_down() {
            state.liveness.extend_grace(Instant::now());
        }
        state.status()
    }

    /// Notes that a deleted I/O queue has no command in a backend any more.
    pub(crate) fn retire_io_queue(&self, notifier: &Arc<Notifier>) {
        let mut state = self.lock();
        let own = state
            .queues
            .iter_mut()
            .filter(|q| Arc::ptr_eq(&q.notifier, notifier));
        own.for_each(|queue| queue.standing = Standing::Retired);
        state.notify_if_due_to_flush();
    }

    /// Forgets a queue that has closed and drained. The controller goes with the last.
    pub(crate) fn remove_queue(&self, notifier: &Arc<Notifier>) {
        let mut state = self.lock();
        let before = state.queues.len();
        state
            .queues
            .retain(|queue| !Arc::ptr_eq(&queue.notifier, notifier));
        let was_last = before == 1 && state.queues.is_empty();
        if state.queues.len() != before {
            state.notify_if_due_to_flush();
        }
        drop(state);
        if was_last {
            self.subsystem.lock().controllers.remove(self);
            self.trace(c"removed");
            self.gone.complete_all();
        }
    }

    /// Passes an Abort to the queue that it is about.
    pub(crate) fn forward_abort(&self, mut abort: Request, qid: u16) {
        // Bit 0 says that nothing was aborted, unless the queue gets to say otherwise.
        abort.outcome = Ok(1);
        let mut state = self.lock();
        let mut queues = state.queues.iter_mut();
        if let Some(queue) = queues.find(|q| q.qid == qid && q.standing == Standing::Live) {
            queue.aborts.push_back(abort);
            queue.notifier.notify();
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! A queue from its connection's start to its end.

use super::{admission::SMALL_TRANSFER, events::EventRequests, keep_alive::Timer, Queue};
use crate::model::{
    controller::{self, Controller, Standing},
    endpoint::Endpoint,
    request::Request,
};
use kernel::sync::Arc;
use kernel_ext::{
    owned::List,
    task::Next,
    time::{Duration, Instant},
};
use nvme_proto::{
    command::{admin, Command, QueueKind},
    gate::QueueState,
    property::Phase,
    status::Status,
};

/// How long the connection of a deleted queue stays, so that the host can read the last completion.
const LINGER: Duration = Duration::from_secs(5);

#[cfg(CONFIG_RNVMET_AUTH)]
/// How often a dismissed queue looks whether its last completion has left.
const DISMISSAL_CHECK: Duration = Duration::from_millis(100);

/// What Connect has made of a queue.
pub(crate) struct Membership {
    pub(crate) controller: Arc<Controller>,
    pub(crate) qid: u16,
}

impl Membership {
    pub(crate) fn kind(&self) -> QueueKind {
        match self.qid {
            0 => self.controller.kind,
            _ => QueueKind::Io,
        }
    }
}

/// It only moves forward.
pub(super) enum Life {
    Unconnected {
        deadline: Instant,
    },
    /// An I/O queue that has to authenticate before its controller takes it.
    #[cfg(CONFIG_RNVMET_AUTH)]
    Joining,
    Admin(Timer, EventRequests),
    Io(Standing),
    /// This Disconnect waits for the commands that are in a backend.
    Disconnecting(Request),
    Disconnected {
        deadline: Instant,
    },
    /// Authentication has failed. The connection stays only until the host has been told.
    #[cfg(CONFIG_RNVMET_AUTH)]
    Dismissed {
        check_at: Instant,
        deadline: Instant,
    },
    Closed,
}

impl Life {
    pub(super) fn new(endpoint: &Endpoint, now: Instant) -> Self {
        let deadline = endpoint.port.limits.connect_timeout.after(now);
        Self::Unconnected { deadline }
    }

    #[inline]
    pub(super) fn takes_commands(&self) -> bool {
        match self {
            Self::Unconnected { .. } | Self::Admin(..) | Self::Io(_) => true,
            #[cfg(CONFIG_RNVMET_AUTH)]
            Self::Joining => true,
            _ => false,
        }
    }

    #[inline]
    pub(super) fn responds(&self) -> bool {
        self.takes_commands() || matches!(self, Self::Disconnecting(_))
    }

    #[inline]
    pub(super) fn next_run(&self) -> Next {
        match self {
            Self::Unconnected { deadline } | Self::Disconnected { deadline } => Next::At(*deadline),
            Self::Admin(timer, _) => timer.deadline.map_or(Next::OnWake, Next::At),
            #[cfg(CONFIG_RNVMET_AUTH)]
            Self::Dismissed { check_at, .. } => Next::At(*check_at),
            _ => Next::OnWake,
        }
    }
}

impl Queue {
    /// Tells whether the connection is still wanted.
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        !matches!(self.life, Life::Closed)
    }

    /// Tells whether the queue is closed and every request has come back, so that it can go.
    pub(crate) fn is_drained(&self) -> bool {
        !self.is_open() && self.buffers.all_returned()
    }

    /// Stops the queue for good, with what follows from that for its association.
    pub(crate) fn close(&mut self) {
        // Whatever is dropped here comes back through the mailbox.
        if matches!(
            core::mem::replace(&mut self.life, Life::Closed),
            Life::Closed
        ) {
            return;
        }
        self.notifier.stop();
        match &self.connection {
            Some(connection) if connection.qid == 0 => connection.controller.end(),
            Some(connection) => connection.controller.delete_io_queue(&self.notifier),
            None => {}
        }
        self.cancel_waiting();
        self.waiting()
            .into_iter()
            .for_each(|list| drop(list.drain()));
        drop(self.responses.drain());
    }

    /// Closes the queue, and ends its association with a fatal status.
    pub(crate) fn fatal_error(&mut self, cause: &str) {
        match &self.connection {
            Some(connection) => connection.controller.fail(cause),
            None => host_warn!("connection from {} failed: {cause}", self.peer.host_traddr),
        }
        self.close();
    }

    /// Makes the queue one that `controller` has just taken as its queue `qid`.
    pub(crate) fn connect(&mut self, controller: Arc<Controller>, qid: u16) {
        if controller.is_discovery() {
            self.max_transfer = SMALL_TRANSFER;
        }
        self.life = match qid {
            0 => Life::Admin(Timer::new(self.now), EventRequests::default()),
            _ => Life::Io(Standing::Live),
        };
        self.connection = Some(Membership { controller, qid });
        self.refresh();
    }

    /// Starts to delete an I/O queue. Its completion is the queue's last (NVMe-oF §3.4).
    pub(crate) fn disconnect(&mut self, request: Request) {
        self.life = Life::Disconnecting(request);
        self.notifier.stop();
        self.cancel_waiting();
        for request in self.waiting().map(List::drain).into_iter().flatten() {
            self.finish(request, Err(Status::ABORTED_SQ_DELETION.into()));
        }
    }

    /// Keeps an Asynchronous Event Request until there is an event.
    pub(crate) fn await_event(&mut self, request: Request) {
        let held = match &mut self.life {
            Life::Admin(_, events) => events.hold(request),
            _ => Err(request),
        };
        if let Err(request) = held {
            self.finish(request, Err(Status::ASYNC_EVENT_LIMIT_EXCEEDED.into()));
        }
    }

    /// Aborts the Asynchronous Event Request `cid`, and returns whether there was one.
    pub(super) fn abort_event_request(&mut self, cid: u16) -> bool {
        let Life::Admin(_, events) = &mut self.life else {
            return false;
        };
        let request = events.take(cid);
        request
            .map(|r| self.finish(r, Err(Status::ABORT_REQUESTED.into())))
            .is_some()
    }

    /// Restarts the keep alive timer, if this is an admin queue.
    pub(crate) fn restart_timer(&mut self) {
        if let (Life::Admin(timer, _), Some(connection)) = (&mut self.life, &self.connection) {
            timer.restart(&connection.controller, self.now);
        }
    }

    #[inline]
    pub(super) fn check_notifier(&mut self) {
        if self.notifier.take() {
            self.refresh();
        }
    }

    /// Brings the queue's copy of shared state up to date.
    #[cold]
    pub(super) fn refresh(&mut self) {
        self.follow_limits();
        self.ready.prepend(self.held_back.drain());
        let withdrawn = self.namespaces.release_stale();
        self.readmit_all(withdrawn);
        if self.endpoint.is_closed() {
            return self.close();
        }
        let Some(connection) = &self.connection else {
            return;
        };
        let kind = connection.kind();
        let mut state = connection.controller.lock();
        let aborts = state.take_aborts(&self.notifier);
        let (life, phase, standing) = (
            state.liveness(),
            state.registers().phase(),
            state.standing(&self.notifier),
        );
        drop(state);
        for abort in aborts {
            if let Ok(Command::Admin(admin::Admin::Abort { cid, .. })) = abort.command {
                self.serve_abort(abort, cid);
            }
        }

        let ready = phase == Phase::Ready && standing == Standing::Live;
        let barred = self
            .authentication
            .as_ref()
            .is_some_and(|a| a.bars_commands());
        self.gate = if barred {
            QueueState::Unauthenticated
        } else if ready {
            QueueState::Ready(kind)
        } else {
            QueueState::Disabled(kind)
        };
        match (&mut self.life, life) {
            (_, controller::Liveness::Ended) | (Life::Io(_), controller::Liveness::EndsAt(_)) => {
                self.close()
            }
            (Life::Io(known), _) => {
                if core::mem::replace(known, standing) != standing {
                    self.cancel_waiting();
                }
            }
            (Life::Admin(_, events), _) if phase == Phase::Reset => {
                for request in events.take_all() {
                    self.abandon(request);
                }
            }
            _ => {}
        }
    }

    /// Does what is due by the time, or now that commands have come back.
    #[inline]
    pub(super) fn advance_life(&mut self) {
        if !matches!(self.life, Life::Io(Standing::Live)) {
            self.advance_life_slowly();
        }
    }

    /// Closes the queue once the completions that it has now have left.
    #[cfg(CONFIG_RNVMET_AUTH)]
    pub(super) fn dismiss(&mut self) {
        self.life = Life::Dismissed {
            check_at: self.now.saturating_add(DISMISSAL_CHECK),
            deadline: self.now.saturating_add(LINGER),
        };
    }

    fn advance_life_slowly(&mut self) {
        self.watch_pending();
        #[cfg(CONFIG_RNVMET_AUTH)]
        if let Life::Dismissed { check_at, deadline } = &mut self.life {
            if self.now >= *check_at {
                *check_at = self.now.saturating_add(DISMISSAL_CHECK);
                if self.now >= *deadline || self.buffers.all_returned() {
                    self.close();
                }
            }
            return;
        }
        let Some(controller) = self.connection().map(|c| c.controller.clone()) else {
            if matches!(self.life, Life::Unconnected { deadline } if self.now >= deadline) {
                self.fatal_error("it sent no valid Connect in time");
            }
            return;
        };
        match &mut self.life {
            Life::Admin(timer, _) => {
                // No Keep Alive could get through, and authentication has a deadline of its own.
                if self.gate == QueueState::Unauthenticated {
                    timer.restart(&controller, self.now);
                }
                timer.watch(&controller, self.now);
                self.report_events(&controller);
                self.start_shutdown_flushes(&controller);
            }
            Life::Io(standing @ Standing::Draining) if self.in_backend == 0 => {
                *standing = Standing::Retired;
                controller.retire_io_queue(&self.notifier);
            }
            // Not only when the queue is dropped, since its transport may linger.
            Life::Closed if self.buffers.all_returned() => controller.remove_queue(&self.notifier),
            Life::Disconnecting(_) if self.in_backend == 0 => self.finish_disconnect(&controller),
            Life::Disconnected { deadline } if self.now >= *deadline => self.close(),
            _ => {}
        }
    }

    fn report_events(&mut self, controller: &Controller) {
        while let (Life::Admin(_, events), QueueState::Ready(_)) = (&mut self.life, self.gate) {
            match events.next_event(controller) {
                Some((request, result)) => self.finish(request, Ok(result.into())),
                None => break,
            }
        }
    }

    fn finish_disconnect(&mut self, controller: &Controller) {
        controller.delete_io_queue(&self.notifier);
        controller.retire_io_queue(&self.notifier);
        let io = Life::Io(Standing::Retired);
        if let Life::Disconnecting(request) = core::mem::replace(&mut self.life, io) {
            self.finish(request, Ok(0));
        }
        let deadline = self.now.saturating_add(LINGER);
        self.life = Life::Disconnected { deadline };
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.close();
        if let Some(connection) = &self.connection {
            connection.controller.remove_queue(&self.notifier);
        }
        self.endpoint.remove_queue(&self.notifier);
    }
}

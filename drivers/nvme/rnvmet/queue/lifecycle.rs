// SPDX-License-Identifier: GPL-2.0

//! The steps from one [`State`] to the next, and what is due in each.

use super::{
    admission::{Place, SMALL_TRANSFER},
    auth::Authentication,
    events::EventRequests,
    keep_alive::Timer,
    state::{AdminQueue, IoQueue, Membership, Remains, State},
    Queue, Serves,
};
use crate::model::{
    controller::{Liveness, Standing},
    request::Request,
};
use kernel::prelude::*;
use kernel_ext::{owned::List, time::Duration};
use nvme_proto::{
    command::{admin, fabrics::Fabrics, Command},
    property::Phase,
    protection,
    status::Status,
};

/// How long the connection of a deleted queue stays, so that the host can read the last completion.
const LINGER: Duration = Duration::from_secs(5);
/// How often a dismissed queue looks whether its last completion has left.
const DISMISSAL_CHECK: Duration = Duration::from_millis(100);

impl Queue {
    /// Tells whether the connection is still wanted.
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        !matches!(self.state, State::Closed(_))
    }

    /// Tells whether the queue is closed and every request has come back, so that it can go.
    pub(crate) fn is_drained(&self) -> bool {
        !self.is_open() && self.buffers.all_returned()
    }

    /// Stops the queue for good, with what follows from that for its association.
    pub(crate) fn close(&mut self) {
        if self.is_open() {
            // Whatever is dropped here and below comes back through the mailbox.
            let remains = self.state.take().into_remains();
            self.close_with(remains);
        }
    }

    /// As [`Self::close`], after the host has closed the connection in order. SPDK frees an I/O
    /// queue that way, so one with nothing outstanding goes alone.
    pub(crate) fn close_in_order(&mut self) {
        if let Some(membership) = self.membership().filter(|_| self.could_go_alone()) {
            membership.controller.retire_io_queue(&self.notifier);
        }
        self.close();
    }

    /// Tells whether [`Self::close_in_order`] would differ from [`Self::close`].
    pub(crate) fn could_go_alone(&self) -> bool {
        matches!(self.state, State::Io(_))
            && self.flow.is_empty()
            && self.in_backend == 0
            && !self.endpoint.settings.strict
    }

    /// As [`Self::close`], for a queue whose state has been taken apart.
    pub(super) fn close_with(&mut self, remains: Remains) {
        self.state = State::Closed(remains);
        self.notifier.stop();
        match self.state.membership() {
            Some(Membership { controller, qid: 0 }) => controller.end(),
            Some(Membership { controller, .. }) => controller.delete_io_queue(&self.notifier),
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
        match self.state.membership() {
            Some(membership) => membership.controller.fail(cause),
            None => host_warn!("connection from {} failed: {cause}", self.peer.host_traddr),
        }
        self.close();
    }

    /// Makes it the admin queue of a controller that has just been created for it.
    pub(super) fn become_admin_queue(
        &mut self,
        membership: Membership,
        authentication: Option<KBox<Authentication>>,
        place: Place,
    ) {
        if membership.controller.is_discovery() {
            self.max_transfer = SMALL_TRANSFER;
        }
        self.state = State::Admin(AdminQueue {
            membership,
            enabled: false,
            only_lingers: false,
            authentication,
            place,
            timer: Timer::new(self.now),
            events: EventRequests::default(),
        });
        self.refresh();
    }

    /// Makes it an I/O queue that its controller has just taken.
    pub(super) fn become_io_queue(
        &mut self,
        membership: Membership,
        authentication: Option<KBox<Authentication>>,
    ) {
        if membership.controller.has_protection {
            self.max_transfer = protection::extended_limit(self.max_transfer);
        }
        self.state = State::Io(IoQueue {
            membership,
            standing: Standing::Live,
            authentication,
        });
        self.refresh();
    }

    /// Starts to delete an I/O queue. Its completion is the queue's last (NVMe-oF §3.4).
    pub(super) fn disconnect(&mut self, membership: Membership, request: Request) {
        self.state = State::Disconnecting {
            membership,
            request,
        };
        self.notifier.stop();
        self.cancel_waiting();
        for request in self.waiting().map(List::drain).into_iter().flatten() {
            self.finish(request, Err(Status::ABORTED_SQ_DELETION.into()));
        }
    }

    /// Closes the queue once the completions that it has now have left.
    pub(super) fn dismiss(&mut self) {
        self.state = State::Dismissed {
            remains: self.state.take().into_remains(),
            check_at: self.now.saturating_add(DISMISSAL_CHECK),
            deadline: self.now.saturating_add(LINGER),
        };
    }

    /// Answers a write of CC on a queue that only lingers. Any other command ends the connection.
    #[cold]
    pub(super) fn turn_away(&mut self, mut request: Request) -> Option<Request> {
        if let Ok(Command::Fabrics(Fabrics::Configure(_))) = request.command {
            request.command = Err(Status::ABORTED_SQ_DELETION.into());
            return Some(request);
        }
        self.buffers.recycle(request);
        self.close();
        None
    }

    /// Restarts the keep alive timer, if this is an admin queue.
    pub(super) fn restart_timer(&mut self) {
        if let State::Admin(admin) = &mut self.state {
            admin.timer.restart(&admin.membership.controller, self.now);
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
        let Some(membership) = self.state.membership() else {
            return;
        };
        self.serves = match &membership.controller {
            controller if controller.drive.is_some() => Serves::Drive,
            controller if membership.qid != 0 && controller.subsystem.has_zones() => Serves::Zones,
            _ => Serves::Blocks,
        };
        let mut shared = membership.controller.lock();
        let aborts = shared.take_aborts(&self.notifier);
        let (liveness, phase) = (shared.liveness(), shared.registers().phase());
        let (standing, only_lingers) = (shared.standing(&self.notifier), shared.only_lingers);
        drop(shared);
        for abort in aborts {
            if let Ok(Command::Admin(admin::Admin::Abort { cid, .. })) = abort.command {
                self.serve_abort(abort, cid);
            }
        }

        match (&mut self.state, liveness) {
            // The host is still owed the completion of what ended the association.
            (State::Dismissed { .. }, _) => {}
            (_, Liveness::Ended) | (State::Io(_), Liveness::EndsAt(_)) => self.close(),
            (State::Io(io), _) => {
                if core::mem::replace(&mut io.standing, standing) != standing {
                    self.cancel_waiting();
                }
            }
            (State::Admin(admin), _) => {
                admin.enabled = phase == Phase::Ready && !only_lingers;
                admin.only_lingers = only_lingers;
                if phase == Phase::Reset {
                    admin
                        .events
                        .take_all()
                        .for_each(|request| self.abandon(request));
                }
            }
            _ => {}
        }
    }

    /// Does what is due by the time, or now that commands have come back.
    #[inline]
    pub(super) fn advance(&mut self) {
        if !matches!(&self.state, State::Io(io) if io.standing == Standing::Live) {
            self.advance_slowly();
        }
    }

    fn advance_slowly(&mut self) {
        let unauthenticated = self.state.is_unauthenticated();
        match &mut self.state {
            State::Unconnected { deadline, .. } if self.now >= *deadline => {
                self.fatal_error("it sent no valid Connect in time")
            }
            State::Admin(admin) => {
                let controller = admin.membership.controller.clone();
                // No Keep Alive could get through, and authentication has a deadline of its own.
                if unauthenticated {
                    admin.timer.restart(&controller, self.now);
                }
                admin.timer.watch(&controller, self.now);
                if admin.enabled && !unauthenticated {
                    self.report_events(&controller);
                }
                self.start_shutdown_flushes(&controller);
            }
            State::Io(io) if io.standing == Standing::Draining && self.in_backend == 0 => {
                io.standing = Standing::Retired;
                io.membership.controller.retire_io_queue(&self.notifier);
            }
            State::Disconnecting { .. } if self.in_backend == 0 => self.finish_disconnect(),
            State::Disconnected { deadline, .. } if self.now >= *deadline => self.close(),
            State::Dismissed {
                check_at, deadline, ..
            } if self.now >= *check_at => {
                *check_at = self.now.saturating_add(DISMISSAL_CHECK);
                if self.now >= *deadline || self.buffers.all_returned() {
                    self.close();
                }
            }
            // Not only when the queue is dropped, since its transport may linger.
            State::Closed(_) if self.buffers.all_returned() => self.leave_controller(),
            _ => {}
        }
    }

    fn finish_disconnect(&mut self) {
        match self.state.take() {
            State::Disconnecting {
                membership,
                request,
            } => {
                membership.controller.delete_io_queue(&self.notifier);
                membership.controller.retire_io_queue(&self.notifier);
                let deadline = self.now.saturating_add(LINGER);
                self.state = State::Disconnected {
                    membership,
                    deadline,
                };
                self.respond_last(request);
            }
            other => self.state = other,
        }
    }

    fn leave_controller(&self) {
        if let Some(membership) = self.state.membership() {
            membership.controller.remove_queue(&self.notifier);
        }
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.close();
        self.leave_controller();
        self.endpoint.remove_queue(&self.notifier);
    }
}

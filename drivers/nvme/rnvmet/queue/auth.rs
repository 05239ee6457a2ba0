// SPDX-License-Identifier: GPL-2.0

//! What authentication means for a queue.

#[cfg_attr(not(CONFIG_RNVMET_AUTH), path = "auth/no_dhchap.rs")]
mod dhchap;

pub(super) use dhchap::Authentication;

use super::{
    admission::Place,
    state::{Joining, State},
    Queue,
};
use crate::model::{
    controller::NoRoom,
    request::{Request, Slot},
};
use kernel_ext::owned::List;
use nvme_proto::status::{Outcome, Status};

/// What the queue is to do after a step of authentication.
enum Effect {
    None,
    Complete(Request, Outcome),
    /// The transaction has succeeded with this command.
    Admit(Request),
    /// The transaction has failed for good with this command.
    Dismiss(Request),
    /// The host has run out of time.
    Close,
}

impl Queue {
    /// Runs Authentication Send or Receive.
    pub(super) fn authenticate(&mut self, request: Request) {
        let effect = match self.state.authentication() {
            Some(authentication) => authentication.run(request, self.now),
            None => Effect::Complete(request, Err(Status::COMMAND_SEQUENCE_ERROR.into())),
        };
        self.apply(effect);
    }

    /// Takes a transaction back from its worker, or notices that the host is overdue.
    #[inline]
    pub(super) fn poll_authentication(&mut self) {
        let now = self.now;
        if let Some((effect, waiting)) = self.state.authentication().and_then(|a| a.poll(now)) {
            self.apply(effect);
            self.run_all(waiting);
        }
    }

    #[cold]
    fn run_all(&mut self, requests: List<Slot>) {
        requests.for_each(|request| self.run(request));
    }

    #[cold]
    fn apply(&mut self, effect: Effect) {
        match effect {
            Effect::None => {}
            Effect::Complete(request, outcome) => self.finish(request, outcome),
            Effect::Admit(request) => self.admit(request),
            Effect::Dismiss(request) => {
                self.finish(request, Ok(0));
                self.dismiss();
            }
            Effect::Close => self.close(),
        }
    }

    /// Ends the queue's time as a pending one, and completes the last command of the transaction.
    fn admit(&mut self, request: Request) {
        match self.state.take() {
            State::Joining(joining) => return self.join(joining, request),
            member => self.state = member,
        }
        if let Some(place) = self.state.place() {
            *place = Place::None;
        }
        self.refresh();
        self.restart_timer();
        self.finish(request, Ok(0));
    }

    fn join(&mut self, joining: Joining, request: Request) {
        let (controller, qid) = (&joining.wanted.controller, joining.wanted.qid);
        // The identifier may have been taken, or the controller reset, since Connect.
        let Err(cause) = controller.add_io_queue(qid, &self.notifier, Some(joining.resets)) else {
            controller.note_traffic();
            drop(joining.place);
            self.become_io_queue(joining.wanted, Some(joining.authentication));
            return self.finish(request, Ok(0));
        };
        let (port, address) = (self.endpoint.port.id, self.peer.host_traddr);
        host_warn!(
            "port {port} refuses {address}: {}: {}",
            joining.wanted,
            cause.describe()
        );
        // Connect's own statuses do not fit here. A shortage must not forbid a retry.
        let status = match cause {
            NoRoom::Shortage => Status::COMMAND_INTERRUPTED,
            _ => Status::COMMAND_SEQUENCE_ERROR,
        };
        self.state = State::Joining(joining);
        self.finish(request, Err(status.into()));
        self.dismiss();
    }
}

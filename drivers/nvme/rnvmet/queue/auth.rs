// SPDX-License-Identifier: GPL-2.0

//! What authentication means for a queue.
//!
//! An admin queue has its controller from Connect on, behind a gate that is shut. An I/O queue
//! could be anybody's until it has authenticated, so only then does it become its controller's.

mod keys;
mod transaction;

use super::{life::Life, Queue};
use crate::model::{
    controller::{Controller, ResetCount},
    psk,
    request::{Request, Slot},
};
use core::fmt;
use kernel::{prelude::*, sync::Arc};
use kernel_ext::{
    owned::{List, Owned},
    task::Next,
    time::{Duration, Instant},
};
use nvme_proto::{
    auth::{starts_transaction, Channel, Progress, MAX_TRANSFER},
    capsule::Direction,
    gate::QueueState,
    status::Status,
};
use transaction::{Home, Transaction};

/// How many keep alive timeouts a host may take over a message. It may have a DH computation to do
/// for each of its queues at once.
const TIMEOUT_FACTOR: u64 = 4;
/// The longest that it may take, whatever its keep alive timeout.
const MAX_TIMEOUT: Duration = Duration::from_secs(120);
/// A queue that has not authenticated gets no further buffer once it holds this many bytes.
const STRANGER_BUDGET: usize = 2 * MAX_TRANSFER as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trust {
    /// It has not authenticated yet.
    Unproven,
    Proven,
    /// A transaction has failed. This is final.
    Lost,
}

/// Who has a queue's transaction.
enum Custody {
    /// There is none.
    Nobody,
    Queue(Owned<Transaction>),
    Worker,
}

pub(super) struct Authentication {
    controller: Arc<Controller>,
    qid: u16,
    /// When an I/O queue that has yet to join its controller was connected.
    joining: Option<ResetCount>,
    trust: Trust,
    custody: Custody,
    home: Arc<Home>,
    /// Commands that arrived while a worker had the transaction.
    waiting: List<Slot>,
    /// When the host's next message is due.
    deadline: Option<Instant>,
    /// When the first transaction has to have succeeded, whoever is to blame for the delay.
    cutoff: Option<Instant>,
    /// Set from the timeout of a re-authentication until the next one starts.
    overdue: bool,
}

impl Authentication {
    fn allow_time(&mut self, now: Instant) {
        let timeout = match self.controller.lock().kato {
            0 => MAX_TIMEOUT,
            kato => MAX_TIMEOUT.min(Duration::from_millis(
                TIMEOUT_FACTOR.saturating_mul(kato.into()),
            )),
        };
        self.deadline = Some(now.saturating_add(timeout));
    }

    pub(super) fn bars_commands(&self) -> bool {
        self.trust != Trust::Proven
    }

    pub(super) fn next_run(&self) -> Next {
        let message = match (&self.custody, self.deadline) {
            (Custody::Worker, _) | (_, None) => Next::OnWake,
            (_, Some(deadline)) => Next::At(deadline),
        };
        message.earliest(self.cutoff.map_or(Next::OnWake, Next::At))
    }
}

impl fmt::Display for Authentication {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "queue {} of {}", self.qid, *self.controller)
    }
}

impl Queue {
    /// Lets a queue that has just been connected to `controller` run transactions. Unless a
    /// generated PSK vouches for it, nothing else gets through before one has succeeded.
    ///
    /// An I/O queue that needs one comes with `joining`, and has not been added to the controller.
    pub(crate) fn expect_authentication(
        &mut self,
        controller: &Arc<Controller>,
        qid: u16,
        joining: Option<ResetCount>,
    ) -> Result {
        let vouched_for = psk::is_generated(self.psk.as_ref());
        if qid == 0 {
            let mut state = controller.lock();
            state.unproven = !vouched_for;
            state.generated_psk = self.psk.clone().filter(|_| vouched_for);
        }
        let mut authentication = Authentication {
            controller: controller.clone(),
            qid,
            joining,
            trust: if vouched_for {
                Trust::Proven
            } else {
                Trust::Unproven
            },
            custody: Custody::Nobody,
            home: Home::new(self.notifier.waker().clone())?,
            waiting: List::default(),
            deadline: None,
            cutoff: None,
            overdue: false,
        };
        if !vouched_for {
            authentication.allow_time(self.now);
            authentication.cutoff = Some(self.endpoint.port.limits.auth_timeout.after(self.now));
            self.gate = QueueState::Unauthenticated;
        }
        self.authentication = Some(KBox::new(authentication, GFP_KERNEL)?);
        if joining.is_some() {
            self.life = Life::Joining;
        }
        Ok(())
    }

    /// Turns a stranger's command away if its buffer would be one too many.
    #[cold]
    pub(super) fn ration(&self, request: &mut Request) {
        if request.command.is_ok() && self.buffers.charged() >= STRANGER_BUDGET {
            request.command = Err(Status::COMMAND_INTERRUPTED.into());
        }
    }

    /// Runs Authentication Send or Receive.
    pub(crate) fn authenticate(&mut self, mut request: Request) {
        let channel = self.channel();
        let Some(auth) = self.authentication.as_deref_mut() else {
            return self.finish(request, Err(Status::COMMAND_SEQUENCE_ERROR.into()));
        };
        let sends = request.sqe.direction() == Direction::ToController;
        // A host that was only slow must not lose its queue for what it sends too late.
        auth.overdue &= !(sends && starts_transaction(request.data.chunk(0)));
        let may_start = sends && !auth.overdue;
        let transaction = match core::mem::replace(&mut auth.custody, Custody::Worker) {
            Custody::Worker => return auth.waiting.push_back(request),
            Custody::Queue(transaction) => Ok(transaction),
            Custody::Nobody if may_start => Transaction::new(&auth.controller, auth.qid, channel)
                .map_err(|_| Status::COMMAND_INTERRUPTED),
            Custody::Nobody => Err(Status::COMMAND_SEQUENCE_ERROR),
        };
        match transaction {
            Ok(transaction) if sends => Transaction::send(transaction, request, &auth.home),
            Ok(mut transaction) => match transaction.receive(&mut request.data) {
                Ok(progress) => self.conclude(transaction, request, progress),
                Err(error) => {
                    auth.custody = Custody::Queue(transaction);
                    self.finish(request, Err(error));
                }
            },
            Err(status) => {
                auth.custody = Custody::Nobody;
                self.finish(request, Err(status.into()));
            }
        }
    }

    fn channel(&self) -> Channel {
        match (&self.life, &self.psk) {
            (Life::Admin(..), None) if self.endpoint.settings.address.tls => Channel::Upgradable,
            (Life::Admin(..), psk) if psk::is_generated(psk.as_ref()) => Channel::Generated,
            _ => Channel::Fixed,
        }
    }

    /// Takes the transaction back from its worker, or notices that the host is overdue.
    #[inline(never)]
    pub(super) fn poll_authentication(&mut self) {
        let Some(auth) = self.authentication.as_deref_mut() else {
            return;
        };
        if !self.life.takes_commands() {
            // Whatever is dropped here comes back through the mailbox.
            auth.home.desert();
            drop((auth.home.collect(), auth.waiting.drain()));
            (auth.custody, auth.deadline, auth.cutoff) = (Custody::Nobody, None, None);
        } else if auth.cutoff.take_if(|due| self.now >= *due).is_some() {
            host_warn!("{auth} did not finish authentication in time");
            auth.home.desert();
            drop(auth.waiting.drain());
            self.close();
        } else if let Custody::Worker = auth.custody {
            if let Some((transaction, request, progress)) = auth.home.collect() {
                let waiting = auth.waiting.drain();
                self.conclude(transaction, request, progress);
                waiting.for_each(|request| self.run(request));
            }
        } else if auth.deadline.take_if(|due| self.now >= *due).is_some() {
            host_warn!("{auth} did not finish authentication in time");
            (auth.custody, auth.overdue) = (Custody::Nobody, true);
            if auth.bars_commands() {
                self.close();
            }
        }
    }

    /// Completes `request`, which has brought `transaction` to `progress`.
    fn conclude(
        &mut self,
        mut transaction: Owned<Transaction>,
        request: Request,
        progress: Progress,
    ) {
        let Some(auth) = self.authentication.as_deref_mut() else {
            return;
        };
        let was_lost = auth.trust == Trust::Lost;
        if auth.joining.is_some() && !was_lost {
            // The host counts this as traffic (TBKAS), and sends no Keep Alive meanwhile.
            auth.controller.note_unproven_traffic();
        }
        auth.custody = Custody::Nobody;
        let cause = match progress {
            // Nothing that follows a failure buys more time.
            Progress::Continues if was_lost => {
                auth.custody = Custody::Queue(transaction);
                return self.finish(request, Ok(0));
            }
            Progress::Continues => {
                auth.custody = Custody::Queue(transaction);
                auth.allow_time(self.now);
                return self.finish(request, Ok(0));
            }
            Progress::Succeeded(_) => {
                if auth.qid == 0 {
                    transaction.commit();
                }
                return self.admit(request);
            }
            Progress::Failing(failure) => {
                auth.custody = Custody::Queue(transaction);
                auth.allow_time(self.now);
                failure.describe()
            }
            Progress::Failed => "it asked for a message out of turn",
            Progress::Abandoned => "the host gave up",
        };
        if !was_lost {
            host_warn!("{auth} failed authentication: {cause}");
        }
        auth.trust = Trust::Lost;
        self.gate = QueueState::Unauthenticated;
        self.finish(request, Ok(0));
        if !matches!(progress, Progress::Failing(_)) {
            self.dismiss();
        }
    }

    /// Opens the gate, and completes the last command of the transaction.
    fn admit(&mut self, request: Request) {
        let Some(auth) = self.authentication.as_deref_mut() else {
            return;
        };
        if let Some(resets) = auth.joining.take() {
            let (controller, qid) = (auth.controller.clone(), auth.qid);
            // The identifier may have been taken, or the controller reset, since Connect.
            if let Err(error) = controller.add_io_queue(qid, &self.notifier, Some(resets)) {
                host_warn!("{auth} is no longer to be had");
                auth.trust = Trust::Lost;
                // Connect's own statuses do not fit here. A shortage must not forbid a retry.
                let status = if error.status == Status::CONTROLLER_BUSY {
                    Status::COMMAND_INTERRUPTED
                } else {
                    Status::COMMAND_SEQUENCE_ERROR
                };
                self.finish(request, Err(status.into()));
                return self.dismiss();
            }
            (auth.trust, auth.deadline, auth.cutoff) = (Trust::Proven, None, None);
            controller.note_traffic();
            self.connect(controller, qid);
        } else {
            (auth.trust, auth.deadline, auth.cutoff) = (Trust::Proven, None, None);
            self.refresh();
            self.restart_timer();
        }
        self.welcome(None);
        self.finish(request, Ok(0));
    }
}

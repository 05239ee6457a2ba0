// SPDX-License-Identifier: GPL-2.0

//! The DH-HMAC-CHAP transactions of one queue, and the time that the host has for them.

mod keys;
mod transaction;

use super::Effect;
use crate::{
    model::{
        psk::{self, Psk},
        request::{Request, Slot},
    },
    queue::Membership,
};
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};
use kernel_ext::{
    owned::{List, Owned},
    task::{Next, Waker},
    time::{Duration, Instant},
};
use nvme_proto::{
    auth::{starts_transaction, Channel, Progress},
    capsule::Direction,
    status::Status,
};
use transaction::{Home, Transaction};

/// How many keep alive timeouts a host may take over a message. It may have a DH computation to do
/// for each of its queues at once.
const TIMEOUT_FACTOR: u64 = 4;
/// The longest that it may take, whatever its keep alive timeout.
const MAX_TIMEOUT: Duration = Duration::from_secs(120);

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

pub(in crate::queue) struct Authentication {
    queue: Membership,
    channel: Channel,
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
    /// Lets a queue run transactions. If one is `required`, nothing else gets through before it
    /// has succeeded.
    pub(in crate::queue) fn new(
        queue: &Membership,
        psk: Option<&Psk>,
        required: bool,
        waker: &Waker,
        now: Instant,
    ) -> Result<KBox<Self>> {
        let (endpoint, vouched_for) = (&queue.controller.endpoint, psk::is_generated(psk));
        if queue.qid == 0 {
            let mut state = queue.controller.lock();
            state.unproven = required;
            state.generated_psk = psk.filter(|_| vouched_for).cloned();
        }
        let mut this = Self {
            queue: queue.clone(),
            channel: match (queue.qid, psk) {
                (0, None) if endpoint.settings.address.tls => Channel::Upgradable,
                (0, _) if vouched_for => Channel::Generated,
                _ => Channel::Fixed,
            },
            trust: Trust::Proven,
            custody: Custody::Nobody,
            home: Home::new(waker.clone())?,
            waiting: List::default(),
            deadline: None,
            cutoff: None,
            overdue: false,
        };
        if required {
            this.trust = Trust::Unproven;
            this.allow_time(now);
            this.cutoff = Some(endpoint.port.limits.auth_timeout.after(now));
        }
        Ok(KBox::new(this, GFP_KERNEL)?)
    }

    fn allow_time(&mut self, now: Instant) {
        let timeout = match self.queue.controller.lock().kato {
            0 => MAX_TIMEOUT,
            kato => MAX_TIMEOUT.min(Duration::from_millis(
                TIMEOUT_FACTOR.saturating_mul(kato.into()),
            )),
        };
        self.deadline = Some(now.saturating_add(timeout));
    }

    #[inline]
    pub(in crate::queue) fn bars_commands(&self) -> bool {
        self.trust != Trust::Proven
    }

    pub(in crate::queue) fn next_run(&self) -> Next {
        let message = match (&self.custody, self.deadline) {
            (Custody::Worker, _) | (_, None) => Next::OnWake,
            (_, Some(deadline)) => Next::At(deadline),
        };
        message.earliest(self.cutoff.map_or(Next::OnWake, Next::At))
    }

    /// Runs Authentication Send or Receive.
    pub(super) fn run(&mut self, mut request: Request, now: Instant) -> Effect {
        let sends = request.sqe.direction() == Direction::ToController;
        // A host that was only slow must not lose its queue for what it sends too late.
        self.overdue &= !(sends && starts_transaction(request.data.chunk(0)));
        let Membership { controller, qid } = &self.queue;
        let transaction = match core::mem::replace(&mut self.custody, Custody::Worker) {
            Custody::Worker => {
                self.waiting.push_back(request);
                return Effect::None;
            }
            Custody::Queue(transaction) => Ok(transaction),
            Custody::Nobody if sends && !self.overdue => {
                Transaction::new(controller, *qid, self.channel)
                    .map_err(|_| Status::COMMAND_INTERRUPTED)
            }
            Custody::Nobody => Err(Status::COMMAND_SEQUENCE_ERROR),
        };
        match transaction {
            Ok(transaction) if sends => {
                Transaction::send(transaction, request, &self.home);
                Effect::None
            }
            Ok(mut transaction) => match transaction.receive(&mut request.data) {
                Ok(progress) => self.conclude(transaction, request, progress, now),
                Err(error) => {
                    self.custody = Custody::Queue(transaction);
                    Effect::Complete(request, Err(error))
                }
            },
            Err(status) => {
                self.custody = Custody::Nobody;
                Effect::Complete(request, Err(status.into()))
            }
        }
    }

    /// Takes the transaction back from its worker, with the commands that have waited for it, or
    /// notices that the host is overdue.
    #[inline(never)]
    pub(super) fn poll(&mut self, now: Instant) -> Option<(Effect, List<Slot>)> {
        let must_close = if self.cutoff.take_if(|due| now >= *due).is_some() {
            true
        } else if let Custody::Worker = self.custody {
            let (transaction, request, progress) = self.home.collect()?;
            let effect = self.conclude(transaction, request, progress, now);
            return Some((effect, self.waiting.drain()));
        } else if self.deadline.take_if(|due| now >= *due).is_some() {
            (self.custody, self.overdue) = (Custody::Nobody, true);
            self.bars_commands()
        } else {
            return None;
        };
        self.count_failure();
        host_warn!("{} did not finish authentication in time", self.queue);
        must_close.then(|| (Effect::Close, List::default()))
    }

    fn count_failure(&self) {
        let port = &self.queue.controller.endpoint.port;
        port.failed_authentications.add(1, Relaxed);
    }

    /// Decides on `request`, which has brought `transaction` to `progress`.
    fn conclude(
        &mut self,
        mut transaction: Owned<Transaction>,
        request: Request,
        progress: Progress,
        now: Instant,
    ) -> Effect {
        let was_lost = self.trust == Trust::Lost;
        if self.queue.qid != 0 && self.trust == Trust::Unproven {
            // The host counts this as traffic (TBKAS), and sends no Keep Alive meanwhile.
            self.queue.controller.note_unproven_traffic();
        }
        self.custody = Custody::Nobody;
        let (cause, effect) = match progress {
            Progress::Continues => {
                self.custody = Custody::Queue(transaction);
                // Nothing that follows a failure buys more time.
                if !was_lost {
                    self.allow_time(now);
                }
                return Effect::Complete(request, Ok(0));
            }
            Progress::Succeeded(_) => {
                if self.queue.qid == 0 {
                    transaction.commit();
                }
                (self.trust, self.deadline, self.cutoff) = (Trust::Proven, None, None);
                return Effect::Admit(request);
            }
            Progress::Failing(failure) => {
                self.custody = Custody::Queue(transaction);
                self.allow_time(now);
                (failure.describe(), Effect::Complete(request, Ok(0)))
            }
            Progress::Failed => (
                "it asked for a message out of turn",
                Effect::Dismiss(request),
            ),
            Progress::Abandoned => ("the host gave up", Effect::Dismiss(request)),
        };
        if !was_lost {
            self.count_failure();
            host_warn!("{} failed authentication: {cause}", self.queue);
        }
        self.trust = Trust::Lost;
        effect
    }
}

impl Drop for Authentication {
    fn drop(&mut self) {
        self.home.desert();
    }
}

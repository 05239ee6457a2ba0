// SPDX-License-Identifier: GPL-2.0

//! Authentication Send and Receive: one DH-HMAC-CHAP transaction.
//!
//! [`nvme_proto::auth`] has the protocol. What its result means for a queue is up to the queue.

use super::keys::Keys;
use crate::model::{controller::Controller, psk::Psk, request::Request};
use kernel::{
    prelude::*,
    sync::{
        atomic::{AtomicFlag, Relaxed},
        Arc,
    },
};
use kernel_ext::{
    mailbox::Mailbox,
    owned::{Item, List, Owned},
    page::PageBuffer,
    task::Waker,
    workqueue::Work,
};
use nvme_proto::{
    auth::{Channel, Progress, ReceiveError, Session},
    capsule::field,
    status::{Error, Status},
};

pub(super) struct Transaction {
    session: Session<Keys>,
    keys: Keys,
    /// The Authentication Send that it is away with.
    request: Option<Request>,
    /// Where the worker is to send it.
    home: Option<Arc<Home>>,
    progress: Progress,
}

/// Where a queue gets its transaction back. If the queue has lost interest, the transaction goes
/// with this, and its request returns to the queue as any dropped one does.
pub(super) struct Home {
    mailbox: Mailbox<Transaction>,
    deserted: AtomicFlag,
}

impl Home {
    pub(super) fn new(waker: Waker) -> Result<Arc<Self>> {
        let home = Self {
            mailbox: Mailbox::new(waker),
            deserted: AtomicFlag::new(false),
        };
        Ok(Arc::new(home, GFP_KERNEL)?)
    }

    /// Spares the workers a computation that nobody waits for.
    pub(super) fn desert(&self) {
        self.deserted.store(true, Relaxed);
    }

    /// Returns the transaction if it is back, with its request and what that has brought about.
    pub(super) fn collect(&self) -> Option<(Owned<Transaction>, Request, Progress)> {
        let mut transaction = List::pop_front(&mut self.mailbox.collect())?;
        let request = transaction.request.take()?;
        let progress = transaction.progress;
        Some((transaction, request, progress))
    }
}

impl Transaction {
    pub(super) fn new(
        controller: &Arc<Controller>,
        qid: u16,
        channel: Channel,
    ) -> Result<Owned<Self>> {
        Ok(Owned::new(Self {
            session: Session::default(),
            keys: Keys::new(controller, qid, channel),
            request: None,
            home: None,
            progress: Progress::Continues,
        })?)
    }

    /// Runs Authentication Send. It may take a DH computation, so it has workers of its own.
    pub(super) fn send(mut this: Owned<Self>, request: Request, home: &Arc<Home>) {
        let target = this.keys.controller.endpoint.target.clone();
        (this.request, this.home) = (Some(request), Some(home.clone()));
        target.auth_workers.run(this);
    }

    /// Runs Authentication Receive.
    pub(super) fn receive(&mut self, data: &mut PageBuffer) -> Result<Progress, Error> {
        data.zero();
        match self.session.receive(data.chunk_mut(0)) {
            Ok((_, progress)) => Ok(progress),
            Err(ReceiveError::NoRoom) => Err(Status::INVALID_FIELD.at(field::CDW11)),
            Err(ReceiveError::NoTransaction) => Err(Status::COMMAND_SEQUENCE_ERROR.into()),
        }
    }

    /// Makes the success of an admin queue's transaction count for its association.
    pub(super) fn commit(&mut self) {
        let Keys {
            controller,
            credentials,
            generated,
            ..
        } = &mut self.keys;
        let mut state = controller.lock();
        state.unproven = false;
        state.credentials = Some(credentials.without_old_key());
        let replaced: Option<Psk> = match generated.take() {
            Some(psk) => state.generated_psk.replace(psk),
            None => None,
        };
        if replaced.is_some() {
            state.replaced_psk.clone_from(&replaced);
        }
        drop(state);
        replaced.iter().for_each(Psk::invalidate);
    }
}

impl Item for Transaction {}

impl Work for Transaction {
    fn run(mut this: Owned<Self>) {
        // It must not hold its home while it is in there, or neither would ever be freed.
        let (
            Some(home),
            Self {
                session,
                keys,
                request: Some(request),
                progress,
                ..
            },
        ) = (this.home.take(), &mut *this)
        else {
            return;
        };
        // No valid message is longer than a page.
        *progress = if home.deserted.load(Relaxed) {
            Progress::Failed
        } else {
            session.send(keys, request.data.chunk(0))
        };
        home.mailbox.post(this);
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Changes of the reservations that wait for the agent.

use super::{deadline, Sharing};
use crate::{
    model::request::{self, Request, Slot},
    refusal::{refuse, Verdict},
};
use kernel::{
    prelude::*,
    sync::{Arc, SetOnce},
};
use kernel_ext::{owned::List, time::wait_until};
use nvme_proto::{
    cluster::replica::Change,
    reservation::HostId,
    status::{self, Status},
};

type Outcome = Result<(), status::Error>;

/// Who waits for a change.
enum Asker {
    Host(Request),
    Administrator(Arc<SetOnce<Outcome>>),
}

impl Asker {
    fn answer(self, outcome: Outcome) {
        match self {
            Self::Host(mut request) => {
                request.rewind();
                request::complete(request, outcome.map(|()| 0));
            }
            Self::Administrator(answer) => drop(answer.populate(outcome)),
        }
    }
}

struct Proposal {
    host: HostId,
    change: Change,
    asker: Asker,
}

#[derive(Default)]
pub(super) struct Proposals {
    /// The oldest first.
    waiting: KVVec<Proposal>,
    /// Nobody waits for this one, and a later one replaces it.
    pub(super) notice_mask: Option<u32>,
    /// That of the change which the agent has taken.
    current: Option<Asker>,
}

impl Proposals {
    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.notice_mask.is_none()
    }

    pub(super) fn take(&mut self) -> Option<(HostId, Change)> {
        if let Some(mask) = self.notice_mask.take() {
            return Some((HostId::default(), Change::NoticeMask(mask)));
        }
        let proposal = self.waiting.remove(0).ok()?;
        self.current = Some(proposal.asker);
        Some((proposal.host, proposal.change))
    }

    pub(super) fn finish(&mut self, outcome: Outcome) {
        if let Some(asker) = self.current.take() {
            asker.answer(outcome);
        }
    }

    /// Sends the hosts to another path. The change that was taken may still be made, but the agent
    /// has the token, so it comes before whatever its host asks for there.
    pub(super) fn fail_all(&mut self) {
        let waiting = core::mem::take(&mut self.waiting).into_iter();
        for asker in Iterator::chain(waiting.map(|p| p.asker), self.current.take()) {
            asker.answer(Err(Status::ANA_INACCESSIBLE.into()));
        }
    }

    pub(super) fn withdraw(&mut self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        let is_wanted = |p: &Proposal| matches!(&p.asker, Asker::Host(request) if wanted(request));
        let mut withdrawn = List::default();
        while let Some(index) = self.waiting.iter().position(is_wanted) {
            if let Ok(Asker::Host(request)) = self.waiting.remove(index).map(|p| p.asker) {
                withdrawn.push_back(request);
            }
        }
        withdrawn
    }
}

impl Sharing {
    /// Returns `asker` if there is no memory.
    fn push(&self, host: HostId, change: Change, asker: Asker) -> Option<Asker> {
        let mut state = self.state.lock();
        if state.proposals.waiting.reserve(1, GFP_KERNEL).is_err() {
            return Some(asker);
        }
        let proposal = Proposal {
            host,
            change,
            asker,
        };
        // Cannot fail: the room has been reserved.
        let _ = state.proposals.waiting.push_within_capacity(proposal);
        if !state.is_serving {
            state.proposals.fail_all();
        }
        self.agent.wake();
        None
    }

    /// Completes `request` once every server enforces `change`. Returns it if there is no memory.
    pub(crate) fn propose(
        &self,
        mut request: Request,
        host: HostId,
        change: Change,
    ) -> Option<Request> {
        request.park();
        match self.push(host, change, Asker::Host(request))? {
            Asker::Host(mut request) => {
                request.rewind();
                Some(request)
            }
            Asker::Administrator(_) => None,
        }
    }

    /// Passes the Reservation Notification Mask feature on to the other servers, without waiting.
    pub(crate) fn spread_notice_mask(&self, mask: u32) {
        self.state.lock().proposals.notice_mask = Some(mask);
        self.agent.wake();
    }

    /// Removes the registration of `host` on every server.
    pub(in crate::model) fn expel(&self, host: &HostId) -> Verdict {
        let answer = Arc::new(SetOnce::new(), GFP_KERNEL)?;
        let asker = Asker::Administrator(answer.clone());
        if self.push(*host, Change::Expel, asker).is_some() {
            return Err(ENOMEM.into());
        }
        let (deadline, answer) = (deadline(&self.target), || SetOnce::copy(&answer));
        wait_until(&self.changed, &mut self.state.lock(), deadline, |_| {
            answer().is_some()
        });
        match answer().map(|outcome| outcome.map_err(|error| error.status)) {
            Some(Ok(())) => Ok(()),
            Some(Err(Status::RESERVATION_CONFLICT)) => {
                refuse(ENOENT, "that host is not registered")
            }
            Some(Err(_)) => refuse(EIO, "the namespace is cut off from its cluster"),
            None => refuse(ETIMEDOUT, "the change is under way, and waits for a server"),
        }
    }
}

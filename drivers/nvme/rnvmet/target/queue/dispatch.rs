// SPDX-License-Identifier: GPL-2.0

//! The side of a queue that faces commands and backends.

use super::{recall::Key, Queue};
use crate::{
    command,
    target::{
        lease::{Denied, Lease},
        request::{Request, Slot, Stage},
        traffic::Counter,
    },
};
use kernel::sync::Arc;
use kernel_ext::{
    io::{Direction, Transfer, Wait},
    trace,
};
use nvme_proto::{
    capsule::Sqe,
    command::fabrics::fctype,
    gate::QueueState,
    status::{Error, Outcome, Status},
};

impl Queue {
    #[inline(always)]
    pub(super) fn run(&mut self, mut request: Request) {
        // The state may have changed since the command arrived.
        self.heed_bell();
        if !self.life.takes_commands() {
            return self.finish(request, Err(Status::ABORTED_SQ_DELETION.into()));
        }
        if let Some(status) = self.away.untrack(&mut request) {
            return self.fail(request, status.into());
        }
        if let Err(error) = self.gate.check(&request.sqe) {
            return self.fail(request, error);
        }
        if let Err(error) = request.command {
            return self.finish(request, Err(error));
        }
        if request.sqe.half().is_some() && request.partner.is_none() {
            match self.meet(request) {
                Some(pair) => request = pair,
                None => return,
            }
        }
        command::execute(self, request);
    }

    #[inline(always)]
    pub(super) fn take_back(&mut self, mut request: Request) {
        match request.stage {
            Stage::WouldBlock => return Self::hand_over(request),
            Stage::WantsCopy => {
                self.buffers.loans.settle(&mut request);
                return Self::hand_over(request);
            }
            Stage::InBackend(_) => {
                self.in_backend = self.in_backend.saturating_sub(1);
                request.leave_backend(self.now_ns);
            }
            Stage::Parked if self.is_open() => {
                request.stage = Stage::Received;
                return self.ready.push_back(request);
            }
            Stage::Received | Stage::Parked => {}
            // The transport dropped it before it had asked for the completion.
            Stage::Completed | Stage::Abandoned => {
                self.flow.complete();
                return self.recycle(request);
            }
            Stage::Answered | Stage::Pooled => return self.recycle(request),
        }
        let outcome = request.outcome;
        self.finish_inline(request, outcome);
    }

    fn hand_over(mut request: Request) {
        request.stage = Stage::InBackend(Wait::Yes);
        if let Some(lease) = request.lease.clone() {
            lease.volume.offload.push(request);
        }
    }

    /// Completes a command from the queue's own job.
    #[inline(never)]
    pub(crate) fn finish(&mut self, request: Request, outcome: Outcome) {
        self.finish_inline(request, outcome);
    }

    /// [`Self::finish`], for the one caller that every read and write passes.
    #[inline(always)]
    fn finish_inline(&mut self, mut request: Request, outcome: Outcome) {
        self.away.untrack(&mut request);
        request.claim = None;
        if request.sqe.half().is_none() {
            return self.respond(request, outcome);
        }
        let (key, partner) = (Key::of(&request), request.partner.take());
        self.respond(request, outcome);
        self.finish_other_half(key, partner);
    }

    #[inline(always)]
    fn respond(&mut self, mut request: Request, outcome: Outcome) {
        let (cntlid, qid) = self.identifiers();
        let status = outcome.map_or_else(|error| error.status.code(), |_| 0);
        trace::completion(cntlid, qid, request.sqe.cid.get(), status);
        request.outcome = outcome;
        if !self.life.responds() {
            return self.abandon(request);
        }
        if let Err(error) = outcome {
            request.outcome = Err(self.log_error(&request.sqe, error));
        }
        request.stage = Stage::Completed;
        self.responses.push_back(request);
    }

    /// Ends a command without a completion.
    pub(super) fn abandon(&mut self, mut request: Request) {
        if self.is_open() {
            request.stage = Stage::Abandoned;
            self.responses.push_back(request);
        } else {
            self.recycle(request);
        }
    }

    #[cold]
    fn log_error(&self, sqe: &Sqe, mut error: Error) -> Error {
        // A Connect that fails leaves no entry (NVMe-oF §3.3).
        let is_connect = sqe.fctype() == Some(fctype::CONNECT);
        // Nor may a stranger write to the log.
        let logged = !is_connect && self.gate != QueueState::Unauthenticated;
        if let Some(connection) = self.connection().filter(|_| logged) {
            let errors = &mut connection.controller.lock().errors;
            if errors.record(connection.qid, connection.kind(), sqe, &error) {
                error.status = error.status.with_more();
            }
        }
        error
    }

    /// Returns the queue's lease on a namespace.
    #[inline(always)]
    pub(crate) fn lease(&mut self, nsid: u32) -> Result<Arc<Lease>, Denied> {
        let connection = self
            .connection
            .as_ref()
            .ok_or(Denied::Error(Slot::UNDECIDED))?;
        self.leases.get(nsid, &connection.controller).cloned()
    }

    /// Fails a command, or keeps it until there is memory.
    pub(crate) fn deny(&mut self, request: Request, denied: Denied) {
        match denied {
            Denied::Error(error) => self.finish(request, Err(error)),
            Denied::Later => self.postponed.push_back(request),
        }
    }

    /// Starts a read or write of the request's buffer, without sleeping.
    #[inline(always)]
    pub(crate) fn start(
        &mut self,
        mut request: Request,
        lease: Arc<Lease>,
        mut transfer: Transfer,
    ) {
        if transfer.direction != Direction::Read {
            self.buffers.loans.adapt(&mut request, lease.volume.scatter);
        }
        transfer.isolated = transfer.offset != self.stream_end;
        self.stream_end = transfer.offset.wrapping_add(request.data_len.into());
        let start = lease.volume.backend.starter();
        self.enter_backend(&mut request, lease);
        start(request, transfer, Wait::No);
    }

    /// Has [`command::run_blocking`] called on the namespace's own workers.
    pub(crate) fn offload(&mut self, mut request: Request, lease: Arc<Lease>) {
        self.enter_backend(&mut request, lease);
        Self::hand_over(request);
    }

    #[inline(always)]
    fn enter_backend(&mut self, request: &mut Slot, lease: Arc<Lease>) {
        self.in_backend = self.in_backend.saturating_add(1);
        lease.account.add(Counter::Started, 1);
        request.stage = Stage::InBackend(Wait::No);
        request.started = self.now_ns;
        request.lease = Some(lease);
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The side of a queue that faces commands and backends.

use super::{cancel::Key, Queue};
use crate::{
    command,
    model::{
        namespace_ref::{Denied, NamespaceRef},
        offload::{self, Batch},
        operation::Operation,
        request::{self, Request, Slot, Stage},
        traffic::Counter,
    },
};
use kernel::sync::Arc;
use kernel_ext::{
    io::{Direction, Transfer, Wait},
    nvme::trace,
    owned::List,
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
        self.check_notifier();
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
    pub(super) fn take_back(&mut self, mut request: Request, batch: &mut Batch) {
        match request.stage() {
            Stage::WouldBlock => return self.defer(request, batch),
            Stage::WantsCopy => {
                self.buffers.loans.settle(&mut request);
                return self.defer(request, batch);
            }
            Stage::InBackend(wait) => {
                self.in_backend = self.in_backend.saturating_sub(1);
                if wait == Wait::Yes {
                    request.begun = false;
                    if let Operation::ShutdownFlush = request.operation {
                        return self.end_shutdown_flush(request);
                    }
                }
                request.leave_backend(self.now);
            }
            Stage::Parked if self.life.takes_commands() => {
                request.rewind();
                return self.ready.push_back(request);
            }
            Stage::Parked => request.outcome = Err(Status::ABORTED_SQ_DELETION.into()),
            Stage::Received => {}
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

    /// Has a worker go on with a command that holds a namespace reference.
    #[inline(never)]
    pub(super) fn defer(&mut self, mut request: Request, batch: &mut Batch) {
        request.allow_sleep();
        let Some(namespace) = request.namespace.clone() else {
            return;
        };
        if namespace.is_stopped() || (namespace.is_released() && !request.begun) {
            if let Some(request) = self.readmit(request) {
                self.ready.push_back(request);
            }
        } else {
            offload::push(&namespace, request, batch);
        }
    }

    /// Has commands that were taken back from the workers run again, under the rules of now.
    pub(super) fn readmit_all(&mut self, withdrawn: List<Slot>) {
        let mut readmitted = List::default();
        for request in withdrawn.filter_map(|request| self.readmit(request)) {
            readmitted.push_back(request);
        }
        self.ready.prepend(readmitted);
    }

    /// Returns `request` as it was before it had a namespace reference, or fails it if the queue
    /// has stopped.
    fn readmit(&mut self, mut request: Request) -> Option<Request> {
        if self.notifier.is_stopped() {
            request::complete(request, Err(Status::ABORTED_SQ_DELETION.into()));
            return None;
        }
        self.in_backend = self.in_backend.saturating_sub(1);
        request.rewind();
        Some(request)
    }

    /// Gives up all namespace references, and with them the places of commands that wait for a
    /// worker.
    #[cold]
    pub(super) fn release_namespaces(&mut self) {
        let withdrawn = self.namespaces.release_all();
        self.readmit_all(withdrawn);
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
        request.conclude();
        self.responses.push_back(request);
    }

    /// Ends a command without a completion.
    pub(super) fn abandon(&mut self, mut request: Request) {
        if self.is_open() {
            request.abandon();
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

    /// Returns the queue's namespace reference on a namespace.
    #[inline(always)]
    pub(crate) fn namespace(&mut self, nsid: u32) -> Result<Arc<NamespaceRef>, Denied> {
        let connection = self
            .connection
            .as_ref()
            .ok_or(Denied::Error(Slot::UNDECIDED))?;
        self.namespaces
            .get(nsid, &connection.controller, &self.notifier)
            .cloned()
    }

    /// Fails a command, or keeps it until there is memory.
    pub(crate) fn deny(&mut self, mut request: Request, denied: Denied) {
        match denied {
            Denied::Error(error) => {
                if request.due.is_some_and(|due| due > self.now) {
                    self.refund(&mut request);
                }
                self.finish(request, Err(error));
            }
            Denied::Later => self.postponed.push_back(request),
        }
    }

    /// Keeps a write until the host's write barrier has come down.
    pub(crate) fn hold_back(&mut self, mut request: Request) {
        // Other hosts would wait for its blocks.
        request.claim = None;
        self.held_back.push_back(request);
    }

    /// Starts a read or write of the request's buffer, without sleeping.
    #[inline(always)]
    pub(crate) fn start(
        &mut self,
        mut request: Request,
        namespace: Arc<NamespaceRef>,
        mut transfer: Transfer,
    ) {
        if transfer.direction != Direction::Read {
            namespace.note_write();
            self.buffers.loans.adapt(&mut request, namespace.scatter);
        }
        transfer.isolated = transfer.offset != self.stream_end;
        self.stream_end = transfer.offset.wrapping_add(request.data_len.into());
        let start = namespace.backend.starter();
        self.enter_backend(&mut request, namespace, Operation::Transfer(transfer));
        start(request, transfer, Wait::No);
    }

    /// Has [`command::run_blocking`] carry out `operation` on the namespace's own workers.
    pub(crate) fn offload(
        &mut self,
        mut request: Request,
        namespace: Arc<NamespaceRef>,
        operation: Operation,
    ) {
        self.enter_backend(&mut request, namespace, operation);
        self.defer(request, &mut Batch::default());
    }

    #[inline(always)]
    fn enter_backend(
        &mut self,
        request: &mut Slot,
        namespace: Arc<NamespaceRef>,
        operation: Operation,
    ) {
        self.in_backend = self.in_backend.saturating_add(1);
        namespace.account.add(Counter::Started, 1);
        request.enter_backend(namespace, operation, self.now);
    }
}

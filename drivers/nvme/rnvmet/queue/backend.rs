// SPDX-License-Identifier: GPL-2.0

//! Handing commands to backends and their workers, and taking them back.

use super::Queue;
use crate::model::{
    namespace_ref::NamespaceRef,
    offload::{self, Batch},
    operation::Operation,
    request::{self, Request, Slot, Stage},
    traffic::Counter,
};
use kernel::sync::Arc;
use kernel_ext::{
    io::{Direction, Transfer, Wait},
    owned::List,
};
use nvme_proto::status::Status;

impl Queue {
    /// Starts a read or write of the request's buffer, without sleeping.
    #[inline(always)]
    pub(super) fn start(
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
        if self.polling.is_some() && namespace.backend.can_be_polled() && !namespace.has_deferred()
        {
            self.enter_backend(&mut request, namespace, Operation::Transfer(transfer));
            return self.start_polled(request, transfer);
        }
        let start = namespace.backend.starter();
        self.enter_backend(&mut request, namespace, Operation::Transfer(transfer));
        start(request, transfer, Wait::No);
    }

    /// Has a worker carry out `operation`.
    pub(super) fn offload(
        &mut self,
        mut request: Request,
        namespace: Arc<NamespaceRef>,
        operation: Operation,
    ) {
        // A Write with protection information is taken apart in its own buffer.
        if !request.loan.is_empty() {
            self.buffers.loans.adapt(&mut request, None);
        }
        self.enter_backend(&mut request, namespace, operation);
        self.defer(request, &mut Batch::default());
    }

    #[inline]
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

    /// Goes on with a request that somebody has dropped.
    #[inline]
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
            Stage::Parked if self.state.gate().is_some() => {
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
}

// SPDX-License-Identifier: GPL-2.0

//! Failing a command that has not reached the backend, wherever it waits.

use super::Queue;
use crate::model::{
    active_namespace::ActiveNamespace,
    operation::Operation,
    request::{self, Request, Slot},
};
use kernel::prelude::*;
use kernel_ext::{cache::LineVec, owned::List};
use nvme_proto::{capsule::Half, status::Status};

/// What commands are told apart by.
#[derive(Clone, Copy)]
pub(super) struct Key {
    pub(super) serial: u32,
    pub(super) cid: u16,
    pub(super) half: Option<Half>,
}

impl Key {
    pub(super) fn of(request: &Slot) -> Self {
        Self {
            serial: request.serial,
            cid: request.sqe.cid.get(),
            half: request.sqe.half(),
        }
    }
}

/// The commands that the transport may be holding for their data.
#[derive(Default)]
pub(super) struct Away {
    records: LineVec<Record>,
    news: bool,
    /// Whether a command has ever gone without its record.
    incomplete: bool,
}

struct Record {
    key: Key,
    /// The status that it is to fail with, if it has been cancelled.
    verdict: Option<Status>,
    charge: usize,
}

impl Away {
    /// Returns whether there was memory for the record.
    pub(super) fn track(&mut self, request: &mut Slot) -> bool {
        // A half is tracked before it has its buffer.
        let record = Record {
            verdict: self.untrack(request),
            key: Key::of(request),
            charge: request.charge,
        };
        request.tracked = self.records.push(record, GFP_KERNEL | __GFP_NOWARN).is_ok();
        self.incomplete |= !request.tracked;
        request.tracked
    }

    /// Returns what their buffers take at most.
    pub(super) fn charge(&self) -> usize {
        let unknown = if self.incomplete { usize::MAX } else { 0 };
        self.records
            .iter()
            .fold(unknown, |sum, record| record.charge.saturating_add(sum))
    }

    /// Returns the status, if the request was cancelled while it was away.
    #[inline]
    pub(super) fn untrack(&mut self, request: &mut Slot) -> Option<Status> {
        if !core::mem::take(&mut request.tracked) {
            return None;
        }
        let index = self
            .records
            .iter()
            .position(|record| record.key.serial == request.serial)?;
        self.records.remove(index).ok()?.verdict
    }
}

impl Queue {
    /// Tells whether a command that the transport holds was cancelled since the last call.
    ///
    /// A transport whose host may take its time over the data then passes each command that
    /// [is cancelled](Self::is_cancelled) to [`Self::execute`] as it is. Others need not ask.
    #[inline]
    pub(crate) fn take_cancellations(&mut self) -> bool {
        core::mem::take(&mut self.away.news)
    }

    pub(crate) fn is_cancelled(&self, request: &Slot) -> bool {
        let mut records = self.away.records.iter();
        records.any(|record| record.key.serial == request.serial && record.verdict.is_some())
    }

    /// Returns the lists in which commands wait inside the queue.
    pub(super) fn waiting(&mut self) -> [&mut List<Slot>; 7] {
        [
            self.buffers.starved(),
            &mut self.fetches,
            &mut self.dependents,
            &mut self.throttle.delayed,
            &mut self.held_back,
            &mut self.postponed,
            &mut self.ready,
        ]
    }

    /// Fails the command that is `wanted` with `status`. Returns whether there was one that is now
    /// sure to have no effect.
    pub(super) fn cancel(&mut self, wanted: impl Fn(Key) -> bool, status: Status) -> bool {
        let is_it = |request: &Slot| wanted(Key::of(request));
        let waiting = self
            .waiting()
            .into_iter()
            .find_map(|list| list.remove(is_it));
        if let Some(mut request) = waiting {
            self.refund(&mut request);
            self.fail(request, status.into());
            return true;
        }
        if let Some(record) = self
            .away
            .records
            .iter_mut()
            .find(|record| wanted(record.key))
        {
            record.verdict.get_or_insert(status);
            self.away.news = true;
            return true;
        }
        if let Some(request) = self.withdraw_parked(is_it).pop_front() {
            self.fail(request, status.into());
            return true;
        }
        // A host may have given two commands one identifier.
        let mut found = false;
        for namespace in self.namespaces.iter() {
            for request in namespace.withdraw(|request| !request.begun && is_it(request)) {
                if let Operation::Transfer(_) = request.operation {
                    namespace.end_deferral();
                }
                request::complete(request, Err(status.into()));
                found = true;
            }
        }
        found
    }

    /// Takes back what `withdraw` finds of the queue's commands in each of the namespaces.
    fn search_namespaces(
        &self,
        withdraw: impl Fn(&ActiveNamespace, &dyn Fn(&Slot) -> bool) -> List<Slot>,
    ) -> List<Slot> {
        let mut found = List::default();
        if let Some(membership) = self.membership() {
            let ours = |request: &Slot| request.belongs_to(&self.mailbox);
            for namespace in membership.controller.subsystem.lock().namespaces.enabled() {
                found.append(withdraw(namespace, &ours));
            }
        }
        found
    }

    /// Takes back the `wanted` commands that wait for other queues' commands.
    fn withdraw_parked(&self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        self.search_namespaces(|namespace, ours| {
            namespace.withdraw_parked(|r| ours(r) && wanted(r))
        })
    }

    /// Brings back what waits outside a queue that has stopped, or for a time, so that it fails
    /// now.
    pub(super) fn cancel_waiting(&mut self) {
        self.release_namespaces();
        self.refund_delayed();
        if !self.buffers.all_returned() {
            self.ready.append(self.withdraw_parked(|_| true));
        }
        // What a worker has begun stays in its pool when its namespace reference is replaced.
        if self.in_backend != 0 {
            let begun = self.search_namespaces(|namespace, ours| namespace.offload.withdraw(ours));
            self.readmit_all(begun);
        }
    }

    /// Carries out an Abort, from the admin queue, of one of this queue's commands.
    pub(super) fn serve_abort(&mut self, abort: Request, cid: u16) {
        let status = Status::ABORT_REQUESTED;
        let aborted = self.abort_event_request(cid) || self.cancel(|key| key.cid == cid, status);
        request::complete(abort, Ok((!aborted).into()));
    }
}

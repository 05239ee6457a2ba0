// SPDX-License-Identifier: GPL-2.0

//! The end of a command: its trace, its entry in the error log, and its response.

use super::{cancel::Key, Membership, Queue};
use crate::model::request::Request;
use kernel_ext::nvme::trace;
use nvme_proto::{
    capsule::Sqe,
    command::fabrics::fctype,
    status::{Error, Outcome},
};

impl Queue {
    /// Completes a command from the queue's own job.
    #[inline(never)]
    pub(crate) fn finish(&mut self, request: Request, outcome: Outcome) {
        self.finish_inline(request, outcome);
    }

    /// [`Self::finish`], for the one caller that every read and write passes.
    #[inline(always)]
    pub(super) fn finish_inline(&mut self, mut request: Request, outcome: Outcome) {
        self.away.untrack(&mut request);
        (request.claim, request.permit) = (None, None);
        if request.footprint.is_some() {
            self.leave_zone(&mut request);
        }
        if request.sqe.half().is_none() {
            return self.respond(request, outcome);
        }
        let (key, partner) = (Key::of(&request), request.partner.take());
        self.respond(request, outcome);
        self.finish_other_half(key, partner);
    }

    #[inline(always)]
    fn respond(&mut self, mut request: Request, outcome: Outcome) {
        self.set_outcome(&mut request, outcome);
        if !self.state.responds() {
            return self.abandon(request);
        }
        if let Err(error) = outcome {
            request.outcome = Err(self.log_error(&request.sqe, error));
        }
        request.conclude();
        self.responses.push_back(request);
    }

    /// Completes a Disconnect, on a queue that completes nothing else any more.
    pub(super) fn respond_last(&mut self, mut request: Request) {
        self.set_outcome(&mut request, Ok(0));
        request.conclude();
        self.responses.push_back(request);
    }

    #[inline(always)]
    fn set_outcome(&self, request: &mut Request, outcome: Outcome) {
        let (cntlid, qid) = self.identifiers();
        let status = outcome.map_or_else(|error| error.status.code(), |_| 0);
        trace::completion(cntlid, qid, request.sqe.cid.get(), status);
        request.outcome = outcome;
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
        let logged = !is_connect && !self.state.is_unauthenticated();
        // The log that the host of a drive reads is the drive's.
        let has_log = |membership: &&Membership| membership.controller.drive.is_none();
        if let Some(membership) = self.membership().filter(|_| logged).filter(has_log) {
            let errors = &mut membership.controller.lock().errors;
            if errors.record(membership.qid, membership.kind(), sqe, &error) {
                error.status = error.status.with_more();
            }
        }
        error
    }
}

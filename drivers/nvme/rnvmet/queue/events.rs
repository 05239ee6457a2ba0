// SPDX-License-Identifier: GPL-2.0

//! The Asynchronous Event Requests of an admin queue.

use super::{state::State, Queue};
use crate::model::{
    controller::Controller,
    request::{Request, Slot},
};
use kernel_ext::owned::List;
use nvme_proto::{limits::MAX_EVENT_REQUESTS, status::Status};

#[derive(Default)]
pub(super) struct EventRequests {
    requests: List<Slot>,
    count: u8,
}

impl EventRequests {
    fn hold(&mut self, request: Request) -> Result<(), Request> {
        if self.count >= MAX_EVENT_REQUESTS {
            return Err(request);
        }
        self.count = self.count.saturating_add(1);
        self.requests.push_back(request);
        Ok(())
    }

    fn take(&mut self, cid: u16) -> Option<Request> {
        let request = self.requests.remove(|r| r.sqe.cid.get() == cid)?;
        self.count = self.count.saturating_sub(1);
        Some(request)
    }

    pub(super) fn take_all(&mut self) -> List<Slot> {
        self.count = 0;
        self.requests.drain()
    }

    /// Returns a request with the result that reports an event.
    fn next_event(&mut self, controller: &Controller) -> Option<(Request, u32)> {
        self.requests.front()?;
        let event = controller.lock().events.take()?;
        self.count = self.count.saturating_sub(1);
        Some((self.requests.pop_front()?, event.result()))
    }
}

impl Queue {
    /// Keeps an Asynchronous Event Request until there is an event.
    pub(super) fn await_event(&mut self, request: Request) {
        let held = match &mut self.state {
            State::Admin(admin) => admin.events.hold(request),
            _ => Err(request),
        };
        if let Err(request) = held {
            self.finish(request, Err(Status::ASYNC_EVENT_LIMIT_EXCEEDED.into()));
        }
    }

    /// Aborts the Asynchronous Event Request `cid`, and returns whether there was one.
    pub(super) fn abort_event_request(&mut self, cid: u16) -> bool {
        let State::Admin(admin) = &mut self.state else {
            return false;
        };
        let request = admin.events.take(cid);
        request
            .map(|r| self.finish(r, Err(Status::ABORT_REQUESTED.into())))
            .is_some()
    }

    pub(super) fn report_events(&mut self, controller: &Controller) {
        while let State::Admin(admin) = &mut self.state {
            match admin.events.next_event(controller) {
                Some((request, result)) => self.finish(request, Ok(result.into())),
                None => break,
            }
        }
    }
}

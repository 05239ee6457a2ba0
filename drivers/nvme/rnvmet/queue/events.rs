// SPDX-License-Identifier: GPL-2.0

//! The Asynchronous Event Requests of an admin queue.

use crate::model::{
    controller::{Controller, MAX_EVENT_REQUESTS},
    request::{Request, Slot},
};
use kernel_ext::owned::List;

#[derive(Default)]
pub(super) struct EventRequests {
    requests: List<Slot>,
    count: u8,
}

impl EventRequests {
    pub(super) fn hold(&mut self, request: Request) -> Result<(), Request> {
        if self.count >= MAX_EVENT_REQUESTS {
            return Err(request);
        }
        self.count = self.count.saturating_add(1);
        self.requests.push_back(request);
        Ok(())
    }

    pub(super) fn take(&mut self, cid: u16) -> Option<Request> {
        let request = self.requests.remove(|r| r.sqe.cid.get() == cid)?;
        self.count = self.count.saturating_sub(1);
        Some(request)
    }

    pub(super) fn take_all(&mut self) -> List<Slot> {
        self.count = 0;
        self.requests.drain()
    }

    /// Returns a request with the result that reports an event.
    pub(super) fn next_event(&mut self, controller: &Controller) -> Option<(Request, u32)> {
        self.requests.front()?;
        let event = controller.lock().events.take()?;
        self.count = self.count.saturating_sub(1);
        Some((self.requests.pop_front()?, event.result()))
    }
}

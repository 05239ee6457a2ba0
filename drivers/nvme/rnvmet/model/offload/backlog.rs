// SPDX-License-Identifier: GPL-2.0

//! The commands that wait for a worker: in order within each flow, with the flows taking turns.

use crate::model::request::{Request, Slot};
use kernel_ext::owned::List;

/// The first command of each flow, which carries the others, so that nothing is allocated.
#[derive(Default)]
pub(super) struct Backlog(List<Slot>);

impl Backlog {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn push(&mut self, request: Request) {
        match self.0.find_mut(|first| first.flow == request.flow) {
            Some(first) => first.followers.push_back(request),
            None => self.0.push_back(request),
        }
    }

    /// Takes back a command that has had a turn. It stays the first of its flow, which goes last.
    pub(super) fn put_back(&mut self, mut request: Request) {
        if let Some(mut first) = self.0.remove(|first| first.flow == request.flow) {
            request.followers = first.followers.drain();
            request.followers.push_front(first);
        }
        self.0.push_back(request);
    }

    pub(super) fn pop(&mut self) -> Option<Request> {
        let mut request = self.0.pop_front()?;
        self.push_flow(request.followers.drain());
        Some(request)
    }

    pub(super) fn has_other_flow(&self, flow: usize) -> bool {
        self.0.iter().any(|first| first.flow != flow)
    }

    /// Removes the commands that are `wanted`.
    pub(super) fn extract(&mut self, wanted: impl Fn(&Slot) -> bool) -> List<Slot> {
        let mut found = List::default();
        for mut first in self.0.drain() {
            let mut flow = first.followers.drain();
            flow.push_front(first);
            found.append(flow.extract(&wanted));
            self.push_flow(flow);
        }
        found
    }

    fn push_flow(&mut self, mut flow: List<Slot>) {
        if let Some(mut first) = flow.pop_front() {
            first.followers = flow;
            self.0.push_back(first);
        }
    }
}

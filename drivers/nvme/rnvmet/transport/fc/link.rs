// SPDX-License-Identifier: GPL-2.0

//! Between the exchanges of an open connection and its queue.

use super::association::Shared;
use crate::target::{
    queue::{Queue, Untaken, MEMORY_RETRY},
    request::Request,
};
use core::mem;
use kernel::prelude::*;
use kernel_ext::{
    cache::LineVec,
    fc::{Event, Exchanges, Fault, Tag, TargetPort, COMMAND_LEN},
    page::PageBuffer,
    task::{Next, Waker},
    time,
};
use nvme_proto::{
    fc::{Binding, CommandUnit, ErspResult, Owed, Pairing, Ready, Responder},
    status::Status,
};

/// How many events are taken from the adapter before other work has its turn.
const BUDGET: usize = 256;

/// Why a connection is over.
pub(super) enum End {
    /// Its queue or its association has ended.
    Closed,
    Fault(Fault),
    IllegalConnect,
}

/// What is known of the exchange with some tag.
struct Exchange {
    unit: [u8; COMMAND_LEN],
    owed: Owed,
    /// Here while the adapter has its buffer.
    request: Option<Request>,
}

/// A command whose turn it is to go to the queue.
#[derive(Clone, Copy)]
struct Arrival {
    tag: Tag,
    /// It is a half of a fused operation that has no other half.
    orphan: bool,
}

pub(super) struct Link {
    exchanges: Exchanges,
    by_tag: LineVec<Exchange>,
    /// It has room for every tag.
    arrivals: LineVec<Arrival>,
    pairing: Pairing<Tag>,
    responder: Responder,
    binding: Binding,
    has_buffers: bool,
}

impl Link {
    pub(super) fn new(adapter: &TargetPort, binding: Binding, waker: Waker) -> Result<KBox<Self>> {
        // One more than the queue holds, so that it is the queue that finds an overrun.
        let depth = binding.queue.sqsize.saturating_add(1);
        let mut by_tag = LineVec::with_capacity(depth.into(), GFP_KERNEL)?;
        for _ in 0..depth {
            let exchange = Exchange {
                unit: [0; COMMAND_LEN],
                owed: Owed::default(),
                request: None,
            };
            by_tag.push(exchange, GFP_KERNEL)?;
        }
        let spread = binding.queue.qid.saturating_sub(1);
        let link = Self {
            by_tag,
            arrivals: LineVec::with_capacity(depth.into(), GFP_KERNEL)?,
            pairing: Pairing::default(),
            responder: Responder::new(binding.queue),
            binding,
            has_buffers: false,
            exchanges: Exchanges::new(adapter, depth, spread, waker)?,
        };
        Ok(KBox::new(link, GFP_KERNEL)?)
    }

    pub(super) fn id(&self) -> u64 {
        self.exchanges.id()
    }

    /// Aborts the exchanges and drops their requests.
    pub(super) fn close(this: KBox<Self>) -> Exchanges {
        let mut exchanges = KBox::into_inner(this).exchanges;
        exchanges.close();
        exchanges
    }

    #[inline]
    pub(super) fn run(&mut self, queue: &mut Queue, shared: &Shared) -> Result<Next, End> {
        let receiving = self.take_events(queue)?;
        self.check_adapter()?;
        let pairing = self.give_up_on_orphans();
        let admitting = self.admit_arrivals(queue)?;
        queue.poll();
        if !queue.is_open() {
            return Err(End::Closed);
        }
        // Before the host hears of the controller, since its next link service may depend on it.
        if let (None, Some(connection)) = (shared.controller.as_ref(), queue.connection()) {
            shared.controller.populate(connection.controller.clone());
        }
        self.start_transfers(queue)?;
        self.check_adapter()?;
        // The queue gives its pages back when it is idle.
        let has_buffers = !queue.pages().is_empty();
        if mem::replace(&mut self.has_buffers, has_buffers) && !has_buffers {
            self.exchanges.shrink();
        }
        Ok(receiving
            .earliest(pairing)
            .earliest(admitting)
            .earliest(queue.next_run()))
    }

    #[inline]
    fn check_adapter(&self) -> Result<(), End> {
        self.exchanges
            .fault()
            .map_or(Ok(()), |fault| Err(End::Fault(fault)))
    }

    #[inline]
    fn exchange(&mut self, tag: Tag) -> Result<&mut Exchange, End> {
        self.by_tag.get_mut(usize::from(tag)).ok_or(End::Closed)
    }

    #[inline]
    fn take_events(&mut self, queue: &mut Queue) -> Result<Next, End> {
        for _ in 0..BUDGET {
            match self.exchanges.next_event() {
                None => return Ok(Next::OnWake),
                Some(Event::Command(tag, unit)) => self.command_arrived(tag, &unit)?,
                Some(Event::Received(tag, data)) => self.data_arrived(queue, tag, data)?,
                Some(Event::ResponseDue(tag)) => self.respond(queue, tag)?,
                Some(Event::Finished(tag, data)) => {
                    if let Some(mut request) = self.exchange(tag)?.request.take() {
                        if !data.is_empty() {
                            request.data = data;
                        }
                        queue.recycle(request);
                    }
                }
            }
        }
        Ok(Next::Soon)
    }

    #[inline]
    fn command_arrived(&mut self, tag: Tag, bytes: &[u8; COMMAND_LEN]) -> Result<(), End> {
        let unit = CommandUnit::decode(bytes).ok_or(End::Closed)?;
        let owed = self.responder.arrive(unit);
        let exchange = self.exchange(tag)?;
        (exchange.unit, exchange.owed) = (*bytes, owed);
        match self.pairing.arrive(tag, unit.csn(), unit.half(), time::now) {
            Some(Ready::Single(tag)) => self.line_up(tag, false),
            Some(Ready::Orphan(tag)) => self.line_up(tag, true),
            Some(Ready::Pair(first, second)) => {
                self.line_up(first, false);
                self.line_up(second, false);
            }
            None => {}
        }
        Ok(())
    }

    #[inline]
    fn line_up(&mut self, tag: Tag, orphan: bool) {
        // Cannot fail: no tag is in the list twice.
        let _ = self.arrivals.push_within_capacity(Arrival { tag, orphan });
    }

    #[inline]
    fn give_up_on_orphans(&mut self) -> Next {
        while let Some(deadline) = self.pairing.deadline() {
            match self.pairing.next_orphan(time::now()) {
                Some(tag) => self.line_up(tag, true),
                None => return Next::At(deadline),
            }
        }
        Next::OnWake
    }

    #[inline]
    fn admit_arrivals(&mut self, queue: &mut Queue) -> Result<Next, End> {
        let mut admitted = 0;
        while let Some(&arrival) = self.arrivals.get(admitted) {
            if !self.admit(queue, arrival)? {
                break;
            }
            admitted = admitted.saturating_add(1);
        }
        let left = self.arrivals.len().saturating_sub(admitted);
        if left == 0 {
            self.arrivals.clear();
            return Ok(Next::OnWake);
        }
        self.arrivals.reverse();
        self.arrivals.truncate(left);
        self.arrivals.reverse();
        Ok(Next::At(time::now().saturating_add(MEMORY_RETRY)))
    }

    /// Returns `false` if the queue has no memory for the command yet.
    #[inline]
    fn admit(&mut self, queue: &mut Queue, arrival: Arrival) -> Result<bool, End> {
        let exchange = self
            .by_tag
            .get_mut(usize::from(arrival.tag))
            .ok_or(End::Closed)?;
        let unit = CommandUnit::decode(&exchange.unit).ok_or(End::Closed)?;
        let mut request = match queue.arrive(&unit.sqe) {
            Ok(request) => request,
            Err(Untaken::Later) => return Ok(false),
            Err(Untaken::Never) => return Err(End::Closed),
        };
        request.tag = arrival.tag;
        if !unit.has_valid_fields(self.binding.queue.qid) {
            exchange.owed.result = ErspResult::InvalidField;
            queue.finish(request, Err(Status::INVALID_FIELD.into()));
        } else if !self.binding.allows_command(&unit.sqe) {
            refuse_connect(queue, exchange, request);
        } else if arrival.orphan {
            queue.finish(request, Err(Status::MISSING_FUSED_COMMAND.into()));
        } else {
            match unit.data_len() {
                Ok(len) => queue.submit(request, len),
                Err(error) => queue.fail(request, error),
            }
        }
        Ok(true)
    }

    #[inline]
    fn data_arrived(&mut self, queue: &mut Queue, tag: Tag, data: PageBuffer) -> Result<(), End> {
        let exchange = self.by_tag.get_mut(usize::from(tag)).ok_or(End::Closed)?;
        let mut request = exchange.request.take().ok_or(End::Closed)?;
        request.data = data;
        exchange.owed.transferred = request.data_len;
        if self
            .binding
            .allows_data(&request.sqe, request.data.chunk(0))
        {
            queue.execute(request);
        } else {
            refuse_connect(queue, exchange, request);
        }
        Ok(())
    }

    #[inline]
    fn start_transfers(&mut self, queue: &mut Queue) -> Result<(), End> {
        while let Some(mut request) = queue.next_fetch() {
            let (tag, data) = (request.tag, mem::take(&mut request.data));
            self.exchange(tag)?.request = Some(request);
            self.exchanges.receive(tag, data);
        }
        while let Some(mut request) = queue.next_response() {
            let tag = request.tag;
            let data = request
                .has_data_for_host()
                .then(|| mem::take(&mut request.data));
            let exchange = self.exchange(tag)?;
            if data.is_some() {
                exchange.owed.transferred = request.data_len;
            }
            exchange.request = Some(request);
            if data.is_none_or(|data| self.exchanges.send(tag, data)) {
                self.respond(queue, tag)?;
            }
        }
        Ok(())
    }

    #[inline]
    fn respond(&mut self, queue: &mut Queue, tag: Tag) -> Result<(), End> {
        let exchange = self.exchange(tag)?;
        let (owed, request) = (exchange.owed, exchange.request.as_mut());
        // A command goes without a completion only when its association is soon to end, and its
        // exchange is aborted then.
        if let Some(cqe) = request.and_then(|request| queue.completion(request)) {
            let response = self.responder.respond(owed, cqe);
            self.exchanges.respond(tag, response.as_bytes());
        }
        match owed.result {
            ErspResult::IllegalConnectParameters => Err(End::IllegalConnect),
            ErspResult::Success | ErspResult::InvalidField => Ok(()),
        }
    }
}

/// Fails a Connect that differs from its link service. The connection ends after that (§4.4).
#[cold]
fn refuse_connect(queue: &mut Queue, exchange: &mut Exchange, request: Request) {
    exchange.owed.result = ErspResult::IllegalConnectParameters;
    queue.finish(request, Err(Status::CONNECT_INVALID_PARAMETERS.into()));
}

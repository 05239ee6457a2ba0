// SPDX-License-Identifier: GPL-2.0

//! Between the exchanges of an open connection and its queue.

use super::association::Shared;
use crate::{
    model::{
        memory::MEMORY_RETRY,
        request::{Request, Slot},
    },
    queue::{Queue, Untaken},
};
use core::mem;
use kernel::prelude::*;
use kernel_ext::{
    cache::LineVec,
    nvme::fc::{Carrier, Event, Exchanges, Fault, Tag, TargetPort, SWEEP_INTERVAL},
    page::PageBuffer,
    task::{Next, Waker},
    time::Instant,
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

impl Carrier for Slot {
    #[inline]
    fn data(&mut self) -> &mut PageBuffer {
        &mut self.data
    }
}

/// A command whose turn it is to go to the queue.
#[derive(Clone, Copy)]
struct Arrival {
    tag: Tag,
    /// It is a half of a fused operation that has no other half.
    orphan: bool,
}

pub(super) struct Link {
    exchanges: Exchanges<Slot>,
    /// By tag.
    owed: LineVec<Owed>,
    /// It has room for every tag.
    arrivals: LineVec<Arrival>,
    pairing: Pairing<Tag, Instant>,
    responder: Responder,
    binding: Binding,
    strict: bool,
    /// The room that it gets once the host is admitted, if it does not have that yet.
    full_depth: Option<u16>,
    sweep_at: Option<Instant>,
    has_buffers: bool,
}

impl Link {
    pub(super) fn new(
        adapter: &TargetPort,
        binding: Binding,
        strict: bool,
        waker: Waker,
    ) -> Result<KBox<Self>> {
        // One more than the queue holds, so that it is the queue that finds an overrun.
        let full_depth = binding.queue.sqsize.saturating_add(1);
        // Anybody can create an association, but only an admitted host its I/O connections.
        let depth = match binding.queue.qid {
            0 => full_depth.min(Queue::PENDING_DEPTH),
            _ => full_depth,
        };
        let spread = binding.queue.qid.saturating_sub(1);
        let mut link = Self {
            owed: LineVec::new(),
            arrivals: LineVec::new(),
            pairing: Pairing::default(),
            responder: Responder::new(binding.queue),
            binding,
            strict,
            full_depth: (depth < full_depth).then_some(full_depth),
            sweep_at: None,
            has_buffers: false,
            exchanges: Exchanges::new(adapter, depth, spread, waker)?,
        };
        link.reserve(depth)?;
        Ok(KBox::new(link, GFP_KERNEL)?)
    }

    /// Makes room in the lists for the tags below `depth`.
    fn reserve(&mut self, depth: u16) -> Result {
        let missing = |len| usize::from(depth).saturating_sub(len);
        let (arrivals, owed) = (missing(self.arrivals.len()), missing(self.owed.len()));
        self.arrivals.reserve(arrivals, GFP_KERNEL)?;
        self.owed.reserve(owed, GFP_KERNEL)?;
        for _ in 0..owed {
            self.owed.push(Owed::default(), GFP_KERNEL)?;
        }
        Ok(())
    }

    #[cold]
    fn extend(&mut self, depth: u16) -> Result {
        self.reserve(depth)?;
        self.exchanges.extend(depth)?;
        self.full_depth = None;
        Ok(())
    }

    pub(super) fn id(&self) -> u64 {
        self.exchanges.id()
    }

    pub(super) fn into_exchanges(this: KBox<Self>) -> Exchanges<Slot> {
        KBox::into_inner(this).exchanges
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
        if let (None, Some(membership)) = (shared.controller.as_ref(), queue.membership()) {
            shared.controller.populate(membership.controller.clone());
        }
        // Before the host hears that it is admitted, since it may then fill its queue.
        if let Some(depth) = self.full_depth.filter(|_| queue.is_admitted()) {
            if self.extend(depth).is_err() {
                return Ok(receiving.earliest(retry_soon()));
            }
        }
        self.start_transfers(queue)?;
        let transferring = self.watch_transfers();
        self.check_adapter()?;
        // The queue gives its pages back when it is idle.
        let has_buffers = !queue.pages().is_empty();
        if mem::replace(&mut self.has_buffers, has_buffers) && !has_buffers {
            self.exchanges.shrink();
        }
        Ok(receiving
            .earliest(pairing)
            .earliest(admitting)
            .earliest(transferring)
            .earliest(queue.next_run()))
    }

    /// Sees to the transfers that wait for a DMA mapping or for the host.
    #[inline]
    fn watch_transfers(&mut self) -> Next {
        if self.exchanges.retry_stalled() {
            return self.sweep_when_due().earliest(retry_soon());
        }
        if self.exchanges.is_receiving() {
            return self.sweep_when_due();
        }
        self.sweep_at = None;
        Next::OnWake
    }

    #[inline]
    fn sweep_when_due(&mut self) -> Next {
        let now = Instant::now();
        if self.sweep_at.take_if(|due| *due <= now).is_some() {
            self.exchanges.sweep();
        }
        Next::At(
            *self
                .sweep_at
                .get_or_insert(now.saturating_add(SWEEP_INTERVAL)),
        )
    }

    #[inline]
    fn check_adapter(&self) -> Result<(), End> {
        self.exchanges
            .fault()
            .map_or(Ok(()), |fault| Err(End::Fault(fault)))
    }

    #[inline]
    fn owed(&mut self, tag: Tag) -> Result<&mut Owed, End> {
        self.owed.get_mut(usize::from(tag)).ok_or(End::Closed)
    }

    #[inline]
    fn take_events(&mut self, queue: &mut Queue) -> Result<Next, End> {
        for _ in 0..BUDGET {
            match self.exchanges.next_event() {
                None => return Ok(Next::OnWake),
                Some(Event::Command(tag)) => self.command_arrived(tag)?,
                Some(Event::Received(tag, request)) => self.data_arrived(queue, tag, request)?,
                Some(Event::ResponseDue(tag, request)) => self.respond(queue, tag, request)?,
                Some(Event::Finished(request)) => queue.recycle(request),
            }
        }
        Ok(Next::Soon)
    }

    #[inline]
    fn command_arrived(&mut self, tag: Tag) -> Result<(), End> {
        let unit = unit(&self.exchanges, tag)?;
        *self.owed.get_mut(usize::from(tag)).ok_or(End::Closed)? = self.responder.arrive(unit);
        match self
            .pairing
            .arrive(tag, unit.csn(), unit.half(), Instant::now)
        {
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
            match self.pairing.next_orphan(Instant::now()) {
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
        Ok(retry_soon())
    }

    /// Returns `false` if the queue has no memory for the command yet.
    #[inline]
    fn admit(&mut self, queue: &mut Queue, arrival: Arrival) -> Result<bool, End> {
        let owed = self.owed.get_mut(usize::from(arrival.tag));
        let owed = owed.ok_or(End::Closed)?;
        let unit = unit(&self.exchanges, arrival.tag)?;
        let mut request = match queue.arrive(&unit.sqe) {
            Ok(request) => request,
            Err(Untaken::Later) => return Ok(false),
            Err(Untaken::Never) => return Err(End::Closed),
        };
        request.tag = arrival.tag;
        let needed = queue.needed_len(&request);
        if !unit.has_valid_fields(self.binding.queue.qid, needed, self.strict) {
            owed.result = ErspResult::InvalidField;
            queue.fail(request, Status::INVALID_FIELD.into());
        } else if !self.binding.allows_command(&unit.sqe) {
            refuse_connect(queue, owed, request);
        } else if arrival.orphan {
            queue.finish(request, Err(Status::MISSING_FUSED_COMMAND.into()));
        } else if unit.is_exceeded_by(needed) {
            queue.fail(request, Status::DATA_TRANSFER_ERROR.into());
        } else {
            match unit.data_len(self.strict) {
                Ok(len) => queue.submit(request, len),
                Err(error) => queue.fail(request, error),
            }
        }
        Ok(true)
    }

    #[inline]
    fn data_arrived(&mut self, queue: &mut Queue, tag: Tag, request: Request) -> Result<(), End> {
        let allowed = self
            .binding
            .allows_data(&request.sqe, request.data.chunk(0));
        let owed = self.owed(tag)?;
        owed.transferred = request.data_len;
        if allowed {
            queue.execute(request);
        } else {
            refuse_connect(queue, owed, request);
        }
        Ok(())
    }

    #[inline]
    fn start_transfers(&mut self, queue: &mut Queue) -> Result<(), End> {
        while let Some(request) = queue.next_fetch() {
            self.exchanges.receive(request.tag, request);
        }
        while let Some(mut request) = queue.next_response() {
            let tag = request.tag;
            if request.has_data_for_host() {
                self.owed(tag)?.transferred = request.data_len;
                match self.exchanges.send(tag, request) {
                    Some(sent) => request = sent,
                    None => continue,
                }
            }
            self.respond(queue, tag, request)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn respond(&mut self, queue: &mut Queue, tag: Tag, mut request: Request) -> Result<(), End> {
        let owed = *self.owed(tag)?;
        match queue.completion(&mut request) {
            Some(cqe) => {
                let response = self.responder.respond(owed, cqe);
                let (bytes, len) = response.padded();
                self.exchanges.respond(tag, request, bytes, len);
            }
            // A command goes without a completion only when its association is soon to end, and
            // its exchange is aborted then.
            None => queue.recycle(request),
        }
        match owed.result {
            ErspResult::IllegalConnectParameters => Err(End::IllegalConnect),
            ErspResult::Success | ErspResult::InvalidField => Ok(()),
        }
    }
}

#[cold]
fn retry_soon() -> Next {
    Next::At(Instant::now().saturating_add(MEMORY_RETRY))
}

#[inline]
fn unit(exchanges: &Exchanges<Slot>, tag: Tag) -> Result<&CommandUnit, End> {
    let unit = exchanges.command(tag).and_then(CommandUnit::decode);
    unit.ok_or(End::Closed)
}

/// Fails a Connect that differs from its link service. The connection ends after that (§4.4).
#[cold]
fn refuse_connect(queue: &mut Queue, owed: &mut Owed, request: Request) {
    owed.result = ErspResult::IllegalConnectParameters;
    queue.finish(request, Err(Status::CONNECT_INVALID_PARAMETERS.into()));
}

// SPDX-License-Identifier: GPL-2.0

//! The exchanges of one connection: a command, its data and its response each.

use super::{
    adapter::{Adapter, TargetPort, User},
    dma::{Mapped, Segments},
    inlet::{Fault, Inlet, News},
    COMMAND_LEN, MAX_RESPONSE_LEN, TIMEOUT_SECONDS,
};
use crate::{
    page::{PageBuffer, PAGE_SIZE},
    task::Waker,
};
use bindings::nvmefc_tgt_fcp_req as RawExchange;
use core::{
    mem,
    ptr::{self, NonNull},
};
use kernel::{
    error::to_result,
    prelude::*,
    sync::Arc,
    time::{delay::fsleep, Delta},
};

/// The most data in one operation, so that a long transfer does not hold up the link.
const MAX_BURST_PAGES: usize = (256 * 1024usize).div_ceil(PAGE_SIZE);

/// Names an exchange from its [`Event::Command`] to its [`Event::Finished`]; below the depth.
pub type Tag = u16;

/// What an exchange needs next.
pub enum Event {
    /// A command has arrived. It may [`receive`](Exchanges::receive) data or
    /// [`send`](Exchanges::send) it, and must [`respond`](Exchanges::respond).
    Command(Tag, [u8; COMMAND_LEN]),
    /// The buffer has been filled.
    Received(Tag, PageBuffer),
    /// The data has been sent, or what is left of it goes with the response.
    ResponseDue(Tag),
    /// The response has been sent. The buffer is that of the data, or empty.
    Finished(Tag, PageBuffer),
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
enum Operation {
    Receive = bindings::NVMET_FCOP_WRITEDATA as u8,
    Send = bindings::NVMET_FCOP_READDATA as u8,
    SendAndRespond = bindings::NVMET_FCOP_READDATA_RSP as u8,
    Respond = bindings::NVMET_FCOP_RSP as u8,
}

/// # Invariants
///
/// While `operation` is `Some`, the adapter uses `data`, `segments` and the slot's response.
struct Slot {
    /// The exchange in the inlet's cell of the same index, once its arrival has been seen.
    exchange: Option<NonNull<RawExchange>>,
    operation: Option<Operation>,
    aborted: bool,
    data: PageBuffer,
    /// How much of `data` has been moved, and how much the operation moves.
    offset: usize,
    len: usize,
    segments: Segments,
    burst_pages: usize,
}

impl Slot {
    fn pages_left(&self) -> usize {
        self.data
            .len()
            .saturating_sub(self.offset)
            .div_ceil(PAGE_SIZE)
    }
}

/// The exchanges of one connection, for the task that serves it.
///
/// Any error or abort ends the connection: all its exchanges are aborted, and [`Self::fault`] says
/// why. A call that does not suit the state of an exchange counts as such an error. Dropping this
/// sleeps until the adapter has ended its operations, unless it [is closed](Self::is_closed).
pub struct Exchanges {
    id: u64,
    inlet: Arc<Inlet>,
    /// Never resized, so that the slots do not move.
    slots: KVVec<Slot>,
    occupied: usize,
    responses: Mapped,
    hardware_queue: u16,
    closing: bool,
    fault: Option<Fault>,
    user: User,
}

// SAFETY: The adapter's functions may be called from any thread.
unsafe impl Send for Exchanges {}

impl Adapter {
    /// # Safety
    ///
    /// The adapter may be called. `exchange` is lent to us, is in no inlet and has no operation.
    #[inline]
    pub(super) unsafe fn give_back(&self, exchange: NonNull<RawExchange>, abort: bool) {
        let abort = self.template.fcp_abort.filter(|_| abort);
        for function in [abort, self.template.fcp_req_release].into_iter().flatten() {
            // SAFETY: As the caller promises.
            unsafe { function(self.as_raw(), exchange.as_ptr()) };
        }
    }
}

impl Exchanges {
    /// Opens a connection with room for `depth` commands, whose events wake `waker`.
    ///
    /// Connections with different `spread` use different queues of the adapter where it can.
    pub fn new(port: &TargetPort, depth: u16, spread: u16, waker: Waker) -> Result<Self> {
        let user = port.0.clone();
        let mut slots = KVVec::with_capacity(depth.into(), GFP_KERNEL)?;
        for _ in 0..depth {
            let slot = Slot {
                exchange: None,
                operation: None,
                aborted: false,
                data: PageBuffer::default(),
                offset: 0,
                len: 0,
                segments: Segments::new(),
                burst_pages: 1,
            };
            slots.push(slot, GFP_KERNEL)?;
        }
        let len = usize::from(depth.max(1)).saturating_mul(MAX_RESPONSE_LEN);
        let responses = Mapped::for_sending(&user.device, len, GFP_KERNEL)?;
        let hardware_queue = u32::from(spread).checked_rem(user.template.max_hw_queues);
        // SAFETY: Nothing fails after this, and `drop` retires the inlet.
        let (inlet, id) = unsafe { Inlet::publish(&user, depth, waker) }?;
        Ok(Self {
            id,
            inlet,
            slots,
            occupied: 0,
            responses,
            hardware_queue: hardware_queue.unwrap_or(0) as u16,
            closing: false,
            fault: None,
            user,
        })
    }

    /// Returns the connection ID, which is unique on the port and cannot be guessed.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Returns what ended the connection, if it was not [`Self::close`].
    #[inline]
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// Moves the exchanges on, until one needs its owner. Once closing, none does.
    pub fn next_event(&mut self) -> Option<Event> {
        loop {
            let (news, fault) = self.inlet.next_news();
            if let Some(fault) = fault {
                self.fail(fault);
            }
            let event = match news? {
                News::Command(tag, exchange, command) => self.arrived(tag, exchange, command),
                News::Done(tag) => self.operation_done(tag),
            };
            if event.is_some() {
                return event;
            }
        }
    }

    /// Fills `data`, which must not be empty, from the host.
    pub fn receive(&mut self, tag: Tag, data: PageBuffer) {
        if self.attach(tag, data) {
            self.start(tag, Operation::Receive, &[]);
        }
    }

    /// Sends `data`. Returns `true` in place of [`Event::ResponseDue`] if that would be at once.
    #[must_use]
    pub fn send(&mut self, tag: Tag, data: PageBuffer) -> bool {
        self.attach(tag, data) && self.continue_sending(tag)
    }

    /// Sends up to [`MAX_RESPONSE_LEN`] bytes as the response, after any data.
    pub fn respond(&mut self, tag: Tag, response: &[u8]) {
        match self.idle_slot(tag).map(|slot| slot.pages_left()) {
            Some(0) => self.start(tag, Operation::Respond, response),
            Some(_) => self.start(tag, Operation::SendAndRespond, response),
            None => self.fail(Fault::Transfer),
        }
    }

    /// Refuses new commands and aborts every exchange whose response is not on its way.
    pub fn close(&mut self) {
        if mem::replace(&mut self.closing, true) {
            return;
        }
        self.inlet.close();
        for tag in 0..self.slots.len() as Tag {
            let Some(slot) = self.slots.get_mut(usize::from(tag)) else {
                continue;
            };
            match (slot.exchange, slot.operation, self.user.template.fcp_abort) {
                (Some(_), None, _) => self.release(tag, true),
                // The other operations do not depend on the host, and may not be aborted.
                (Some(exchange), Some(Operation::Receive), Some(abort))
                    if !self.inlet.is_aborted_by_host(tag) =>
                {
                    slot.aborted = true;
                    // SAFETY: We are a user and have the exchange.
                    unsafe { abort(self.user.as_raw(), exchange.as_ptr()) };
                }
                _ => {}
            }
        }
    }

    /// Tells whether, after [`Self::close`] and [`Self::next_event`], the adapter has all back.
    pub fn is_closed(&self) -> bool {
        // An exchange is deferred only while every cell is occupied or has news.
        self.closing && self.occupied == 0 && !self.inlet.has_news()
    }

    /// Frees the memory that long transfers have left behind.
    pub fn shrink(&mut self) {
        let unused = self.slots.iter_mut().filter(|slot| slot.exchange.is_none());
        unused.for_each(|slot| slot.segments.shrink());
    }

    fn fail(&mut self, fault: Fault) {
        if !self.closing {
            self.fault = Some(fault);
            self.close();
        }
    }

    #[inline]
    fn idle_slot(&mut self, tag: Tag) -> Option<&mut Slot> {
        let slot = self.slots.get_mut(usize::from(tag))?;
        (slot.exchange.is_some() && slot.operation.is_none()).then_some(slot)
    }

    #[inline]
    fn arrived(
        &mut self,
        tag: Tag,
        exchange: NonNull<RawExchange>,
        command: [u8; COMMAND_LEN],
    ) -> Option<Event> {
        self.slots.get_mut(usize::from(tag))?.exchange = Some(exchange);
        self.occupied = self.occupied.saturating_add(1);
        if self.closing {
            self.release(tag, true);
            return None;
        }
        Some(Event::Command(tag, command))
    }

    #[inline]
    fn attach(&mut self, tag: Tag, data: PageBuffer) -> bool {
        let limit = MAX_BURST_PAGES.min(self.user.template.max_sgl_segments.into());
        let Some(slot) = self.idle_slot(tag) else {
            self.fail(Fault::Transfer);
            return false;
        };
        slot.data = data;
        slot.offset = 0;
        slot.burst_pages = slot.segments.reserve(slot.pages_left().min(limit));
        true
    }

    /// Starts the next burst, or returns `true` if it is the response's turn.
    #[inline]
    fn continue_sending(&mut self, tag: Tag) -> bool {
        let features = self.user.template.target_features;
        let can_join = features & bindings::NVMET_FCTGTFEAT_READDATA_RSP != 0;
        let due = self
            .idle_slot(tag)
            .is_some_and(|slot| slot.pages_left() <= if can_join { slot.burst_pages } else { 0 });
        if !due {
            self.start(tag, Operation::Send, &[]);
        }
        due
    }

    #[inline]
    fn start(&mut self, tag: Tag, operation: Operation, response: &[u8]) {
        if self.try_start(tag, operation, response).is_err() {
            self.fail(Fault::Transfer);
        }
    }

    fn try_start(&mut self, tag: Tag, operation: Operation, response: &[u8]) -> Result {
        let fcp_op = self.user.template.fcp_op.ok_or(EINVAL)?;
        let slot = self.slots.get_mut(usize::from(tag)).ok_or(EINVAL)?;
        let (Some(exchange), None) = (slot.exchange, slot.operation) else {
            return Err(EINVAL);
        };
        let (mut list, mut entries, mut timeout) = (ptr::null_mut(), 0, 0);
        slot.len = 0;
        if operation != Operation::Respond {
            let pages = slot.data.segments().get(slot.offset / PAGE_SIZE..);
            let pages = pages.and_then(|pages| pages.chunks(slot.burst_pages.max(1)).next());
            let pages = pages.ok_or(EINVAL)?;
            slot.len = pages
                .iter()
                .fold(0, |sum, page| sum.saturating_add(page.bv_len as usize));
            let inwards = operation == Operation::Receive;
            // SAFETY: By the slot's invariant, both are left alone until they are unmapped.
            let mapped = unsafe { slot.segments.map(&self.user.device, pages, inwards) };
            (list, entries) = mapped?;
            timeout = TIMEOUT_SECONDS;
        }
        let position = usize::from(tag).saturating_mul(MAX_RESPONSE_LEN);
        let response = response.get(..MAX_RESPONSE_LEN).unwrap_or(response);
        // SAFETY: This part of the buffer is the slot's, which has no operation.
        let response_len = unsafe { self.responses.write(position, response) };
        let raw = exchange.as_ptr();
        // SAFETY: We are a user and have the exchange, whose fields we may set between operations.
        // Everything that they point to stays until the adapter has called `done`.
        let status = unsafe {
            (*raw).op = operation as u8;
            (*raw).hwqid = self.hardware_queue;
            (*raw).offset = slot.offset as u32;
            (*raw).timeout = timeout;
            (*raw).transfer_length = slot.len as u32;
            (*raw).sg = list;
            (*raw).sg_cnt = entries;
            ((*raw).rspaddr, (*raw).rspdma) = self.responses.locate(position);
            (*raw).rsplen = response_len as u16;
            (*raw).done = Some(Inlet::operation_done);
            (*raw).transferred_length = 0;
            (*raw).fcp_error = 0;
            fcp_op(self.user.as_raw(), raw)
        };
        if status != 0 {
            // SAFETY: The adapter has refused the operation.
            unsafe { slot.segments.unmap(&self.user.device) };
            return to_result(status).and(Err(EIO));
        }
        slot.operation = Some(operation);
        Ok(())
    }

    fn operation_done(&mut self, tag: Tag) -> Option<Event> {
        let slot = self.slots.get_mut(usize::from(tag))?;
        let (raw, operation) = (slot.exchange?.as_ptr(), slot.operation.take()?);
        // SAFETY: The adapter has ended the operation and set its result.
        let (error, moved) = unsafe {
            slot.segments.unmap(&self.user.device);
            ((*raw).fcp_error, (*raw).transferred_length as usize)
        };
        let complete = error == 0 && (operation == Operation::Respond || moved == slot.len);
        slot.offset = slot.offset.saturating_add(slot.len);
        match operation {
            Operation::Respond | Operation::SendAndRespond if complete => {
                let data = mem::take(&mut slot.data);
                self.release(tag, false);
                (!self.closing).then_some(Event::Finished(tag, data))
            }
            _ if !complete || self.closing => {
                // A response that failed has closed its exchange all the same.
                self.release(tag, operation != Operation::Respond);
                self.fail(Fault::Transfer);
                None
            }
            Operation::Receive if slot.pages_left() == 0 => {
                slot.offset = 0;
                Some(Event::Received(tag, mem::take(&mut slot.data)))
            }
            Operation::Receive => {
                self.start(tag, Operation::Receive, &[]);
                None
            }
            _ => self
                .continue_sending(tag)
                .then_some(Event::ResponseDue(tag)),
        }
    }

    /// Gives an exchange that has no operation back to the adapter.
    fn release(&mut self, tag: Tag, abort: bool) {
        let Some(slot) = self.idle_slot(tag) else {
            return;
        };
        let Some(exchange) = slot.exchange.take() else {
            return;
        };
        let abort = abort & !mem::take(&mut slot.aborted);
        slot.data = PageBuffer::default();
        slot.offset = 0;
        self.occupied = self.occupied.saturating_sub(1);
        // SAFETY: We are a user, and the exchange is in this cell and has no operation. The cell
        // is vacated first because the host may send its next command as soon as we give back.
        unsafe {
            let vacated = self.inlet.vacate(tag, exchange);
            self.user
                .give_back(exchange, abort && !vacated.aborted_by_host);
            if let (Some(next), Some(defer_rcv)) = (vacated.successor, self.user.template.defer_rcv)
            {
                defer_rcv(self.user.as_raw(), next.as_ptr());
            }
        }
    }
}

impl Drop for Exchanges {
    fn drop(&mut self) {
        self.close();
        while self.next_event().is_some() || !self.is_closed() {
            fsleep(Delta::from_millis(10));
        }
        // SAFETY: `new` published it, and it is closed and empty.
        unsafe { self.inlet.clone().retire(&self.user, self.id) };
    }
}

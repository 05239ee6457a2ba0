// SPDX-License-Identifier: GPL-2.0

//! The exchanges of one connection: a command, its data and its response each.

use super::{
    adapter::{Adapter, TargetPort, User},
    receive_ring::{Fault, ReceiveRing, Unread},
    slot::{Carrier, Kind, Slot, Started},
    slots::{Bank, Slots},
    COMMAND_LEN, MAX_RESPONSE_LEN, TIMEOUT_SECONDS,
};
use crate::{owned::Owned, task::Waker, time::Duration};
use bindings::nvmefc_tgt_fcp_req as RawExchange;
use core::{mem, ptr::NonNull};
use kernel::{
    prelude::*,
    sync::Arc,
    time::{delay::fsleep, Delta},
};

/// Names an exchange from its [`Event::Command`] to its [`Event::Finished`]. It is less than the
/// depth of the connection.
pub type Tag = u16;

/// How often [`Exchanges::sweep`] is to be called while exchanges are receiving or stalled.
pub const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// An operation that more sweeps than this have seen has waited for its whole time-out.
const MAX_SWEEPS: u8 = (TIMEOUT_SECONDS as u64 / SWEEP_INTERVAL.as_secs()) as u8;

/// What an exchange needs next.
pub enum Event<T: Carrier> {
    /// A [command](Exchanges::command) has arrived. It may [`receive`](Exchanges::receive) data or
    /// [`send`](Exchanges::send) it, and must [`respond`](Exchanges::respond).
    Command(Tag),
    /// The data has been received.
    Received(Tag, Owned<T>),
    /// The data has been sent, or what is left of it goes with the response.
    ResponseDue(Tag, Owned<T>),
    /// The response has been sent.
    Finished(Owned<T>),
}

/// The exchanges of one connection, for the task that serves it.
///
/// Any error or abort ends the connection: all its exchanges are aborted, and [`Self::fault`] says
/// why. Their carriers are dropped. A call that does not suit the state of an exchange counts as
/// such an error. Dropping this sleeps until the adapter has ended its operations, unless
/// it [has wound down](Self::wind_down).
///
/// A lack of room for DMA mappings is no error. Data then moves in shorter bursts, or
/// [waits](Self::retry_stalled).
///
/// # Examples
///
/// Answering each command with the data of a carrier, and then with a response of 12 zeroes:
///
/// ```
/// use kernel_ext::nvme::fc::{Carrier, Event, Exchanges, MAX_RESPONSE_LEN};
/// use kernel_ext::owned::Owned;
///
/// fn turn<T: Carrier>(exchanges: &mut Exchanges<T>, next_carrier: impl Fn() -> Owned<T>) {
///     while let Some(event) = exchanges.next_event() {
///         let (tag, due) = match event {
///             Event::Command(tag) => (tag, exchanges.send(tag, next_carrier())),
///             Event::ResponseDue(tag, carrier) => (tag, Some(carrier)),
///             Event::Received(..) | Event::Finished(_) => continue,
///         };
///         if let Some(carrier) = due {
///             exchanges.respond(tag, carrier, &[0; MAX_RESPONSE_LEN], 12);
///         }
///     }
/// }
/// ```
pub struct Exchanges<T: Carrier> {
    id: u64,
    ring: Arc<ReceiveRing>,
    unread: Unread,
    slots: Slots<T>,
    occupied: usize,
    /// How many exchanges are between [`Self::receive`] and [`Event::Received`].
    receiving: usize,
    /// The first and the last of the slots whose operations wait for a mapping.
    stalled: Option<(Tag, Tag)>,
    hardware_queue: u16,
    closing: bool,
    stranded: bool,
    fault: Option<Fault>,
    user: User,
}

// SAFETY: The adapter's functions may be called from any thread, and carriers are `Send`.
unsafe impl<T: Carrier> Send for Exchanges<T> {}

impl Adapter {
    /// # Safety
    ///
    /// The adapter may be called. `exchange` is lent to us, is in no ring and has no operation.
    #[inline]
    pub(super) unsafe fn give_back(&self, exchange: NonNull<RawExchange>, abort: bool) {
        // SAFETY: As the caller promises.
        unsafe {
            if let (true, Some(fcp_abort)) = (abort, self.template.fcp_abort) {
                fcp_abort(self.as_raw(), exchange.as_ptr());
            }
            if let Some(release) = self.template.fcp_req_release {
                release(self.as_raw(), exchange.as_ptr());
            }
        }
    }

    /// # Safety
    ///
    /// The adapter may be called. `exchange` was deferred, and we have finished with its command.
    #[inline]
    unsafe fn undefer(&self, exchange: Option<NonNull<RawExchange>>) {
        if let (Some(exchange), Some(defer_rcv)) = (exchange, self.template.defer_rcv) {
            // SAFETY: As the caller promises.
            unsafe { defer_rcv(self.as_raw(), exchange.as_ptr()) };
        }
    }
}

impl<T: Carrier> Exchanges<T> {
    /// Opens a connection with room for `depth` commands, whose events wake `waker`.
    ///
    /// Connections with different `spread` use different queues of the adapter where it can.
    pub fn new(port: &TargetPort, depth: u16, spread: u16, waker: Waker) -> Result<Self> {
        let user = port.0.clone();
        let slots = Slots::new(Bank::new(&user.device, depth)?);
        let hardware_queue = u32::from(spread).checked_rem(user.template.max_hw_queues);
        // SAFETY: Nothing fails after this, and `drop` retires the ring.
        let (ring, id) = unsafe { ReceiveRing::publish(&user, depth, waker) }?;
        Ok(Self {
            id,
            ring,
            unread: Unread::NOTHING,
            slots,
            occupied: 0,
            receiving: 0,
            stalled: None,
            hardware_queue: hardware_queue.unwrap_or(0) as u16,
            closing: false,
            stranded: false,
            fault: None,
            user,
        })
    }

    /// Makes room for `depth` commands in all. It can succeed only once.
    pub fn extend(&mut self, depth: u16) -> Result {
        if self.closing {
            return Err(EINVAL);
        }
        let added = self.slots.len()..depth;
        let bank = Bank::new(&self.user.device, added.len() as u16)?;
        let bank = KBox::new(bank, GFP_KERNEL)?;
        self.ring.extend(depth)?;
        self.slots.extension = Some(bank);
        for tag in added {
            // SAFETY: The ring has only now got the cell, and we are a user.
            unsafe { self.user.undefer(self.ring.open_cell(tag)) };
        }
        Ok(())
    }

    /// Tells whether any exchange waits for the host's data.
    #[inline]
    pub fn is_receiving(&self) -> bool {
        self.receiving != 0
    }

    /// Returns the connection ID, which is unique on the port and cannot be guessed.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Returns what ended the connection, if it was not [`Self::wind_down`].
    #[inline]
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// Advances the exchanges until one needs the caller, and returns what it needs. A connection
    /// that is closing has no events.
    ///
    /// Until this has returned `None`, further events may wake nobody.
    #[inline(always)]
    pub fn next_event(&mut self) -> Option<Event<T>> {
        loop {
            if self.unread.is_empty() {
                // The news of the ring is no longer ours.
                if self.stranded {
                    return None;
                }
                self.unread = self.ring.take_news();
                // Read after the news, so that no fault that came before the news is missed.
                if let Some(fault) = self.ring.fault() {
                    self.fail(fault);
                }
            }
            // SAFETY: `unread` came from this ring.
            let tag = unsafe { self.ring.next_news(&mut self.unread) }?;
            let event = match self.slots.get(tag)?.exchange {
                None => self.arrived(tag),
                Some(_) => self.operation_done(tag),
            };
            if event.is_some() {
                return event;
            }
        }
    }

    /// Returns the command of an exchange.
    #[inline]
    pub fn command(&self, tag: Tag) -> Option<&[u8; COMMAND_LEN]> {
        self.slots.get(tag)?.exchange?;
        // SAFETY: The arrival has been seen, and the cell is vacated only through `&mut self`.
        Some(&unsafe { self.ring.arrival(tag) }?.command)
    }

    /// Fills the data of `carrier`, which must not be empty, from the host.
    #[inline]
    pub fn receive(&mut self, tag: Tag, carrier: Owned<T>) {
        self.receiving = self.receiving.wrapping_add(1);
        self.start(tag, Kind::Receive, carrier);
    }

    /// Starts to send the data of `carrier`. [`Event::ResponseDue`] gives the carrier back. If
    /// there is no data, or all of it can go with the response, the carrier is returned at once
    /// instead.
    #[must_use]
    #[inline(always)]
    pub fn send(&mut self, tag: Tag, mut carrier: Owned<T>) -> Option<Owned<T>> {
        let features = self.user.template.target_features;
        let can_join = features & bindings::NVMET_FCTGTFEAT_READDATA_RSP != 0;
        if let Some(slot) = self.slots.get_mut(tag) {
            if slot.offset >= carrier.data().len() {
                return Some(carrier);
            }
            if can_join && slot.is_last_burst(&self.user, carrier.data()) {
                slot.joins = true;
                return Some(carrier);
            }
        }
        self.start_sending(tag, carrier);
        None
    }

    /// Sends the first `len` bytes of `response`, with what [`Self::send`] has left of the data.
    #[inline(always)]
    pub fn respond(
        &mut self,
        tag: Tag,
        carrier: Owned<T>,
        response: &[u8; MAX_RESPONSE_LEN],
        len: usize,
    ) {
        let mut kind = Kind::Respond;
        if let Some((slot, room)) = self.slots.with_room(tag) {
            // SAFETY: The room is the slot's.
            unsafe { slot.set_response(room, response, len) };
            if slot.joins {
                kind = Kind::SendAndRespond;
            }
        }
        self.start(tag, kind, carrier);
    }

    /// Starts the operations that wait for a DMA mapping, in their order. Tells whether some still
    /// wait. Nothing says when there is room again, so the caller is then to call again soon.
    #[inline]
    pub fn retry_stalled(&mut self) -> bool {
        while let Some((first, last)) = self.stalled {
            let Some((kind, carrier)) = self.slots.get_mut(first).and_then(Slot::unstall) else {
                break;
            };
            match self.launch(first, kind, carrier) {
                Ok(Started::Stalled) => return true,
                Ok(Started::Yes) => {
                    let next = self
                        .slots
                        .get_mut(first)
                        .and_then(|s| s.next_stalled.take());
                    self.stalled = next.map(|next| (next, last));
                }
                Err(_) => self.fail(Fault::Transfer),
            }
        }
        false
    }

    /// Ends the connection if an operation has waited for too long. An adapter is given that
    /// time-out too, but lpfc ignores it.
    #[cold]
    pub fn sweep(&mut self) {
        let waiting = self.slots.iter_mut().filter(|slot| slot.is_waiting());
        let sweeps = waiting.map(|slot| {
            slot.sweeps = slot.sweeps.saturating_add(1);
            slot.sweeps
        });
        if sweeps.max() > Some(MAX_SWEEPS) {
            self.fail(Fault::Timeout);
        }
    }

    /// Refuses new commands and aborts every exchange whose response is not on its way.
    fn close(&mut self) {
        if mem::replace(&mut self.closing, true) {
            return;
        }
        self.ring.close();
        self.stalled = None;
        for tag in 0..self.slots.len() {
            let Some(slot) = self.slots.get_mut(tag) else {
                continue;
            };
            drop(slot.unstall());
            match (
                slot.exchange,
                slot.operation(),
                self.user.template.fcp_abort,
            ) {
                (Some(_), None, _) => self.abort(tag),
                // The other operations do not depend on the host, and may not be aborted.
                (Some(exchange), Some(Kind::Receive), Some(abort))
                    if !self.ring.is_aborted_by_host(tag) =>
                {
                    slot.aborted = true;
                    // SAFETY: We are a user and have the exchange.
                    unsafe { abort(self.user.as_raw(), exchange.as_ptr()) };
                }
                _ => {}
            }
        }
    }

    /// Ends the connection, and gives back the exchanges that have no operation under way. Tells
    /// whether those were the last; if not, the waker says when to ask again.
    ///
    /// A dead adapter wakes nobody, so the caller also asks every second or so.
    pub fn wind_down(&mut self) -> bool {
        if self.stranded {
            return true;
        }
        self.close();
        while self.next_event().is_some() {}
        // An exchange is deferred only while every cell is occupied or has news.
        if !self.unread.is_empty() || self.ring.has_news() {
            return false;
        }
        self.occupied == 0 || (self.user.is_dead() && self.strand().is_ok())
    }

    /// Stops waiting for the operations that are under way. Their exchanges are never given back,
    /// since the port will have been deleted when they end.
    #[cold]
    fn strand(&mut self) -> Result {
        while let Some((exchange, aborted_by_host)) = self.ring.take_deferred() {
            // SAFETY: We are a user, and the exchange has left the ring and had no operation.
            unsafe {
                self.user.undefer(Some(exchange));
                self.user.give_back(exchange, !aborted_by_host);
            }
        }
        let stranded = self.user.stranded();
        stranded.adopt(&self.user, &self.ring, &mut self.slots, self.occupied)?;
        let count = mem::take(&mut self.occupied);
        self.user.target().stranded(self.user.names, count);
        self.stranded = true;
        Ok(())
    }

    /// Frees the memory that long transfers have left behind.
    pub fn shrink(&mut self) {
        self.slots.iter_mut().for_each(Slot::shrink);
    }

    #[cold]
    fn fail(&mut self, fault: Fault) {
        if !self.closing {
            self.fault = Some(fault);
            self.close();
        }
    }

    #[inline]
    fn arrived(&mut self, tag: Tag) -> Option<Event<T>> {
        // SAFETY: The news of a vacant slot is an arrival.
        let exchange = unsafe { self.ring.arrival(tag) }?.exchange;
        self.slots.get_mut(tag)?.exchange = Some(exchange);
        self.occupied = self.occupied.wrapping_add(1);
        if self.closing {
            self.abort(tag);
            return None;
        }
        Some(Event::Command(tag))
    }

    fn start_sending(&mut self, tag: Tag, carrier: Owned<T>) {
        self.start(tag, Kind::Send, carrier);
    }

    #[inline(always)]
    fn start(&mut self, tag: Tag, kind: Kind, carrier: Owned<T>) {
        let started = if self.stalled.is_some() && kind != Kind::Respond {
            // It must not take the room that the others wait for.
            let slot = self.slots.get_mut(tag).ok_or(EINVAL);
            slot.and_then(|slot| slot.stall(kind, carrier))
        } else {
            self.launch(tag, kind, carrier)
        };
        match started {
            Ok(Started::Yes) => {}
            Ok(Started::Stalled) => self.line_up(tag),
            Err(_) => self.fail(Fault::Transfer),
        }
    }

    #[inline(always)]
    fn launch(&mut self, tag: Tag, kind: Kind, carrier: Owned<T>) -> Result<Started> {
        let (slot, room) = self.slots.with_room(tag).ok_or(EINVAL)?;
        // SAFETY: We are a user, and the slots do not move. `drop` waits for their operations, or
        // leaves them to `Stranded`, which does.
        unsafe { slot.start(&self.user, room, self.hardware_queue, kind, carrier) }
    }

    #[cold]
    fn line_up(&mut self, tag: Tag) {
        if let Some(last) = self.stalled.and_then(|(_, last)| self.slots.get_mut(last)) {
            last.next_stalled = Some(tag);
        }
        self.stalled = Some((self.stalled.map_or(tag, |(first, _)| first), tag));
    }

    #[inline(always)]
    fn operation_done(&mut self, tag: Tag) -> Option<Event<T>> {
        let slot = self.slots.get_mut(tag)?;
        // SAFETY: The news of an occupied slot is the end of its operation.
        let (kind, mut carrier, complete) = unsafe { slot.finish(&self.user) }?;
        match kind {
            Kind::Respond | Kind::SendAndRespond if complete => {
                self.release(tag, false);
                (!self.closing).then_some(Event::Finished(carrier))
            }
            _ if !complete || self.closing => {
                // A response that failed has closed its exchange all the same.
                slot.aborted |= kind == Kind::Respond;
                self.abort(tag);
                self.fail(Fault::Transfer);
                None
            }
            Kind::Receive if slot.offset >= carrier.data().len() => {
                slot.offset = 0;
                self.receiving = self.receiving.wrapping_sub(1);
                Some(Event::Received(tag, carrier))
            }
            Kind::Receive => {
                self.start(tag, Kind::Receive, carrier);
                None
            }
            // The burst that was to go with the response had to be split.
            _ if slot.has_response() => {
                self.start(tag, Kind::SendAndRespond, carrier);
                None
            }
            _ => Some(Event::ResponseDue(tag, self.send(tag, carrier)?)),
        }
    }

    #[cold]
    fn abort(&mut self, tag: Tag) {
        self.release(tag, true);
    }

    /// Gives an exchange that has no operation back to the adapter.
    #[inline(always)]
    fn release(&mut self, tag: Tag, abort: bool) {
        let slot = self.slots.get_mut(tag);
        let Some(slot) = slot.filter(|slot| slot.is_idle()) else {
            return;
        };
        let Some(exchange) = slot.exchange.take() else {
            return;
        };
        let abort = abort && !slot.aborted;
        slot.reset();
        self.occupied = self.occupied.wrapping_sub(1);
        // SAFETY: We are a user, and the exchange is in this cell and has no operation. The cell
        // is vacated first because the host may send its next command as soon as we give back.
        unsafe {
            let vacated = self.ring.vacate(tag, exchange);
            self.user
                .give_back(exchange, abort && !vacated.aborted_by_host);
            self.user.undefer(vacated.successor);
        }
    }
}

impl<T: Carrier> Drop for Exchanges<T> {
    fn drop(&mut self) {
        while !self.wind_down() {
            fsleep(Delta::from_millis(10));
        }
        // SAFETY: `new` published it, and it is closed. `Stranded` has a reference unless it is
        // empty.
        unsafe { self.ring.clone().retire(&self.user, self.id) };
    }
}

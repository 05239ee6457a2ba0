// SPDX-License-Identifier: GPL-2.0

//! Where an adapter's calls leave their news for one connection, in any context.
//!
//! A command takes one of a fixed number of cells. Its arrival, and then the end of each of its
//! operations, puts that cell on a list that the connection's task works through.

use super::{adapter::Adapter, COMMAND_LEN};
use crate::{task::Waker, util::fill_random};
use bindings::nvmefc_tgt_fcp_req as RawExchange;
use core::ptr::{self, NonNull};
use kernel::{
    container_of,
    error::to_result,
    new_spinlock_irq,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Release},
        rcu, Arc, SpinLockIrq,
    },
    types::Opaque,
};

/// The low bits of a connection ID find its inlet. The others are random: a command does not
/// tell which host sent it, so no host may be able to guess the ID of another's connection.
const KEY_BITS: u32 = 20;
const KEY_MASK: u64 = (1 << KEY_BITS) - 1;

/// No cell: the end of a list.
const NONE: u16 = u16::MAX;

/// Why a connection cannot go on.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Fault {
    /// The host aborted an exchange.
    AbortedByHost,
    /// A command found no room.
    Overrun,
    /// The adapter could not move data or send a response.
    Transfer,
}

/// What the `nvmet_fc_private` of an exchange points to while we have it.
struct Label {
    inlet: NonNull<Inlet>,
    /// Its cell, or one past the last if it is deferred.
    index: u16,
}

struct Cell {
    /// The exchange and its command, until the task has taken them.
    arrived: Option<NonNull<RawExchange>>,
    command: [u8; COMMAND_LEN],
    aborted_by_host: bool,
    next: u16,
}

/// The exchanges that wait for a cell, oldest first.
///
/// No operation has been started on them, so their fields are ours: `sg` is the next of them,
/// `rspaddr` the command, and `fcp_error` is set if the host has aborted it.
struct Deferred {
    head: *mut RawExchange,
    tail: *mut RawExchange,
    len: usize,
}

/// # Invariants
///
/// A cell is on one list at most. `deferred` is empty unless `free` is.
struct State {
    cells: KVVec<Cell>,
    free: u16,
    news_head: u16,
    news_tail: u16,
    deferred: Deferred,
    open: bool,
    fault: Option<Fault>,
}

// SAFETY: The adapter takes its exchanges back on any thread.
unsafe impl Send for State {}

impl State {
    #[inline]
    fn cell(&mut self, index: u16) -> Option<&mut Cell> {
        self.cells.get_mut(usize::from(index))
    }

    #[inline]
    fn post(&mut self, index: u16) {
        if let Some(cell) = self.cell(index) {
            cell.next = NONE;
        }
        match self.cell(self.news_tail) {
            Some(last) => last.next = index,
            None => self.news_head = index,
        }
        self.news_tail = index;
    }

    fn fail(&mut self, fault: Fault) {
        self.open = false;
        self.fault.get_or_insert(fault);
    }
}

/// What happened in a cell.
pub(super) enum News {
    /// A command has arrived.
    Command(u16, NonNull<RawExchange>, [u8; COMMAND_LEN]),
    /// The operation that was started has ended.
    Done(u16),
}

/// What [`Inlet::vacate`] found.
pub(super) struct Vacated {
    pub(super) aborted_by_host: bool,
    /// The deferred exchange that has taken the cell, and whose command has been copied.
    pub(super) successor: Option<NonNull<RawExchange>>,
}

/// # Invariants
///
/// - `labels` has one label for each cell and a last one for deferred exchanges.
/// - An exchange's `nvmet_fc_private` comes to point to them, and ceases to, under `state`'s lock.
/// - The inlet is freed a grace period after the last of these, or later.
#[pin_data]
pub(super) struct Inlet {
    #[pin]
    state: SpinLockIrq<State>,
    labels: KVVec<Label>,
    secret: u64,
    waker: Waker,
    #[pin]
    rcu: Opaque<bindings::callback_head>,
}

// SAFETY: The labels never change and point to the inlet itself; `rcu` is used once, by its owner.
unsafe impl Send for Inlet {}
// SAFETY: As above.
unsafe impl Sync for Inlet {}

/// # Safety
///
/// `exchange` is valid for `'a`.
#[inline]
unsafe fn label_of<'a>(exchange: *mut RawExchange) -> &'a Atomic<*mut c_void> {
    // SAFETY: Adapters leave the field alone, and we use it only through this function.
    unsafe { Atomic::from_ptr(&raw mut (*exchange).nvmet_fc_private) }
}

impl Inlet {
    /// Creates an inlet with `depth` cells, and returns the connection ID that leads to it.
    ///
    /// # Safety
    ///
    /// The caller passes the result to [`Self::retire`], or leaks it.
    pub(super) unsafe fn publish(
        adapter: &Adapter,
        depth: u16,
        waker: Waker,
    ) -> Result<(Arc<Self>, u64)> {
        if depth == 0 || depth == NONE {
            return Err(EINVAL);
        }
        let mut cells = KVVec::with_capacity(depth.into(), GFP_KERNEL)?;
        for next in 1..=depth {
            let cell = Cell {
                arrived: None,
                command: [0; COMMAND_LEN],
                aborted_by_host: false,
                next: if next < depth { next } else { NONE },
            };
            cells.push(cell, GFP_KERNEL)?;
        }
        let state = State {
            cells,
            free: 0,
            news_head: NONE,
            news_tail: NONE,
            deferred: Deferred {
                head: ptr::null_mut(),
                tail: ptr::null_mut(),
                len: 0,
            },
            open: true,
            fault: None,
        };
        let mut random = [0; 8];
        fill_random(&mut random);
        let secret = u64::from_ne_bytes(random) & !KEY_MASK;
        let labels = |inlet| -> Result<_> {
            let mut labels = KVVec::with_capacity(usize::from(depth) + 1, GFP_KERNEL)?;
            for index in 0..=depth {
                labels.push(Label { inlet, index }, GFP_KERNEL)?;
            }
            Ok(labels)
        };
        let init = try_pin_init!(&this in Self {
            labels: labels(this)?,
            state <- new_spinlock_irq!(state),
            secret,
            waker,
            rcu: Opaque::uninit(),
        });
        let inlet = Arc::pin_init(init, GFP_KERNEL)?;
        let (entry, mut key) = (Arc::as_ptr(&inlet).cast_mut().cast(), 0);
        // SAFETY: The array is initialised, and `retire` removes the entry.
        to_result(unsafe {
            bindings::xa_alloc(adapter.inlets.get(), &mut key, entry, KEY_MASK as u32)
        })?;
        Ok((inlet, secret | u64::from(key)))
    }

    /// # Safety
    ///
    /// The arguments are those of [`Self::publish`] and its result. The inlet is closed and holds
    /// no exchange, and this is called once.
    pub(super) unsafe fn retire(self: Arc<Self>, adapter: &Adapter, id: u64) {
        /// # Safety
        ///
        /// `head` is that of an inlet whose reference `retire` gave up.
        unsafe extern "C" fn free(head: *mut bindings::callback_head) {
            // SAFETY: As the caller promises.
            drop(unsafe { Arc::from_raw(container_of!(Opaque::cast_from(head), Inlet, rcu)) });
        }

        // SAFETY: The entry is ours. `Registration` waits for the callback.
        unsafe {
            bindings::xa_erase(adapter.inlets.get(), (id & KEY_MASK) as c_ulong);
            let head = Opaque::cast_into(&raw const (*Arc::into_raw(self)).rcu);
            bindings::call_rcu(head, Some(free));
        }
    }

    /// Takes a command from the adapter. `EOVERFLOW` says that it is deferred.
    ///
    /// # Safety
    ///
    /// The adapter is calling us with these arguments.
    pub(super) unsafe fn receive(
        adapter: &Adapter,
        exchange: *mut RawExchange,
        payload: &[u8],
    ) -> Result {
        let lent = NonNull::new(exchange).ok_or(EINVAL)?;
        // SAFETY: The adapter has lent us the exchange.
        unsafe { label_of(exchange) }.store(ptr::null_mut(), Release);
        let rcu = rcu::read_lock();
        let admitted = payload.try_into().ok().and_then(|command| {
            let id = adapter.target().connection_id(command)?;
            // SAFETY: By the adapter's invariant, an entry is an inlet that outlives `rcu`.
            let inlet = unsafe {
                let entry = bindings::xa_load(adapter.inlets.get(), (id & KEY_MASK) as c_ulong);
                entry.cast::<Self>().as_ref()
            };
            let inlet = inlet.filter(|inlet| inlet.secret == id & !KEY_MASK)?;
            // SAFETY: The exchange is lent, and so is the command if the adapter can defer.
            let admitted =
                unsafe { inlet.admit(lent, command, adapter.template.defer_rcv.is_some()) };
            inlet.waker.wake_here();
            admitted
        });
        drop(rcu);
        admitted.unwrap_or_else(|| {
            // Returning an error would have the same effect on the wire, but then nvme-fcloop
            // completes the command twice if the host aborts it at that moment.
            // SAFETY: The adapter is calling us, and the exchange is in no inlet.
            unsafe { adapter.give_back(lent, true) };
            Ok(())
        })
    }

    /// Returns `None` if the exchange was not taken.
    ///
    /// # Safety
    ///
    /// `exchange` is lent to us, and with `may_defer` so is `command` after `EOVERFLOW`.
    #[inline]
    unsafe fn admit(
        &self,
        exchange: NonNull<RawExchange>,
        command: &[u8; COMMAND_LEN],
        may_defer: bool,
    ) -> Option<Result> {
        let mut state = self.state.lock();
        if !state.open {
            return None;
        }
        let index = state.free;
        if let Some(cell) = state.cell(index) {
            state.free = cell.next;
            // SAFETY: The exchange is lent to us, and the cell is on no list.
            unsafe { self.seat(&mut state, index, exchange, command, false) };
            return Some(Ok(()));
        }
        // A host may have seen the response in every cell before the adapter has told us that
        // they were sent. More commands than that are more than the host may send.
        if !may_defer || state.deferred.len >= state.cells.len() {
            state.fail(Fault::Overrun);
            return None;
        }
        let (exchange, deferred) = (exchange.as_ptr(), &mut state.deferred);
        let label = ptr::from_ref(self.labels.last()?);
        // SAFETY: The exchange is lent to us, as is `tail` if the list is not empty.
        unsafe {
            (*exchange).sg = ptr::null_mut();
            (*exchange).rspaddr = command.as_ptr().cast_mut().cast();
            (*exchange).fcp_error = 0;
            label_of(exchange).store(label.cast_mut().cast(), Release);
            match deferred.head.is_null() {
                true => deferred.head = exchange,
                false => (*deferred.tail).sg = exchange.cast(),
            }
        }
        deferred.tail = exchange;
        deferred.len = deferred.len.saturating_add(1);
        Some(Err(EOVERFLOW))
    }

    /// # Safety
    ///
    /// `exchange` is lent to us. The cell holds no exchange and is on no list.
    #[inline]
    unsafe fn seat(
        &self,
        state: &mut State,
        index: u16,
        exchange: NonNull<RawExchange>,
        command: &[u8; COMMAND_LEN],
        aborted_by_host: bool,
    ) {
        if let (Some(cell), Some(label)) = (state.cell(index), self.labels.get(usize::from(index)))
        {
            cell.arrived = Some(exchange);
            cell.command = *command;
            cell.aborted_by_host = aborted_by_host;
            let label = ptr::from_ref(label).cast_mut().cast();
            // SAFETY: As the caller promises.
            unsafe { label_of(exchange.as_ptr()) }.store(label, Release);
            state.post(index);
        }
    }

    /// Returns the label of `exchange` and its inlet, unless we do not have the exchange.
    ///
    /// # Safety
    ///
    /// `exchange` is valid, and its `nvmet_fc_private` was null before we first saw it.
    #[inline]
    unsafe fn find(exchange: *mut RawExchange, _rcu: &rcu::Guard) -> Option<(&Self, u16)> {
        // SAFETY: By the invariants, a label and its inlet outlive the guard.
        unsafe {
            let label = label_of(exchange).load(Acquire).cast::<Label>().as_ref()?;
            Some((label.inlet.as_ref(), label.index))
        }
    }

    /// # Safety
    ///
    /// The adapter calls this once for each operation that it has accepted.
    pub(super) unsafe extern "C" fn operation_done(exchange: *mut RawExchange) {
        let rcu = rcu::read_lock();
        // SAFETY: We have the exchange until the task has seen this news.
        if let Some((inlet, index)) = unsafe { Self::find(exchange, &rcu) } {
            inlet.state.lock().post(index);
            inlet.waker.wake();
        }
    }

    /// # Safety
    ///
    /// `exchange` is valid during the call. We may have given it back, or be doing so.
    pub(super) unsafe fn abort_received(exchange: *mut RawExchange) {
        let rcu = rcu::read_lock();
        // SAFETY: As the caller promises.
        let Some((inlet, _)) = (unsafe { Self::find(exchange, &rcu) }) else {
            return;
        };
        let mut state = inlet.state.lock();
        // SAFETY: As above. Only under the lock does the answer stay true.
        let found = unsafe { Self::find(exchange, &rcu) };
        let Some((_, index)) = found.filter(|f| ptr::eq(f.0, inlet)) else {
            return;
        };
        match state.cell(index) {
            Some(cell) => cell.aborted_by_host = true,
            // SAFETY: The exchange is deferred, so the field is ours, under the lock.
            None => unsafe { (*exchange).fcp_error = 1 },
        }
        state.fail(Fault::AbortedByHost);
        drop(state);
        inlet.waker.wake();
    }

    /// Takes the oldest news, and tells of a fault that came before or after it.
    #[inline]
    pub(super) fn next_news(&self) -> (Option<News>, Option<Fault>) {
        let mut state = self.state.lock();
        let (index, fault) = (state.news_head, state.fault);
        let Some(cell) = state.cell(index) else {
            return (None, fault);
        };
        let news = match cell.arrived.take() {
            Some(exchange) => News::Command(index, exchange, cell.command),
            None => News::Done(index),
        };
        state.news_head = cell.next;
        if state.news_head == NONE {
            state.news_tail = NONE;
        }
        (Some(news), fault)
    }

    /// Refuses all further commands.
    pub(super) fn close(&self) {
        self.state.lock().open = false;
    }

    /// Tells whether there is news that has not been taken.
    pub(super) fn has_news(&self) -> bool {
        self.state.lock().news_head != NONE
    }

    pub(super) fn is_aborted_by_host(&self, index: u16) -> bool {
        let mut state = self.state.lock();
        state.cell(index).is_some_and(|cell| cell.aborted_by_host)
    }

    /// Frees a cell, or gives it to the oldest deferred exchange.
    ///
    /// # Safety
    ///
    /// `exchange` is in that cell, with no operation under way and no news.
    #[inline]
    pub(super) unsafe fn vacate(&self, index: u16, exchange: NonNull<RawExchange>) -> Vacated {
        let mut state = self.state.lock();
        // SAFETY: We still have the exchange.
        unsafe { label_of(exchange.as_ptr()) }.store(ptr::null_mut(), Release);
        let (free, successor) = (state.free, NonNull::new(state.deferred.head));
        let aborted_by_host = state.cell(index).is_some_and(|cell| {
            cell.next = free;
            cell.aborted_by_host
        });
        match successor {
            // SAFETY: A deferred exchange and its command are lent to us, and the cell is empty.
            Some(next) => unsafe {
                let raw = next.as_ptr();
                state.deferred.head = (*raw).sg.cast();
                state.deferred.len = state.deferred.len.saturating_sub(1);
                let (command, aborted) = (&*(*raw).rspaddr.cast(), (*raw).fcp_error != 0);
                self.seat(&mut state, index, next, command, aborted);
            },
            None => state.free = index,
        }
        Vacated {
            aborted_by_host,
            successor,
        }
    }
}

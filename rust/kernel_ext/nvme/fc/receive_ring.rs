// SPDX-License-Identifier: GPL-2.0

//! The receive ring of a connection, where the adapter's calls record events in any context.
//!
//! A command takes one of a fixed number of cells. Its arrival, and then the end of each of its
//! operations, puts that cell on a lock-free list, the *news*, which the connection's task takes as
//! a whole.

use super::{adapter::Adapter, COMMAND_LEN};
use crate::{
    compat::{new_spinlock_irq, SpinLockIrq},
    task::Waker,
    util::fill_random,
};
use bindings::nvmefc_tgt_fcp_req as RawExchange;
use core::{
    cell::UnsafeCell,
    ops::Range,
    ptr::{self, NonNull},
};
use kernel::{
    container_of,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, AtomicFlag, Relaxed, Release},
        rcu, Arc, SetOnce,
    },
    types::Opaque,
};

/// The low bits of a connection ID find its receive ring. The others are random: a command does not
/// tell which host sent it, so no host may be able to guess the ID of another's connection.
const KEY_BITS: u32 = 20;
const KEY_MASK: u64 = (1 << KEY_BITS) - 1;

/// No cell: the end of a list.
const NONE: u32 = u32::MAX;

/// Why a connection cannot go on.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Fault {
    /// The host aborted an exchange.
    AbortedByHost = 1,
    /// A command found no room.
    Overrun,
    /// The adapter could not move data or send a response.
    Transfer,
    /// The host did not send data that it was asked for, or data could not be mapped, in time.
    Timeout,
}

/// What the `nvmet_fc_private` of an exchange points to while we have it.
struct Cell {
    ring: NonNull<ReceiveRing>,
    index: u32,
    /// Belongs to the list that the cell is on, or to whoever is putting it on one.
    next: core::cell::Cell<u32>,
    aborted_by_host: AtomicFlag,
    /// Written before the arrival is posted, and then left alone until the cell is vacated.
    arrival: UnsafeCell<Arrival>,
}

impl Cell {
    fn new(ring: NonNull<ReceiveRing>, index: u32, next: u32) -> Self {
        Self {
            ring,
            index,
            next: core::cell::Cell::new(next),
            aborted_by_host: AtomicFlag::new(false),
            arrival: UnsafeCell::new(Arrival {
                exchange: NonNull::dangling(),
                command: [0; COMMAND_LEN],
            }),
        }
    }

    /// Returns the cells with those indexes, each linked to the next.
    fn list(ring: NonNull<ReceiveRing>, indexes: Range<u32>) -> Result<KVVec<Self>> {
        let mut cells = KVVec::with_capacity(indexes.len(), GFP_KERNEL)?;
        for index in indexes.clone() {
            let next = index.checked_add(1).filter(|next| indexes.contains(next));
            cells.push(Self::new(ring, index, next.unwrap_or(NONE)), GFP_KERNEL)?;
        }
        Ok(cells)
    }
}

/// An exchange and its command.
pub(super) struct Arrival {
    pub(super) exchange: NonNull<RawExchange>,
    pub(super) command: [u8; COMMAND_LEN],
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

impl Deferred {
    fn pop(&mut self) -> Option<NonNull<RawExchange>> {
        let oldest = NonNull::new(self.head)?;
        // SAFETY: A deferred exchange is lent to us.
        self.head = unsafe { (*oldest.as_ptr()).sg.cast() };
        self.len = self.len.saturating_sub(1);
        Some(oldest)
    }
}

/// # Invariants
///
/// `deferred` is empty unless `free` is.
struct State {
    free: u32,
    deferred: Deferred,
    open: bool,
}

// SAFETY: The adapter takes its exchanges back on any thread.
unsafe impl Send for State {}

/// The cells whose news the task has taken and not yet read, oldest first.
pub(super) struct Unread(u32);

impl Unread {
    pub(super) const NOTHING: Self = Self(NONE);

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0 == NONE
    }
}

/// What [`ReceiveRing::vacate`] found.
pub(super) struct Vacated {
    pub(super) aborted_by_host: bool,
    /// The deferred exchange that has taken the cell, and whose command has been copied.
    pub(super) successor: Option<NonNull<RawExchange>>,
}

/// # Invariants
///
/// - A cell is on one list at most.
/// - An exchange's `nvmet_fc_private` comes to point to a cell, and ceases to, under the lock.
/// - The ring is freed no sooner than a grace period after the last such pointer was cleared.
#[pin_data]
pub(super) struct ReceiveRing {
    #[pin]
    state: SpinLockIrq<State>,
    cells: KVVec<Cell>,
    /// The cells that follow those, once the ring has been extended.
    extension: SetOnce<KVVec<Cell>>,
    /// Stands for all deferred exchanges, and is on no list.
    deferred_label: Cell,
    /// The cell with the newest news.
    news: Atomic<u32>,
    /// Zero, or the first [`Fault`].
    fault: Atomic<u32>,
    secret: u64,
    waker: Waker,
    #[pin]
    rcu: Opaque<bindings::callback_head>,
}

// SAFETY: The cells point to their own ring, and pass `next` and `arrival` on through the lock and
// `news`. `rcu` is used once, by its owner.
unsafe impl Send for ReceiveRing {}
// SAFETY: As above.
unsafe impl Sync for ReceiveRing {}

/// # Safety
///
/// `exchange` is valid for `'a`.
#[inline]
unsafe fn label_of<'a>(exchange: *mut RawExchange) -> &'a Atomic<*mut c_void> {
    // SAFETY: Adapters leave the field alone, and we use it only through this function.
    unsafe { Atomic::from_ptr(&raw mut (*exchange).nvmet_fc_private) }
}

impl ReceiveRing {
    /// Creates a receive ring with `depth` cells, and returns the connection ID that leads to it.
    ///
    /// # Safety
    ///
    /// The caller passes the result to [`Self::retire`], or leaks it.
    pub(super) unsafe fn publish(
        adapter: &Adapter,
        depth: u16,
        waker: Waker,
    ) -> Result<(Arc<Self>, u64)> {
        if depth == 0 {
            return Err(EINVAL);
        }
        let state = State {
            free: 0,
            deferred: Deferred {
                head: ptr::null_mut(),
                tail: ptr::null_mut(),
                len: 0,
            },
            open: true,
        };
        let mut random = [0; 8];
        fill_random(&mut random);
        let secret = u64::from_ne_bytes(random) & !KEY_MASK;
        let init = try_pin_init!(&this in Self {
            cells: Cell::list(this, 0..depth.into())?,
            extension: SetOnce::new(),
            deferred_label: Cell::new(this, NONE, NONE),
            news: Atomic::new(NONE),
            fault: Atomic::new(0),
            state <- new_spinlock_irq!(state),
            secret,
            waker,
            rcu: Opaque::uninit(),
        });
        let ring = Arc::pin_init(init, GFP_KERNEL)?;
        let entry = Arc::as_ptr(&ring).cast_mut().cast();
        // INVARIANT: `retire` removes the entry.
        let key = adapter.rings.insert(entry, KEY_MASK as u32)?;
        Ok((ring, secret | u64::from(key)))
    }

    /// Adds cells up to `depth`, once. They take no commands before [`Self::open_cell`].
    pub(super) fn extend(&self, depth: u16) -> Result {
        let cells = Cell::list(
            self.deferred_label.ring,
            self.cells.len() as u32..depth.into(),
        )?;
        self.extension.populate(cells).then_some(()).ok_or(EBUSY)
    }

    /// Takes a cell of the extension into use, and returns what [`Vacated::successor`] would be.
    ///
    /// # Safety
    ///
    /// It is called once for the cell.
    pub(super) unsafe fn open_cell(&self, index: u16) -> Option<NonNull<RawExchange>> {
        let cell = self.cell(index.into())?;
        // SAFETY: The cell has never been used.
        unsafe { self.pass_on(&mut self.state.lock(), cell) }
    }

    /// # Safety
    ///
    /// The arguments are those of [`Self::publish`] and its result. The ring is closed, and this is
    /// called once. Whoever leaves exchanges in it keeps another reference.
    pub(super) unsafe fn retire(self: Arc<Self>, adapter: &Adapter, id: u64) {
        /// # Safety
        ///
        /// `head` is that of a ring whose reference `retire` gave up.
        unsafe extern "C" fn free(head: *mut bindings::callback_head) {
            // SAFETY: As the caller promises.
            drop(unsafe {
                Arc::from_raw(container_of!(Opaque::cast_from(head), ReceiveRing, rcu))
            });
        }

        adapter.rings.remove((id & KEY_MASK) as u32);
        // SAFETY: The reference passes to the callback, for which `Registration` waits.
        unsafe {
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
            let entry = adapter.rings.get((id & KEY_MASK) as u32);
            // SAFETY: By the adapter's invariant, an entry is a ring that outlives `rcu`.
            let ring = unsafe { entry.cast::<Self>().as_ref() };
            let ring = ring.filter(|ring| ring.secret == id & !KEY_MASK)?;
            // SAFETY: The exchange is lent, and so is the command if the adapter can defer.
            unsafe { ring.admit(lent, command, adapter.template.defer_rcv.is_some()) }
        });
        drop(rcu);
        admitted.unwrap_or_else(|| {
            // Returning an error would have the same effect on the wire, but then nvme-fcloop
            // completes the command twice if the host aborts it at that moment.
            // SAFETY: The adapter is calling us, and the exchange is in no ring.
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
        let Some(cell) = self.cell(state.free) else {
            // SAFETY: As the caller promises.
            return unsafe { self.defer(&mut state, exchange, command, may_defer) };
        };
        state.free = cell.next.get();
        // SAFETY: The exchange is lent to us, we hold the lock, and the cell is on no list.
        let is_first = unsafe { self.seat(cell, exchange, command, false) };
        drop(state);
        if is_first {
            self.waker.wake_here();
        }
        Some(Ok(()))
    }

    /// # Safety
    ///
    /// As for [`Self::admit`].
    #[cold]
    unsafe fn defer(
        &self,
        state: &mut State,
        exchange: NonNull<RawExchange>,
        command: &[u8; COMMAND_LEN],
        may_defer: bool,
    ) -> Option<Result> {
        let label = &self.deferred_label;
        let extension = self.extension.as_ref().map_or(0, |cells| cells.len());
        // A host may receive the responses of all cells, and send as many new commands, before the
        // adapter tells us that the responses were sent. Any more exceed the depth of its queue.
        if !may_defer || state.deferred.len >= self.cells.len().saturating_add(extension) {
            self.fail(state, Fault::Overrun);
            return None;
        }
        let (exchange, deferred) = (exchange.as_ptr(), &mut state.deferred);
        // SAFETY: The exchange is lent to us, as is `tail` if the list is not empty.
        unsafe {
            (*exchange).sg = ptr::null_mut();
            (*exchange).rspaddr = command.as_ptr().cast_mut().cast();
            (*exchange).fcp_error = 0;
            label_of(exchange).store(ptr::from_ref(label).cast_mut().cast(), Release);
            match deferred.head.is_null() {
                true => deferred.head = exchange,
                false => (*deferred.tail).sg = exchange.cast(),
            }
        }
        deferred.tail = exchange;
        deferred.len = deferred.len.saturating_add(1);
        Some(Err(EOVERFLOW))
    }

    /// Puts an exchange in `cell`, and returns what [`Self::post`] does.
    ///
    /// # Safety
    ///
    /// `exchange` is lent to us. The caller holds the lock. The cell is vacant and on no list.
    #[inline]
    unsafe fn seat(
        &self,
        cell: &Cell,
        exchange: NonNull<RawExchange>,
        command: &[u8; COMMAND_LEN],
        aborted_by_host: bool,
    ) -> bool {
        cell.aborted_by_host.store(aborted_by_host, Relaxed);
        // SAFETY: As the caller promises. Nobody reads the arrival of a vacant cell.
        unsafe {
            let arrival = &mut *cell.arrival.get();
            (arrival.exchange, arrival.command) = (exchange, *command);
            label_of(exchange.as_ptr()).store(ptr::from_ref(cell).cast_mut().cast(), Release);
        }
        self.post(cell)
    }

    /// Adds a cell that is on no list to the news. Returns `true` if there was no news before, in
    /// which case the caller must wake the task.
    #[inline]
    fn post(&self, cell: &Cell) -> bool {
        let mut older = self.news.load(Relaxed);
        loop {
            cell.next.set(older);
            match self.news.cmpxchg(older, cell.index, Release) {
                Ok(_) => return older == NONE,
                Err(newer) => older = newer,
            }
        }
    }

    fn fail(&self, state: &mut State, fault: Fault) {
        state.open = false;
        let _ = self.fault.cmpxchg(0, fault as u32, Relaxed);
        self.waker.wake();
    }

    #[inline]
    fn cell(&self, index: u32) -> Option<&Cell> {
        match (index as usize).checked_sub(self.cells.len()) {
            None => self.cells.get(index as usize),
            Some(index) => self.extension.as_ref()?.get(index),
        }
    }

    /// Returns the cell of `exchange` and its ring, or `None` if the exchange is not lent to us.
    ///
    /// # Safety
    ///
    /// `exchange` is valid, and its `nvmet_fc_private` was null before we first saw it.
    #[inline]
    unsafe fn find(exchange: *mut RawExchange, _rcu: &rcu::Guard) -> Option<(&Self, &Cell)> {
        // SAFETY: By the invariants, a cell and its ring outlive the guard.
        unsafe {
            let cell = label_of(exchange).load(Acquire).cast::<Cell>().as_ref()?;
            Some((cell.ring.as_ref(), cell))
        }
    }

    /// # Safety
    ///
    /// The adapter calls this once for each operation that it has accepted.
    pub(super) unsafe extern "C" fn operation_done(exchange: *mut RawExchange) {
        let rcu = rcu::read_lock();
        // SAFETY: We have the exchange until the task has seen this news.
        if let Some((ring, cell)) = unsafe { Self::find(exchange, &rcu) } {
            if ring.post(cell) {
                ring.waker.wake();
            }
        }
    }

    /// # Safety
    ///
    /// `exchange` is valid during the call. We may have given it back, or be doing so.
    pub(super) unsafe fn abort_received(exchange: *mut RawExchange) {
        let rcu = rcu::read_lock();
        // SAFETY: As the caller promises.
        let Some((ring, _)) = (unsafe { Self::find(exchange, &rcu) }) else {
            return;
        };
        let mut state = ring.state.lock();
        // SAFETY: As above. Only under the lock does the answer stay true.
        let found = unsafe { Self::find(exchange, &rcu) };
        let Some((_, cell)) = found.filter(|f| ptr::eq(f.0, ring)) else {
            return;
        };
        if ptr::eq(&ring.deferred_label, cell) {
            // SAFETY: The exchange is deferred, so the field is ours, under the lock.
            unsafe { (*exchange).fcp_error = 1 };
        } else {
            cell.aborted_by_host.store(true, Relaxed);
        }
        ring.fail(&mut state, Fault::AbortedByHost);
    }

    /// Takes all news. Only news that comes after this wakes the task again.
    #[inline]
    pub(super) fn take_news(&self) -> Unread {
        let mut oldest = NONE;
        if self.has_news() {
            let mut newest = self.news.xchg(NONE, Acquire);
            while let Some(cell) = self.cell(newest) {
                newest = cell.next.replace(oldest);
                oldest = cell.index;
            }
        }
        Unread(oldest)
    }

    /// Returns the cell with the oldest news. If the cell has an operation under way, that has
    /// ended. Otherwise a command has arrived in it.
    ///
    /// # Safety
    ///
    /// `unread` is empty or came from this ring.
    #[inline]
    pub(super) unsafe fn next_news(&self, unread: &mut Unread) -> Option<u16> {
        let cell = self.cell(unread.0)?;
        unread.0 = cell.next.get();
        Some(cell.index as u16)
    }

    /// Tells whether there is news that has not been taken.
    #[inline]
    pub(super) fn has_news(&self) -> bool {
        self.news.load(Relaxed) != NONE
    }

    /// Returns the fault that made the ring refuse commands. [`Self::close`] sets none.
    #[inline]
    pub(super) fn fault(&self) -> Option<Fault> {
        match self.fault.load(Relaxed) {
            0 => None,
            fault if fault == Fault::AbortedByHost as u32 => Some(Fault::AbortedByHost),
            _ => Some(Fault::Overrun),
        }
    }

    /// # Safety
    ///
    /// [`Self::next_news`] has told of the arrival in that cell, which is not vacated while the
    /// result lives.
    #[inline]
    pub(super) unsafe fn arrival(&self, index: u16) -> Option<&Arrival> {
        // SAFETY: As the caller promises.
        Some(unsafe { &*self.cell(index.into())?.arrival.get() })
    }

    /// Refuses all further commands.
    pub(super) fn close(&self) {
        self.state.lock().open = false;
    }

    pub(super) fn is_aborted_by_host(&self, index: u16) -> bool {
        let cell = self.cell(index.into());
        cell.is_some_and(|cell| cell.aborted_by_host.load(Relaxed))
    }

    /// Frees a cell, or gives it to the oldest deferred exchange.
    ///
    /// # Safety
    ///
    /// `exchange` is in that cell, with no operation under way and no news.
    #[inline]
    pub(super) unsafe fn vacate(&self, index: u16, exchange: NonNull<RawExchange>) -> Vacated {
        let mut vacated = Vacated {
            aborted_by_host: false,
            successor: None,
        };
        let Some(cell) = self.cell(index.into()) else {
            return vacated;
        };
        let mut state = self.state.lock();
        // SAFETY: We still have the exchange.
        unsafe { label_of(exchange.as_ptr()) }.store(ptr::null_mut(), Release);
        vacated.aborted_by_host = cell.aborted_by_host.load(Relaxed);
        // SAFETY: The cell is vacant now, and has no news.
        vacated.successor = unsafe { self.pass_on(&mut state, cell) };
        vacated
    }

    /// Seats the oldest deferred exchange in `cell` and returns it, or else frees the cell.
    ///
    /// # Safety
    ///
    /// The cell is vacant and on no list.
    #[inline]
    unsafe fn pass_on(&self, state: &mut State, cell: &Cell) -> Option<NonNull<RawExchange>> {
        let Some(next) = state.deferred.pop() else {
            cell.next.set(state.free);
            state.free = cell.index;
            return None;
        };
        let raw = next.as_ptr();
        // SAFETY: A deferred exchange and its command are lent to us, and the cell is vacant.
        unsafe { self.seat(cell, next, &*(*raw).rspaddr.cast(), (*raw).fcp_error != 0) };
        self.waker.wake();
        Some(next)
    }

    /// Takes the oldest deferred exchange out of the ring, and tells whether the host aborted it.
    pub(super) fn take_deferred(&self) -> Option<(NonNull<RawExchange>, bool)> {
        let mut state = self.state.lock();
        let exchange = state.deferred.pop()?;
        // SAFETY: A deferred exchange is lent to us, and we hold the lock.
        unsafe {
            label_of(exchange.as_ptr()).store(ptr::null_mut(), Release);
            Some((exchange, (*exchange.as_ptr()).fcp_error != 0))
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Listening for connection requests.

use super::{
    address_watch::AddressWatch,
    device::created,
    monitor::{End, Id, Monitor},
};
use crate::{
    mailbox::Mailbox,
    net::Address,
    owned::{Item, List, Owned},
    task::Waker,
};
use core::ptr::NonNull;
use kernel::{
    error::to_result,
    new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc, Mutex,
    },
};

/// Requests beyond this many that nobody has looked at are refused.
const BACKLOG: u32 = 1024;

/// A request to connect. Dropping it rejects it without giving a reason.
pub struct Incoming {
    pub(super) id: Id,
    /// The context of `id`, which it outlives.
    pub(super) monitor: Arc<Monitor>,
    private_data: KVec<u8>,
    read_depth: u8,
    pub(super) rnr_retries: u8,
}

impl Incoming {
    /// Returns what the peer sent along. InfiniBand and RoCE pad it with zeroes.
    pub fn private_data(&self) -> &[u8] {
        &self.private_data
    }

    /// Returns how many RDMA Reads the peer can serve at once: its IRD.
    pub fn read_depth(&self) -> u8 {
        self.read_depth
    }

    /// Returns the address to which the peer connects.
    pub fn local_address(&self) -> Address {
        self.id.local_address()
    }

    /// Returns the address of the peer.
    pub fn peer_address(&self) -> Address {
        self.id.peer_address()
    }

    /// Refuses the connection, and tells the peer `private_data`.
    pub fn reject(self, private_data: &[u8]) {
        self.send_rejection(private_data);
    }

    /// Has events reported to `monitor`, along with any that came before.
    pub(super) fn set_monitor(&mut self, monitor: Arc<Monitor>) {
        self.id.with_handler_locked(|| {
            // SAFETY: No handler is running, and we keep the new context alive.
            unsafe { (*self.id.as_ptr()).context = Arc::as_ptr(&monitor).cast_mut().cast() };
            if let Some(end) = self.monitor.end() {
                monitor.report(end);
            }
        });
        self.monitor = monitor;
    }

    pub(super) fn send_rejection(&self, private_data: &[u8]) {
        let len = u8::try_from(private_data.len()).unwrap_or(u8::MAX);
        let reason = bindings::ib_cm_rej_reason_IB_CM_REJ_CONSUMER_DEFINED as u8;
        // SAFETY: The ID is valid and the slice has `len` bytes. If this fails, the peer has
        // given up or is refused when the ID is destroyed.
        unsafe {
            bindings::rdma_reject(self.id.as_ptr(), private_data.as_ptr().cast(), len, reason)
        };
    }
}

/// It is allocated empty, so that a failure drops no [`Id`] inside the handler.
struct Waiting(Option<Incoming>);

impl Item for Waiting {}

/// The context of a listener's ID.
#[pin_data]
struct Backlog {
    monitor: Arc<Monitor>,
    requests: Mailbox<Waiting>,
    len: Atomic<u32>,
    /// The peer of the last request that could not be added, and why not.
    #[pin]
    refused: Mutex<Option<(Address, Error)>>,
}

impl Backlog {
    /// # Safety
    ///
    /// The connection manager calls it, and the context of `id` is a valid `Backlog`.
    unsafe extern "C" fn handle_event(
        id: *mut bindings::rdma_cm_id,
        event: *mut bindings::rdma_cm_event,
    ) -> c_int {
        // SAFETY: Both are valid during the call. The new ID of a request has the context of the
        // listener, which cannot be destroyed before we return.
        let (this, event) = unsafe { (&*(*id).context.cast::<Self>(), &*event) };
        if event.event != bindings::rdma_cm_event_type_RDMA_CM_EVENT_CONNECT_REQUEST {
            this.monitor.report_event(event);
            return 0;
        }
        // SAFETY: This is a request for a reliable connection, so `conn` is the valid member.
        match unsafe { this.add(id, &event.param.conn) } {
            Ok(()) => 0,
            Err(error) => {
                // SAFETY: The ID is valid during the call.
                *this.refused.lock() = Some((unsafe { Id::peer_address_of(id) }, error));
                this.monitor.waker.wake();
                // The connection manager rejects the request and destroys its ID.
                error.to_errno()
            }
        }
    }

    /// Takes over `id`, unless it fails.
    ///
    /// # Safety
    ///
    /// The caller is handling the request that `id` and `request` came with.
    unsafe fn add(
        &self,
        id: *mut bindings::rdma_cm_id,
        request: &bindings::rdma_conn_param,
    ) -> Result {
        if self.len.load(Relaxed) >= BACKLOG {
            return Err(EBUSY);
        }
        let id = NonNull::new(id).ok_or(EINVAL)?;
        let mut private_data = KVec::new();
        if !request.private_data.is_null() {
            let len = usize::from(request.private_data_len);
            // SAFETY: The event has this many bytes there.
            let bytes = unsafe { core::slice::from_raw_parts(request.private_data.cast(), len) };
            private_data.extend_from_slice(bytes, GFP_KERNEL)?;
        }
        let monitor = Arc::new(Monitor::new(self.monitor.waker.clone()), GFP_KERNEL)?;
        let mut waiting = Owned::new(Waiting(None))?;
        // SAFETY: Handlers hold the ID's lock, and `Incoming` keeps the monitor alive.
        unsafe {
            (*id.as_ptr()).context = Arc::as_ptr(&monitor).cast_mut().cast();
            (*id.as_ptr()).event_handler = Some(Monitor::handle_event);
        }
        waiting.0 = Some(Incoming {
            // INVARIANT: The handler returns 0 from here on, and posting drops nothing.
            id: Id(id),
            monitor,
            private_data,
            // The connection manager has already turned the peer's view into ours.
            read_depth: request.initiator_depth,
            rnr_retries: request.rnr_retry_count,
        });
        self.len.fetch_add(1, Relaxed);
        self.requests.post(waiting);
        Ok(())
    }
}

/// Listens on an IP address of the initial network namespace, or on all of one family.
pub struct Listener {
    _watch: AddressWatch,
    _id: Id,
    /// The context of `_id`, which it outlives.
    backlog: Arc<Backlog>,
    collected: List<Waiting>,
}

impl Listener {
    /// Starts to listen. `waker` is woken by each request, and when the listener ends.
    pub fn new(mut address: Address, waker: Waker) -> Result<Self> {
        let monitor = Arc::new(Monitor::new(waker.clone()), GFP_KERNEL)?;
        let backlog = pin_init!(Backlog {
            monitor,
            requests: Mailbox::new(waker),
            len: Atomic::new(0),
            refused <- new_mutex!(None),
        });
        let backlog = Arc::pin_init(backlog, GFP_KERNEL)?;
        let context = Arc::as_ptr(&backlog).cast_mut().cast();
        // SAFETY: The handler gets the context that it expects, which is dropped after the ID.
        let id = unsafe { bindings::rdma_create_id(Some(Backlog::handle_event), context) };
        let id = Id(created(id)?);
        // SAFETY: The ID is valid, and `address` has room for any family.
        unsafe {
            to_result(bindings::rdma_set_afonly(id.as_ptr(), 1))?;
            to_result(bindings::rdma_bind_addr(id.as_ptr(), address.as_mut_ptr()))?;
        }
        let watch = AddressWatch::new(&id, backlog.monitor.clone())?;
        // SAFETY: The ID is valid.
        to_result(unsafe { bindings::rdma_listen(id.as_ptr(), BACKLOG as c_int) })?;
        Ok(Self {
            _watch: watch,
            _id: id,
            backlog,
            collected: List::default(),
        })
    }

    /// Takes the oldest request.
    pub fn next_request(&mut self) -> Option<Incoming> {
        if self.collected.is_empty() {
            self.collected = self.backlog.requests.collect();
        }
        let request = self.collected.pop_front()?.0.take();
        self.backlog.len.fetch_sub(1, Relaxed);
        request
    }

    /// Takes the peer of the last request that was refused unseen, and the cause: `EBUSY` if too
    /// many were waiting, or `ENOMEM`.
    pub fn take_refused(&mut self) -> Option<(Address, Error)> {
        self.backlog.refused.lock().take()
    }

    /// Tells whether the address or its adapter has gone. A wildcard listener never ends.
    pub fn end(&self) -> Option<End> {
        self.backlog.monitor.end()
    }
}

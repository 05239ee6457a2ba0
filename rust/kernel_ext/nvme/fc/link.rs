// SPDX-License-Identifier: GPL-2.0

//! Link services, from hosts and to them.

use super::{
    adapter::{Adapter, Names, Private, User},
    dma::Mapped,
    host::Host,
    MAX_LINK_RESPONSE_LEN, TIMEOUT_SECONDS,
};
use bindings::{nvmefc_ls_req, nvmefc_ls_rsp};
use core::mem::ManuallyDrop;
use kernel::{
    container_of,
    error::to_result,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Full, Relaxed},
        Arc,
    },
    types::Opaque,
};

/// A link service is one frame.
const MAX_REQUEST_LEN: usize = 2112;
/// Bounds the memory that hosts can take with link services, for each port.
const MAX_UNANSWERED: u32 = 1024;

/// Counts one link service against [`MAX_UNANSWERED`] until it is dropped.
struct Ticket(User);

impl Ticket {
    fn new(user: &User) -> Result<Self> {
        let earlier = user.unanswered.fetch_add(1, Relaxed);
        let ticket = Self(user.clone());
        (earlier < MAX_UNANSWERED).then_some(ticket).ok_or(EBUSY)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.unanswered.fetch_add(u32::MAX, Relaxed);
    }
}

/// What must stay until the adapter has sent a response. It may be dropped in any context.
struct Response {
    buffer: Mapped,
    _ticket: Ticket,
}

/// A link service that a host waits to have answered. Dropping it sends the target's refusal.
///
/// # Invariants
///
/// While `response` is `Some`, the adapter has lent us `exchange`.
pub struct LinkRequest {
    exchange: *mut nvmefc_ls_rsp,
    payload: KVec<u8>,
    response: Option<KBox<Response>>,
    host: Host,
}

// SAFETY: The adapter takes the exchange back on any thread.
unsafe impl Send for LinkRequest {}

impl LinkRequest {
    /// Queues a request for the port's owner. Never sleeps. Link services are rare, and a host
    /// tries again when one fails, so no memory is set aside for them.
    ///
    /// # Safety
    ///
    /// The adapter is calling us with these arguments, and lends `exchange` on success.
    pub(super) unsafe fn receive(
        adapter: &Adapter,
        handle: *mut c_void,
        exchange: *mut nvmefc_ls_rsp,
        bytes: &[u8],
    ) -> Result {
        let flags = GFP_ATOMIC | __GFP_NOWARN;
        if bytes.len() > MAX_REQUEST_LEN {
            return Err(E2BIG);
        }
        // SAFETY: The handle is the adapter's.
        let host = unsafe { Host::new(adapter, handle) }?;
        let response = Response {
            _ticket: Ticket::new(&host.user)?,
            buffer: Mapped::for_sending(&adapter.device, MAX_LINK_RESPONSE_LEN, flags)?,
        };
        let response = KBox::new(response, flags)?;
        let mut payload = KVec::new();
        payload.extend_from_slice(bytes, flags)?;

        // Declared last, so that on failure it is unlocked before `host` is dropped.
        let mut state = adapter.state.lock();
        if state.user.is_none() {
            return Err(ENODEV);
        }
        state.requests.reserve(1, flags)?;
        let request = Self {
            exchange,
            payload,
            response: Some(response),
            host,
        };
        if let Err(error) = state.requests.push_within_capacity(request) {
            // Cannot happen. Dropping it here would call the adapter under our lock.
            let _ = ManuallyDrop::new(error);
        }
        state.wake();
        Ok(())
    }

    /// Returns what the host sent.
    pub fn payload(&self) -> &[u8] {
        &self.payload
    }

    /// Returns the sender.
    pub fn host(&self) -> &Host {
        &self.host
    }

    /// Returns the names of the sender's port, if the adapter tells them.
    pub fn host_names(&self) -> Option<Names> {
        self.host.names()
    }

    /// Sends up to [`MAX_LINK_RESPONSE_LEN`] bytes as the answer.
    pub fn respond(mut self, payload: &[u8]) {
        self.send(payload);
    }

    fn send(&mut self, payload: &[u8]) {
        /// # Safety
        ///
        /// `exchange` is one that `send` gave to the adapter, and this is called once for it.
        unsafe extern "C" fn sent(exchange: *mut nvmefc_ls_rsp) {
            // SAFETY: `send` left a box there.
            drop(unsafe { KBox::<Response>::from_raw((*exchange).nvme_fc_private.cast()) });
        }

        let user = &self.host.user;
        let (Some(response), Some(transmit)) = (self.response.take(), user.template.xmt_ls_rsp)
        else {
            return;
        };
        let payload = payload.get(..MAX_LINK_RESPONSE_LEN).unwrap_or(payload);
        // SAFETY: The adapter has not seen the buffer yet.
        let len = unsafe { response.buffer.write(0, payload) };
        let (rspbuf, rspdma) = response.buffer.locate(0);
        let response = KBox::into_raw(response);
        // SAFETY: By the invariant the exchange is ours. `self` stays a user during the call. The
        // adapter either calls `sent`, or fails and leaves the box to us.
        unsafe {
            *self.exchange = nvmefc_ls_rsp {
                rspbuf,
                rspdma,
                rsplen: len as u16,
                done: Some(sent),
                nvme_fc_private: response.cast(),
            };
            if transmit(user.as_raw(), self.exchange) != 0 {
                drop(KBox::from_raw(response));
            }
        }
    }
}

impl Drop for LinkRequest {
    fn drop(&mut self) {
        if self.response.is_some() {
            let mut refusal = [0; MAX_LINK_RESPONSE_LEN];
            let len = self.host.user.target().refuse(&self.payload, &mut refusal);
            self.send(refusal.get(..len).unwrap_or(&refusal));
        }
    }
}

/// A link service that we sent. It needs nothing of the port, so it may outlive that.
///
/// # Invariants
///
/// While `finished` is zero, the adapter holds a reference.
pub(super) struct Outgoing {
    raw: Opaque<nvmefc_ls_req>,
    finished: Atomic<u32>,
    _buffer: Mapped,
    _private: Private,
}

// SAFETY: Once it is shared, we touch nothing but `finished` until it is dropped.
unsafe impl Send for Outgoing {}
// SAFETY: As above.
unsafe impl Sync for Outgoing {}

impl Outgoing {
    /// Drops the adapter's reference, unless that has been done.
    ///
    /// # Safety
    ///
    /// `this` is live, and the adapter will not use it again.
    unsafe fn finish(this: *const Self) {
        // SAFETY: By the invariant, whoever sets the flag owns the adapter's reference.
        unsafe {
            if (*this).finished.xchg(1, Full) == 0 {
                drop(Arc::from_raw(this));
            }
        }
    }

    /// # Safety
    ///
    /// `raw` is that of an `Outgoing` which the adapter is completing.
    unsafe extern "C" fn done(raw: *mut nvmefc_ls_req, _status: c_int) {
        // SAFETY: The adapter's reference keeps it alive.
        unsafe { Self::finish(container_of!(Opaque::cast_from(raw), Self, raw)) };
    }

    /// # Safety
    ///
    /// It is from the `outgoing` list of a port that has been deleted.
    pub(super) unsafe fn abandon(self: Arc<Self>) {
        // SAFETY: An adapter without a device has finished with a port that it deleted.
        unsafe { Self::finish(Arc::as_ptr(&self)) };
    }
}

impl Host {
    /// Sends a link service to the host, and ignores the answer.
    pub fn notify(&self, payload: &[u8]) -> Result {
        let user = &self.user;
        let ls_req = user.template.ls_req.ok_or(ENOTSUPP)?;
        if self.handle.is_null() || self.is_lost() {
            return Err(ENODEV);
        }
        if payload.len() > MAX_REQUEST_LEN {
            return Err(E2BIG);
        }
        let response_offset = payload.len().next_multiple_of(size_of::<u64>());
        let len = response_offset.saturating_add(MAX_LINK_RESPONSE_LEN);
        let buffer = Mapped::both_ways(&user.device, len)?;
        // SAFETY: The adapter has not seen the buffer yet.
        unsafe { buffer.write(0, payload) };
        let private = Private::new(user.template.lsrqst_priv_sz)?;
        let (rqstaddr, rqstdma) = buffer.locate(0);
        let (rspaddr, rspdma) = buffer.locate(response_offset);
        let request = Outgoing {
            raw: Opaque::new(nvmefc_ls_req {
                rqstaddr,
                rqstdma,
                rqstlen: payload.len() as u32,
                rspaddr,
                rspdma,
                rsplen: MAX_LINK_RESPONSE_LEN as u32,
                timeout: TIMEOUT_SECONDS,
                private: private.as_ptr(),
                done: Some(Outgoing::done),
            }),
            finished: Atomic::new(0),
            _buffer: buffer,
            _private: private,
        };
        let request = Arc::new(request, GFP_KERNEL)?;
        // nvme-fcloop never completes what is outstanding when a port is deleted, so we must.
        // Hardware could still write the response then, and its driver does complete it.
        if !user.device.is_present() {
            let mut outgoing = user.outgoing.lock();
            outgoing.retain(|earlier| earlier.finished.load(Acquire) == 0);
            outgoing.push(request.clone(), GFP_KERNEL)?;
        }
        // INVARIANT: This is the adapter's reference.
        let request = Arc::into_raw(request);
        // SAFETY: We are a user and the handle has not been released. The adapter either calls
        // `done`, or fails and has finished with the request.
        unsafe {
            let raw = Opaque::cast_into(&raw const (*request).raw);
            to_result(ls_req(user.as_raw(), self.handle, raw))
                .inspect_err(|_| Outgoing::finish(request))
        }
    }
}

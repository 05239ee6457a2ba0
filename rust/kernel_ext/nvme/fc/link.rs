// SPDX-License-Identifier: GPL-2.0

//! Link services from hosts.

use super::{
    adapter::{Adapter, Names, Visible},
    dma::Mapped,
    host::Host,
    MAX_LINK_RESPONSE_LEN,
};
use bindings::nvmefc_ls_rsp;
use core::mem::ManuallyDrop;
use kernel::{
    prelude::*,
    sync::{atomic::Relaxed, Arc},
};

/// A link service is one frame.
pub(super) const MAX_REQUEST_LEN: usize = 2112;
/// Bounds the memory that hosts can take with link services, for each port.
const MAX_UNANSWERED: u32 = 1024;

/// Counts one link service against [`MAX_UNANSWERED`] until it is dropped.
struct Ticket(Arc<Visible>);

impl Ticket {
    fn new(port: &Arc<Visible>) -> Result<Self> {
        let earlier = port.unanswered.fetch_add(1, Relaxed);
        let ticket = Self(port.clone());
        (earlier < MAX_UNANSWERED).then_some(ticket).ok_or(EAGAIN)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.unanswered.fetch_add(u32::MAX, Relaxed);
    }
}

/// What must stay until the adapter has sent a response. It may be dropped in any context.
///
/// It does not keep the port from being deleted: lpfc completes the responses of a dead adapter
/// only after it has unregistered the port.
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
        // SAFETY: As the caller promises.
        unsafe { Self::enqueue(adapter, handle, exchange, bytes) }.inspect_err(|&error| {
            let cause = match error {
                E2BIG => "a link service is longer than a frame",
                EBUSY => "its last login is still being cleared",
                EAGAIN => "too many link services are unanswered",
                ENODEV => "the adapter is going away",
                _ => "out of memory",
            };
            // SAFETY: The adapter is calling us with the host's link service.
            let host = unsafe { adapter.host_names(handle) };
            adapter.target().turned_away(adapter.names, host, cause);
        })
    }

    /// # Safety
    ///
    /// As for [`Self::receive`].
    unsafe fn enqueue(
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
            _ticket: Ticket::new(&adapter.visible)?,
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
        // SAFETY: We are a user, and the host waits for the answer.
        unsafe { self.host.user.host_names(self.host.handle) }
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
            let (adapter, cause) = (&self.host.user, "the adapter or the host is going away");
            let target = adapter.target();
            target.turned_away(adapter.names, self.host_names(), cause);
            let mut refusal = [0; MAX_LINK_RESPONSE_LEN];
            let len = target.refuse(&self.payload, &mut refusal);
            self.send(refusal.get(..len).unwrap_or(&refusal));
        }
    }
}

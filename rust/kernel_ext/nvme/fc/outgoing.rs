// SPDX-License-Identifier: GPL-2.0

//! Link services that the target sends to hosts.

use super::{
    adapter::Private, dma::Mapped, host::Host, link::MAX_REQUEST_LEN, MAX_LINK_RESPONSE_LEN,
    TIMEOUT_SECONDS,
};
use crate::task::Waker;
use bindings::nvmefc_ls_req;
use kernel::{
    container_of,
    error::to_result,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Full},
        Arc,
    },
    types::Opaque,
};

const OUTSTANDING: u32 = 0;
const ANSWERED: u32 = 1;
const FAILED: u32 = 2;

/// A link service that we sent. It needs nothing of the port, so it may outlive that.
///
/// # Invariants
///
/// While `state` is `OUTSTANDING`, the adapter holds a reference.
pub(super) struct Outgoing {
    raw: Opaque<nvmefc_ls_req>,
    state: Atomic<u32>,
    buffer: Mapped,
    response_offset: usize,
    waker: Waker,
    _private: Private,
}

// SAFETY: While the adapter has it, we touch nothing but `state`. After that we only read it.
unsafe impl Send for Outgoing {}
// SAFETY: As above.
unsafe impl Sync for Outgoing {}

impl Outgoing {
    fn is_outstanding(&self) -> bool {
        self.state.load(Acquire) == OUTSTANDING
    }

    /// Sets the state and drops the adapter's reference, unless that has been done.
    ///
    /// # Safety
    ///
    /// `this` is live, and the adapter will not use it again.
    unsafe fn finish(this: *const Self, state: u32) {
        // SAFETY: By the invariant, whoever changes the state owns the adapter's reference.
        unsafe {
            if (*this).state.cmpxchg(OUTSTANDING, state, Full).is_ok() {
                Arc::from_raw(this).waker.wake();
            }
        }
    }

    /// # Safety
    ///
    /// `raw` is that of an `Outgoing` which the adapter is completing.
    unsafe extern "C" fn done(raw: *mut nvmefc_ls_req, status: c_int) {
        let state = if status == 0 { ANSWERED } else { FAILED };
        // SAFETY: The adapter's reference keeps it alive.
        unsafe { Self::finish(container_of!(Opaque::cast_from(raw), Self, raw), state) };
    }

    /// # Safety
    ///
    /// It is from the `outgoing` list of a port that has been deleted.
    pub(super) unsafe fn abandon(self: Arc<Self>) {
        // SAFETY: An adapter without a device has finished with a port that it deleted.
        unsafe { Self::finish(Arc::as_ptr(&self), FAILED) };
    }
}

/// A link service that a host is to answer. Dropping it leaves the exchange to the adapter, which
/// has a time-out for it.
pub struct SentRequest {
    request: Arc<Outgoing>,
    host: Host,
}

impl SentRequest {
    /// Returns the host's answer once it has come, with zeroes after it.
    pub fn answer(&self) -> Option<[u8; MAX_LINK_RESPONSE_LEN]> {
        let request = &self.request;
        let answered = request.state.load(Acquire) == ANSWERED;
        // SAFETY: The adapter has finished with the buffer, and nobody else writes it.
        answered.then(|| unsafe { request.buffer.read(request.response_offset) })?
    }

    /// Has the adapter abort the exchange, if that is still open.
    pub fn abort(self) {
        let (user, request) = (&self.host.user, &self.request);
        if let (Some(ls_abort), true) = (user.template.ls_abort, request.is_outstanding()) {
            // SAFETY: We are a user, the handle has not been released, and the request is live. An
            // adapter ignores one that it has just completed, since no caller can rule that out.
            unsafe { ls_abort(user.as_raw(), self.host.handle, request.raw.get()) };
        }
    }
}

impl Host {
    /// Sends a link service to the host. The end of its exchange wakes `waker`.
    pub fn send(&self, payload: &[u8], waker: &Waker) -> Result<SentRequest> {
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
            state: Atomic::new(OUTSTANDING),
            buffer,
            response_offset,
            waker: waker.clone(),
            _private: private,
        };
        let request = Arc::new(request, GFP_KERNEL)?;
        // nvme-fcloop never completes what is outstanding when a port is deleted, so we must.
        // Hardware could still write the response then, and its driver does complete it.
        if !user.device.is_present() {
            let mut outgoing = user.outgoing.lock();
            outgoing.retain(|earlier| earlier.is_outstanding());
            outgoing.push(request.clone(), GFP_KERNEL)?;
        }
        // INVARIANT: This is the adapter's reference.
        let lent = Arc::into_raw(request.clone());
        // SAFETY: We are a user and the handle has not been released. The adapter either calls
        // `done`, or fails and has finished with the request.
        unsafe {
            let raw = Opaque::cast_into(&raw const (*lent).raw);
            to_result(ls_req(user.as_raw(), self.handle, raw))
                .inspect_err(|_| Outgoing::finish(lent, FAILED))?;
        }
        let host = self.clone();
        Ok(SentRequest { request, host })
    }
}

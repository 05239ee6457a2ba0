// SPDX-License-Identifier: GPL-2.0

//! A queue pair, and what its callbacks record.

use super::{
    device::{CompletionShare, Device, Domain},
    monitor::{End, Failure, Id, Monitor},
    receive::Arrivals,
};
use core::num::NonZero;
use kernel::{
    container_of,
    error::to_result,
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Release},
        Arc,
    },
    types::Opaque,
};

/// Work requests that draining adds to the send queue, and to the receive queue.
pub(super) const DRAIN_REQUESTS: u32 = 1;
/// How long a stopped queue pair has for the one shared buffer that it may still be filling.
const LAST_WQE_MILLIS: u32 = 100;

/// What a signalled request on the send queue is.
///
/// Those of one kind complete in order. A Send may overtake a Read: siw completes it as soon as it
/// is in the socket.
#[derive(Clone, Copy)]
pub(super) enum Signal {
    Read,
    Send,
}

/// Counts the requests of one [`Signal`] that have succeeded.
struct Counter {
    entry: Opaque<bindings::ib_cqe>,
    succeeded: Atomic<u32>,
    monitor: Arc<Monitor>,
}

impl Counter {
    fn new(monitor: &Arc<Monitor>) -> Self {
        Self {
            entry: Opaque::new(bindings::ib_cqe {
                done: Some(Self::done),
            }),
            succeeded: Atomic::new(0),
            monitor: monitor.clone(),
        }
    }

    /// # Safety
    ///
    /// The poller of a completion queue calls it, for a request that refers to `entry`.
    unsafe extern "C" fn done(_: *mut bindings::ib_cq, completion: *mut bindings::ib_wc) {
        // SAFETY: The counter outlives the completions of its queue pair, which is drained first.
        let (this, status) = unsafe {
            let entry = Opaque::cast_from((*completion).__bindgen_anon_1.wr_cqe);
            (&*container_of!(entry, Self, entry), (*completion).status)
        };
        if status == bindings::ib_wc_status_IB_WC_SUCCESS {
            this.succeeded.fetch_add(1, Release);
            this.monitor.waker.wake_here();
        } else {
            this.monitor.report_status(status);
        }
    }
}

/// What the callbacks of a queue pair share with its owner.
#[repr(align(64))]
pub(super) struct Context {
    pub(super) monitor: Arc<Monitor>,
    pub(super) arrivals: Arrivals,
    reads: Counter,
    sends: Counter,
    id: *mut bindings::rdma_cm_id,
}

impl Context {
    /// # Safety
    ///
    /// The adapter's driver calls it, for a queue pair whose context is `context`.
    unsafe extern "C" fn handle_event(event: *mut bindings::ib_event, context: *mut c_void) {
        // SAFETY: Destroying a queue pair waits for its events, and the context outlives it.
        let (this, event) = unsafe { (&*context.cast::<Self>(), (*event).event) };
        match event {
            bindings::ib_event_type_IB_EVENT_COMM_EST => {
                // SAFETY: The ID outlives the queue pair, and this call does not sleep.
                unsafe { bindings::rdma_notify(this.id, event) };
            }
            bindings::ib_event_type_IB_EVENT_QP_ACCESS_ERR
            | bindings::ib_event_type_IB_EVENT_QP_FATAL
            | bindings::ib_event_type_IB_EVENT_QP_REQ_ERR => {
                this.monitor.report(End::Failed(Failure::FATAL));
            }
            // With a shared receive queue, nothing else may tell that the queue pair has stopped.
            bindings::ib_event_type_IB_EVENT_QP_LAST_WQE_REACHED => {
                this.monitor.report_flush();
            }
            _ => {}
        }
    }
}

/// The sizes of a queue pair.
pub(super) struct Shape {
    pub(super) capabilities: bindings::ib_qp_cap,
    /// Null if the queue pair has a receive queue of its own.
    pub(super) shared_receives: *mut bindings::ib_srq,
    /// The most completions that can be outstanding. A failure completes unsignalled requests too.
    pub(super) completions: u32,
    pub(super) vector: u32,
    pub(super) registrations: Registrations,
}

/// The memory regions that a queue pair may allocate for its transfers.
#[derive(Clone, Copy)]
pub(super) struct Registrations {
    pub(super) limit: u32,
    /// The pages of each, and so of the longest transfer.
    pub(super) pages: NonZero<u32>,
}

/// Owns the queue pair of a connection manager ID.
///
/// # Invariants
///
/// The ID, the domain and the shared receive queue outlive it. If anything was posted, it is
/// drained before it is dropped.
pub(super) struct QueuePair {
    raw: *mut bindings::ib_qp,
    pub(super) device: Device,
    pub(super) context: Arc<Context>,
    pub(super) registrations: Registrations,
    _completions: CompletionShare,
}

impl QueuePair {
    /// # Safety
    ///
    /// `id` came with a request and has no queue pair. The caller upholds the invariants.
    pub(super) unsafe fn new(
        id: &Id,
        domain: &Domain,
        shape: &Shape,
        monitor: Arc<Monitor>,
    ) -> Result<Self> {
        // SAFETY: The ID came with a request, and outlives us.
        let device = unsafe { id.device() };
        let context = Context {
            arrivals: Arrivals::new(),
            reads: Counter::new(&monitor),
            sends: Counter::new(&monitor),
            monitor,
            id: id.as_ptr(),
        };
        let context = Arc::new(context, GFP_KERNEL)?;
        let completions = CompletionShare::new(device, shape.completions, shape.vector)?;
        let mut attributes = bindings::ib_qp_init_attr {
            event_handler: Some(Context::handle_event),
            qp_context: Arc::as_ptr(&context).cast_mut().cast(),
            send_cq: completions.as_ptr(),
            recv_cq: completions.as_ptr(),
            srq: shape.shared_receives,
            cap: shape.capabilities,
            sq_sig_type: bindings::ib_sig_type_IB_SIGNAL_REQ_WR,
            qp_type: bindings::ib_qp_type_IB_QPT_RC,
            // SAFETY: It has only integers and pointers.
            ..unsafe { core::mem::zeroed() }
        };
        // SAFETY: Everything that the attributes refer to outlives the queue pair.
        to_result(unsafe {
            bindings::rdma_create_qp(id.as_ptr(), domain.as_ptr(), &mut attributes)
        })?;
        Ok(Self {
            // SAFETY: The ID is valid, and only we change its queue pair.
            raw: unsafe { (*id.as_ptr()).qp },
            device,
            context,
            registrations: shape.registrations,
            _completions: completions,
        })
    }

    #[inline]
    pub(super) fn as_ptr(&self) -> *mut bindings::ib_qp {
        self.raw
    }

    #[inline]
    fn counter(&self, signal: Signal) -> &Counter {
        match signal {
            Signal::Read => &self.context.reads,
            Signal::Send => &self.context.sends,
        }
    }

    /// Returns what a request refers to in order to be counted as `signal`.
    #[inline]
    pub(super) fn entry(&self, signal: Signal) -> *mut bindings::ib_cqe {
        self.counter(signal).entry.get()
    }

    /// Returns how many requests have succeeded, modulo 2<sup>32</sup>.
    #[inline]
    pub(super) fn succeeded(&self, signal: Signal) -> u32 {
        self.counter(signal).succeeded.load(Acquire)
    }

    /// Ends the connection unless `status`, which posting returned, is success.
    #[inline]
    pub(super) fn check_posted(&self, status: c_int) {
        if status != 0 {
            self.context
                .monitor
                .report(End::Failed(Failure::NOT_POSTED));
        }
    }

    /// Adds a memory region to the pool, which is empty. Fails with `EAGAIN` at the limit.
    ///
    /// The RDMA core would fill the pool when it creates the queue pair: for a peer that may never
    /// be admitted, and also on adapters such as mlx5, where our transfers use none.
    #[cold]
    pub(super) fn add_registration(&self) -> Result {
        // SAFETY: The queue pair is valid, and only its owner takes regions from the pool.
        let used = unsafe { (*self.raw).mrs_used };
        if used.unsigned_abs() >= self.registrations.limit {
            return Err(EAGAIN);
        }
        // SAFETY: The queue pair is valid, and destroying it frees the pool.
        let status = unsafe { bindings::ib_qp_add_mr(self.raw, self.registrations.pages.get()) };
        // Drivers have many names for a shortage.
        to_result(status).map_err(|_| ENOMEM)
    }

    /// Stops the queue pair, and waits until the last of its completion handlers has returned.
    pub(super) fn drain(&self) {
        // SAFETY: The queue pair is valid, and both queues have room for the marker. One poller
        // calls the handlers in order, so the marker's comes last.
        unsafe {
            bindings::ib_drain_sq(self.raw);
            if (*self.raw).srq.is_null() {
                bindings::ib_drain_rq(self.raw);
                return;
            }
            // `ib_drain_qp` would poll the shared completion queue beside its poller, which
            // reorders the completions of others and does not wait for those of ours that the
            // poller already holds. A second marker does.
            //
            // iWARP has no Last WQE Reached event, and irdma and qedr never raise it, so the wait
            // is short. InfiniBand allows going on without the event, at the risk of that buffer.
            if !self.device.is_iwarp() {
                bindings::ib_wait_for_last_wqe(self.raw, LAST_WQE_MILLIS);
            }
            bindings::ib_drain_sq(self.raw);
        }
    }
}

impl Drop for QueuePair {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the ID is valid and no completion is to come.
        unsafe { bindings::rdma_destroy_qp(self.context.id) };
    }
}

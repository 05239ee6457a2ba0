// SPDX-License-Identifier: GPL-2.0

//! Connection manager IDs, and the events that end them.

use super::device::Device;
use crate::{net::Address, task::Waker};
use core::ptr::NonNull;
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

/// Why a listener or a connection is of no more use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// The peer disconnected in order, as far as the adapter's driver tells.
    Disconnected,
    /// The connection was reset or has timed out, or the peer never finished connecting.
    Lost,
    /// The queue pair has stopped, and another of these is about to say why. iWARP flushes its
    /// queues before it tells of a disconnection.
    Stopped,
    /// The local address was removed, or moved to another adapter.
    AddressLost,
    /// The adapter is being removed.
    DeviceRemoved,
    /// A work request or the queue pair failed.
    Failed(Failure),
}

/// The status of a work completion that reports an error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Failure(pub(super) bindings::ib_wc_status);

impl Failure {
    pub(super) const FATAL: Self = Self(bindings::ib_wc_status_IB_WC_FATAL_ERR);
    pub(super) const NOT_POSTED: Self = Self(bindings::ib_wc_status_IB_WC_LOC_QP_OP_ERR);
    pub(super) const INVALID_REQUEST: Self = Self(bindings::ib_wc_status_IB_WC_REM_INV_REQ_ERR);

    /// Describes the failure.
    pub fn message(self) -> &'static CStr {
        // SAFETY: The function returns a string constant for any value.
        unsafe { CStr::from_char_ptr(bindings::ib_wc_status_msg(self.0)) }
    }
}

const LIVE: u32 = u32::MAX;
const DISCONNECTED: u32 = LIVE - 1;
const ADDRESS_LOST: u32 = LIVE - 2;
const DEVICE_REMOVED: u32 = LIVE - 3;
const LOST: u32 = LIVE - 4;
const STOPPED: u32 = LIVE - 5;

/// Keeps the first [`End`] that any callback reports, and wakes the task that must act on it.
///
/// Only [`End::Stopped`] gives way to a later one.
#[repr(align(64))]
pub(super) struct Monitor {
    /// One of the constants above, or the status of a [`Failure`].
    state: Atomic<u32>,
    pub(super) waker: Waker,
    /// What it means if the queue pair stops before any cause is known.
    on_flush: End,
}

impl Monitor {
    pub(super) fn new(waker: Waker) -> Self {
        Self {
            state: Atomic::new(LIVE),
            waker,
            on_flush: End::Lost,
        }
    }

    /// Creates one for a queue pair on `device`.
    pub(super) fn for_queue_pair(waker: Waker, device: Device) -> Self {
        let mut this = Self::new(waker);
        if device.is_iwarp() {
            this.on_flush = End::Stopped;
        }
        this
    }

    #[inline]
    pub(super) fn end(&self) -> Option<End> {
        match self.state.load(Relaxed) {
            LIVE => None,
            DISCONNECTED => Some(End::Disconnected),
            LOST => Some(End::Lost),
            STOPPED => Some(End::Stopped),
            ADDRESS_LOST => Some(End::AddressLost),
            DEVICE_REMOVED => Some(End::DeviceRemoved),
            status => Some(End::Failed(Failure(status))),
        }
    }

    /// Never sleeps.
    pub(super) fn report(&self, end: End) {
        let state = match end {
            End::Disconnected => DISCONNECTED,
            End::Lost => LOST,
            End::Stopped => STOPPED,
            End::AddressLost => ADDRESS_LOST,
            End::DeviceRemoved => DEVICE_REMOVED,
            End::Failed(Failure(status)) => status,
        };
        let replaces = |old| old != state && self.state.cmpxchg(old, state, Relaxed).is_ok();
        if replaces(LIVE) || replaces(STOPPED) {
            self.waker.wake();
        }
    }

    /// Reports that the queue pair has entered its error state.
    pub(super) fn report_flush(&self) {
        self.report(self.on_flush);
    }

    /// Reports a work completion that did not succeed.
    pub(super) fn report_status(&self, status: bindings::ib_wc_status) {
        match status {
            bindings::ib_wc_status_IB_WC_WR_FLUSH_ERR => self.report_flush(),
            status => self.report(End::Failed(Failure(status))),
        }
    }

    pub(super) fn report_event(&self, event: &bindings::rdma_cm_event) {
        self.report(match event.event {
            bindings::rdma_cm_event_type_RDMA_CM_EVENT_ADDR_CHANGE => End::AddressLost,
            bindings::rdma_cm_event_type_RDMA_CM_EVENT_DEVICE_REMOVAL => End::DeviceRemoved,
            bindings::rdma_cm_event_type_RDMA_CM_EVENT_DISCONNECTED if event.status == 0 => {
                End::Disconnected
            }
            bindings::rdma_cm_event_type_RDMA_CM_EVENT_CONNECT_ERROR
            | bindings::rdma_cm_event_type_RDMA_CM_EVENT_DISCONNECTED
            | bindings::rdma_cm_event_type_RDMA_CM_EVENT_REJECTED
            | bindings::rdma_cm_event_type_RDMA_CM_EVENT_TIMEWAIT_EXIT
            | bindings::rdma_cm_event_type_RDMA_CM_EVENT_UNREACHABLE => End::Lost,
            _ => return,
        });
    }

    /// The event handler of a connection's ID.
    ///
    /// # Safety
    ///
    /// The connection manager calls it, and the context of `id` is a valid `Monitor`.
    pub(super) unsafe extern "C" fn handle_event(
        id: *mut bindings::rdma_cm_id,
        event: *mut bindings::rdma_cm_event,
    ) -> c_int {
        // SAFETY: Both are valid during the call, and the context by the safety requirement.
        unsafe { (*(*id).context.cast::<Self>()).report_event(&*event) };
        0
    }
}

/// Owns a connection manager ID. Once it is dropped, its handler does not run any more.
///
/// # Invariants
///
/// The ID is valid, and its handler never asks the connection manager to destroy it. No `Id` is
/// dropped inside a handler, where that would deadlock.
pub(super) struct Id(pub(super) NonNull<bindings::rdma_cm_id>);

// SAFETY: The C functions may be called on an ID from any thread.
unsafe impl Send for Id {}

impl Id {
    pub(super) fn as_ptr(&self) -> *mut bindings::rdma_cm_id {
        self.0.as_ptr()
    }

    /// # Safety
    ///
    /// The ID came with a connection request, and outlives all uses of the result.
    pub(super) unsafe fn device(&self) -> Device {
        // SAFETY: Such an ID is bound to a port of an adapter, and keeps it from going away.
        unsafe { Device::new((*self.as_ptr()).device, (*self.as_ptr()).port_num) }
    }

    pub(super) fn local_address(&self) -> Address {
        // SAFETY: The ID is valid and was allocated zeroed. Its addresses change only when it is
        // bound, which takes `&mut self` or precedes it. `Address` is a `sockaddr_storage`.
        unsafe { core::mem::transmute((*self.as_ptr()).route.addr.src_addr) }
    }

    pub(super) fn peer_address(&self) -> Address {
        // SAFETY: The ID is valid.
        unsafe { Self::peer_address_of(self.as_ptr()) }
    }

    /// # Safety
    ///
    /// `id` is valid.
    pub(super) unsafe fn peer_address_of(id: *mut bindings::rdma_cm_id) -> Address {
        // SAFETY: As in `local_address`.
        unsafe { core::mem::transmute((*id).route.addr.dst_addr) }
    }

    /// Returns the index of the network interface that has the local address, or 0.
    pub(super) fn interface(&self) -> c_int {
        // SAFETY: As in `local_address`.
        unsafe { (*self.as_ptr()).route.addr.dev_addr.bound_dev_if }
    }

    /// Calls `f` while the ID's handler cannot run.
    pub(super) fn with_handler_locked<R>(&self, f: impl FnOnce() -> R) -> R {
        // SAFETY: The ID is valid, and no handler calls this.
        unsafe { bindings::rdma_lock_handler(self.as_ptr()) };
        let result = f();
        // SAFETY: We took the lock above.
        unsafe { bindings::rdma_unlock_handler(self.as_ptr()) };
        result
    }
}

impl Drop for Id {
    fn drop(&mut self) {
        // SAFETY: By the invariants, nobody else destroys the ID and we are in no handler.
        unsafe { bindings::rdma_destroy_id(self.as_ptr()) };
    }
}

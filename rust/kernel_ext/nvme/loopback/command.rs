// SPDX-License-Identifier: GPL-2.0

//! A request of the host, from its start to its completion.

use crate::{
    block::{Hold, RequestPages},
    page::PageBuffer,
};
use core::ptr::{self, NonNull};
use kernel::{
    alloc::AllocError,
    sync::atomic::{Atomic, Full, Relaxed},
};

/// PSDT, which the host driver leaves to its transports.
const USES_SGL: u8 = 0b01 << 6;

/// What follows each request of our tag sets.
#[repr(C)]
pub(super) struct Pdu {
    /// The host driver expects it first.
    host: bindings::nvme_request,
    entry: bindings::nvme_command,
    /// The next in the [`Backlog`] that has the request.
    next: *mut bindings::request,
    /// How many [`Hold`]s there are.
    holders: Atomic<u32>,
    status: u16,
    result: u64,
}

impl Pdu {
    /// # Safety
    ///
    /// `request` belongs to one of our tag sets.
    #[inline]
    unsafe fn of(request: *mut bindings::request) -> *mut Self {
        // SAFETY: As the caller promises.
        unsafe { bindings::nvme_req(request) }.cast()
    }

    /// # Safety
    ///
    /// `request` is being set up for one of the tag sets of `ctrl`.
    pub(super) unsafe fn init(request: *mut bindings::request, ctrl: *mut bindings::nvme_ctrl) {
        // SAFETY: As the caller promises. The block layer has zeroed it.
        unsafe {
            let this = Self::of(request);
            (*this).host.ctrl = ctrl;
            (*this).host.cmd = &raw mut (*this).entry;
        }
    }
}

/// A command of the host. Dropping it tells the host that it was cancelled, and may be sent again.
///
/// # Invariants
///
/// The hold is on a request of our tag sets, and counts among its `holders`. There is one command
/// for each request, and only that uses the status and the result until the last hold is released.
pub struct Command(Hold);

impl Command {
    /// # Safety
    ///
    /// `request` belongs to one of our tag sets, has just been started, and is the caller's.
    #[inline]
    pub(super) unsafe fn new(request: NonNull<bindings::request>) -> Self {
        // SAFETY: As the caller promises. `release` completes it.
        unsafe {
            let pdu = Pdu::of(request.as_ptr());
            (*pdu).holders.store(1, Relaxed);
            (*pdu).status = (bindings::NVME_SC_HOST_ABORTED_CMD as u16) << 1;
            (*pdu).result = 0;
            Self(Hold::new(request, release))
        }
    }

    #[inline]
    fn pdu(&self) -> *mut Pdu {
        // SAFETY: By the invariant.
        unsafe { Pdu::of(self.0.as_ptr()) }
    }

    /// Returns the submission queue entry. Its data pointer means nothing.
    #[inline]
    pub fn entry(&self) -> [u8; 64] {
        // SAFETY: By the invariant. The entry is 64 bytes of integers, and has been set up.
        let mut entry: [u8; 64] =
            unsafe { (&raw const (*self.pdu()).entry).cast::<[u8; 64]>().read() };
        entry[1] |= USES_SGL;
        entry
    }

    /// Returns a number that no other command of its channel has, and that is less than the
    /// channel's depth.
    #[inline]
    pub fn tag(&self) -> u16 {
        // SAFETY: By the invariant.
        unsafe { (*self.0.as_ptr()).tag as u16 }
    }

    /// Returns the length of its data.
    #[inline]
    pub fn data_len(&self) -> u32 {
        self.0.len()
    }

    /// Makes `pages` the memory of its data. The completion waits until they are given back.
    #[inline]
    pub fn lend(&self, pages: &mut RequestPages) -> Result<(), AllocError> {
        // SAFETY: By the invariant, and the new hold is counted.
        pages.fill(unsafe {
            (*self.pdu()).holders.add(1, Relaxed);
            Hold::new(NonNull::new_unchecked(self.0.as_ptr()), release)
        })
    }

    /// Copies its data to the start of `buffer`, as far as that has room.
    pub fn copy_to(&self, buffer: &mut PageBuffer) {
        self.0.copy_to(buffer);
    }

    /// Copies `buffer` to its memory, if that is there to be written.
    pub fn copy_from(&self, buffer: &PageBuffer) {
        self.0.copy_from(buffer);
    }

    /// Completes it with the last two bytes of a completion, and its first eight.
    #[inline]
    pub fn complete(self, status: u16, result: u64) {
        // SAFETY: By the invariant.
        unsafe { ((*self.pdu()).status, (*self.pdu()).result) = (status, result) };
    }
}

/// # Safety
///
/// The caller is one of the holders of `request`, and stops being one.
#[inline]
unsafe fn release(request: NonNull<bindings::request>) {
    let request = request.as_ptr();
    // SAFETY: The request is in flight while it has holders, and the last one has it to itself.
    unsafe {
        let pdu = Pdu::of(request);
        if (*pdu).holders.fetch_sub(1, Full) != 1 {
            return;
        }
        if u32::from((*pdu).status >> 1) == bindings::NVME_SC_HOST_ABORTED_CMD {
            (*pdu).host.flags |= bindings::NVME_REQ_CANCELLED as u8;
        }
        let (status, result) = ((*pdu).status.to_le(), (*pdu).result.to_le());
        if !bindings::nvme_try_complete_req(request, status, result) {
            bindings::nvme_complete_rq(request);
        }
    }
}

/// Commands in their order of arrival. It never allocates.
///
/// # Invariants
///
/// It owns the [`Command`] of each request that `first` leads to. If there are any, `last` is the
/// last.
pub(super) struct Backlog {
    first: *mut bindings::request,
    last: *mut bindings::request,
}

// SAFETY: It owns commands, which are `Send`.
unsafe impl Send for Backlog {}

impl Default for Backlog {
    fn default() -> Self {
        Self {
            first: ptr::null_mut(),
            last: ptr::null_mut(),
        }
    }
}

impl Backlog {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.first.is_null()
    }

    #[inline]
    pub(super) fn push(&mut self, command: Command) {
        let request = core::mem::ManuallyDrop::new(command).0.as_ptr();
        // SAFETY: We own the command of `request`, and by the invariant that of `last`.
        unsafe {
            (*Pdu::of(request)).next = ptr::null_mut();
            match self.is_empty() {
                true => self.first = request,
                false => (*Pdu::of(self.last)).next = request,
            }
        }
        self.last = request;
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Command> {
        let request = NonNull::new(self.first)?;
        // SAFETY: By the invariant we own its command, which `push` took apart.
        unsafe {
            self.first = (*Pdu::of(request.as_ptr())).next;
            Some(Command(Hold::new(request, release)))
        }
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

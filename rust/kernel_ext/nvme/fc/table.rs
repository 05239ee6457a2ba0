// SPDX-License-Identifier: GPL-2.0

//! Finds a pointer by a small key, without a lock.

use core::ptr;
use kernel::{
    error::to_result,
    prelude::*,
    sync::atomic::{Acquire, Atomic, Release},
    types::Opaque,
};

/// Keys are handed out lowest first, so on most ports all are below this.
const DIRECT: usize = 256;

/// An XArray, whose first entries are also in a plain array: every command looks here.
#[pin_data(PinnedDrop)]
pub(super) struct Table {
    #[pin]
    all: Opaque<bindings::xarray>,
    direct: [Atomic<*mut c_void>; DIRECT],
}

impl Table {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: The function initialises the array that it is given.
            all <- Opaque::ffi_init(|all| unsafe { bindings::xa_init_alloc(all) }),
            direct <- pin_init::init_array_from_fn(|_| Atomic::new(ptr::null_mut())),
        })
    }

    /// Returns the key, which is `max_key` at most. `entry` must be aligned to four bytes.
    pub(super) fn insert(&self, entry: *mut c_void, max_key: u32) -> Result<u32> {
        let mut key = 0;
        // SAFETY: The array is initialised, and does not follow its entries.
        to_result(unsafe { bindings::xa_alloc(self.all.get(), &mut key, entry, max_key) })?;
        if let Some(direct) = self.direct.get(key as usize) {
            direct.store(entry, Release);
        }
        Ok(key)
    }

    pub(super) fn remove(&self, key: u32) {
        // The array is cleared first, since the key can be handed out again as soon as it is
        // erased.
        if let Some(direct) = self.direct.get(key as usize) {
            direct.store(ptr::null_mut(), Release);
        }
        // SAFETY: The array is initialised.
        unsafe { bindings::xa_erase(self.all.get(), key as c_ulong) };
    }

    /// Returns null if there is no such entry. Never sleeps.
    #[inline]
    pub(super) fn get(&self, key: u32) -> *mut c_void {
        match self.direct.get(key as usize) {
            Some(direct) => direct.load(Acquire),
            // SAFETY: The array is initialised.
            None => unsafe { bindings::xa_load(self.all.get(), key as c_ulong) },
        }
    }
}

#[pinned_drop]
impl PinnedDrop for Table {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The array is initialised, and nobody else refers to it.
        unsafe { bindings::xa_destroy(self.all.get()) };
    }
}

// SPDX-License-Identifier: GPL-2.0

//! A spinlock that masks interrupts.
//!
//! Each guard restores the interrupts to what they were when it was made, so nested guards must be
//! dropped innermost first. That is why this stays within the crate.

use kernel::{
    bindings::{lock_class_key, spinlock_t},
    ffi::{c_char, c_ulong},
    sync::lock::{spinlock::SpinLockBackend, Backend, Lock},
};

pub(crate) type SpinLockIrq<T> = Lock<T, IrqSaveBackend>;

macro_rules! new_spinlock_irq {
    ($inner:expr) => {
        $crate::compat::SpinLockIrq::new(
            $inner,
            kernel::optional_name!(),
            kernel::static_lock_class!(),
        )
    };
}
pub(crate) use new_spinlock_irq;

pub(crate) struct IrqSaveBackend;

// SAFETY: The `spinlock_t` gives mutual exclusion, and `relock` is the default, which locks it.
unsafe impl Backend for IrqSaveBackend {
    type State = spinlock_t;
    type GuardState = c_ulong;

    unsafe fn init(lock: *mut spinlock_t, name: *const c_char, key: *mut lock_class_key) {
        // SAFETY: The requirements are the same.
        unsafe { SpinLockBackend::init(lock, name, key) }
    }

    #[inline]
    unsafe fn lock(lock: *mut spinlock_t) -> c_ulong {
        // SAFETY: The caller has initialised the lock.
        unsafe { bindings::spin_lock_irqsave(lock.cast()) }
    }

    /// Never succeeds, which a caller must expect of any lock.
    unsafe fn try_lock(_lock: *mut spinlock_t) -> Option<c_ulong> {
        None
    }

    #[inline]
    unsafe fn unlock(lock: *mut spinlock_t, flags: &c_ulong) {
        // SAFETY: The caller holds the lock, and `flags` came from taking it.
        unsafe { bindings::spin_unlock_irqrestore(lock.cast(), *flags) }
    }

    #[inline]
    unsafe fn assert_is_held(lock: *mut spinlock_t) {
        // SAFETY: The requirements are the same.
        unsafe { SpinLockBackend::assert_is_held(lock) }
    }
}

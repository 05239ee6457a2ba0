// SPDX-License-Identifier: GPL-2.0

//! The functions of the module `dlm`, if that is loaded.

use bindings::{dlm_lksb, dlm_lockspace_ops, dlm_lockspace_t};
use core::{mem::transmute, ptr::NonNull};
use kernel::prelude::*;

type NewLockspace = unsafe extern "C" fn(
    *const c_char,
    *const c_char,
    u32,
    c_int,
    *const dlm_lockspace_ops,
    *mut c_void,
    *mut c_int,
    *mut *mut dlm_lockspace_t,
) -> c_int;
type ReleaseLockspace = unsafe extern "C" fn(*mut dlm_lockspace_t, c_uint) -> c_int;
type Lock = unsafe extern "C" fn(
    *mut dlm_lockspace_t,
    c_int,
    *mut dlm_lksb,
    u32,
    *const c_void,
    c_uint,
    u32,
    Option<unsafe extern "C" fn(*mut c_void)>,
    *mut c_void,
    Option<unsafe extern "C" fn(*mut c_void, c_int)>,
) -> c_int;
type Unlock =
    unsafe extern "C" fn(*mut dlm_lockspace_t, u32, u32, *mut dlm_lksb, *mut c_void) -> c_int;

// These are the types that the header declares. Nothing refers to the symbols at run time.
const _: (NewLockspace, ReleaseLockspace, Lock, Unlock) = (
    bindings::dlm_new_lockspace,
    bindings::dlm_release_lockspace,
    bindings::dlm_lock,
    bindings::dlm_unlock,
);

/// # Invariants
///
/// It is a result of `symbol_get`, and has that call's reference to the module.
struct Address(NonNull<c_void>);

impl Drop for Address {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::symbol_put_addr(self.0.as_ptr()) };
    }
}

/// The functions may be called for as long as it exists.
pub(super) struct Symbols {
    pub(super) new_lockspace: NewLockspace,
    pub(super) release_lockspace: ReleaseLockspace,
    pub(super) lock: Lock,
    pub(super) unlock: Unlock,
    _addresses: [Address; 4],
}

impl Symbols {
    pub(super) fn get() -> Option<Self> {
        // SAFETY: Each call only looks up a symbol, and takes a reference if it finds that.
        let found = unsafe {
            [
                bindings::symbol_get_dlm_new_lockspace(),
                bindings::symbol_get_dlm_release_lockspace(),
                bindings::symbol_get_dlm_lock(),
                bindings::symbol_get_dlm_unlock(),
            ]
        };
        let [Some(new), Some(release), Some(lock), Some(unlock)] =
            found.map(|address| NonNull::new(address).map(Address))
        else {
            return None;
        };
        // SAFETY: Each address is that of the function whose type was checked above.
        Some(unsafe {
            Self {
                new_lockspace: transmute::<NonNull<c_void>, NewLockspace>(new.0),
                release_lockspace: transmute::<NonNull<c_void>, ReleaseLockspace>(release.0),
                lock: transmute::<NonNull<c_void>, Lock>(lock.0),
                unlock: transmute::<NonNull<c_void>, Unlock>(unlock.0),
                _addresses: [new, release, lock, unlock],
            }
        })
    }
}

// SPDX-License-Identifier: GPL-2.0

//! The kernel's distributed lock manager.
//!
//! Its functions are looked up when a lockspace is joined, so that this module does not load `dlm`.
//!
//! # Examples
//!
//! ```
//! use kernel::sync::Arc;
//! use kernel_ext::dlm::{Lock, Lockspace, Mode, Observer, Queueing};
//! use kernel_ext::task::Waker;
//!
//! struct Quiet;
//!
//! impl Observer for Quiet {
//!     fn stopped(&self) {}
//!     fn started(&self, _own: u32, _nodes: &mut dyn Iterator<Item = u32>) {}
//! }
//!
//! /// The job of `waker` runs when [`Lock::poll`] has the answer.
//! fn ask(waker: Waker) -> Result<Lock<Quiet>> {
//!     let lockspace = Lockspace::join(c"example", 32, Arc::new(Quiet, GFP_KERNEL)?)?;
//!     let mut lock = Lock::new(&lockspace, false, waker)?;
//!     lock.request(b"resource", Mode::Exclusive, Queueing::InTurn)?;
//!     Ok(lock)
//! }
//! ```

mod lock;
mod symbols;

pub use lock::{Lock, Mode, Queueing};

use crate::errno::EOPNOTSUPP;
use core::ptr;
use kernel::{error::to_result, prelude::*, sync::Arc};
use symbols::Symbols;

/// Hears of the changes of a lockspace's members, in process context. It must not use a lock.
pub trait Observer: Send + Sync + 'static {
    /// A node has come or gone. No lock changes until there is a quorum and the failed nodes are
    /// fenced, and calls on locks sleep meanwhile.
    fn stopped(&self);

    /// Locking works, for the first time or again, among these node IDs.
    fn started(&self, own: u32, nodes: &mut dyn Iterator<Item = u32>);
}

/// This node's membership of a lockspace. Dropping it sleeps until the cluster has let it go.
///
/// # Invariants
///
/// `raw` is null, or a lockspace that has not been released and whose callbacks get `observer`.
pub struct Lockspace<O: Observer> {
    raw: *mut bindings::dlm_lockspace_t,
    value_len: usize,
    observer: Arc<O>,
    symbols: Symbols,
}

// SAFETY: The lock manager may be called from any thread.
unsafe impl<O: Observer> Send for Lockspace<O> {}
// SAFETY: It may be called from many threads at once.
unsafe impl<O: Observer> Sync for Lockspace<O> {}

impl<O: Observer> Lockspace<O> {
    const OPERATIONS: &'static bindings::dlm_lockspace_ops = &bindings::dlm_lockspace_ops {
        recover_prep: Some(Self::recover_prep),
        recover_slot: None,
        recover_done: Some(Self::recover_done),
    };

    /// Sleeps until the node is a member, and so for as long as the cluster has no quorum.
    ///
    /// Fails with `ENOENT` if `dlm` is not loaded, and otherwise if `dlm_controld` does not run.
    pub fn join(name: &CStr, value_len: u16, observer: Arc<O>) -> Result<Arc<Self>> {
        let mut lockspace = Self {
            raw: ptr::null_mut(),
            value_len: value_len.into(),
            observer,
            symbols: Symbols::get().ok_or(ENOENT)?,
        };
        let mut without_callbacks = 0;
        // SAFETY: `name` is terminated, and is copied. The operations are static, and their
        // argument lives until `drop` has released the lockspace. With `DLM_LSFL_NEWEXCL` the
        // lockspace is not another user's, which would have other callbacks and values.
        to_result(unsafe {
            (lockspace.symbols.new_lockspace)(
                name.as_char_ptr(),
                ptr::null(),
                bindings::DLM_LSFL_NEWEXCL,
                value_len.into(),
                Self::OPERATIONS,
                Arc::as_ptr(&lockspace.observer).cast_mut().cast(),
                &mut without_callbacks,
                // INVARIANT: It is written only on success.
                &mut lockspace.raw,
            )
        })?;
        if without_callbacks != 0 {
            return Err(EOPNOTSUPP);
        }
        Ok(Arc::new(lockspace, GFP_KERNEL)?)
    }

    /// # Safety
    ///
    /// `observer` is the argument that `join` passed.
    unsafe extern "C" fn recover_prep(observer: *mut c_void) {
        // SAFETY: It outlives the lockspace.
        unsafe { &*observer.cast::<O>() }.stopped();
    }

    /// # Safety
    ///
    /// `observer` is the argument that `join` passed, and `slots` has `count` entries.
    unsafe extern "C" fn recover_done(
        observer: *mut c_void,
        slots: *mut bindings::dlm_slot,
        count: c_int,
        own_slot: c_int,
        _generation: u32,
    ) {
        // SAFETY: By the contract. There is at least this node's.
        let slots = unsafe { core::slice::from_raw_parts(slots, count as usize) };
        let own = slots.iter().find(|slot| slot.slot == own_slot);
        let mut nodes = slots.iter().map(|slot| slot.nodeid as u32);
        // SAFETY: It outlives the lockspace.
        let observer = unsafe { &*observer.cast::<O>() };
        observer.started(own.map_or(0, |slot| slot.nodeid as u32), &mut nodes);
    }
}

impl<O: Observer> Drop for Lockspace<O> {
    fn drop(&mut self) {
        if !self.raw.is_null() {
            // SAFETY: By the invariant. No `Lock` is left, since each has a reference. With this
            // option the call does not fail, and it returns after the last callback.
            unsafe { (self.symbols.release_lockspace)(self.raw, bindings::DLM_RELEASE_NORMAL) };
        }
    }
}

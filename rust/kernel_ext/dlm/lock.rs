// SPDX-License-Identifier: GPL-2.0

//! One lock, whose callbacks wake a job.

use super::{Lockspace, Observer};
use crate::task::Waker;
use core::ptr;
use kernel::{
    error::to_result,
    prelude::*,
    sync::{
        atomic::{Acquire, AtomicFlag, Relaxed, Release},
        Arc, ArcBorrow,
    },
    types::Opaque,
};

/// From the weakest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u32)]
#[allow(missing_docs)]
pub enum Mode {
    Null = bindings::DLM_LOCK_NL,
    ConcurrentRead = bindings::DLM_LOCK_CR,
    ConcurrentWrite = bindings::DLM_LOCK_CW,
    ProtectedRead = bindings::DLM_LOCK_PR,
    ProtectedWrite = bindings::DLM_LOCK_PW,
    Exclusive = bindings::DLM_LOCK_EX,
}

/// What a request does if it cannot be granted at once.
#[derive(Clone, Copy)]
pub enum Queueing {
    /// It waits. A conversion does not overtake earlier ones.
    InTurn,
    /// It fails with `EAGAIN`.
    Never,
    /// It fails with `EAGAIN`, and the locks in its way become [wanted](Lock::is_wanted).
    NeverButTell,
}

/// What the lock manager and its callbacks use.
struct Shared {
    status: Opaque<bindings::dlm_lksb>,
    /// Once `status` points to it, it is used through that pointer alone.
    value: KVec<u8>,
    is_answered: AtomicFlag,
    is_wanted: AtomicFlag,
    waker: Waker,
}

// SAFETY: `status` and `value` belong to no thread.
unsafe impl Send for Shared {}
// SAFETY: Only the one `Lock` uses them, and the lock manager as its invariants say.
unsafe impl Sync for Shared {}

/// A lock that may be taken, converted and unlocked, and then used for another resource.
///
/// Unlock it before it is dropped. Otherwise it stays until its lockspace goes, and leaks memory.
///
/// # Invariants
///
/// - The lock manager refers to `shared` only while `held` or `asked` is `Some`.
/// - It writes the status block and the value only while `asked` is `Some`, and sets `is_answered`
///   afterwards.
pub struct Lock<O: Observer> {
    shared: Arc<Shared>,
    held: Option<Mode>,
    /// What `held` becomes if the request that is under way succeeds.
    asked: Option<Option<Mode>>,
    lockspace: Arc<Lockspace<O>>,
}

impl<O: Observer> Lock<O> {
    /// `waker` is woken when a request is answered, and when the lock is wanted.
    pub fn new(lockspace: &Arc<Lockspace<O>>, has_value: bool, waker: Waker) -> Result<Self> {
        let len = if has_value { lockspace.value_len } else { 0 };
        let mut value = KVec::from_elem(0, len, GFP_KERNEL)?;
        let status = Opaque::new(bindings::dlm_lksb {
            sb_status: 0,
            sb_lkid: 0,
            sb_flags: 0,
            sb_lvbptr: if len == 0 {
                ptr::null_mut()
            } else {
                value.as_mut_ptr()
            },
        });
        let shared = Shared {
            status,
            value,
            is_answered: AtomicFlag::new(false),
            is_wanted: AtomicFlag::new(false),
            waker,
        };
        Ok(Self {
            shared: Arc::new(shared, GFP_KERNEL)?,
            held: None,
            asked: None,
            lockspace: lockspace.clone(),
        })
    }

    /// Asks for the lock on `name`, or for another mode of the lock that it is.
    pub fn request(&mut self, name: &[u8], mode: Mode, queueing: Queueing) -> Result {
        let mut flags = match (queueing, self.held) {
            (Queueing::Never, _) => bindings::DLM_LKF_NOQUEUE,
            (Queueing::NeverButTell, _) => {
                bindings::DLM_LKF_NOQUEUE | bindings::DLM_LKF_NOQUEUEBAST
            }
            (Queueing::InTurn, None) if mode == Mode::Null => bindings::DLM_LKF_EXPEDITE,
            (Queueing::InTurn, Some(held)) if mode > held => bindings::DLM_LKF_QUECVT,
            (Queueing::InTurn, _) => 0,
        };
        flags |= self.held.map_or(0, |_| bindings::DLM_LKF_CONVERT);
        if !self.shared.value.is_empty() {
            flags |= bindings::DLM_LKF_VALBLK;
        }
        let len = name.len().try_into().map_err(|_| EINVAL)?;
        // SAFETY: The lockspace is live, `name` has `len` bytes and is copied, and the value is as
        // long as the lockspace's. `shared` stays for as long as the invariants say.
        self.ask(Some(mode), |lockspace, status, shared| unsafe {
            (lockspace.symbols.lock)(
                lockspace.raw,
                mode as c_int,
                status,
                flags,
                name.as_ptr().cast(),
                len,
                0,
                Some(answered),
                shared,
                Some(wanted),
            )
        })
    }

    /// Asks to give up the lock.
    pub fn unlock(&mut self) -> Result {
        self.held.ok_or(EINVAL)?;
        // SAFETY: The lockspace is live. No request is under way, so nothing writes the status
        // block, which has the identifier of the lock that is held.
        self.ask(None, |lockspace, status, shared| unsafe {
            (lockspace.symbols.unlock)(lockspace.raw, (*status).sb_lkid, 0, status, shared)
        })
    }

    fn ask(
        &mut self,
        mode: Option<Mode>,
        call: impl FnOnce(&Lockspace<O>, *mut bindings::dlm_lksb, *mut c_void) -> c_int,
    ) -> Result {
        if self.asked.is_some() {
            return Err(EBUSY);
        }
        self.shared.is_answered.store(false, Relaxed);
        self.shared.is_wanted.store(false, Relaxed);
        let shared = Arc::as_ptr(&self.shared).cast_mut().cast();
        to_result(call(&self.lockspace, self.shared.status.get(), shared))?;
        // INVARIANT: A call that succeeds is answered once, and one that fails is not.
        self.asked = Some(mode);
        Ok(())
    }

    /// Returns the answer to the last request, once.
    pub fn poll(&mut self) -> Option<Result> {
        let asked = (self.asked).take_if(|_| self.shared.is_answered.load(Acquire))?;
        // SAFETY: By the invariants, nothing writes it now.
        let status = unsafe { (*self.shared.status.get()).sb_status };
        if status != 0 && status != -(bindings::DLM_EUNLOCK as c_int) {
            return Some(Err(Error::from_errno(status)));
        }
        // INVARIANT: The answer to an unlock is the lock's last callback.
        self.held = asked;
        Some(Ok(()))
    }

    /// Tells whether it has been in the way of another lock since the last request.
    pub fn is_wanted(&self) -> bool {
        self.shared.is_wanted.load(Relaxed)
    }

    /// Returns the address of `len` bytes of the value, unless a request is under way.
    fn value_at(&self, offset: usize, len: usize) -> Option<*mut u8> {
        let fits = offset.checked_add(len)? <= self.shared.value.len();
        // SAFETY: The pointer is never written after `new`, and the offset lies within the value.
        let address = || unsafe { (*self.shared.status.get()).sb_lvbptr.add(offset) };
        (fits && len != 0 && self.asked.is_none()).then(address)
    }

    /// Copies from the value. Returns false if it was lost with a node, or is not to be had now.
    pub fn read(&self, offset: usize, into: &mut [u8]) -> bool {
        let Some(value) = self.value_at(offset, into.len()) else {
            return false;
        };
        // SAFETY: Both are so long, and by the invariants nothing writes the value or the flags.
        unsafe {
            ptr::copy_nonoverlapping(value, into.as_mut_ptr(), into.len());
            u32::from((*self.shared.status.get()).sb_flags) & bindings::DLM_SBF_VALNOTVALID == 0
        }
    }

    /// Changes the value, if no request is under way. Others see it when the lock goes down.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        if let Some(value) = self.value_at(offset, bytes.len()) {
            // SAFETY: Both are so long. Recovery may be copying the value, so C does the writing.
            unsafe { bindings::memcpy(value.cast(), bytes.as_ptr().cast(), bytes.len()) };
        }
    }
}

impl<O: Observer> Drop for Lock<O> {
    fn drop(&mut self) {
        if self.held.is_some() || self.asked.is_some() {
            core::mem::forget(self.shared.clone());
        }
    }
}

/// # Safety
///
/// `shared` is that of a `Lock`, which still refers to it or has leaked it.
unsafe extern "C" fn answered(shared: *mut c_void) {
    // SAFETY: By the contract. The `Lock` may go as soon as it is answered, hence the reference.
    let shared = Arc::<Shared>::from(unsafe { ArcBorrow::from_raw(shared.cast()) });
    shared.is_answered.store(true, Release);
    shared.waker.wake();
}

/// # Safety
///
/// As for [`answered`].
unsafe extern "C" fn wanted(shared: *mut c_void, _mode: c_int) {
    // SAFETY: Callbacks run one at a time, so the answer to an unlock cannot come meanwhile.
    let shared = unsafe { &*shared.cast::<Shared>() };
    shared.is_wanted.store(true, Relaxed);
    shared.waker.wake();
}

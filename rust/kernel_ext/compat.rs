// SPDX-License-Identifier: GPL-2.0

//! What this crate uses of Linux 7.3, and stand-ins for it on Linux 7.2. See also [`crate::errno`].

#[cfg(all(linux_7_2, CONFIG_RNVMET_FC))]
mod spinlock_irq;

use kernel::sync::barrier;

#[cfg(all(not(linux_7_2), CONFIG_RNVMET_FC))]
pub(crate) use kernel::{
    new_spinlock_irq,
    sync::{
        rcu::{rcu_barrier, synchronize_rcu},
        SpinLockIrq,
    },
};
#[cfg(all(linux_7_2, CONFIG_RNVMET_FC))]
pub(crate) use spinlock_irq::{new_spinlock_irq, SpinLockIrq};

#[cfg(all(linux_7_2, CONFIG_RNVMET_FC))]
pub(crate) fn synchronize_rcu() {
    // SAFETY: It has no requirement but a context that may sleep.
    unsafe { bindings::synchronize_rcu() }
}

#[cfg(all(linux_7_2, CONFIG_RNVMET_FC))]
pub(crate) fn rcu_barrier() {
    // SAFETY: It has no requirement but a context that may sleep.
    unsafe { bindings::rcu_barrier() }
}

/// The `kernel` crate has it only in the crate with `module!`.
#[cfg(MODULE)]
pub(crate) const THIS_MODULE: *mut bindings::module = &raw mut bindings::__this_module;
#[cfg(not(MODULE))]
pub(crate) const THIS_MODULE: *mut bindings::module = core::ptr::null_mut();

#[inline]
pub(crate) fn read_barrier() {
    #[cfg(linux_7_2)]
    barrier::smp_rmb();
    #[cfg(not(linux_7_2))]
    barrier::smp_mb(barrier::Read);
}

/// Returns an iterator over `len` bytes that start at `offset` in the first segment.
#[cfg(CONFIG_RNVMET_RDMA)]
#[inline]
pub(crate) fn bvec_range(offset: u32, len: u32) -> bindings::bvec_iter {
    bindings::bvec_iter {
        bi_sector: 0,
        bi_size: len,
        bi_idx: 0,
        #[cfg(linux_7_2)]
        bi_bvec_done: offset,
        #[cfg(not(linux_7_2))]
        bi_offset: offset,
    }
}

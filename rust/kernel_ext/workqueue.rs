// SPDX-License-Identifier: GPL-2.0

//! Workqueues of a module's own, which the `kernel` crate cannot create.
//!
//! # Examples
//!
//! ```
//! use kernel_ext::owned::{Item, Owned};
//! use kernel_ext::workqueue::{Kind, Work, Workqueue};
//!
//! struct Report(u32);
//! impl Item for Report {}
//!
//! impl Work for Report {
//!     fn run(this: Owned<Self>) {
//!         pr_info!("report {}\n", this.0);
//!     }
//! }
//!
//! let (workqueue, handle) = Workqueue::new(c"example", Kind::Blocking)?;
//! handle.run(Owned::new(Report(1))?);
//!
//! // In this order, because dropping the workqueue waits for its handles.
//! drop(handle);
//! drop(workqueue);
//! # Ok::<(), Error>(())
//! ```

use crate::{
    owned::{Item, Owned},
    wait_group::{Member, WaitGroup},
};
use core::ptr::NonNull;
use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Full},
};

/// How many [`Workqueue`]s there are.
static COUNT: Atomic<u32> = Atomic::new(0);

/// What a workqueue is for.
pub enum Kind {
    /// Work at high priority on a chosen CPU. All such work shares that CPU's threads, so one item
    /// follows another without a context switch, and another thread starts only when one sleeps.
    Urgent,
    /// As `Urgent`, for work that calls into a file system.
    UrgentFileIo,
    /// Short work that sleeps rarely, on a chosen CPU, taking turns with that CPU's other work.
    PerCpu,
    /// Work that may sleep for long, on any CPU.
    Blocking,
    /// Work that may sleep or compute for long, and may call into a file system. It stays on its
    /// CPU, since the limit of an unbound workqueue is divided among the NUMA nodes.
    Lengthy,
    /// Long computations, which get half of the CPUs at most.
    Computing,
}

/// Owns a workqueue. Dropping it waits until every [`Handle`] is gone and all work has run.
///
/// Dropping the last one also waits until the callbacks that woke its work have left the module.
pub struct Workqueue {
    raw: NonNull<bindings::workqueue_struct>,
    handles: Option<WaitGroup>,
}

// SAFETY: The C functions may be called on a workqueue from any thread.
unsafe impl Send for Workqueue {}
// SAFETY: It has no method that takes `&self`.
unsafe impl Sync for Workqueue {}

impl Workqueue {
    /// Creates a workqueue.
    ///
    /// It has `WQ_MEM_RECLAIM` unless its work may call into a file system. A file system may flush
    /// a workqueue of its own that lacks the flag, as XFS does when it is full.
    pub fn new(name: &CStr, kind: Kind) -> Result<(Self, Handle)> {
        const RECLAIM: u32 = bindings::wq_flags_WQ_MEM_RECLAIM;
        const PER_CPU: u32 = bindings::wq_flags_WQ_PERCPU;
        let flags = match kind {
            Kind::Urgent => PER_CPU | bindings::wq_flags_WQ_HIGHPRI | RECLAIM,
            Kind::UrgentFileIo => PER_CPU | bindings::wq_flags_WQ_HIGHPRI,
            Kind::PerCpu => PER_CPU | RECLAIM,
            Kind::Lengthy => PER_CPU | bindings::wq_flags_WQ_CPU_INTENSIVE,
            Kind::Blocking | Kind::Computing => bindings::wq_flags_WQ_UNBOUND | RECLAIM,
        };
        let most = bindings::wq_consts_WQ_MAX_ACTIVE;
        let max_active = match kind {
            Kind::Computing => kernel::cpu::nr_cpu_ids().div_ceil(2).min(most),
            _ => most,
        } as c_int;
        let handles = WaitGroup::new()?;
        // SAFETY: `name` is terminated, and is copied.
        let raw = unsafe { bindings::alloc_workqueue(name.as_char_ptr(), flags, max_active) };
        let raw = NonNull::new(raw).ok_or(ENOMEM)?;
        let handle = Handle {
            raw,
            _member: handles.join(),
        };
        let handles = Some(handles);
        COUNT.fetch_add(1, Full);
        Ok((Self { raw, handles }, handle))
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        if let Some(handles) = self.handles.take() {
            handles.wait();
        }
        // SAFETY: We may sleep. The grace period lets an interrupt handler that queued the last
        // work return from the workqueue's code.
        unsafe { bindings::synchronize_rcu() };
        // SAFETY: No handle is left, so nothing can queue work any more.
        unsafe { bindings::destroy_workqueue(self.raw.as_ptr()) };
        if COUNT.fetch_sub(1, Full) == 1 {
            // I/O may complete in a thread, which can be preempted after it has handed over the
            // last request and before it has returned. Only this grace period waits for that.
            // SAFETY: We may sleep.
            unsafe { bindings::synchronize_rcu_tasks_or_rcu() };
        }
    }
}

/// An object that can be handed to a workqueue.
pub trait Work: Item {
    /// Called in process context.
    fn run(this: Owned<Self>);
}

/// Allows work to be queued.
///
/// # Invariants
///
/// `raw` is not destroyed while `_member` exists.
#[derive(Clone)]
pub struct Handle {
    raw: NonNull<bindings::workqueue_struct>,
    _member: Member,
}

// SAFETY: Work may be queued from any thread.
unsafe impl Send for Handle {}
// SAFETY: Work may be queued from many threads at once.
unsafe impl Sync for Handle {}

impl Handle {
    pub(crate) const ANY_CPU: c_int = bindings::wq_misc_consts_WORK_CPU_UNBOUND as c_int;

    pub(crate) fn as_ptr(&self) -> *mut bindings::workqueue_struct {
        self.raw.as_ptr()
    }

    /// Has [`Work::run`] called on `item`, on this CPU if the workqueue is bound. Never sleeps.
    ///
    /// The call waits for an earlier one with the same item to return.
    pub fn run<T: Work>(&self, item: Owned<T>) {
        /// # Safety
        ///
        /// `work` is the operation of a node that [`Handle::run`] gave up.
        unsafe extern "C" fn call<T: Work>(work: *mut bindings::work_struct) {
            // SAFETY: The work runs once, and the workqueue does not touch it afterwards.
            T::run(unsafe { Owned::from_raw(work.cast()) });
        }

        let work = item.into_raw().cast();
        // SAFETY: A node starts with room for a `work_struct`, and stays put until `call` takes
        // it back. The workqueue is valid by the invariant.
        unsafe {
            bindings::init_work(work, Some(call::<T>));
            bindings::queue_work_on(Self::ANY_CPU, self.as_ptr(), work);
        }
    }
}

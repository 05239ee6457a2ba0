// SPDX-License-Identifier: GPL-2.0

//! State machines that run on a workqueue when they are woken.
//!
//! A [`Job`] has its state to itself and needs no lock. Everybody else, interrupt handlers
//! included, only holds a [`Waker`]. The job alone decides when it ends, so its teardown has one
//! owner and nobody has to cancel or flush work.
//!
//! # Examples
//!
//! A job that runs until a deadline, however often it is woken before that:
//!
//! ```
//! use kernel_ext::task::{Job, Next, Task, Waker};
//! use kernel_ext::{time::Instant, workqueue::Handle};
//!
//! struct Until(Instant);
//!
//! impl Job for Until {
//!     fn run(&mut self) -> Next {
//!         match Instant::now() < self.0 {
//!             true => Next::At(self.0),
//!             false => Next::Done,
//!         }
//!     }
//! }
//!
//! fn spawn(workqueue: &Handle, deadline: Instant) -> Result<Waker> {
//!     let task = Task::new(workqueue)?;
//!     let waker = task.waker();
//!     task.start(KBox::new(Until(deadline), GFP_KERNEL)?);
//!     Ok(waker)
//! }
//! ```

use crate::{time::Instant, workqueue::Handle};
use core::cell::UnsafeCell;
use kernel::{
    container_of,
    prelude::*,
    sync::{
        atomic::{Atomic, Full, Relaxed},
        Arc,
    },
    types::Opaque,
};

/// When a job wants to run again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// When it is woken.
    OnWake,
    /// When it is woken, and at about this time at the latest.
    At(Instant),
    /// After other work has had its turn.
    Soon,
    /// Never. The job is dropped, in process context.
    Done,
}

impl Next {
    /// Returns whichever comes first; `Done` comes before all.
    #[inline]
    pub fn earliest(self, other: Self) -> Self {
        match (self, other) {
            (Self::Done, _) | (_, Self::Done) => Self::Done,
            (Self::Soon, _) | (_, Self::Soon) => Self::Soon,
            (Self::At(a), Self::At(b)) => Self::At(a.min(b)),
            (next, Self::OnWake) | (Self::OnWake, next) => next,
        }
    }
}

/// The state of a task.
pub trait Job: Send {
    /// Does a bounded amount of work. It may be called when there is nothing to do.
    ///
    /// It runs in process context, where allocations start no I/O.
    fn run(&mut self) -> Next;
}

/// Nobody runs the job, and the next waker must queue the work.
const IDLE: u32 = 0;
/// The job runs, or has ended.
const RUNNING: u32 = 1;
/// The job is going to run once more, unless it has not started or has ended.
const WOKEN: u32 = 2;

/// How often a job that is woken while it runs keeps the CPU.
const ROUNDS: usize = 4;

struct Started {
    job: KBox<dyn Job>,
    /// The deadline for which the timer was last set.
    deadline: Instant,
    _shell: Arc<Shell>,
    _workqueue: Handle,
}

/// # Invariants
///
/// - `work` is queued only by whoever moves `state` away from `IDLE`, by [`Task::start`] and by
///   the work function as its last act, so one of them at a time has `started` to itself.
/// - `state` is `IDLE` only while `started` is `Some`, which keeps the shell and `workqueue` alive.
/// - `timer` is pending only while `started` is `Some`.
struct Shell {
    work: Opaque<bindings::work_struct>,
    timer: Opaque<bindings::timer_list>,
    state: Atomic<u32>,
    cpu: Atomic<i32>,
    workqueue: *mut bindings::workqueue_struct,
    started: UnsafeCell<Option<Started>>,
}

// SAFETY: The job is `Send`, and the C structures may be used from any thread.
unsafe impl Send for Shell {}
// SAFETY: By the invariants, one thread at a time uses `started`; the rest is atomic or has locks.
unsafe impl Sync for Shell {}

impl Shell {
    #[inline]
    fn wake(&self) {
        if self.state.xchg(WOKEN, Full) == IDLE {
            // SAFETY: We moved the state away from `IDLE`.
            unsafe { self.queue() };
        }
    }

    /// # Safety
    ///
    /// The invariants allow the caller to queue the work.
    unsafe fn queue(&self) {
        // SAFETY: `started` keeps the workqueue and the work alive until the work has run.
        unsafe { bindings::queue_work_on(self.cpu.load(Relaxed), self.workqueue, self.work.get()) };
    }

    fn wake_at(&self, deadline: Instant, last: &mut Instant) {
        // SAFETY: The timer is initialised.
        if *last <= deadline && unsafe { bindings::timer_pending(self.timer.get()) } {
            return;
        }
        *last = deadline;
        const MAX_MILLIS: u64 = 3_600_000;
        let millis = deadline.micros_since(Instant::now()).div_ceil(1000);
        let delay = millis.clamp(1, MAX_MILLIS) as u32;
        // SAFETY: The timer is initialised, and is shut down before the job ends.
        unsafe { bindings::timer_reduce(self.timer.get(), bindings::jiffies_after_msecs(delay)) };
    }

    /// # Safety
    ///
    /// `timer` is that of a `Shell`.
    unsafe extern "C" fn timer_expired(timer: *mut bindings::timer_list) {
        // SAFETY: The shell outlives its timer, by the invariants.
        unsafe { &*container_of!(Opaque::cast_from(timer), Self, timer) }.wake();
    }

    /// # Safety
    ///
    /// `work` is that of a `Shell`, and was queued as the invariants say.
    unsafe extern "C" fn work(work: *mut bindings::work_struct) {
        // SAFETY: `started` holds a reference to the shell, to which we add ours.
        let Some(shell) = (unsafe {
            let shell = container_of!(Opaque::cast_from(work), Self, work);
            (*(*shell).started.get()).as_ref()
        })
        .map(|started| started._shell.clone()) else {
            return;
        };
        // SAFETY: The scope is closed below.
        let scope = unsafe { bindings::memalloc_noio_save() };
        // SAFETY: We are the work function.
        unsafe { shell.run() };
        // SAFETY: This closes the scope that was opened above.
        unsafe { bindings::memalloc_noio_restore(scope) };
    }

    /// # Safety
    ///
    /// Only the work function may call this, once.
    unsafe fn run(&self) {
        for _ in 0..ROUNDS {
            // An exchange, so that the job sees what was written before the last wake-up.
            self.state.xchg(RUNNING, Full);
            // SAFETY: By the invariants it is ours until the state is `IDLE` or the work queued.
            let started = unsafe { &mut *self.started.get() };
            let Some(running) = started else {
                return;
            };
            match running.job.run() {
                Next::OnWake => {}
                Next::At(deadline) => self.wake_at(deadline, &mut running.deadline),
                Next::Soon => break,
                Next::Done => {
                    // SAFETY: The timer is initialised, and we hold no lock.
                    unsafe { bindings::timer_shutdown_sync(self.timer.get()) };
                    // INVARIANT: The state never becomes `IDLE` again.
                    *started = None;
                    return;
                }
            }
            if self.state.cmpxchg(RUNNING, IDLE, Full).is_ok() {
                return;
            }
        }
        // SAFETY: This is the last act of the work function, and the state is not `IDLE`.
        unsafe { self.queue() };
    }
}

/// Makes a job run. It may be used, cloned and dropped in any context, and may outlive the job.
#[derive(Clone)]
pub struct Waker(Arc<Shell>);

impl Waker {
    /// Makes the job run at least once more, on the CPU of the last [`Self::wake_here`].
    #[inline]
    pub fn wake(&self) {
        self.0.wake();
    }

    /// Tells a job whether it has been woken since its present turn began.
    #[inline]
    pub fn is_woken(&self) -> bool {
        self.0.state.load(Relaxed) == WOKEN
    }

    /// Wakes the job, and moves it to this CPU.
    #[inline]
    pub fn wake_here(&self) {
        // SAFETY: Always safe; a stale answer costs only locality.
        let cpu = unsafe { bindings::raw_smp_processor_id() };
        self.0.cpu.store(cpu, Relaxed);
        self.0.wake();
    }
}

/// A task that has no job yet, so that the job can be built around its waker.
pub struct Task {
    shell: Arc<Shell>,
    workqueue: Handle,
}

impl Task {
    /// Prepares a task that is going to run on `workqueue`.
    pub fn new(workqueue: &Handle) -> Result<Self> {
        let shell = Shell {
            work: Opaque::zeroed(),
            timer: Opaque::zeroed(),
            state: Atomic::new(WOKEN),
            cpu: Atomic::new(Handle::ANY_CPU),
            workqueue: workqueue.as_ptr(),
            started: UnsafeCell::new(None),
        };
        let shell = Arc::new(shell, GFP_KERNEL)?;
        // SAFETY: Both lie in an `Arc`, so they no longer move, and nobody else has seen them.
        unsafe {
            bindings::init_work(shell.work.get(), Some(Shell::work));
            bindings::timer_setup(shell.timer.get(), Some(Shell::timer_expired));
        }
        let workqueue = workqueue.clone();
        Ok(Self { shell, workqueue })
    }

    /// Returns a waker for the job to come.
    pub fn waker(&self) -> Waker {
        Waker(self.shell.clone())
    }

    /// Runs `job` now, and then whenever it is woken, until it returns [`Next::Done`].
    ///
    /// The workqueue cannot be destroyed before that.
    pub fn start(self, job: KBox<dyn Job>) {
        let started = Started {
            job,
            deadline: Instant::BOOT,
            _shell: self.shell.clone(),
            _workqueue: self.workqueue.clone(),
        };
        // SAFETY: The state has never been `IDLE` and the work never queued, so `started` is ours
        // and we may queue the work.
        unsafe {
            *self.shell.started.get() = Some(started);
            self.shell.queue();
        }
    }
}

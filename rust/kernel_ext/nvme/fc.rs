// SPDX-License-Identifier: GPL-2.0

//! The target's side of `linux/nvme-fc-driver.h`, which drivers of Fibre Channel adapters call.
//!
//! Each port of an adapter reaches the [`Target`] as a [`TargetPort`]. Link services arrive there
//! as [`LinkRequest`]s, and the commands of one connection in its [`Exchanges`]. An adapter may
//! call from any context, so its calls only record an event and wake a task. This module does not
//! interpret the payloads.
//!
//! Every object that can call the adapter keeps the port from going away: unregistration sleeps
//! until they are all dropped, and dropping one gives back whatever the adapter lent to it. It does
//! not depend on the adapter, which may be dead: memory that the adapter still has outlives the
//! port.
//!
//! # Examples
//!
//! One turn of the job that owns a port, which [`Target::attach`] has started:
//!
//! ```
//! use kernel_ext::nvme::fc::{TargetPort, MAX_LINK_RESPONSE_LEN};
//! use kernel_ext::task::Next;
//!
//! fn turn(port: &TargetPort, answer: impl Fn(&[u8], &mut [u8]) -> usize) -> Next {
//!     if port.is_leaving() {
//!         // The adapter waits until the job, and with it the port, is dropped.
//!         return Next::Done;
//!     }
//!     while let Some(request) = port.next_request() {
//!         let mut response = [0; MAX_LINK_RESPONSE_LEN];
//!         let len = answer(request.payload(), &mut response);
//!         request.respond(&response[..len]);
//!     }
//!     Next::OnWake
//! }
//! ```

mod adapter;
mod dma;
mod exchange;
mod exports;
mod host;
mod link;
mod outgoing;
mod receive_ring;
mod slot;
mod slots;
mod stranded;
mod table;

pub use adapter::{Names, TargetPort};
pub use exchange::{Event, Exchanges, Tag, SWEEP_INTERVAL};
pub use host::Host;
pub use link::LinkRequest;
pub use outgoing::SentRequest;
pub use receive_ring::Fault;
pub use slot::Carrier;

use crate::{
    compat::{rcu_barrier, synchronize_rcu},
    wait_group::{Member, WaitGroup},
    workqueue::{Kind, Workqueue},
};
use core::ptr;
use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Full},
        rcu, Arc,
    },
};
use stranded::Stranded;

/// The size of a command's information unit.
pub const COMMAND_LEN: usize = 96;
/// The most that the response to a command can hold.
pub const MAX_RESPONSE_LEN: usize = 32;
/// The most that the response to a link service can hold.
pub const MAX_LINK_RESPONSE_LEN: usize = 64;

/// How long an adapter waits for a host: twice R_A_TOV.
const TIMEOUT_SECONDS: u32 = 2 * bindings::FC_DEF_R_A_TOV / 1000;

/// The user of the adapters' ports.
pub trait Target: Send + Sync {
    /// Takes a new port, which must be dropped once it [is leaving](TargetPort::is_leaving).
    fn attach(&self, port: TargetPort) -> Result;

    /// Returns the connection that `command` is for, if it is well formed. Must not sleep.
    fn connection_id(&self, command: &[u8; COMMAND_LEN]) -> Option<u64>;

    /// Writes the answer to a [`LinkRequest`] that was dropped, and returns its length.
    fn refuse(&self, request: &[u8], response: &mut [u8; MAX_LINK_RESPONSE_LEN]) -> usize;

    /// Hears of a link service from `host` that was dropped, or that `port` could not even take.
    /// Must not sleep.
    fn turned_away(&self, port: Names, host: Option<Names>, cause: &'static str);

    /// Hears that `port` is leaving without having ended `count` operations of one connection.
    fn stranded(&self, port: Names, count: usize);
}

/// What a port needs of the [`Registration`], which waits for it.
#[derive(Clone)]
struct Registered {
    target: Arc<dyn Target>,
    stranded: Arc<Stranded>,
    _member: Member,
}

/// Null, or the `KBox<Registered>` of the one [`Registration`]. Read under RCU.
static REGISTERED: Atomic<*mut c_void> = Atomic::new(ptr::null_mut());

impl Registered {
    fn get() -> Option<Self> {
        let _rcu = rcu::read_lock();
        // SAFETY: The box is freed a grace period after it left `REGISTERED`.
        unsafe { REGISTERED.load(Acquire).cast::<Self>().as_ref() }.cloned()
    }
}

/// Lets adapters register their ports. Dropping it waits until they have unregistered them.
///
/// It belongs in the module's own data: the drivers of adapters pin the module by its symbols.
pub struct Registration {
    ports: Option<WaitGroup>,
    _workqueue: Workqueue,
}

impl Registration {
    /// Makes `target` the user of all ports. Fails with `EBUSY` if there is one already.
    pub fn new(target: Arc<dyn Target>) -> Result<Self> {
        let (workqueue, handle) = Workqueue::new(c"nvmet-wq", Kind::Blocking)?;
        let ports = WaitGroup::new()?;
        let registered = Registered {
            target,
            stranded: Stranded::new()?,
            _member: ports.join(),
        };
        let registered = KBox::into_raw(KBox::new(registered, GFP_KERNEL)?);
        if REGISTERED
            .cmpxchg(ptr::null_mut(), registered.cast(), Full)
            .is_err()
        {
            // SAFETY: It came from `into_raw`, and nobody else has seen it.
            drop(unsafe { KBox::from_raw(registered) });
            return Err(EBUSY);
        }
        set_adapter_workqueue(handle.as_ptr());
        Ok(Self {
            ports: Some(ports),
            _workqueue: workqueue,
        })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The variable is set once, at boot.
        set_adapter_workqueue(unsafe { bindings::system_dfl_wq });
        let registered = REGISTERED.xchg(ptr::null_mut(), Full);
        synchronize_rcu();
        // SAFETY: `new` put the box there, and its readers are gone.
        drop(unsafe { KBox::<Registered>::from_raw(registered.cast()) });
        if let Some(ports) = self.ports.take() {
            ports.wait();
        }
        // Receive rings are freed by a callback in this module.
        rcu_barrier();
    }
}

/// The variable through which adapters find their workqueue.
fn adapter_workqueue() -> &'static Atomic<*mut c_void> {
    // SAFETY: It is a static pointer, which only this module writes, atomically.
    unsafe { Atomic::from_ptr((&raw mut bindings::nvmet_wq).cast()) }
}

fn set_adapter_workqueue(workqueue: *mut bindings::workqueue_struct) {
    adapter_workqueue().xchg(workqueue.cast(), Full);
}

/// Waits for the work that adapters have queued so far.
fn flush_adapter_workqueue(_registered: &Registered) {
    let workqueue = adapter_workqueue().load(Acquire).cast();
    // SAFETY: The variable is set once the symbols can be used, and the workqueue is destroyed
    // only when no `Registered` is left.
    unsafe { bindings::__flush_workqueue(workqueue) };
}

// SPDX-License-Identifier: GPL-2.0

//! The transport `loop` of the kernel's NVMe host, whose target is in this module.
//!
//! For each queue of a controller, the [`Target`] gets a [`Channel`], from which it takes the
//! host's [`Command`]s. A command's memory can be used in place, and so no command ever times out:
//! a reset or a removal waits until the target has dropped its channels.
//!
//! # Examples
//!
//! One turn of the job that owns a channel, for a target that supports no command:
//!
//! ```
//! use kernel_ext::{nvme::loopback::Channel, task::Next};
//!
//! fn turn(channel: &mut Channel) -> Next {
//!     while let Some(command) = channel.next_command() {
//!         command.complete(0x4001 << 1, 0);
//!     }
//!     if channel.is_closing() {
//!         return Next::Done;
//!     }
//!     Next::OnWake
//! }
//! ```

mod channel;
mod command;
mod controller;

pub use channel::{Channel, Recovery, EVENT_REQUEST_ID};
pub use command::Command;

use crate::{
    compat::THIS_MODULE,
    task::Waker,
    wait_group::{Member, WaitGroup},
};
use core::mem::MaybeUninit;
use kernel::{
    error::to_result,
    prelude::*,
    sync::{
        atomic::{AtomicFlag, Full},
        Arc,
    },
    types::Opaque,
};

/// What a host wants to connect to.
#[derive(Clone, Copy)]
pub struct Destination<'a> {
    /// The transport address, if it was given one.
    pub address: Option<&'a CStr>,
    /// The subsystem's name.
    pub subsystem: &'a CStr,
}

/// The other end of the host's queues.
pub trait Target: Send + Sync {
    /// Starts to serve a queue, and returns what to wake when `channel` has news. It may sleep.
    fn open(&self, destination: Destination<'_>, channel: Channel) -> Result<Waker>;
}

/// Keeps the registration, and with it the module's code, from going away.
#[derive(Clone)]
struct Registered {
    target: Arc<dyn Target>,
    _member: Member,
}

kernel::sync::global_lock! {
    // SAFETY: `Registration::new` initialises it, before the host can call.
    unsafe(uninit) static REGISTERED: Mutex<Option<Registered>> = None;
}

static WAS_REGISTERED: AtomicFlag = AtomicFlag::new(false);

/// Offers the transport to the host. Dropping it waits until every controller has been freed, so
/// the target has to have failed its channels.
pub struct Registration {
    operations: KBox<Opaque<bindings::nvmf_transport_ops>>,
    controllers: Option<WaitGroup>,
}

// SAFETY: The host guards the operations with its own lock.
unsafe impl Send for Registration {}
// SAFETY: It has no method that takes `&self`.
unsafe impl Sync for Registration {}

impl Registration {
    /// Fails with `EBUSY` if it has been called before.
    pub fn new(target: Arc<dyn Target>) -> Result<Self> {
        let operations = bindings::nvmf_transport_ops {
            module: THIS_MODULE,
            name: c"loop".as_char_ptr(),
            allowed_opts: bindings::NVMF_OPT_TRADDR as c_int,
            create_ctrl: Some(controller::create),
            // SAFETY: All zeroes are valid for the rest.
            ..unsafe { MaybeUninit::zeroed().assume_init() }
        };
        let operations = KBox::new(Opaque::new(operations), GFP_KERNEL)?;
        let controllers = WaitGroup::new()?;
        if WAS_REGISTERED.xchg(true, Full) {
            return Err(EBUSY);
        }
        // SAFETY: This is the first call.
        unsafe { REGISTERED.init() };
        // SAFETY: The operations stay in their box until they are unregistered.
        to_result(unsafe { bindings::nvmf_register_transport(operations.get()) })?;
        let _member = controllers.join();
        *REGISTERED.lock() = Some(Registered { target, _member });
        let controllers = Some(controllers);
        Ok(Self {
            operations,
            controllers,
        })
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: They are registered.
        unsafe { bindings::nvmf_unregister_transport(self.operations.get()) };
        let registered = REGISTERED.lock().take();
        drop(registered);
        if let Some(controllers) = self.controllers.take() {
            controllers.wait();
        }
    }
}

// SPDX-License-Identifier: GPL-2.0

//! One port of an adapter, from its registration to its deletion.

use super::{
    dma::Device, flush_adapter_workqueue, host::HostEntry, link::LinkRequest, outgoing::Outgoing,
    stranded::Stranded, table::Table, Registered, Target,
};
use crate::{
    compat::{new_spinlock_irq, synchronize_rcu, SpinLockIrq},
    page::PAGE_SIZE,
    task::Waker,
    time::{Duration, Instant},
    wait_group::{Member, WaitGroup},
};
use bindings::{nvmet_fc_port_info, nvmet_fc_target_port, nvmet_fc_target_template};
use core::ops::Deref;
use kernel::{
    container_of, new_mutex,
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc, Mutex,
    },
    types::Opaque,
};

/// How long a port that is leaving may take to end its operations. lpfc waits as long for us.
const LEAVING_TIME: Duration = Duration::from_secs(5);

/// The worldwide names of a port.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Names {
    /// Its node's name.
    pub node: u64,
    /// Its own name.
    pub port: u64,
}

/// What the adapter's calls and the owner of the [`TargetPort`] share.
#[derive(Default)]
pub(super) struct State {
    /// The source of new [`User`]s, while the [`TargetPort`] exists.
    pub(super) user: Option<User>,
    pub(super) waker: Option<Waker>,
    pub(super) requests: KVec<LinkRequest>,
    pub(super) hosts: KVec<HostEntry>,
    pub(super) host_lost: bool,
    leaving_since: Option<Instant>,
    users: Option<WaitGroup>,
}

impl State {
    pub(super) fn wake(&self) {
        if let Some(waker) = &self.waker {
            waker.wake();
        }
    }
}

/// What a driver sees of its port. lpfc looks there whenever it completes something, so whatever
/// may be completed after the unregistration holds a reference. It may be dropped in any context.
pub(super) struct Visible {
    raw: Opaque<nvmet_fc_target_port>,
    /// The [`Adapter`], while the port is registered.
    adapter: Atomic<*mut c_void>,
    /// How many link services have been received and not yet answered.
    pub(super) unanswered: Atomic<u32>,
    _private: Private,
}

// SAFETY: Only the driver uses `raw` and the private data.
unsafe impl Send for Visible {}
// SAFETY: As above.
unsafe impl Sync for Visible {}

/// # Invariants
///
/// - The functions in `template` may be called with `visible.raw` while a [`User`] exists, and while the
///   adapter is calling us.
/// - Each entry of `rings` is a `ReceiveRing`, which outlives its removal by a grace period.
#[pin_data]
pub(super) struct Adapter {
    pub(super) visible: Arc<Visible>,
    pub(super) template: nvmet_fc_target_template,
    pub(super) device: Device,
    #[pin]
    pub(super) rings: Table,
    #[pin]
    pub(super) state: SpinLockIrq<State>,
    #[pin]
    pub(super) outgoing: Mutex<KVec<Arc<Outgoing>>>,
    pub(super) names: Names,
    registered: Registered,
}

// SAFETY: The adapter's functions may be called from any thread, and the rest has locks.
unsafe impl Send for Adapter {}
// SAFETY: As above.
unsafe impl Sync for Adapter {}

static NEXT_PORT_NUMBER: Atomic<u32> = Atomic::new(0);

impl Adapter {
    /// # Safety
    ///
    /// `device` is null or valid, and the functions of `template` keep the header's contract.
    pub(super) unsafe fn register(
        info: &nvmet_fc_port_info,
        template: &nvmet_fc_target_template,
        device: *mut bindings::device,
    ) -> Result<*mut nvmet_fc_target_port> {
        if !is_usable(template) {
            return Err(EINVAL);
        }
        let registered = Registered::get().ok_or(ENODEV)?;
        let private = Private::new(template.target_priv_sz)?;
        let raw = nvmet_fc_target_port {
            port_num: NEXT_PORT_NUMBER.fetch_add(1, Relaxed),
            node_name: info.node_name,
            port_name: info.port_name,
            private: private.as_ptr(),
            port_id: info.port_id,
            port_state: bindings::nvme_fc_obj_state_FC_OBJSTATE_UNKNOWN,
        };
        let visible = Visible {
            raw: Opaque::new(raw),
            adapter: Atomic::new(core::ptr::null_mut()),
            unanswered: Atomic::new(0),
            _private: private,
        };
        let visible = Arc::new(visible, GFP_KERNEL)?;
        // SAFETY: As the caller promises.
        let device = unsafe { Device::new(device) };
        registered.stranded.reclaim(&device);
        let users = WaitGroup::new()?;
        let init = pin_init!(Self {
            visible,
            template: *template,
            device,
            rings <- Table::new(),
            state <- new_spinlock_irq!(State::default()),
            outgoing <- new_mutex!(KVec::new()),
            names: Names { node: info.node_name, port: info.port_name },
            registered,
        });
        let adapter = Arc::pin_init(init, GFP_KERNEL)?;
        let pointer = Arc::as_ptr(&adapter).cast_mut().cast();
        adapter.visible.adapter.store(pointer, Relaxed);
        let user = User {
            adapter: adapter.clone(),
            _member: users.join(),
        };
        adapter.state.lock().user = Some(user.clone());
        if let Err(error) = adapter.target().attach(TargetPort(user)) {
            users.wait();
            return Err(error);
        }
        adapter.state.lock().users = Some(users);
        let port = adapter.as_raw();
        // `unregister` takes this reference.
        core::mem::forget(adapter);
        Ok(port)
    }

    /// # Safety
    ///
    /// `port` came from [`Self::register`], is not used again, and the caller may sleep.
    pub(super) unsafe fn unregister(port: *mut nvmet_fc_target_port) {
        // SAFETY: This is the reference that `register` gave up.
        let adapter = unsafe { Arc::from_raw(Self::pointer_of(port)) };
        let users = {
            let mut state = adapter.state.lock();
            state.leaving_since = Some(Instant::now());
            state.wake();
            state.users.take()
        };
        if let Some(users) = users {
            users.wait();
        }
        // nvme-fcloop relies on us to wait for its work, which refers to the port. A host queues
        // that work under RCU, and a command that we refuse there queues some more.
        synchronize_rcu();
        flush_adapter_workqueue(&adapter.registered);
        flush_adapter_workqueue(&adapter.registered);
        if let Some(delete) = adapter.template.targetport_delete {
            // SAFETY: The adapter is calling us, and no user is left to call it after this.
            unsafe { delete(port) };
        }
        for request in adapter.outgoing.lock().drain_all() {
            // SAFETY: The port has been deleted.
            unsafe { request.abandon() };
        }
    }

    /// # Safety
    ///
    /// `port` came from [`Self::register`], and stays registered for `'a`.
    pub(super) unsafe fn from_raw<'a>(port: *mut nvmet_fc_target_port) -> &'a Self {
        // SAFETY: The registration holds a reference.
        unsafe { &*Self::pointer_of(port) }
    }

    /// # Safety
    ///
    /// `port` came from [`Self::register`], and has not been deleted.
    #[inline]
    unsafe fn pointer_of(port: *mut nvmet_fc_target_port) -> *const Self {
        // SAFETY: It lies in the `Visible` of a live adapter.
        let visible = unsafe { &*container_of!(Opaque::cast_from(port), Visible, raw) };
        visible.adapter.load(Relaxed).cast()
    }

    /// Tells whether the port has been leaving for so long that its hardware must have stopped.
    pub(super) fn is_dead(&self) -> bool {
        let since = self.state.lock().leaving_since;
        since.is_some_and(|since| Instant::now() >= since.saturating_add(LEAVING_TIME))
    }

    pub(super) fn stranded(&self) -> &Stranded {
        &self.registered.stranded
    }

    pub(super) fn as_raw(&self) -> *mut nvmet_fc_target_port {
        self.visible.raw.get()
    }

    pub(super) fn target(&self) -> &dyn Target {
        &*self.registered.target
    }
}

/// Checks what the header calls mandatory. A segment is a page, which no boundary may split.
fn is_usable(template: &nvmet_fc_target_template) -> bool {
    template.targetport_delete.is_some()
        && template.xmt_ls_rsp.is_some()
        && template.fcp_op.is_some()
        && template.fcp_abort.is_some()
        && template.fcp_req_release.is_some()
        && template.max_hw_queues > 0
        && template.max_sgl_segments > 0
        && template.max_dif_sgl_segments > 0
        && template.dma_boundary >= PAGE_SIZE as u64 - 1
}

/// Zeroed memory that only the adapter uses.
pub(super) struct Private(KVec<Opaque<u64>>);

impl Private {
    pub(super) fn new(bytes: u32) -> Result<Self> {
        let len = (bytes as usize).div_ceil(size_of::<u64>());
        let mut words = KVec::with_capacity(len, GFP_KERNEL)?;
        for _ in 0..len {
            words.push(Opaque::zeroed(), GFP_KERNEL)?;
        }
        Ok(Self(words))
    }

    pub(super) fn as_ptr(&self) -> *mut c_void {
        match self.0.is_empty() {
            true => core::ptr::null_mut(),
            false => self.0.as_ptr().cast_mut().cast(),
        }
    }
}

/// Keeps the port from being deleted. It may be cloned and dropped in any context.
#[derive(Clone)]
pub(super) struct User {
    /// Dropped first, so that the last reference is that of the unregistration.
    adapter: Arc<Adapter>,
    _member: Member,
}

impl Deref for User {
    type Target = Adapter;

    #[inline]
    fn deref(&self) -> &Adapter {
        &self.adapter
    }
}

/// A registered port. Once it is dropped, the port takes no more link services.
pub struct TargetPort(pub(super) User);

impl TargetPort {
    /// Returns the port's names.
    pub fn names(&self) -> Names {
        self.0.names
    }

    /// Sets the waker for when a link service arrives, a host is lost or the port is leaving.
    pub fn set_waker(&self, waker: Waker) {
        self.0.state.lock().waker = Some(waker);
    }

    /// Tells whether the adapter waits for everything that belongs to this port to be dropped.
    pub fn is_leaving(&self) -> bool {
        self.0.state.lock().leaving_since.is_some()
    }

    /// Tells whether some host [has been lost](super::Host::is_lost) since the last call.
    pub fn take_host_lost(&self) -> bool {
        core::mem::take(&mut self.0.state.lock().host_lost)
    }

    /// Takes the oldest link service that has arrived.
    pub fn next_request(&self) -> Option<LinkRequest> {
        let request = self.0.state.lock().requests.remove(0);
        request.ok()
    }

    /// Asks the fabric to tell hosts that what they can discover here has changed.
    ///
    /// An adapter finishes its own setup after it has registered, so this is not for new ports.
    pub fn announce_change(&self) {
        if let Some(discovery_event) = self.0.template.discovery_event {
            // SAFETY: We are a user.
            unsafe { discovery_event(self.0.as_raw()) };
        }
    }
}

impl Drop for TargetPort {
    fn drop(&mut self) {
        let user = self.0.state.lock().user.take();
        drop(user);
        while self.next_request().is_some() {}
    }
}

// SPDX-License-Identifier: GPL-2.0

//! A controller of the host: its creation, its resets and its removal.
//!
//! The host driver runs those one at a time. Only they open and close queues.

use super::{
    channel::{HostQueue, Recovery},
    command::Pdu,
    Destination, Registered, REGISTERED,
};
use crate::{compat::THIS_MODULE, wait_group::WaitGroup};
use core::{mem::MaybeUninit, ptr};
use kernel::{
    container_of,
    error::to_result,
    new_mutex,
    prelude::*,
    sync::{
        atomic::{AtomicFlag, Relaxed},
        Arc, Mutex,
    },
    types::Opaque,
};

const CONTROLLER_OPERATIONS: &bindings::nvme_ctrl_ops = &bindings::nvme_ctrl_ops {
    name: kernel::str::as_char_ptr_in_const_context(c"loop"),
    module: THIS_MODULE,
    flags: bindings::NVME_F_FABRICS,
    reg_read32: Some(bindings::nvmf_reg_read32),
    reg_read64: Some(bindings::nvmf_reg_read64),
    reg_write32: Some(bindings::nvmf_reg_write32),
    get_address: Some(bindings::nvmf_get_address),
    get_virt_boundary: Some(bindings::nvme_get_virt_boundary),
    submit_async_event: Some(request_event),
    delete_ctrl: Some(remove),
    free_ctrl: Some(free),
    // SAFETY: All zeroes mean that there are no other operations.
    ..unsafe { MaybeUninit::zeroed().assume_init() }
};

const fn queue_operations<const FIRST_QID: usize>() -> bindings::blk_mq_ops {
    bindings::blk_mq_ops {
        queue_rq: Some(queue_request),
        commit_rqs: Some(commit_requests),
        complete: Some(bindings::nvme_complete_rq),
        init_request: Some(init_request),
        init_hctx: Some(init_hardware_queue::<FIRST_QID>),
        // SAFETY: All zeroes mean that there are no other operations.
        ..unsafe { MaybeUninit::zeroed().assume_init() }
    }
}

const ADMIN_OPERATIONS: &bindings::blk_mq_ops = &queue_operations::<0>();
const IO_OPERATIONS: &bindings::blk_mq_ops = &queue_operations::<1>();

#[derive(Default)]
struct State {
    /// The channels of the admin queue, and those of the I/O queues.
    channels: [Option<WaitGroup>; 2],
    /// Whether the host driver is done with connecting, so that it can be asked to recover.
    is_started: bool,
    /// What the target has asked for before that.
    recovery: Option<Recovery>,
}

/// # Invariants
///
/// It is in a `KBox`, which [`free`] drops when the last reference to `ctrl` is gone. No channel
/// is left by then.
#[pin_data]
pub(super) struct Controller {
    #[pin]
    ctrl: Opaque<bindings::nvme_ctrl>,
    #[pin]
    admin_tags: Opaque<bindings::blk_mq_tag_set>,
    #[pin]
    io_tags: Opaque<bindings::blk_mq_tag_set>,
    /// By queue identifier; as many as the host could want.
    queues: KVec<Arc<HostQueue>>,
    #[pin]
    state: Mutex<State>,
    /// Until the creation has succeeded, the options are its caller's.
    owns_options: AtomicFlag,
    registered: Registered,
}

/// Makes an error of a negative errno or of an NVMe status.
fn checked(status: c_int) -> Result {
    if status > 0 {
        return Err(EIO);
    }
    to_result(status)
}

impl Controller {
    /// # Safety
    ///
    /// `ctrl` is that of a controller, which is not freed during `'a`.
    unsafe fn of<'a>(ctrl: *mut bindings::nvme_ctrl) -> &'a Self {
        // SAFETY: As the caller promises.
        unsafe { &*container_of!(Opaque::cast_from(ctrl), Self, ctrl) }
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::nvme_ctrl {
        self.ctrl.get()
    }

    fn new(io_queues: u32) -> Result<Pin<KBox<Self>>> {
        let registered = REGISTERED.lock().clone().ok_or(ENODEV)?;
        let mut queues = KVec::new();
        for _ in 0..=io_queues {
            queues.push(HostQueue::new()?, GFP_KERNEL)?;
        }
        let controller = try_pin_init!(Self {
            ctrl <- pin_init::init_zeroed(),
            admin_tags <- pin_init::init_zeroed(),
            io_tags <- pin_init::init_zeroed(),
            queues,
            state <- new_mutex!(State::default()),
            owns_options: AtomicFlag::new(false),
            registered,
        });
        KBox::pin_init(controller, GFP_KERNEL)
    }

    fn change_state(&self, state: bindings::nvme_ctrl_state) -> Result {
        // SAFETY: The controller is initialised.
        let changed = unsafe { bindings::nvme_change_ctrl_state(self.as_ptr(), state) };
        changed.then_some(()).ok_or(EBUSY)
    }

    /// Opens the queues from `first` up to `end`, which are all closed.
    fn open(&self, first: usize, end: usize, depth: u16) -> Result {
        // SAFETY: The options outlive the controller's queues, and their strings are terminated.
        let destination = unsafe {
            let options = &*(*self.as_ptr()).opts;
            Destination {
                address: (!options.traddr.is_null()).then(|| CStr::from_char_ptr(options.traddr)),
                subsystem: CStr::from_char_ptr(options.subsysnqn),
            }
        };
        let channels = WaitGroup::new()?;
        let user = channels.join();
        self.state.lock().channels[first.min(1)] = Some(channels);
        for (qid, queue) in (first..end).zip(self.queues.get(first..).unwrap_or_default()) {
            let serve = |channel| self.registered.target.open(destination, channel);
            // SAFETY: `disconnect` has waited for the last channels, and is going to wait for
            // these. The tag set of the queue has been allocated.
            checked(unsafe {
                HostQueue::open(queue, self, depth, user.clone(), serve)?;
                match qid {
                    0 => bindings::nvmf_connect_admin_queue(self.as_ptr()),
                    _ => bindings::nvmf_connect_io_queue(self.as_ptr(), qid as u16),
                }
            })?;
            queue.go_live();
        }
        Ok(())
    }

    /// Makes a new association. Even if that fails, [`Self::disconnect`] has to follow some time.
    fn connect(&self) -> Result {
        let ctrl = self.as_ptr();
        self.change_state(bindings::nvme_ctrl_state_NVME_CTRL_CONNECTING)?;
        self.open(0, 1, bindings::NVME_AQ_DEPTH as u16)?;
        // SAFETY: The admin queue is connected.
        unsafe {
            checked(bindings::nvme_enable_ctrl(ctrl))?;
            checked(bindings::nvme_init_ctrl_finish(ctrl, false))?;
        }
        if self.queues.len() > 1 {
            self.connect_io_queues()?;
        }
        self.change_state(bindings::nvme_ctrl_state_NVME_CTRL_LIVE)?;
        // SAFETY: The controller is live.
        unsafe { bindings::nvme_start_ctrl(ctrl) };
        let mut state = self.state.lock();
        state.is_started = true;
        if let Some(recovery) = state.recovery {
            self.start_recovery(recovery);
        }
        Ok(())
    }

    fn connect_io_queues(&self) -> Result {
        let (ctrl, tags) = (self.as_ptr(), self.io_tags.get());
        let mut granted = self.queues.len().saturating_sub(1) as c_int;
        // SAFETY: The controller is enabled, and only its creation and resets write these fields.
        // The count does not exceed the queues that there are.
        let (count, depth) = unsafe {
            checked(bindings::nvme_set_queue_count(ctrl, &mut granted))?;
            if (*ctrl).tagset.is_null() && granted != 0 {
                (*ctrl).queue_count = granted.unsigned_abs().saturating_add(1);
                let len = size_of::<Pdu>() as u32;
                checked(bindings::nvme_alloc_io_tag_set(
                    ctrl,
                    tags,
                    IO_OPERATIONS,
                    1,
                    len,
                ))?;
            }
            // Requests may be waiting with each of the old tags.
            if granted == 0 || (*tags).queue_depth > (*ctrl).sqsize.into() {
                return Err(ENOSPC);
            }
            let count = (*tags).nr_hw_queues.min(granted.unsigned_abs());
            (*ctrl).queue_count = count.saturating_add(1);
            (count, (*tags).queue_depth)
        };
        let end = count.saturating_add(1) as usize;
        self.open(1, end, depth as u16)?;
        self.queues
            .iter()
            .skip(end)
            .for_each(|queue| queue.retire());
        // SAFETY: The tag set is allocated. Unless the count is the same, this waits for all
        // requests, each of which is now for a queue that is live or that fails it.
        unsafe { bindings::blk_mq_update_nr_hw_queues(tags, count as c_int) };
        Ok(())
    }

    /// Closes all queues, and waits for the target's commands.
    fn disconnect(&self, shuts_down: bool) {
        let wait = |index: usize| {
            let channels = self.state.lock().channels[index].take();
            channels.map(WaitGroup::wait)
        };
        self.state.lock().is_started = false;
        self.queues.iter().skip(1).for_each(|queue| queue.close());
        wait(1);
        // SAFETY: The controller is initialised, and this may sleep.
        unsafe { bindings::nvme_stop_keep_alive(self.as_ptr()) };
        if let Some(admin) = self.queues.first() {
            if shuts_down && admin.is_live() {
                // SAFETY: The admin queue has its tag set, and fails commands if it closes.
                unsafe { bindings::nvme_disable_ctrl(self.as_ptr(), true) };
            }
            admin.close();
        }
        wait(0);
        self.state.lock().recovery = None;
    }

    /// Frees the tag sets of a controller that is disconnected and has no namespaces.
    fn remove_tag_sets(&self) {
        let ctrl = self.as_ptr();
        // SAFETY: Each is removed if it was allocated, and this is called once. Their last requests
        // fail, since the controller is being deleted or has made none.
        unsafe {
            if !(*ctrl).tagset.is_null() {
                bindings::nvme_remove_io_tag_set(ctrl);
            }
            if !(*ctrl).admin_tagset.is_null() {
                bindings::nvme_remove_admin_tag_set(ctrl);
            }
        }
    }

    pub(super) fn recover(&self, recovery: Recovery) {
        let mut state = self.state.lock();
        state.recovery = Some(recovery);
        if state.is_started {
            self.start_recovery(recovery);
        }
    }

    fn start_recovery(&self, recovery: Recovery) {
        // SAFETY: The controller has been started. Both only queue work, unless that is under way.
        unsafe {
            match recovery {
                Recovery::Reset => bindings::nvme_reset_ctrl(self.as_ptr()),
                Recovery::Remove => bindings::nvme_delete_ctrl(self.as_ptr()),
            }
        };
    }

    /// # Safety
    ///
    /// As for [`create`].
    unsafe fn create(
        parent: *mut bindings::device,
        options: *mut bindings::nvmf_ctrl_options,
    ) -> Result<*mut bindings::nvme_ctrl> {
        // SAFETY: The options are valid.
        let this = Self::new(unsafe { (*options).nr_io_queues.min(bindings::num_online_cpus()) })?;
        let ctrl = this.as_ptr();
        // SAFETY: The controller is zeroed and pinned, and nobody else has seen it.
        unsafe {
            (*ctrl).opts = options;
            (*ctrl).queue_count = 1;
            (*ctrl).sqsize = (*options).queue_size.saturating_sub(1) as u16;
            (*ctrl).kato = (*options).kato;
            bindings::init_work(&raw mut (*ctrl).reset_work, Some(reset));
            checked(bindings::nvme_init_ctrl(
                ctrl,
                parent,
                CONTROLLER_OPERATIONS,
                0,
            ))?;
        }
        // INVARIANT: The box now belongs to the references of `ctrl`, of which we have one.
        core::mem::forget(this);
        // SAFETY: Adding the controller takes a second reference, which `nvme_uninit_ctrl` drops.
        // Ours goes to the caller, or is dropped last.
        unsafe {
            let this = Self::of(ctrl);
            checked(bindings::nvme_add_ctrl(ctrl))
                .inspect_err(|_| bindings::nvme_put_ctrl(ctrl))?;
            let (tags, len) = (this.admin_tags.get(), size_of::<Pdu>() as u32);
            let allocated = bindings::nvme_alloc_admin_tag_set(ctrl, tags, ADMIN_OPERATIONS, len);
            if let Err(error) = checked(allocated).and_then(|()| this.connect()) {
                // Nothing may wait for the controller to become live.
                let _ = this.change_state(bindings::nvme_ctrl_state_NVME_CTRL_DELETING);
                bindings::nvme_stop_ctrl(ctrl);
                this.disconnect(false);
                this.remove_tag_sets();
                bindings::nvme_uninit_ctrl(ctrl);
                bindings::nvme_put_ctrl(ctrl);
                return Err(error);
            }
            this.owns_options.store(true, Relaxed);
        }
        Ok(ctrl)
    }
}

/// # Safety
///
/// Both arguments are valid. The options are ours if this succeeds.
pub(super) unsafe extern "C" fn create(
    parent: *mut bindings::device,
    options: *mut bindings::nvmf_ctrl_options,
) -> *mut bindings::nvme_ctrl {
    // SAFETY: As the caller promises.
    unsafe { Controller::create(parent, options) }.unwrap_or_else(Error::to_ptr)
}

/// # Safety
///
/// `work` is the `reset_work` of a controller.
unsafe extern "C" fn reset(work: *mut bindings::work_struct) {
    // SAFETY: The removal of the controller waits for this work.
    unsafe {
        let ctrl = container_of!(work, bindings::nvme_ctrl, reset_work);
        let this = Controller::of(ctrl);
        bindings::nvme_stop_ctrl(ctrl);
        this.disconnect(false);
        if this.connect().is_err() {
            bindings::nvme_delete_ctrl(ctrl);
        }
    }
}

/// # Safety
///
/// `ctrl` is one of ours, whose namespaces have been removed.
unsafe extern "C" fn remove(ctrl: *mut bindings::nvme_ctrl) {
    // SAFETY: The caller holds a reference.
    let this = unsafe { Controller::of(ctrl) };
    this.disconnect(true);
    this.remove_tag_sets();
}

/// # Safety
///
/// `ctrl` is one of ours, and its last reference is gone.
unsafe extern "C" fn free(ctrl: *mut bindings::nvme_ctrl) {
    // SAFETY: By the invariant of the controller, its box is ours now.
    unsafe {
        let this = KBox::<Controller>::from_raw(ptr::from_ref(Controller::of(ctrl)).cast_mut());
        if this.owns_options.load(Relaxed) {
            bindings::nvmf_free_options((*ctrl).opts);
        }
    }
}

/// # Safety
///
/// `ctrl` is one of ours.
unsafe extern "C" fn request_event(ctrl: *mut bindings::nvme_ctrl) {
    // SAFETY: The removal of the controller waits for the caller.
    if let Some(admin) = unsafe { Controller::of(ctrl) }.queues.first() {
        admin.request_event();
    }
}

/// # Safety
///
/// `request` is being set up for `tags`, which is one of our tag sets.
unsafe extern "C" fn init_request<Node>(
    tags: *mut bindings::blk_mq_tag_set,
    request: *mut bindings::request,
    _: c_uint,
    _: Node,
) -> c_int {
    // SAFETY: The host driver has made the controller the data of the tag set.
    unsafe { Pdu::init(request, (*tags).driver_data.cast()) };
    0
}

/// # Safety
///
/// `hctx` is being set up for a tag set of the controller `ctrl`.
unsafe extern "C" fn init_hardware_queue<const FIRST_QID: usize>(
    hctx: *mut bindings::blk_mq_hw_ctx,
    ctrl: *mut c_void,
    index: c_uint,
) -> c_int {
    // SAFETY: The controller, and with it the queue, outlives its tag sets.
    unsafe {
        let queues = &Controller::of(ctrl.cast()).queues;
        let Some(queue) = queues.get(FIRST_QID.saturating_add(index as usize)) else {
            return EINVAL.to_errno();
        };
        (*hctx).driver_data = Arc::as_ptr(queue).cast_mut().cast();
    }
    0
}

/// # Safety
///
/// The block layer dispatches the request of `data` to `hctx`, which is one of ours.
unsafe extern "C" fn queue_request(
    hctx: *mut bindings::blk_mq_hw_ctx,
    data: *const bindings::blk_mq_queue_data,
) -> bindings::blk_status_t {
    // SAFETY: As the caller promises. The data of a queue is its namespace, or null.
    unsafe {
        let (request, ns) = ((*data).rq, (*(*hctx).queue).queuedata.cast());
        let ctrl = (*bindings::nvme_req(request)).ctrl;
        (*(*hctx).driver_data.cast::<HostQueue>()).submit(ctrl, ns, request, (*data).last)
    }
}

/// # Safety
///
/// `hctx` is one of ours.
unsafe extern "C" fn commit_requests(hctx: *mut bindings::blk_mq_hw_ctx) {
    // SAFETY: Its data is its queue.
    unsafe { (*(*hctx).driver_data.cast::<HostQueue>()).wake() };
}

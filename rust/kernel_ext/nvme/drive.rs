// SPDX-License-Identifier: GPL-2.0

//! Sending commands of one's own to a controller of the kernel's NVMe host driver.
//!
//! A drive takes the length of a transfer from the command, and the driver does not check it. As
//! with the passthrough ioctls, the caller is trusted to give a command the buffer that it needs.
//!
//! # Examples
//!
//! ```
//! use kernel_ext::nvme::drive::{Command, Drive};
//! use kernel_ext::page::PageBuffer;
//!
//! /// Fills `page`, of 4096 bytes, with Identify Controller.
//! fn identify(path: &CStr, page: &mut PageBuffer) -> Result<u16> {
//!     let mut entry = [0; 64];
//!     (entry[0], entry[40]) = (0x06, 0x01);
//!     let completion = Drive::open(path)?.execute(None, &Command::new(&entry), page.into())?;
//!     Ok(completion.status)
//! }
//! ```

use crate::{
    io::{Access, DeviceNumber, Direction, Payload, StorageId, Wait},
    owned::{Item, Node, Owned},
    page::PAGE_SIZE,
};
use core::{
    mem::MaybeUninit,
    ptr::{self, NonNull},
};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
};

/// A command, and how to send it.
pub struct Command {
    entry: [u8; 64],
    /// In jiffies; 0 leaves it to the driver.
    pub timeout: u32,
    /// Whether to use an SGL where the drive has them, so that it checks the length.
    pub wants_sgl: bool,
}

impl Command {
    /// Takes a submission queue entry, without its flags, its identifier and its pointers.
    #[inline]
    pub fn new(entry: &[u8; 64]) -> Self {
        let mut entry = *entry;
        entry[1..4].fill(0);
        entry[16..40].fill(0);
        Self {
            entry,
            timeout: 0,
            wants_sgl: false,
        }
    }

    fn opcode(&self) -> u8 {
        self.entry[0]
    }

    fn as_c(&self) -> bindings::nvme_command {
        // SAFETY: It is 64 bytes of integers, and every value is valid.
        unsafe { core::mem::transmute(self.entry) }
    }
}

/// How a command has ended.
#[derive(Clone, Copy)]
pub struct Completion {
    /// The status field without the phase tag. The driver has codes of its own for a command that
    /// it has cancelled.
    pub status: u16,
    /// Dwords 0 and 1.
    pub result: u64,
}

/// An open controller. It may be reset or removed at any time, which fails its commands.
///
/// # Invariants
///
/// We hold a reference to `file`, which holds one to `ctrl` and to its driver's module.
pub struct Drive {
    file: NonNull<bindings::file>,
    ctrl: *mut bindings::nvme_ctrl,
}

// SAFETY: An open controller is not tied to a thread.
unsafe impl Send for Drive {}
// SAFETY: The host driver does its own locking.
unsafe impl Sync for Drive {}

impl Drive {
    /// Opens the character device of a controller. Any other file gives `EINVAL`.
    pub fn open(path: &CStr) -> Result<Self> {
        let flags = (bindings::O_RDWR | bindings::O_NOCTTY | bindings::O_NONBLOCK) as c_int;
        // SAFETY: `path` is terminated.
        let file = from_err_ptr(unsafe { bindings::filp_open(path.as_char_ptr(), flags, 0) })?;
        let drive = Self {
            file: NonNull::new(file).ok_or(EINVAL)?,
            // SAFETY: The file is open.
            ctrl: unsafe { bindings::nvme_ctrl_from_file(file) },
        };
        (!drive.ctrl.is_null()).then_some(drive).ok_or(EINVAL)
    }

    /// Returns the number of its character device.
    pub fn id(&self) -> StorageId {
        // SAFETY: By the invariant, and the number never changes.
        StorageId::Device(DeviceNumber(unsafe { (*(*self.ctrl).device).devt }))
    }

    /// Returns its property VS.
    pub fn version(&self) -> u32 {
        // SAFETY: By the invariant. A reset writes the same value again.
        unsafe { (*self.ctrl).vs }
    }

    /// Tells whether the driver has enabled all of its I/O command sets.
    pub fn has_command_sets(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { bindings::nvme_multi_css(self.ctrl) }
    }

    /// Returns how many pages the data of a command may touch.
    pub fn max_pages(&self) -> usize {
        // SAFETY: By the invariant. A reset writes the same value again.
        match unsafe { (*self.ctrl).max_segments } {
            0 => usize::MAX,
            segments => segments as usize,
        }
    }

    /// Returns how many bytes of whole pages a command can transfer.
    pub fn max_transfer(&self) -> u64 {
        // SAFETY: By the invariant. A reset writes the same value again.
        let sectors = u64::from(unsafe { (*self.ctrl).max_hw_sectors });
        (sectors << bindings::SECTOR_SHIFT).min(self.max_pages().saturating_mul(PAGE_SIZE) as u64)
    }

    /// Returns an active namespace.
    #[inline]
    pub fn namespace(&self, nsid: u32) -> Option<Namespace> {
        // SAFETY: By the invariant.
        NonNull::new(unsafe { bindings::nvme_find_get_ns(self.ctrl, nsid) }).map(Namespace)
    }

    /// Sends an I/O command to `namespace`, or an admin command, and sleeps until the driver has
    /// seen to its effects. For some, it stops all I/O first, or looks for namespaces afterwards.
    pub fn execute(
        &self,
        namespace: Option<&Namespace>,
        command: &Command,
        payload: Payload<'_>,
    ) -> Result<Completion> {
        let ns = namespace.map_or(ptr::null_mut(), |namespace| namespace.0.as_ptr());
        let mut bio = MaybeUninit::uninit();
        // SAFETY: The controller and the namespace keep their queues. The bio stays in place, and
        // the payload borrowed, until the request has ended. That is freed before the effects are
        // seen to, which may wait for its queue to empty.
        unsafe {
            let (ctrl, queue) = match ns.is_null() {
                true => (self.ctrl, (*self.ctrl).admin_q),
                false => ((*ns).ctrl, (*ns).queue),
            };
            let request = prepare(queue, bio.as_mut_ptr(), command, payload, Wait::Yes)?;
            let effects = bindings::nvme_passthru_start(ctrl, ns, command.opcode());
            let status = bindings::nvme_execute_rq(request, false);
            let completion = completion_of(request, to_result(status));
            bindings::blk_mq_free_request(request);
            bindings::nvme_passthru_end(ctrl, ns, effects, &mut command.as_c(), status);
            completion
        }
    }
}

impl Drop for Drive {
    fn drop(&mut self) {
        // SAFETY: We hold a reference, and `fput` may be called in any context.
        unsafe { bindings::fput(self.file.as_ptr()) };
    }
}

/// A namespace of a [`Drive`]. It must be dropped in process context.
///
/// # Invariants
///
/// We hold a reference, which keeps its head, its queue and its controller.
pub struct Namespace(NonNull<bindings::nvme_ns>);

impl Namespace {
    /// Returns its command set, the base 2 logarithm of its block size, and the bytes of metadata
    /// in a block.
    #[inline]
    pub fn format(&self) -> (u8, u8, u16) {
        // SAFETY: By the invariant. The fields are integers, which a rescan may rewrite.
        unsafe {
            let head = (*self.0.as_ptr()).head;
            ((*head).ids.csi, (*head).lba_shift, (*head).ms)
        }
    }

    /// Tells whether `command` does more than change data, so that it needs [`Drive::execute`].
    #[inline]
    pub fn has_effects(&self, command: &Command) -> bool {
        const PLAIN: u32 = bindings::NVME_CMD_EFFECTS_CSUPP | bindings::NVME_CMD_EFFECTS_LBCC;
        let ns = self.0.as_ptr();
        // SAFETY: By the invariant.
        unsafe { bindings::nvme_command_effects((*ns).ctrl, ns, command.opcode()) & !PLAIN != 0 }
    }
}

impl Drop for Namespace {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: We hold a reference.
        unsafe { bindings::nvme_put_ns(self.0.as_ptr()) };
    }
}

/// An object that holds the data of a command. The command owns it until it has ended.
pub trait DriveIo: Item {
    /// Returns the memory, which may be empty.
    fn payload(&mut self) -> Payload<'_>;

    /// Called once, in any context, possibly before submission returns.
    fn complete(this: Owned<Self>, completion: Result<Completion>);
}

/// Starts an I/O command that [has no effects](Namespace::has_effects).
pub fn submit<T: DriveIo>(io: Owned<T>, namespace: &Namespace, command: &Command, wait: Wait) {
    /// # Safety
    ///
    /// `request` has ended, and [`submit`] has given it the node of a `T`.
    unsafe extern "C" fn end<T: DriveIo>(
        request: *mut bindings::request,
        status: bindings::blk_status_t,
        _: *const bindings::io_comp_batch,
    ) -> bindings::rq_end_io_ret {
        // SAFETY: The driver is done with the request and its bio, so the node is ours again.
        let (io, completion) = unsafe {
            let io = Owned::from_raw((*request).end_io_data.cast::<Node<T>>());
            let result = to_result(bindings::blk_status_to_errno(status));
            (io, completion_of(request, result))
        };
        T::complete(io, completion);
        bindings::rq_end_io_ret_RQ_END_IO_FREE
    }

    let node = io.into_raw();
    // SAFETY: The node is ours and starts with room for a bio. Nobody touches its value again
    // before `end` takes it back, so the payload stays valid. A request keeps its queue.
    unsafe {
        let (queue, payload) = ((*namespace.0.as_ptr()).queue, (*node).value.payload());
        match prepare(queue, node.cast(), command, payload, wait) {
            Ok(request) => {
                (*request).end_io = Some(end::<T>);
                (*request).end_io_data = node.cast();
                bindings::blk_execute_rq_nowait(request, false);
            }
            Err(error) => T::complete(Owned::from_raw(node), Err(error)),
        }
    }
}

/// Returns a request for `command`, which the caller has to free.
///
/// # Safety
///
/// `queue` is one of an NVMe controller, and `bio` is valid for writes. The bio and the payload
/// stay as they are, and nothing else uses them, until the request has ended.
#[inline]
unsafe fn prepare(
    queue: *mut bindings::request_queue,
    bio: *mut bindings::bio,
    command: &Command,
    payload: Payload<'_>,
    wait: Wait,
) -> Result<*mut bindings::request> {
    let (direction, operation) = match command.opcode() & 1 {
        0 => (Direction::Read, bindings::req_op_REQ_OP_DRV_IN),
        _ => (Direction::Write, bindings::req_op_REQ_OP_DRV_OUT),
    };
    payload.check(direction, Access::ReadWrite)?;
    let len = u32::try_from(payload.len)?;
    let flags = match wait {
        Wait::No => bindings::BLK_MQ_REQ_NOWAIT,
        Wait::Yes => 0,
    };
    // SAFETY: As the caller promises. The table is borrowed as in `block`, and appending the bio
    // checks it against the queue's limits. A bio without a device holds nothing to release.
    unsafe {
        let request = from_err_ptr(bindings::blk_mq_alloc_request(queue, operation, flags))?;
        bindings::nvme_init_request(request, &mut command.as_c());
        if command.timeout != 0 {
            (*request).timeout = command.timeout;
        }
        if command.wants_sgl {
            (*bindings::nvme_req(request)).flags |= bindings::NVME_REQ_USERCMD as u8;
        }
        if len != 0 {
            let table = payload.segments.as_ptr().cast_mut();
            bindings::bio_init(bio, ptr::null_mut(), table, 0, operation);
            (*bio).bi_flags |= 1 << bindings::BIO_CLONED;
            (*bio).bi_iter.bi_size = len;
            to_result(bindings::blk_rq_append_bio(request, bio))
                .inspect_err(|_| bindings::blk_mq_free_request(request))?;
        }
        Ok(request)
    }
}

/// A request that has never reached the drive has no status, but the block layer's `result`.
///
/// # Safety
///
/// `request` is one of an NVMe controller, and has ended.
#[inline]
unsafe fn completion_of(request: *mut bindings::request, result: Result) -> Result<Completion> {
    // SAFETY: As the caller promises. Every value of the result is a valid integer.
    let (status, value) = unsafe {
        let request = bindings::nvme_req(request);
        ((*request).status, (*request).result.u64_)
    };
    if status == 0 {
        result?;
    }
    let result = u64::from_le(value);
    Ok(Completion { status, result })
}

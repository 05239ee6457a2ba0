// SPDX-License-Identifier: GPL-2.0

//! Using a block device from inside the kernel.
//!
//! C header: [`include/linux/blkdev.h`](srctree/include/linux/blkdev.h)
//!
//! # Examples
//!
//! A read that reports its result when the bio ends:
//!
//! ```
//! use kernel_ext::block::{self, Device};
//! use kernel_ext::io::{Direction, Io, Payload, Transfer, Wait};
//! use kernel_ext::owned::{Item, Owned};
//! use kernel_ext::page::PageBuffer;
//!
//! struct Read(Device, PageBuffer);
//! impl Item for Read {}
//!
//! impl Io<Device> for Read {
//!     fn parts(&mut self) -> Option<(&Device, Payload<'_>)> {
//!         Some((&self.0, Payload::from(&mut self.1)))
//!     }
//!
//!     fn complete(this: Owned<Self>, result: Result) {
//!         pr_info!("read of {} bytes: {:?}\n", this.1.len(), result);
//!     }
//! }
//!
//! fn start(read: Owned<Read>, offset: u64) {
//!     block::submit(read, Transfer::new(Direction::Read, offset), Wait::Yes);
//! }
//! ```

mod chain;
mod claim;
#[cfg(CONFIG_RNVMET_PI)]
pub mod integrity;
mod poll;
#[cfg_attr(not(CONFIG_RNVMET_LOOP), allow(dead_code))]
mod request;
#[cfg(CONFIG_RNVMET_ZONED)]
pub mod zoned;

pub use claim::Claim;
pub use poll::Poller;
#[cfg(CONFIG_RNVMET_LOOP)]
pub(crate) use request::Hold;
pub use request::RequestPages;

pub use chain::{submit_discard, submit_flush, submit_zeroes};

use crate::{
    io::{Access, DeviceNumber, Direction, Io, Payload, Scatter, StorageId, Transfer, Wait},
    owned::{Node, Owned},
    page::PageBuffer,
};
use core::{
    marker::PhantomData,
    mem::MaybeUninit,
    ptr::{self, NonNull},
};
use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
};

const SECTOR_SHIFT: u32 = bindings::SECTOR_SHIFT;

/// What a device tells about itself. Sizes are in bytes.
pub struct Limits {
    /// The unit of addressing.
    pub logical_block_size: u32,
    /// The unit that the device writes without reading first.
    pub physical_block_size: u32,
    /// The smallest efficient I/O.
    pub io_min: u32,
    /// The best size for streaming, or 0.
    pub io_opt: u32,
    /// The unit of deallocation, or 0.
    pub discard_granularity: u32,
    /// Whether zeroing may deallocate.
    pub zeroes_unmap: bool,
    /// Whether it has a volatile write cache.
    pub write_cache: bool,
    /// Whether it has spinning media.
    pub rotational: bool,
    /// Whether it is zoned.
    pub zoned: bool,
}

/// An open block device.
///
/// # Invariants
///
/// We hold a reference to `file`, which keeps `bdev` open.
pub struct Device {
    file: NonNull<bindings::file>,
    bdev: *mut bindings::block_device,
    access: Access,
    rotational: bool,
    /// Whether a bio with `REQ_NOWAIT` is either taken or refused, at once and without harm.
    nowait: bool,
    has_poll_queues: bool,
    scatter: Option<Scatter>,
}

// SAFETY: An open block device is not tied to a thread.
unsafe impl Send for Device {}
// SAFETY: The block layer does its own locking.
unsafe impl Sync for Device {}

impl Device {
    /// Opens `path`, not exclusively. Anything but a block device gives `ENOTBLK`.
    pub fn open(path: &CStr, access: Access) -> Result<Self> {
        let mode = match access {
            Access::ReadOnly => bindings::BLK_OPEN_READ,
            Access::ReadWrite => bindings::BLK_OPEN_READ | bindings::BLK_OPEN_WRITE,
        };
        // SAFETY: `path` is terminated; without a holder, no holder operations are needed.
        let file = from_err_ptr(unsafe {
            bindings::bdev_file_open_by_path(path.as_char_ptr(), mode, ptr::null_mut(), ptr::null())
        })?;
        let file = NonNull::new(file).ok_or(ENODEV)?;
        // SAFETY: It is the file of a block device.
        let bdev = unsafe { bindings::file_bdev(file.as_ptr()) };
        // SAFETY: The device is open.
        let (rotational, scatter) = unsafe { (bindings::bdev_rot(bdev), scatter_of(bdev)) };
        // SAFETY: The device is open, and one that honours `REQ_NOWAIT` has a tag set.
        let (nowait, has_poll_queues) = unsafe {
            let nowait = honours_nowait(bdev);
            (nowait, nowait && bindings::bdev_mq_can_poll(bdev))
        };
        Ok(Self {
            file,
            bdev,
            access,
            rotational,
            nowait,
            has_poll_queues,
            scatter,
        })
    }

    /// Returns the present size in bytes.
    pub fn size(&self) -> u64 {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_nr_bytes(self.bdev) }.unsigned_abs()
    }

    /// Returns which device it is.
    pub fn id(&self) -> StorageId {
        // SAFETY: The device is open, and its number never changes.
        StorageId::Device(DeviceNumber(unsafe { (*self.bdev).bd_dev }))
    }

    /// Returns the present limits.
    pub fn limits(&self) -> Limits {
        // SAFETY: The device is open, and these only read its queue's limits.
        unsafe {
            Limits {
                logical_block_size: bindings::bdev_logical_block_size(self.bdev),
                physical_block_size: bindings::bdev_physical_block_size(self.bdev),
                io_min: bindings::bdev_io_min(self.bdev),
                io_opt: bindings::bdev_io_opt(self.bdev),
                discard_granularity: bindings::bdev_discard_granularity(self.bdev),
                zeroes_unmap: bindings::bdev_write_zeroes_unmap_sectors(self.bdev) != 0,
                write_cache: bindings::bdev_write_cache(self.bdev),
                rotational: bindings::bdev_rot(self.bdev),
                zoned: bindings::bdev_is_zoned(self.bdev),
            }
        }
    }

    /// Tells whether a [`Poller`] can use it, as of when it was opened.
    pub fn has_poll_queues(&self) -> bool {
        self.has_poll_queues
    }

    /// Returns how scattered the memory of a write may be, if it need not be whole blocks.
    pub fn scatter(&self) -> Option<Scatter> {
        self.scatter
    }

    /// Tells whether it can read into, or write from, the pages of another device's request.
    #[inline]
    pub fn takes(&self, pages: &RequestPages, direction: Direction) -> bool {
        // Such a device computes a checksum or parity, and the owner may change them meanwhile.
        // SAFETY: The device is open.
        let needs_stable_pages = || unsafe { bindings::bdev_stable_writes(self.bdev) };
        pages.is_aligned(self.alignment_mask())
            && (direction == Direction::Read || !needs_stable_pages())
    }

    /// Returns the bits that direct I/O has to leave clear in its addresses and lengths.
    #[inline]
    fn alignment_mask(&self) -> u32 {
        // SAFETY: The device is open.
        unsafe {
            bindings::bdev_logical_block_size(self.bdev).wrapping_sub(1)
                | bindings::bdev_dma_alignment(self.bdev)
        }
    }

    /// Reads or writes the whole of `buffer`, and sleeps until that is done.
    pub fn transfer(&self, buffer: &mut PageBuffer, transfer: Transfer) -> Result {
        let mut bio = MaybeUninit::uninit();
        // SAFETY: The bio stays in place until it has ended, and the device and the buffer are
        // borrowed for as long.
        to_result(unsafe {
            self.init_bio(bio.as_mut_ptr(), buffer.into(), transfer, Wait::Yes)?;
            let result = bindings::submit_bio_wait(bio.as_mut_ptr());
            bindings::bio_uninit(bio.as_mut_ptr());
            result
        })
    }

    /// Makes `bio` one for `transfer`, unless that is refused.
    ///
    /// # Safety
    ///
    /// `bio` is valid for writes. Nothing else uses the payload, and it and the device stay as they
    /// are, until the bio has ended.
    #[inline]
    unsafe fn init_bio(
        &self,
        bio: *mut bindings::bio,
        payload: Payload<'_>,
        transfer: Transfer,
        wait: Wait,
    ) -> Result {
        payload.check(transfer.direction, self.access)?;
        payload.check_layout(self.scatter, || self.alignment_mask())?;
        let len = u32::try_from(payload.len)?;
        let flags = self.prepare(transfer, len, wait)?;
        // SAFETY: The segments describe `len` bytes of pages. `BIO_CLONED` marks the table as
        // borrowed, as for any `ITER_BVEC` direct I/O, so drivers do not write to it and it may
        // have any length.
        unsafe {
            bindings::bio_init(
                bio,
                self.bdev,
                payload.segments.as_ptr().cast_mut(),
                0,
                flags,
            );
            (*bio).bi_flags |= 1 << bindings::BIO_CLONED;
            (*bio).bi_iter.bi_sector = transfer.offset >> SECTOR_SHIFT;
            (*bio).bi_iter.bi_size = len;
        }
        Ok(())
    }

    /// Empties the write cache, and sleeps until that is done.
    pub fn flush(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::blkdev_issue_flush(self.bdev) })
    }

    /// Refuses empty or misaligned I/O, and writes to a read-only device. The block layer leaves
    /// these checks to its callers.
    #[inline]
    fn check(&self, offset: u64, len: u64, writes: bool) -> Result {
        // SAFETY: The device is open.
        let block_size = unsafe { bindings::bdev_logical_block_size(self.bdev) };
        if len == 0 || (offset | len) & u64::from(block_size.wrapping_sub(1)) != 0 {
            return Err(EINVAL);
        }
        // SAFETY: The device is open.
        if writes && unsafe { bindings::bdev_read_only(self.bdev) } {
            return Err(EROFS);
        }
        Ok(())
    }

    /// Returns the operation and flags of a bio for `transfer`.
    #[inline]
    fn prepare(&self, transfer: Transfer, len: u32, wait: Wait) -> Result<bindings::blk_opf_t> {
        const WRITE: u32 = bindings::req_op_REQ_OP_WRITE | bindings::REQ_SYNC | bindings::REQ_IDLE;
        let writes = transfer.direction != Direction::Read;
        self.check(transfer.offset, len.into(), writes)?;
        let mut operation = match transfer.direction {
            Direction::Read => bindings::req_op_REQ_OP_READ,
            Direction::Write => WRITE,
            Direction::WriteThrough => WRITE | bindings::REQ_FUA,
        };
        // On a spinning disk a merge saves a seek, so it is always worth looking for one.
        if transfer.isolated && !self.rotational {
            operation |= bindings::REQ_NOMERGE;
        }
        match wait {
            Wait::Yes => Ok(operation),
            Wait::No if self.nowait => Ok(operation | bindings::REQ_NOWAIT),
            Wait::No => Err(EAGAIN),
        }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: We hold a reference, and `fput` may be called in any context.
        unsafe { bindings::fput(self.file.as_ptr()) };
    }
}

/// Tells whether `REQ_NOWAIT` is safe to use on `bdev`. A stacked device may carry out part of a
/// bio that it refuses, and dm-stripe counts a refusal from below as an error of that disk. A
/// blocking driver, such as nbd, sleeps whatever a bio says.
///
/// # Safety
///
/// `bdev` is open.
unsafe fn honours_nowait(bdev: *mut bindings::block_device) -> bool {
    // SAFETY: The device is open, and a queue of blk-mq has a tag set.
    unsafe {
        bindings::bdev_nowait(bdev)
            && bindings::bdev_is_mq(bdev)
            && !bindings::bdev_mq_may_sleep(bdev)
    }
}

/// # Safety
///
/// `bdev` is open.
unsafe fn scatter_of(bdev: *mut bindings::block_device) -> Option<Scatter> {
    // SAFETY: The device is open, and these only read its queue's limits.
    unsafe {
        let alignment_mask = bindings::bdev_dma_alignment(bdev);
        // Drivers that take bios, and integrity code, walk the data a block at a time.
        let suited = bindings::bdev_is_mq(bdev)
            && !bindings::bdev_has_integrity(bdev)
            && bindings::bdev_virt_boundary(bdev) == 0
            && alignment_mask < (1 << SECTOR_SHIFT) - 1;
        suited.then(|| Scatter {
            alignment_mask,
            max_pieces: bindings::bdev_max_segments(bdev),
        })
    }
}

/// Starts to read or write the whole buffer of `io` as one bio, and allocates nothing.
pub fn submit<T: Io<Device>>(io: Owned<T>, transfer: Transfer, wait: Wait) {
    let node = io.into_raw();
    // SAFETY: The node is ours, and nobody touches its value again before `end_io`, so what it
    // lends here stays valid until then.
    let parts = unsafe { &mut (*node).value }.parts().ok_or(ENODEV);
    let bio: *mut bindings::bio = node.cast();
    // SAFETY: A node starts with room for a bio, and the parts stay valid as argued above.
    match parts.and_then(|(device, data)| unsafe { device.init_bio(bio, data, transfer, wait) }) {
        // SAFETY: The bio is initialised, and `end_io` takes the node back.
        Ok(()) => unsafe {
            (*bio).bi_end_io = Some(end_io::<T>);
            bindings::submit_bio(bio);
        },
        // SAFETY: Nothing was submitted, so the node is still ours.
        Err(error) => T::complete(unsafe { Owned::from_raw(node) }, Err(error)),
    }
}

/// # Safety
///
/// `bio` is the start of a node that was given up for it, with a `T`, and has ended.
unsafe extern "C" fn end_io<T: Io<Device>>(bio: *mut bindings::bio) {
    // SAFETY: As the caller promises.
    let (io, result) = unsafe { end_bio::<T>(bio) };
    T::complete(io, result);
}

/// Returns the object around `bio`, with the result.
///
/// # Safety
///
/// As for [`end_io`].
#[inline(always)]
unsafe fn end_bio<T: Io<Device>>(bio: *mut bindings::bio) -> (Owned<T>, Result) {
    // SAFETY: The block layer is done with the bio, so the node around it is ours again.
    let (status, io) = unsafe {
        bindings::bio_uninit(bio);
        ((*bio).bi_status, Owned::from_raw(bio.cast::<Node<T>>()))
    };
    let result = match status {
        0 => Ok(()),
        // SAFETY: The status came from the block layer.
        _ => to_result(unsafe { bindings::blk_status_to_errno(status) }),
    };
    (io, result)
}

/// The plug of the current task.
///
/// # Invariants
///
/// The pointer is that of an initialised plug, which only this task uses.
pub struct Plug<'a>(*mut bindings::blk_plug, PhantomData<&'a ()>);

impl Plug<'_> {
    /// Makes the next bio allocate the device's tags for up to `bios` bios at once. It does nothing
    /// while the plug still has tags from an earlier batch.
    ///
    /// `blk_start_plug_nr_ios` does that for the first bio alone, and is not exported.
    #[inline]
    pub fn expect(&mut self, bios: u32) {
        /// The tags have to be adjacent, and a small device has no long runs of them.
        const MAX_BATCH: u32 = 8;
        // SAFETY: By the invariant. Only this task's own calls and its sleeping change the fields.
        unsafe {
            if (*self.0).cached_rqs.head.is_null() {
                (*self.0).nr_ios = bios.clamp(1, MAX_BATCH) as u16;
            }
        }
    }
}

/// Runs `submit` with the task's block I/O plugged, so that its bios go down as one batch.
#[inline]
pub fn plugged(submit: impl FnOnce(&mut Plug<'_>)) {
    // Zeroed, because a nested plug is left as it is.
    let mut plug = MaybeUninit::zeroed();
    let plug = plug.as_mut_ptr();
    // SAFETY: The plug stays in place until it is finished.
    unsafe { bindings::blk_start_plug(plug) };
    submit(&mut Plug(plug, PhantomData));
    // SAFETY: This task started the plug above.
    unsafe { bindings::blk_finish_plug(plug) };
}

// SPDX-License-Identifier: GPL-2.0

//! Zoned block devices. Positions and lengths are in bytes.

use super::{end_bio, Device, SECTOR_SHIFT};
use crate::{
    io::{Direction, Io, Transfer, Wait},
    owned::Owned,
    page::PAGE_SIZE,
};
use core::ops::Range;
use kernel::{error::to_result, prelude::*};

/// How a device is divided.
pub struct ZoneLimits {
    /// The length of a zone, a power of two. The last may be shorter.
    pub zone_len: u64,
    /// The longest append from a [`PageBuffer`](crate::page::PageBuffer).
    pub max_append: u64,
    /// The most pages that other memory of an append may touch.
    pub max_append_pages: usize,
    /// How many zones may be open, or 0 for all.
    pub max_open: u32,
    /// How many may be open or closed, or 0 for all.
    pub max_active: u32,
}

/// A zone, as the device has just reported it.
pub struct Zone {
    /// Where it starts.
    pub start: u64,
    /// How much of it can be written.
    pub capacity: u64,
    /// Where the next write has to start, if the zone can be written.
    pub write_pointer: u64,
    /// Whether it has to be written in order.
    pub is_sequential: bool,
    /// A `BLK_ZONE_COND_*` value, which is the same in ZBC, ZAC and NVMe.
    pub condition: u8,
    /// Whether the device recommends a reset.
    pub reset_recommended: bool,
}

/// What can be done to a zone.
#[derive(Clone, Copy)]
#[allow(missing_docs)]
pub enum ZoneOperation {
    Close,
    Finish,
    Open,
    Reset,
}

/// An object for which [`submit_append`] can be called.
pub trait Append: Io<Device> {
    /// As [`Io::complete`], with the position at which the data was written.
    fn appended(this: Owned<Self>, result: Result<u64>);
}

impl Device {
    /// Returns `None` unless the device is zoned.
    pub fn zone_limits(&self) -> Option<ZoneLimits> {
        // SAFETY: The device is open, and these only read its queue's limits.
        unsafe {
            if !bindings::bdev_is_zoned(self.bdev) {
                return None;
            }
            let segments_in_page =
                PAGE_SIZE.div_ceil(bindings::bdev_max_segment_size(self.bdev).max(1) as usize);
            let pages = bindings::bdev_max_segments(self.bdev) as usize / segments_in_page.max(1);
            let append = u64::from(bindings::bdev_max_zone_append_sectors(self.bdev));
            Some(ZoneLimits {
                zone_len: bindings::bdev_zone_sectors(self.bdev) << SECTOR_SHIFT,
                max_append: (append << SECTOR_SHIFT).min(pages.saturating_mul(PAGE_SIZE) as u64),
                max_append_pages: pages,
                max_open: bindings::bdev_max_open_zones(self.bdev),
                max_active: bindings::bdev_max_active_zones(self.bdev),
            })
        }
    }

    /// Calls `each` with up to `count` zones, from the one that has `offset`, and returns how many
    /// there were. It sleeps.
    ///
    /// After a write to a zone has failed, the block layer refuses all others until this is done.
    pub fn report_zones(
        &self,
        offset: u64,
        count: u32,
        mut each: &mut dyn FnMut(Zone),
    ) -> Result<u32> {
        /// # Safety
        ///
        /// `zone` is valid, and `each` is what [`Device::report_zones`] passed.
        unsafe extern "C" fn found(
            zone: *mut bindings::blk_zone,
            _: u32,
            each: *mut c_void,
        ) -> c_int {
            // SAFETY: As the caller promises. Only one call at a time has the closure.
            let (zone, each) = unsafe { (&*zone, &mut *each.cast::<&mut dyn FnMut(Zone)>()) };
            each(Zone {
                start: zone.start << SECTOR_SHIFT,
                capacity: zone.capacity << SECTOR_SHIFT,
                write_pointer: zone.wp << SECTOR_SHIFT,
                is_sequential: u32::from(zone.type_)
                    != bindings::blk_zone_type_BLK_ZONE_TYPE_CONVENTIONAL,
                condition: zone.cond,
                reset_recommended: zone.reset != 0,
            });
            0
        }

        self.zone_limits().ok_or(EINVAL)?;
        let (sector, each) = (offset >> SECTOR_SHIFT, (&raw mut each).cast());
        // SAFETY: The device is open, and the callback is not used after the call.
        let count =
            unsafe { bindings::blkdev_report_zones(self.bdev, sector, count, Some(found), each) };
        u32::try_from(count).map_err(|_| Error::from_errno(count))
    }

    /// Carries out `operation` on the zones of a range, and sleeps until that is done.
    pub fn manage_zones(&self, operation: ZoneOperation, bytes: Range<u64>) -> Result {
        let (first, count) = self.writable_sectors(bytes)?;
        let operation = match operation {
            ZoneOperation::Close => bindings::req_op_REQ_OP_ZONE_CLOSE,
            ZoneOperation::Finish => bindings::req_op_REQ_OP_ZONE_FINISH,
            ZoneOperation::Open => bindings::req_op_REQ_OP_ZONE_OPEN,
            ZoneOperation::Reset => bindings::req_op_REQ_OP_ZONE_RESET,
        };
        // SAFETY: The device is open, and the function checks the range.
        to_result(unsafe { bindings::blkdev_zone_mgmt(self.bdev, operation, first, count) })
    }
}

/// Starts to append the whole buffer of `io` to the zone at the offset of `transfer`, which is a
/// write. It may sleep until the device has taken the bio.
pub fn submit_append<T: Append>(io: Owned<T>, transfer: Transfer) {
    /// # Safety
    ///
    /// As for [`end_bio`].
    unsafe extern "C" fn end_append<T: Append>(bio: *mut bindings::bio) {
        // SAFETY: As the caller promises. An append leaves its position in the bio.
        let (sector, (io, result)) = unsafe { ((*bio).bi_iter.bi_sector, end_bio::<T>(bio)) };
        T::appended(io, result.map(|()| sector << SECTOR_SHIFT));
    }

    let node = io.into_raw();
    // SAFETY: The node is ours, and nobody touches its value again before `end_append`, so what it
    // lends here stays valid until then.
    let parts = unsafe { &mut (*node).value }.parts().ok_or(ENODEV);
    let bio: *mut bindings::bio = node.cast();
    let prepared = parts.and_then(|(device, data)| {
        // The block layer warns of an append that it would have to split.
        let limits = device.zone_limits().ok_or(EINVAL)?;
        if transfer.direction == Direction::Read || data.len as u64 > limits.max_append {
            return Err(EINVAL);
        }
        // SAFETY: A node starts with room for a bio, and the parts stay valid as argued above.
        unsafe { device.init_bio(bio, data, transfer, Wait::Yes) }
    });
    match prepared {
        // SAFETY: The bio is initialised, as a write, and `end_append` takes the node back.
        Ok(()) => unsafe {
            (*bio).bi_opf ^= bindings::req_op_REQ_OP_WRITE ^ bindings::req_op_REQ_OP_ZONE_APPEND;
            (*bio).bi_end_io = Some(end_append::<T>);
            bindings::submit_bio(bio);
        },
        // SAFETY: Nothing was submitted, so the node is still ours.
        Err(error) => T::appended(unsafe { Owned::from_raw(node) }, Err(error)),
    }
}

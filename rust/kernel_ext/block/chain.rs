// SPDX-License-Identifier: GPL-2.0

//! Starting the operations that move no data of the caller's.
//!
//! Each may sleep until the device has taken its bios, but does not wait for them to end.

use super::{end_io, Device, SECTOR_SHIFT};
use crate::{
    errno::EOPNOTSUPP,
    io::Io,
    owned::{Node, Owned},
};
use core::{ops::Range, ptr};
use kernel::{error::to_result, prelude::*};

/// Starts to empty the write cache.
pub fn submit_flush<T: Io<Device>>(mut io: Owned<T>) {
    const FLUSH: u32 = bindings::req_op_REQ_OP_WRITE | bindings::REQ_PREFLUSH;
    let Some(bdev) = io.parts().map(|(device, _)| device.bdev) else {
        return T::complete(io, Err(ENODEV));
    };
    let bio: *mut bindings::bio = io.into_raw().cast();
    // SAFETY: A node starts with room for a bio. Nobody touches its value before `end_io` takes it
    // back, so the device stays open.
    unsafe {
        bindings::bio_init(bio, bdev, ptr::null_mut(), 0, FLUSH);
        (*bio).bi_end_io = Some(end_io::<T>);
        bindings::submit_bio(bio);
    }
}

/// Starts to discard `ranges` of bytes. An error among them ends the list, and is the result.
///
/// A device that cannot discard gives `EOPNOTSUPP`.
pub fn submit_discard<T: Io<Device>>(
    io: Owned<T>,
    ranges: impl Iterator<Item = Result<Range<u64>>>,
) {
    chain(io, |device, last| {
        // SAFETY: The device is open.
        if unsafe { bindings::bdev_max_discard_sectors(device.bdev) } == 0 {
            return Err(EOPNOTSUPP);
        }
        for bytes in ranges {
            let (first, count) = device.writable_sectors(bytes?)?;
            // SAFETY: The device is open, and `last` is null or a bio that was not submitted.
            unsafe {
                bindings::__blkdev_issue_discard(
                    device.bdev,
                    first,
                    count,
                    bindings::GFP_NOIO,
                    last,
                )
            };
        }
        Ok(())
    });
}

/// Starts to zero a range of bytes.
///
/// Some devices find out only by failing that they have no command for it. They then clear
/// [`Device::offloads_zeroing`], and a second attempt writes the zeroes.
pub fn submit_zeroes<T: Io<Device>>(io: Owned<T>, bytes: Range<u64>, may_unmap: bool) {
    let flags = if may_unmap {
        0
    } else {
        bindings::BLKDEV_ZERO_NOUNMAP
    };
    chain(io, |device, last| {
        let (first, count) = device.writable_sectors(bytes)?;
        // SAFETY: The device is open, and `last` is null.
        to_result(unsafe {
            bindings::__blkdev_issue_zeroout(
                device.bdev,
                first,
                count,
                bindings::GFP_NOIO,
                last,
                flags,
            )
        })
    });
}

impl Device {
    /// Tells whether the device is thought to have a command for zeroing.
    pub fn offloads_zeroing(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::bdev_write_zeroes_sectors(self.bdev) != 0 }
    }

    pub(super) fn writable_sectors(&self, bytes: Range<u64>) -> Result<(u64, u64)> {
        self.access.check_write()?;
        let len = bytes.end.saturating_sub(bytes.start);
        self.check(bytes.start, len, true)?;
        Ok((bytes.start >> SECTOR_SHIFT, len >> SECTOR_SHIFT))
    }
}

/// Has `build` make a chain of bios and submit all but the last, and completes `io` after them.
fn chain<T: Io<Device>>(
    mut io: Owned<T>,
    build: impl FnOnce(&Device, &mut *mut bindings::bio) -> Result,
) {
    let mut last = ptr::null_mut();
    let device = io.parts().map(|(device, _)| device).ok_or(ENODEV);
    let built = device.and_then(|device| build(device, &mut last));
    if last.is_null() {
        return T::complete(io, built);
    }
    let node: *mut Node<T> = io.into_raw();
    let parent: *mut bindings::bio = node.cast();
    // SAFETY: A node starts with room for a bio. Nobody touches its value before `end_io` takes it
    // back, so the device stays open. `last` has no completion yet, and the chain frees it. The
    // parent is never submitted: it ends once `last` has and we have ended it.
    unsafe {
        bindings::bio_init(parent, ptr::null_mut(), ptr::null_mut(), 0, 0);
        (*parent).bi_end_io = Some(end_io::<T>);
        if let Err(error) = built {
            (*parent).bi_status = bindings::errno_to_blk_status(error.to_errno());
        }
        bindings::bio_chain(last, parent);
        bindings::submit_bio(last);
        bindings::bio_endio(parent);
    }
}

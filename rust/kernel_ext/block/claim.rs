// SPDX-License-Identifier: GPL-2.0

//! An exclusive claim on a block device.

use crate::io::DeviceNumber;
use core::ptr::{self, NonNull};
use kernel::{error::from_err_ptr, prelude::*};

/// Its address is the holder of every claim, so that those on one device do not conflict.
static HOLDER: u8 = 0;

/// Keeps a device, its partitions and the disk that it is a partition of from being mounted, used
/// as swap space or stacked upon.
///
/// # Invariants
///
/// We hold a reference to the file.
///
/// # Examples
///
/// ```
/// use kernel_ext::block::{Claim, Device};
/// use kernel_ext::io::{Access, StorageId};
///
/// let device = Device::open(c"/dev/sdb", Access::ReadWrite)?;
/// if let StorageId::Device(number) = device.id() {
///     let _claim = Claim::take(number)?;
/// }
/// # Ok::<(), Error>(())
/// ```
pub struct Claim(NonNull<bindings::file>);

// SAFETY: An open block device is not tied to a thread.
unsafe impl Send for Claim {}
// SAFETY: A shared reference allows nothing.
unsafe impl Sync for Claim {}

impl Claim {
    /// Fails with `EBUSY` if anything else has claimed the device.
    pub fn take(number: DeviceNumber) -> Result<Self> {
        let holder = ptr::from_ref(&HOLDER).cast_mut().cast();
        // SAFETY: The holder is only compared, and needs no operations.
        let file = from_err_ptr(unsafe {
            bindings::bdev_file_open_by_dev(number.0, bindings::BLK_OPEN_READ, holder, ptr::null())
        })?;
        // INVARIANT: The reference is ours.
        NonNull::new(file).map(Self).ok_or(ENODEV)
    }
}

/// In a system call, the claim ends before that returns.
impl Drop for Claim {
    fn drop(&mut self) {
        // SAFETY: We hold a reference, and `fput` may be called in any context.
        unsafe { bindings::fput(self.0.as_ptr()) };
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Dropping a value at the end of the current system call, when the kernel has released the
//! caller's locks.
//!
//! The value is given to an anonymous file, because the last `fput` of a file defers its release
//! until then. Unlike `task_work_add`, a file also keeps the module loaded until its code has
//! returned.

use crate::compat::THIS_MODULE;
use core::mem::MaybeUninit;
use kernel::{error::from_err_ptr, prelude::*};

/// Drops `value` before this task returns to user space, but after it has left the system call.
///
/// In a kernel thread, or if memory is short, it is dropped here.
///
/// # Examples
///
/// configfs holds the lock of the parent directory during `rmdir`, so a destructor that it calls
/// should not wait there:
///
/// ```
/// use kernel_ext::deferred_drop::drop_on_return;
/// use kernel_ext::workqueue::Workqueue;
///
/// struct Service(Option<Workqueue>);
///
/// impl Drop for Service {
///     fn drop(&mut self) {
///         // `rmdir` still returns only when all the work has run.
///         drop_on_return(self.0.take());
///     }
/// }
/// ```
pub fn drop_on_return<T: Send + 'static>(value: T) {
    // SAFETY: The current task is alive, and nobody else changes its flags.
    let flags = unsafe { (*current!().as_ptr()).flags };
    if flags & (kernel::bindings::PF_KTHREAD | kernel::bindings::PF_IO_WORKER) != 0 {
        return;
    }
    let Ok(value) = KBox::new(value, GFP_KERNEL).map(KBox::into_raw) else {
        return;
    };
    let (name, operations) = (c"[deferred_drop]".as_char_ptr(), Carrier::<T>::OPERATIONS);
    // SAFETY: The name is terminated, and the operations are static and expect this data.
    let file = unsafe { bindings::anon_inode_getfile(name, operations, value.cast(), 0) };
    match from_err_ptr(file) {
        // SAFETY: We have the only reference, and do not use it again.
        Ok(file) => unsafe { bindings::fput(file) },
        // SAFETY: There is no file, so the box is still ours.
        Err(_) => drop(unsafe { KBox::from_raw(value) }),
    }
}

/// A file whose private data is a `KBox<T>`.
struct Carrier<T>(T);

impl<T: Send + 'static> Carrier<T> {
    const OPERATIONS: &'static bindings::file_operations = &bindings::file_operations {
        owner: THIS_MODULE,
        release: Some(Self::release),
        // SAFETY: All zeroes mean that there are no other operations.
        ..unsafe { MaybeUninit::zeroed().assume_init() }
    };

    /// # Safety
    ///
    /// `file` is one of [`drop_on_return`] for this `T`, and its last reference is gone.
    unsafe extern "C" fn release(_: *mut bindings::inode, file: *mut bindings::file) -> c_int {
        // SAFETY: The file owns the box, and is released once.
        drop(unsafe { KBox::from_raw((*file).private_data.cast::<T>()) });
        0
    }
}

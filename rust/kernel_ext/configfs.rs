// SPDX-License-Identifier: GPL-2.0

//! configfs trees with default groups and symbolic links, which `kernel::configfs` lacks.
//!
//! A directory is a value of a type that implements [`Directory`]. It is dropped after `rmdir`,
//! outside configfs's own mutex, so its destructor may wait. Only when `mkdir` fails late is the
//! new directory, which nobody has used, dropped under that mutex.
//!
//! C header: [`include/linux/configfs.h`](srctree/include/linux/configfs.h)

mod attribute;
mod group;
mod item_type;

pub use attribute::{Attribute, Text};
pub use group::{Group, LinkTarget, Subsystem};

use kernel::prelude::*;

/// The behaviour of one kind of directory.
#[vtable]
pub trait Directory: Send + Sync + Sized + 'static {
    /// Its files; 24 at most.
    const ATTRIBUTES: &'static [Attribute<Self>] = &[];

    /// Handles `mkdir`. It runs under a mutex for the whole tree, so it must not wait for long.
    fn make_child(&self, _name: &CStr) -> Result<Group> {
        Err(EPERM)
    }

    /// Handles `symlink`.
    fn link(&self, _target: LinkTarget<'_>) -> Result {
        Err(EPERM)
    }

    /// Undoes a successful [`Self::link`].
    fn unlink(&self, _target: LinkTarget<'_>) {}
}

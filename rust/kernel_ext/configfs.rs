// SPDX-License-Identifier: GPL-2.0

//! configfs trees with default groups and symbolic links, which `kernel::configfs` lacks.
//!
//! A directory is a value of a type that implements [`Directory`]. It is dropped after `rmdir`,
//! outside configfs's own mutex, so its destructor may wait. Only when `mkdir` fails late is the
//! new directory, which nobody has used, dropped under that mutex.
//!
//! C header: [`include/linux/configfs.h`](srctree/include/linux/configfs.h)
//!
//! # Examples
//!
//! A tree `example` with one file, `limit`, which stays until `_tree` is dropped:
//!
//! ```
//! use kernel::sync::atomic::{Atomic, Relaxed};
//! use kernel_ext::configfs::{Attribute, Directory, Group, Subsystem};
//! use kernel_ext::util::parse_unsigned;
//!
//! struct Root(Atomic<u32>);
//!
//! #[vtable]
//! impl Directory for Root {
//!     const ATTRIBUTES: &'static [Attribute<Self>] = &[Attribute::new(
//!         c"limit",
//!         |root, text| text.line(root.0.load(Relaxed)),
//!         |root, text| parse_unsigned(text).map(|limit| root.0.store(limit, Relaxed)),
//!     )];
//! }
//!
//! let _tree = Subsystem::register(Group::new(c"example", Root(Atomic::new(8)))?)?;
//! # Ok::<(), Error>(())
//! ```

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

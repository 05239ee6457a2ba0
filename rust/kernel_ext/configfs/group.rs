// SPDX-License-Identifier: GPL-2.0

//! The life of a directory.

use super::{item_type::ItemType, Directory};
use core::{
    any::Any,
    mem::ManuallyDrop,
    ptr::{self, NonNull},
};
use kernel::{error::to_result, prelude::*, types::Opaque};

/// What configfs knows as an item.
///
/// Only the root needs a whole `configfs_subsystem`, but with one layout for all, the pointer to
/// any of our items is the pointer to its node.
#[repr(C)]
struct Node {
    subsystem: Opaque<bindings::configfs_subsystem>,
    directory: KBox<dyn Any + Send + Sync>,
}

/// # Safety
///
/// `item` is that of a [`Node`], and its last reference is gone.
#[inline(never)]
pub(super) unsafe extern "C" fn release(item: *mut bindings::config_item) {
    // SAFETY: The node came from a box, and holds the first references to its default groups.
    unsafe {
        bindings::configfs_remove_default_groups(item.cast());
        drop(KBox::from_raw(item.cast::<Node>()));
    }
}

/// Returns the directory of `item`, if it is a `T`.
///
/// # Safety
///
/// `item` is that of a [`Node`], and lives for `'a`.
pub(super) unsafe fn directory<'a, T: Directory>(
    item: *mut bindings::config_item,
) -> Option<&'a T> {
    // SAFETY: The caller vouches for the node, whose directory is never changed.
    let directory: &dyn Any = unsafe { &*(*item.cast::<Node>()).directory };
    directory.downcast_ref()
}

/// A directory that is not in the tree yet.
///
/// # Invariants
///
/// It holds the first reference to an initialised [`Node`].
pub struct Group(NonNull<Node>);

impl Group {
    /// Creates a directory that behaves as `directory` says.
    pub fn new<T: Directory>(name: &CStr, directory: T) -> Result<Self> {
        let node = Node {
            subsystem: Opaque::zeroed(),
            directory: KBox::new(directory, GFP_KERNEL)?,
        };
        let node = NonNull::from(KBox::leak(KBox::new(node, GFP_KERNEL)?));
        let group: *mut bindings::config_group = node.as_ptr().cast();
        // SAFETY: The group is zeroed and stays in place, and its type is static.
        unsafe {
            bindings::config_group_init(group);
            (*group).cg_item.ci_type = ItemType::<T>::TYPE;
        }
        let this = Self(node);
        // SAFETY: The item is initialised, and the format takes one terminated string.
        to_result(unsafe {
            bindings::config_item_set_name(group.cast(), c"%s".as_char_ptr(), name.as_char_ptr())
        })?;
        Ok(this)
    }

    /// Adds a subdirectory that comes and goes with this one.
    pub fn with(self, child: Group) -> Self {
        // SAFETY: Neither is in the tree, and `release` drops the reference that moves here.
        unsafe { bindings::configfs_add_default_group(child.into_raw(), self.0.as_ptr().cast()) };
        self
    }

    pub(super) fn into_raw(self) -> *mut bindings::config_group {
        ManuallyDrop::new(self).0.as_ptr().cast()
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        // SAFETY: By the invariant, we hold a reference.
        unsafe { bindings::config_item_put(self.0.as_ptr().cast()) };
    }
}

/// A tree at the top of configfs. Each directory that a user made in it pins the module.
///
/// As with [`kernel::configfs::Subsystem`], it belongs in the module's own data: configfs cannot
/// remove a tree that still has such directories.
///
/// # Invariants
///
/// The group is registered as a subsystem.
pub struct Subsystem(Group);

// SAFETY: The directories are `Send`, and any thread may unregister a subsystem.
unsafe impl Send for Subsystem {}
// SAFETY: It has no method that takes `&self`.
unsafe impl Sync for Subsystem {}

impl Subsystem {
    /// Makes `root` appear. Fails with `EEXIST` if its name is taken.
    pub fn register(root: Group) -> Result<Self> {
        let subsystem = root.0.as_ptr().cast();
        // SAFETY: A node starts with a subsystem, whose group is initialised.
        to_result(unsafe {
            bindings::configfs_subsystem_mutex_init(subsystem);
            bindings::configfs_register_subsystem(subsystem)
        })?;
        Ok(Self(root))
    }
}

impl Drop for Subsystem {
    fn drop(&mut self) {
        // SAFETY: By the invariant, it is registered.
        unsafe { bindings::configfs_unregister_subsystem(self.0 .0.as_ptr().cast()) };
    }
}

/// The directory that a symbolic link points to, which may be anywhere in configfs.
#[derive(Clone, Copy)]
pub struct LinkTarget<'a>(pub(super) &'a Opaque<bindings::config_item>);

impl<'a> LinkTarget<'a> {
    /// Returns the directory, if it is a `T`.
    pub fn get<T: Directory>(self) -> Option<&'a T> {
        let item = self.0.get();
        // SAFETY: configfs holds a reference to the item, whose type and operations, if it has
        // them, are static.
        let its_release = unsafe { (*item).ci_type.as_ref()?.ct_item_ops.as_ref()?.release? };
        // The function is neither generic nor inlined, so it has one address.
        if !ptr::fn_addr_eq(its_release, release as unsafe extern "C" fn(_)) {
            return None;
        }
        // SAFETY: Only nodes are released by our function.
        unsafe { directory(item) }
    }
}

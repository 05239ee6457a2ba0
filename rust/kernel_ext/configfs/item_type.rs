// SPDX-License-Identifier: GPL-2.0

//! The C tables and callbacks of a [`Directory`], built at compile time.

use super::{
    group::{self, directory},
    Directory, LinkTarget, Text,
};
use crate::compat::THIS_MODULE;
use core::{marker::PhantomData, ptr};
use kernel::{error::from_result, prelude::*, str::as_char_ptr_in_const_context, types::Opaque};

const MAX_ATTRIBUTES: usize = 24;
/// configfs warns of a longer text, whatever the size of a page.
const MAX_TEXT_LEN: usize = 4096;

pub(super) struct ItemType<T>(PhantomData<T>);

/// configfs does not tell a callback which attribute is meant, so each index needs its own.
macro_rules! for_each_index {
    ($function:ident) => {
        for_each_index!($function; 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23)
    };
    ($function:ident; $($index:literal)*) => {
        [$(Self::$function::<$index>()),*]
    };
}

impl<T: Directory> ItemType<T> {
    pub(super) const TYPE: &'static bindings::config_item_type = &bindings::config_item_type {
        ct_owner: THIS_MODULE,
        ct_item_ops: &bindings::configfs_item_operations {
            release: Some(group::release),
            allow_link: if T::HAS_LINK { Some(Self::link) } else { None },
            drop_link: if T::HAS_LINK {
                Some(Self::unlink)
            } else {
                None
            },
        },
        ct_group_ops: &bindings::configfs_group_operations {
            make_item: None,
            make_group: if T::HAS_MAKE_CHILD {
                Some(Self::make_child)
            } else {
                None
            },
            disconnect_notify: None,
            drop_item: None,
            is_visible: None,
            is_bin_visible: None,
        },
        // configfs only reads the attributes.
        ct_attrs: Self::POINTERS.as_ptr().cast_mut(),
        ct_bin_attrs: ptr::null_mut(),
    };

    const ATTRIBUTES: &'static [Option<bindings::configfs_attribute>; MAX_ATTRIBUTES] =
        &for_each_index!(attribute);

    /// Ends with a null pointer.
    const POINTERS: &'static [*mut bindings::configfs_attribute; MAX_ATTRIBUTES + 1] = &{
        assert!(T::ATTRIBUTES.len() <= MAX_ATTRIBUTES);
        let mut pointers = [ptr::null_mut(); MAX_ATTRIBUTES + 1];
        let mut index = 0;
        while index < MAX_ATTRIBUTES {
            if let Some(attribute) = &Self::ATTRIBUTES[index] {
                pointers[index] = ptr::from_ref(attribute).cast_mut();
            }
            index += 1;
        }
        pointers
    };

    const fn attribute<const INDEX: usize>() -> Option<bindings::configfs_attribute> {
        if INDEX >= T::ATTRIBUTES.len() {
            return None;
        }
        let attribute = &T::ATTRIBUTES[INDEX];
        Some(bindings::configfs_attribute {
            ca_name: as_char_ptr_in_const_context(attribute.name),
            ca_owner: THIS_MODULE,
            ca_mode: attribute.mode,
            show: match attribute.show {
                Some(_) => Some(Self::show::<INDEX>),
                None => None,
            },
            store: match attribute.store {
                Some(_) => Some(Self::store::<INDEX>),
                None => None,
            },
        })
    }

    /// # Safety
    ///
    /// `item` is a live item of this type, and `page` a page for us to write.
    unsafe extern "C" fn show<const INDEX: usize>(
        item: *mut bindings::config_item,
        page: *mut c_char,
    ) -> isize {
        from_result(|| {
            // SAFETY: configfs keeps the item alive during the call.
            let directory = unsafe { directory::<T>(item) }.ok_or(EINVAL)?;
            let show = T::ATTRIBUTES.get(INDEX).and_then(|a| a.show);
            // SAFETY: The page is at least that long, and ours during the call. It is not
            // initialised if the file was written first.
            let room = unsafe { core::slice::from_raw_parts_mut(page.cast(), MAX_TEXT_LEN) };
            let mut text = Text::new(room);
            show.ok_or(EACCES)?(directory, &mut text)?;
            Ok(text.len() as isize)
        })
    }

    /// # Safety
    ///
    /// `item` is a live item of this type, and `page` is terminated.
    unsafe extern "C" fn store<const INDEX: usize>(
        item: *mut bindings::config_item,
        page: *const c_char,
        count: usize,
    ) -> isize {
        from_result(|| {
            // SAFETY: configfs keeps the item and the page alive during the call.
            let (directory, text) = unsafe { (directory::<T>(item), CStr::from_char_ptr(page)) };
            let store = T::ATTRIBUTES.get(INDEX).and_then(|a| a.store);
            store.ok_or(EACCES)?(directory.ok_or(EINVAL)?, text)?;
            Ok(count as isize)
        })
    }

    /// # Safety
    ///
    /// `parent` is a live group of this type, and `name` is terminated.
    unsafe extern "C" fn make_child(
        parent: *mut bindings::config_group,
        name: *const c_char,
    ) -> *mut bindings::config_group {
        // SAFETY: configfs keeps the parent and the name alive during the call.
        let (parent, name) = unsafe { (directory::<T>(parent.cast()), CStr::from_char_ptr(name)) };
        match parent.ok_or(EINVAL).and_then(|p| p.make_child(name)) {
            // Without `drop_item`, configfs drops this reference on `rmdir`.
            Ok(child) => child.into_raw(),
            Err(error) => error.to_ptr(),
        }
    }

    /// # Safety
    ///
    /// Both items are alive, and `item` is of this type.
    unsafe extern "C" fn link(
        item: *mut bindings::config_item,
        target: *mut bindings::config_item,
    ) -> c_int {
        // SAFETY: configfs keeps both alive during the call.
        let (directory, target) = unsafe { (directory::<T>(item), &*Opaque::cast_from(target)) };
        from_result(|| {
            directory
                .ok_or(EINVAL)?
                .link(LinkTarget(target))
                .map(|()| 0)
        })
    }

    /// # Safety
    ///
    /// Both items are alive, and `item` is of this type.
    unsafe extern "C" fn unlink(
        item: *mut bindings::config_item,
        target: *mut bindings::config_item,
    ) {
        // SAFETY: configfs keeps both alive during the call.
        let (directory, target) = unsafe { (directory::<T>(item), &*Opaque::cast_from(target)) };
        if let Some(directory) = directory {
            directory.unlink(LinkTarget(target));
        }
    }
}

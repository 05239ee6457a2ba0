// SPDX-License-Identifier: GPL-2.0

//! Objects that pass between lists, workqueues and asynchronous I/O without an allocation.
//!
//! # Examples
//!
//! ```
//! use kernel_ext::owned::{Item, List, Owned};
//!
//! struct Request(u16);
//! impl Item for Request {}
//!
//! // Only `Owned::new` allocates.
//! let mut waiting = List::<Request>::default();
//! waiting.push_back(Owned::new(Request(1))?);
//! waiting.push_back(Owned::new(Request(2))?);
//!
//! let cancelled = waiting.remove(|request| request.0 == 1);
//! assert!(cancelled.is_some());
//! assert_eq!(waiting.front().map(|request| request.0), Some(2));
//! # Ok::<(), Error>(())
//! ```

use crate::{file, mailbox::Mailbox};
use core::{
    mem::{ManuallyDrop, MaybeUninit},
    ops::{Deref, DerefMut},
    ptr::{self, NonNull},
};
use kernel::{
    alloc::{AllocError, Flags},
    prelude::*,
    sync::Arc,
};

/// A value that can be [`Owned`].
pub trait Item: Send + Sized + 'static {
    /// Where the object goes when its owner drops it. With `None` it is freed.
    fn return_address(&self) -> Option<Arc<Mailbox<Self>>> {
        None
    }
}

/// Room for the C structure of whichever asynchronous operation owns the object.
#[repr(C)]
pub(crate) union Operation {
    pub(crate) bio: ManuallyDrop<bindings::bio>,
    pub(crate) file: ManuallyDrop<file::Operation>,
    pub(crate) work: ManuallyDrop<bindings::work_struct>,
}

/// `operation` comes first, so a pointer to it is a pointer to the node.
#[repr(C)]
pub(crate) struct Node<T> {
    operation: MaybeUninit<Operation>,
    pub(crate) next: *mut Node<T>,
    pub(crate) value: T,
}

/// A box with room to be linked into a list or to be the subject of one asynchronous operation.
///
/// # Invariants
///
/// The pointer came from `KBox::into_raw`, and nothing else refers to the node.
pub struct Owned<T: Item>(NonNull<Node<T>>);

// SAFETY: It owns a `T`, which is `Send`; the rest of the node is unused while it is owned.
unsafe impl<T: Item> Send for Owned<T> {}

impl<T: Item> Owned<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Result<Self, AllocError> {
        Self::with_flags(value, GFP_KERNEL)
    }

    /// As [`Self::new`], with a choice of how hard to try.
    pub fn with_flags(value: T, flags: Flags) -> Result<Self, AllocError> {
        let node = Node {
            operation: MaybeUninit::uninit(),
            next: ptr::null_mut(),
            value,
        };
        let node = KBox::new(node, flags | __GFP_NOWARN)?;
        Ok(Self(NonNull::from(KBox::leak(node))))
    }

    pub(crate) fn into_raw(self) -> *mut Node<T> {
        ManuallyDrop::new(self).0.as_ptr()
    }

    /// # Safety
    ///
    /// `node` came from [`Self::into_raw`], and nothing else uses it from now on.
    pub(crate) unsafe fn from_raw(node: *mut Node<T>) -> Self {
        // SAFETY: `into_raw` returns no null pointer.
        Self(unsafe { NonNull::new_unchecked(node) })
    }
}

impl<T: Item> Deref for Owned<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: By the invariant, the node is valid and ours.
        unsafe { &self.0.as_ref().value }
    }
}

impl<T: Item> DerefMut for Owned<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariant, the node is valid and ours.
        unsafe { &mut self.0.as_mut().value }
    }
}

impl<T: Item> Drop for Owned<T> {
    fn drop(&mut self) {
        match self.return_address() {
            // INVARIANT: `self` is not used again, so the copy is the only owner.
            Some(mailbox) => mailbox.post(Self(self.0)),
            // SAFETY: By the invariant, the pointer is that of a box which nothing else refers to.
            None => drop(unsafe { KBox::from_raw(self.0.as_ptr()) }),
        }
    }
}

/// A double-ended queue of [`Owned`] objects that never allocates.
///
/// # Invariants
///
/// The list owns the nodes that `head` leads to. If there are any, `tail` is the last.
pub struct List<T: Item> {
    head: *mut Node<T>,
    tail: *mut Node<T>,
}

// SAFETY: It owns `Owned<T>`s, which are `Send`.
unsafe impl<T: Item> Send for List<T> {}

impl<T: Item> Default for List<T> {
    fn default() -> Self {
        Self {
            head: ptr::null_mut(),
            tail: ptr::null_mut(),
        }
    }
}

impl<T: Item> List<T> {
    /// Tells whether the list holds nothing.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.head.is_null()
    }

    /// Adds `item` at the back.
    #[inline]
    pub fn push_back(&mut self, item: Owned<T>) {
        let node = item.into_raw();
        // SAFETY: We own `node`.
        unsafe { (*node).next = ptr::null_mut() };
        if self.is_empty() {
            self.head = node;
        } else {
            // SAFETY: By the invariant, `tail` is a node of ours.
            unsafe { (*self.tail).next = node };
        }
        self.tail = node;
    }

    /// Adds `item` at the front.
    #[inline]
    pub fn push_front(&mut self, item: Owned<T>) {
        let node = item.into_raw();
        // SAFETY: We own `node`.
        unsafe { (*node).next = self.head };
        if self.is_empty() {
            self.tail = node;
        }
        self.head = node;
    }

    /// Removes the item at the front.
    #[inline]
    pub fn pop_front(&mut self) -> Option<Owned<T>> {
        let node = NonNull::new(self.head)?;
        // SAFETY: By the invariant, `head` is a node of ours.
        self.head = unsafe { node.as_ref() }.next;
        // INVARIANT: The list no longer refers to the node.
        Some(Owned(node))
    }

    /// Returns the item at the front.
    #[inline]
    pub fn front(&self) -> Option<&T> {
        // SAFETY: By the invariant, `head` is null or a node of ours.
        unsafe { self.head.as_ref() }.map(|node| &node.value)
    }

    /// Removes the first item that is `wanted`.
    pub fn remove(&mut self, wanted: impl Fn(&T) -> bool) -> Option<Owned<T>> {
        let mut found = None;
        for item in self.drain() {
            if found.is_none() && wanted(&item) {
                found = Some(item);
            } else {
                self.push_back(item);
            }
        }
        found
    }

    /// Removes all items that are `wanted`, and returns them in their order.
    pub fn extract(&mut self, wanted: impl Fn(&T) -> bool) -> Self {
        let mut found = Self::default();
        for item in self.drain() {
            if wanted(&item) {
                found.push_back(item);
            } else {
                self.push_back(item);
            }
        }
        found
    }

    /// Returns the items, from the front.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        // SAFETY: By the invariant, `head` leads to nodes of ours, which `&self` borrows.
        let node = |node: *mut Node<T>| unsafe { node.as_ref() };
        core::iter::successors(node(self.head), move |last| node(last.next)).map(|node| &node.value)
    }

    /// Returns the first item that is `wanted`.
    pub fn find_mut(&mut self, wanted: impl Fn(&T) -> bool) -> Option<&mut T> {
        let mut next = self.head;
        // SAFETY: By the invariant, `head` leads to nodes of ours, which `&mut self` borrows.
        while let Some(node) = unsafe { next.as_mut() } {
            if wanted(&node.value) {
                return Some(&mut node.value);
            }
            next = node.next;
        }
        None
    }

    /// Adds all of `items` at the back.
    pub fn append(&mut self, items: Self) {
        items.for_each(|item| self.push_back(item));
    }

    /// Adds all of `items` at the front, in their order.
    pub fn prepend(&mut self, items: Self) {
        if !items.is_empty() {
            let rest = core::mem::replace(self, items);
            self.append(rest);
        }
    }

    /// Removes every item.
    pub fn drain(&mut self) -> Self {
        core::mem::take(self)
    }
}

impl<T: Item> Iterator for List<T> {
    type Item = Owned<T>;

    #[inline]
    fn next(&mut self) -> Option<Owned<T>> {
        self.pop_front()
    }
}

impl<T: Item> Drop for List<T> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}

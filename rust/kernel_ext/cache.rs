// SPDX-License-Identifier: GPL-2.0

//! Memory that shares no cache line.
//!
//! `kmalloc` packs small objects, so two CPUs that each write only their own may still take a line
//! from each other. A type of fixed size avoids that with `#[repr(align(64))]`.

use core::{alloc::Layout, ptr::NonNull};
use kernel::alloc::{allocator::KVmalloc, AllocError, Allocator, Flags, NumaNode, Vec};

/// A [`KVVec`](kernel::alloc::KVVec) that has its cache lines to itself, however short it is.
pub type LineVec<T> = Vec<T, WholeLines>;

/// [`KVmalloc`], in whole cache lines.
pub struct WholeLines;

fn widen(layout: Layout) -> Result<Layout, AllocError> {
    let aligned = layout.align_to(kernel::bindings::SMP_CACHE_BYTES as usize);
    aligned.map(|l| l.pad_to_align()).map_err(|_| AllocError)
}

// SAFETY: `KVmalloc` does the work, with layouts that are no smaller and no less aligned, and that
// are empty only if the caller's are.
unsafe impl Allocator for WholeLines {
    const MIN_ALIGN: usize = KVmalloc::MIN_ALIGN;

    #[inline]
    unsafe fn realloc(
        ptr: Option<NonNull<u8>>,
        layout: Layout,
        old_layout: Layout,
        flags: Flags,
        nid: NumaNode,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: The caller's `ptr` came from here, and so from `KVmalloc` with the wider layout.
        unsafe { KVmalloc::realloc(ptr, widen(layout)?, widen(old_layout)?, flags, nid) }
    }
}

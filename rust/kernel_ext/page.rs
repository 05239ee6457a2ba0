// SPDX-License-Identifier: GPL-2.0

//! Buffers of single pages, which the block layer and the network stack use without a copy.
//!
//! # Examples
//!
//! ```
//! use kernel_ext::page::{PageBuffer, PagePool, PAGE_SIZE};
//!
//! let mut pool = PagePool::new(16);
//! let mut buffer = PageBuffer::default();
//! pool.fill(&mut buffer, 2 * PAGE_SIZE)?;
//!
//! // A copy may cross pages, but a chunk ends with its page.
//! buffer.write_at(PAGE_SIZE - 2, b"data");
//! assert_eq!(buffer.chunk(PAGE_SIZE - 2), b"da");
//!
//! pool.reclaim(&mut buffer);
//! assert_eq!(pool.pages(), 2);
//! # Ok::<(), Error>(())
//! ```

mod buffer;
mod pool;

pub use buffer::PageBuffer;
pub use kernel::page::PAGE_SIZE;
pub use pool::PagePool;

use core::{mem::ManuallyDrop, ptr::NonNull};
use kernel::alloc::AllocError;

/// Returns how many pages all buffers and pools hold. It is exact while none come or go.
pub fn count() -> usize {
    // SAFETY: The number is that of a CPU.
    let counts = (0..kernel::cpu::nr_cpu_ids()).map(|cpu| unsafe { bindings::pages_counted(cpu) });
    counts.fold(0, isize::wrapping_add).try_into().unwrap_or(0)
}

/// Returns how many pages of memory the machine has.
pub fn total() -> usize {
    // SAFETY: Always safe.
    unsafe { bindings::totalram_pages() }
}

/// A reference to a page that is always mapped and never holds uninitialised bytes.
///
/// Unlike [`kernel::page::Page`], it may be shared with the network stack, which takes references
/// of its own and only reads.
pub(crate) struct Page(NonNull<bindings::page>);

// SAFETY: A page is not tied to a thread.
unsafe impl Send for Page {}

impl Page {
    /// Allocates a zeroed page on this CPU's node. Fails rather than try hard.
    fn zeroed() -> Result<Self, AllocError> {
        let flags = bindings::GFP_NOIO
            | bindings::__GFP_ZERO
            | bindings::__GFP_NORETRY
            | bindings::__GFP_NOWARN;
        // SAFETY: The flags are valid.
        let page = unsafe { bindings::alloc_page(flags) };
        let page = NonNull::new(page).ok_or(AllocError)?;
        // SAFETY: Always safe.
        unsafe { bindings::count_pages(1) };
        Ok(Self(page))
    }

    /// Tells whether everybody else has let go of the page.
    #[inline]
    fn is_exclusive(&self) -> bool {
        // SAFETY: We hold a reference.
        let exclusive = unsafe { bindings::page_ref_count(self.as_ptr()) } == 1;
        // Pairs with the full barrier in `put_page`: the other user's reads precede our writes.
        crate::compat::read_barrier();
        exclusive
    }

    #[inline]
    pub(crate) fn as_ptr(&self) -> *mut bindings::page {
        self.0.as_ptr()
    }

    #[inline]
    pub(crate) fn address(&self) -> *mut u8 {
        // SAFETY: We hold a reference, and the page is not in high memory.
        unsafe { bindings::page_address(self.as_ptr()) }.cast()
    }

    #[inline]
    fn into_raw(self) -> *mut bindings::page {
        ManuallyDrop::new(self).as_ptr()
    }

    /// # Safety
    ///
    /// `page` came from [`Self::into_raw`], and the caller gives up that reference.
    #[inline]
    unsafe fn from_raw(page: *mut bindings::page) -> Self {
        // SAFETY: `into_raw` returns no null pointer.
        Self(unsafe { NonNull::new_unchecked(page) })
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        // SAFETY: Always safe.
        unsafe { bindings::count_pages(-1) };
        // SAFETY: We hold a reference.
        unsafe { bindings::put_page(self.as_ptr()) };
    }
}

// SPDX-License-Identifier: GPL-2.0

//! Bytes that must not outlive their use.

use core::slice;
use kernel::prelude::*;

/// Bytes that are wiped when they are dropped.
///
/// They stay in one place on the heap, so moving a `Secret` leaves no copy behind. It can be
/// neither printed nor compared by accident.
pub struct Secret(KVec<u8>);

impl Secret {
    pub(super) fn zeroed(len: usize) -> Result<Self> {
        Ok(Self(KVec::from_elem(0, len, GFP_KERNEL)?))
    }

    /// Makes a secret of the concatenation of `parts`.
    pub fn concat(parts: &[&[u8]]) -> Result<Self> {
        let lengths = parts.iter().map(|part| part.len());
        let mut secret = Self::zeroed(lengths.fold(0, usize::saturating_add))?;
        let bytes = parts.iter().copied().flatten();
        secret.0.iter_mut().zip(bytes).for_each(|(to, b)| *to = *b);
        Ok(secret)
    }

    /// Copies `len` bytes from `data`, which is wiped and freed whatever the result.
    ///
    /// # Safety
    ///
    /// The caller gives up `data`, which came from `kmalloc` and has `len` initialised bytes.
    pub(super) unsafe fn take(data: *mut u8, len: usize) -> Result<Self> {
        // SAFETY: The bytes are ours until they are freed below.
        let secret = Self::concat(&[unsafe { slice::from_raw_parts(data, len) }]);
        // SAFETY: We own the allocation.
        unsafe { bindings::kfree_sensitive(data.cast()) };
        secret
    }

    pub(super) fn as_mut_ptr(&mut self) -> *mut u8 {
        self.0.as_mut_ptr()
    }
}

impl AsRef<[u8]> for Secret {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        // SAFETY: The pointer and the length are those of our vector.
        unsafe { bindings::memzero_explicit(self.as_mut_ptr().cast(), self.0.len()) };
    }
}

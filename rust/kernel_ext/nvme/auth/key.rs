// SPDX-License-Identifier: GPL-2.0

//! The secrets that hosts and controllers prove themselves with.

use super::Secret;
use core::{ptr::NonNull, slice};
use kernel::{error::from_err_ptr, prelude::*};

/// A decoded secret, with the hash function that transforms it. It is wiped when it is dropped.
///
/// # Invariants
///
/// We own the key, and nothing changes it.
pub struct Key(NonNull<bindings::nvme_dhchap_key>);

// SAFETY: It is plain memory that we own.
unsafe impl Send for Key {}
// SAFETY: It is only ever read.
unsafe impl Sync for Key {}

impl Key {
    /// Decodes the Base64 of a secret and its CRC, up to the last colon, and checks the CRC.
    ///
    /// `nvme_auth_parse_key` would take the prefix too, but reads past the end of a short text.
    pub fn decode(encoded: &[u8], hash_id: u8) -> Result<Self> {
        let text = Secret::concat(&[encoded, &[0]])?;
        // SAFETY: The text is terminated. The result is an error or a new key.
        unsafe {
            Self::new(bindings::nvme_auth_extract_key(
                text.as_ref().as_ptr(),
                hash_id,
            ))
        }
    }

    /// # Safety
    ///
    /// `key` is an error pointer, or a key that the caller gives up.
    unsafe fn new(key: *mut bindings::nvme_dhchap_key) -> Result<Self> {
        NonNull::new(from_err_ptr(key)?).map(Self).ok_or(ENOMEM)
    }

    /// Returns the HMAC key of the entity `nqn`.
    pub fn transform(&self, nqn: &CStr) -> Result<Secret> {
        let (secret, nqn) = (self.0.as_ptr(), nqn.as_char_ptr());
        // SAFETY: The function only reads our key and the string, and checks the hash identifier.
        // The result is an error or a new key.
        let key = unsafe { Self::new(bindings::nvme_auth_transform_key(secret, nqn)) }?;
        let raw = key.0.as_ptr();
        // SAFETY: A key ends with `len` bytes, and this one lives until we return.
        Secret::concat(&[unsafe {
            slice::from_raw_parts((&raw const (*raw).key).cast(), (*raw).len)
        }])
    }
}

impl Drop for Key {
    fn drop(&mut self) {
        // SAFETY: We own the key.
        unsafe { bindings::nvme_auth_free_key(self.0.as_ptr()) };
    }
}
